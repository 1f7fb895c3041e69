// Each series' regression on the factors that it may load on, as `regress` in series.py. Lanes and threads take
// neighbouring series, and solve by Cholesky's method.
#include "core/kernels/library/dense.h"
#include "core/kernels/library/small.h"

// For the pack of series from i. `normal` has a row for each pair of factors, and is overwritten. `cross`, `free` and
// `loadings` have one for each factor; `free` is a tensor, and the other two may be the same matrix.
ROUTINE void regress(Matrix normal, Table<const real> cross, Span<const real> free, Matrix loadings, int r, int series, int i) {
    FOR(a, r) {
        const Mask allowed = load(free + a * series, i, series) != V();
        V inverse_pivot = V();
        FOR(b, a + 1) {
            const Mask both = allowed & (load(free + b * series, i, series) != V());
            V sum = pick(both, load(normal[packed(a, b)], i), splat(real(a == b)));
            if (a == b) sum = ridged(sum, r);
            FOR(k, b) sum -= load(normal[packed(a, k)], i) * load(normal[packed(b, k)], i);
            if (a == b) inverse_pivot = 1 / root(pick(sum > V(), sum, splat(-1)));
            store(normal[packed(a, b)], i, a == b ? inverse_pivot : sum * load(normal[packed(b, b)], i));
        }
        V value = pick(allowed, load(cross[a], i), V());
        FOR(k, a) value -= load(normal[packed(a, k)], i) * load(loadings[k], i);
        store(loadings[a], i, value * inverse_pivot);
    }
    for (int a = r - 1; a >= 0; --a) {
        V value = load(loadings[a], i);
        for (int k = a + 1; k < r; ++k) value -= load(normal[packed(k, a)], i) * load(loadings[k], i);
        store(loadings[a], i, value * load(normal[packed(a, a)], i));
    }
}

// Regressions on factors that are known.
struct KnownFactors {
    Matrix values, observed;  // (periods, series) zero where missing
    Matrix pairs;             // (periods, pairs of factors)
    Matrix normal, cross;     // as `regress` takes them

    FN KnownFactors(Arena& arena, int periods, int series, int r)
        : values(arena.matrix(periods, series)), observed(arena.matrix(periods, series)),
          pairs(arena.matrix(periods, triangle(r))), normal(arena.matrix(triangle(r), series)), cross(arena.matrix(r, series)) {}

    FN void keep(int t, int i, V cells) const {
        store(values[t], i, pick(cells == cells, cells, V())), store(observed[t], i, pick(cells == cells, splat(1), V()));
    }

    // `factors` is a tensor (periods, r).
    FN void sum(Span<const real> factors, int periods, int series, int r) const {
        EACH(t, periods) FOR(a, r) FOR(b, a + 1) pairs[t][packed(a, b)] = factors[t * r + a] * factors[t * r + b];
        sync();
        multiply(normal, transposed(pairs), observed, triangle(r), series, periods);
        multiply(cross, Strided{factors, 1, r}, values, r, series, periods);
    }
};
