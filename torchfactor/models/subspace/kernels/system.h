// The factors, and the system matrices by least squares given them (Kapetanios 2002); system.py is the reference.
//
//   x[t] = C f[t] + D u[t]    f[t+1] = A f[t] + B u[t]
//
//   weights      on the past, oldest period first; like all that follow, with a factor in each row
//   path         the factors of every period and of the one after the sample
//   used         those of the regression's periods; the others are extrapolated
//   loadings     C'
//   transition   A'
#include "core/kernels/library/small.h"
#include "models/subspace/kernels/stacked.h"

struct System {
    Matrix weights, path, used, moves, loadings, transition, normal;

    FN System(const Shape& s, Arena& arena)
        : weights(arena.matrix(s.count, s.regressors())), path(arena.matrix(s.count, s.periods + 1 + LANES)),
          used(arena.shared_matrix(s.count, s.periods)), moves(arena.matrix(s.count, s.periods)), loadings(arena.matrix(s.count, s.series)),
          transition(arena.shared_matrix(s.count, s.count)), normal(arena.shared_matrix(s.count, s.count)) {}

    ROUTINE void find_loadings(const Stacked& x, int length) const {
        const int rows = x.rows(length);
        row_products(path, weights, x.from(-x.past), x.count, length + 1, x.regressors());
        copy_in(used, plain(path.from(0, x.past)), x.count, rows);
        combine_rows(loadings, used, x.from(x.past), x.count, x.series, rows);
        regress(loadings, x.count, x.series, rows);
    }

    // It leaves the state equation's residuals in `moves`, and spoils `used`.
    ROUTINE void find_transition(const Shape& s, int length) const {
        const int m = s.count, steps = s.rows(length) - 1;
        copy_in(used, plain(path.from(0, s.past)), m, steps);
        copy_in(moves, plain(path.from(0, s.past + 1)), m, steps);
        row_products(transition, used, moves, m, m, steps);
        regress(transition, m, m, steps);
        multiply<2, ON_CUDA ? 1 : 4>(moves, transposed(transition), used, m, steps, m, SUBTRACT);
    }

    // Turn products with `used` into coefficients. Those of a factor that is all zeros are zero.
    FN void regress(Matrix slopes, int m, int columns, int rows) const {
        row_products(normal, used, used, m, m, rows);
        EACH(c, m) normal[c][c] = ridged(normal[c][c], m);
        sync();
        cholesky(normal, m);
        solve_lower(normal, slopes, m, columns);
        solve_upper(normal, slopes, m, columns);
    }

    // As `factor_signs`: make each factor's loadings sum to a positive number.
    ROUTINE void choose_signs(const Shape& s, int length) const {
        FOR(c, s.count) {
            V sum = V();
            EACH_PACK(i, s.series) sum += load(loadings[c], i) * (real(1) + root(EPS) * (real(1) - positions(i) / real(larger(s.series - 1, 1))));
            if (!(total(sum) < 0)) continue;
            scale_row(weights[c], s.regressors(), -1), scale_row(path[c], length + 1, -1), scale_row(loadings[c], s.series, -1);
        }
        sync();
    }
};

// B and D, from the residuals of both equations.
struct Impacts {
    Matrix errors, upper, cross, turned;

    FN Impacts(const Shape& s, Arena& arena, int series)
        : errors(arena.matrix(s.periods, series)), upper(arena.matrix(series, series)), cross(arena.matrix(s.count, series)),
          turned(arena.matrix(series, s.count)) {}

    ROUTINE void write(Span<real> out, const Stacked& x, const System& system, int rows) const {
        const int n = x.series, m = x.count;
        const Matrix current = x.from(x.past), factors = system.path.from(0, x.past), loadings = system.loadings, left = errors;
        FOR(c, m) EACH_PACK(i, n) {
            const V loading = load(loadings[c], i);
            const Mask inside = positions(i) < real(n);
            const Matrix before = c ? left : current;
            FOR(t, rows) store(left[t], i, pick(inside, load(before[t], i) - factors[c][t] * loading, V()));
        }
        sync();
        self_product(upper, errors, rows, n);
        combine_rows(cross, system.moves, errors, m, n, rows - 1);
        EACH(i, n) upper[i][i] = ridged(upper[i][i], n);
        transpose(turned, cross, m, n);
        cholesky(upper, n);
        solve_lower(upper, turned, n, m);
        const real shrink = 1 / root(real(rows));
        FOR(c, m) EACH(i, n) out[c * n + i] = turned[i][c] * shrink;
        FOR(j, n) EACH(i, n) out[(m + j) * n + i] = upper[i][j] * shrink;
    }
};
