// Regress each series, over its observed periods, on the common factors and each group's (Camacho and Lopez-Buenache
// 2021). candidate.h has the notation.
//
// The factors are orthonormal, so a complete series' coefficients are its cross products c. A series with gaps has
// moments L L' = I - the sum of f f' over the gaps, and coefficients inverse(L) c. Threads and lanes take series.
#include "models/grouped/kernels/candidate.h"
#include "models/grouped/kernels/product.h"

// Note the span of periods in which each pack of series has its gaps.
FN void find_gaps(const Candidate& c) {
    EACH_PACK(i, c.gapped) {
        int from = 0, until = c.periods;
        while (from < until && !any(load(c.gaps_by_period[from], i) > V())) ++from;
        while (from < until && !any(load(c.gaps_by_period[until - 1], i) > V())) --until;
        c.gap_from[i / LANES] = from, c.gap_until[i / LANES] = until;
    }
}

// Add the rows of L from `begin` up to `end`, for the group whose factors start at row `first`, and solve with them.
ROUTINE void whiten(const Candidate& given, int i, int first, int begin, int end) {
    const Candidate c = given;
    const Roots roots(c, i);
    const int from = c.gap_from[i / LANES], until = c.gap_until[i / LANES];
    // Two rows by up to six columns of the moments at a time, so that several sums are in flight.
    for (int n = begin; n < end; n += 2) for (int left = 0; left < smaller(n + 2, end); left += 6) {
        const int rows[2] = {c.regressor(first, n), c.regressor(first, smaller(n + 1, end - 1))};
        Span<const real> columns[6];
        UNROLLED(b, 6) columns[b] = c.factors[c.regressor(first, smaller(left + b, end - 1))];
        V sums[2][6] = {};
        for (int t = from; t < until; ++t) {
            const V gaps = load(c.gaps_by_period[t], i);
            UNROLLED(a, 2) {
                const V missed = gaps * c.factors[rows[a]][t];
                UNROLLED(b, 6) sums[a][b] += missed * columns[b][t];
            }
        }
        UNROLLED(a, 2) UNROLLED(b, 6) if (left + b < end) roots.set(rows[a], left + b, -sums[a][b]);
    }
    // Column by column: the rows of one column do not wait for each other.
    FOR(k, end) {
        const int above = c.regressor(first, k);
        if (k >= begin) {
            V pivot = roots.get(above, k) + real(1) + RIDGE, rest = load(c.coefficients[above], i);
            FOR(m, k) {
                const V entry = roots.get(above, m);
                pivot -= entry * entry, rest -= entry * load(c.coefficients[c.regressor(first, m)], i);
            }
            const V inverse = real(1) / root(larger(pivot, splat(RIDGE / 2)));
            roots.set(above, k, inverse), store(c.coefficients[above], i, rest * inverse);
        }
        for (int n = larger(begin, k + 1); n < end; ++n) {
            const int row = c.regressor(first, n);
            V sum = roots.get(row, k);
            FOR(m, k) sum -= roots.get(row, m) * roots.get(above, m);
            roots.set(row, k, sum * roots.get(above, k));
        }
    }
}

// Find the coefficients. Unless series may `move`, only those on their own group's factors are of use.
ROUTINE void regress(const Candidate& c, bool move) {
    const Table<const real> panel = c.by_period;
    const Matrix out = c.coefficients;
    product(
        c.factors, 0, c.n_factors(), c.series, c.periods, [](int t) { return t; }, [=](int t) { return panel[t]; },
        [=](int row, int i, V sum) { store(out[row], i, sum); }
    );
    sync();
    EACH_PACK(i, c.gapped) whiten(c, i, 0, 0, c.common);
    sync();
    const int packs = padded(c.gapped) / LANES;
    EACH(task, packs * c.n_groups) {
        const int s = task / packs, i = task % packs * LANES;
        if (c.n_own(s) && (move || any(c.inside(s, i)))) whiten(c, i, c.firsts[s], c.common, c.common + c.n_own(s));
    }
    sync();
}

// Take each series' weights from the coefficients of its group; with gaps, the loadings are inverse(L') times those.
ROUTINE void find_weights(const Candidate& given) {
    const Candidate c = given;
    EACH_PACK(i, c.series) {
        FOR(k, c.common + c.width) store(c.weights[k], i, k < c.common ? load(c.coefficients[k], i) : V());
        FOR(s, c.n_groups) {
            const Mask inside = c.inside(s, i);
            if (!any(inside)) continue;
            const int first = c.firsts[s], used = c.common + c.ranks[s];
            auto set = [&](int k, V value) { store(c.weights[k], i, pick(inside, value, load(c.weights[k], i))); };
            FOR(j, c.n_own(s)) set(c.common + j, load(c.coefficients[first + j], i));
            if (i >= c.gapped) continue;
            const Roots roots(c, i);
            for (int k = used - 1; k >= 0; --k) {
                V sum = load(c.weights[k], i);
                for (int n = used - 1; n > k; --n) sum -= roots.get(c.regressor(first, n), k) * load(c.weights[n], i);
                set(k, sum * roots.get(c.regressor(first, k), k));
            }
        }
    }
    sync();
}
