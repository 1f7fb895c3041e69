// The regression from the cross products of the stacked columns, for panels with more periods than those.
// regression.h has the notation.
//
//   lagged       the products of a period with itself and the later ones, over the periods that all blocks share
//   cross        Z' F
//   turned       H'
//   paths        with GLS, the iterated VAR's weights on the past, for the past itself and for each period ahead
//   past, other  the roots that whiten Z and F
#include "models/subspace/kernels/regression.h"

template <> struct Regression<0> {
    Stacked x;
    Eigen eigen;
    Whitening of_past, of_future;
    Matrix lagged, square, cross, whitened, turned, paths, few, spare;

    static FN int side(const Shape& s) { return larger(s.regressors(), s.cva ? s.targets() : 0); }

    FN Regression(const Shape& s, Arena& arena)
        : x(s, arena), eigen(arena, side(s), side(s)), of_past(arena, s.regressors()), of_future(arena, s.cva ? s.targets() : 0),
          lagged(staggered(arena, s.series, s.regressors() + s.targets() + LANES)), square(staggered(arena, side(s), side(s) + LANES)),
          cross(staggered(arena, s.regressors(), s.targets() + LANES)), whitened(staggered(arena, s.regressors(), s.targets())),
          turned(staggered(arena, s.targets(), s.regressors())),
          paths(arena.matrix(s.gls ? s.regressors() + s.targets() : 0, s.regressors())),
          few(arena.matrix(s.count, larger(s.regressors(), s.targets()))), spare(arena.matrix(s.count, larger(s.regressors(), s.targets()))) {}

    ROUTINE Solved solve(int length, Penalty penalty, Weighting weighting) const {
        const int rows = x.rows(length), p = x.regressors(), f = x.targets(), blocks = x.past + x.future;
        const int last = (weighting == IDENTITY ? x.past : blocks) - 1;
        if (x.gls) iterate_var(length, penalty);
        share(rows, blocks, last);
        Solved found{rows, p, whiten(of_past, rows, last, 0, x.past, penalty)};
        found.equals_pca = found.past.freedom > rows - real(0.5);
        if (x.gls) {
            mirror(eigen.matrix, square, p);
            multiply(turned, plain(paths.from(p)), eigen.matrix, f, p, p);
            transpose(cross, turned, f, p);
        } else {
            gather(cross, rows, last, 0, x.past, x.past, blocks);
        }
        found.past.apply(whitened, cross, p, f);
        if (weighting != IDENTITY) {
            found.other = whiten(of_future, rows, last, x.past, blocks, penalty);
            found.canonical = uses_canonical(weighting, penalty, found.past.freedom + found.other.freedom, rows);
        }
        const Matrix plain_turned = found.canonical ? square : turned;
        transpose(plain_turned, whitened, p, f);
        if (found.canonical) found.other.apply(turned, plain_turned, f, p);
        self_product(eigen.matrix, turned, f, p);
        return found;
    }

    FN void expand(const Solved& found, Matrix weights, Matrix directions) const {
        combine_rows(weights, directions, found.past.matrix, x.count, found.size, found.size);
    }

    FN void project(const Solved& found, Matrix directions, Matrix variates) const {
        combine_rows(few, variates, x.from(0), x.count, found.size, found.rows);
        row_products(directions, few, found.past.matrix, x.count, found.size, found.size);
    }

    FN void respond(const Solved& found, Matrix variates, Matrix directions) const {
        const int m = x.count, p = x.regressors(), f = x.targets();
        const Matrix on_future = found.canonical ? spare : few, on_past = found.canonical ? few : spare;
        row_products(few, directions, turned, m, f, p);
        if (found.canonical) combine_rows(on_future, few, found.other.matrix, m, f, f);
        if (x.gls) combine_rows(on_past, on_future, paths.from(p), m, p, f);
        row_products(variates, x.gls ? on_past : on_future, x.from(x.gls ? 0 : x.past), m, found.rows, x.gls ? p : f);
    }

    // Block a of the stack covers the periods from a to rows + a - 1. Those from `last` on, up to `rows`, are in all
    // blocks up to the `last`, so one product for each lag does nearly all of the work.
    ROUTINE void share(int rows, int blocks, int last) const {
        constexpr int DEEP = ON_CUDA ? 1 << 29 : 1024;
        const int deep = larger(32, 2 * (DEEP / x.series));  // So many periods stay in a CPU's first cache.
        int top = last;
        do {
            multiply<ON_CUDA ? 4 : 5, ON_CUDA ? 2 : 5>(lagged, transposed(x.from(top)), x.from(top), x.series, blocks * x.series,
                                                      smaller(deep, rows - top), top == last ? SET : ADD);
        } while ((top += smaller(deep, rows)) < rows);
    }

    // Give the products of the blocks from `top` to `bottom` with those from `left` to `right`, as far as the
    // latter are no earlier. The periods at both ends are added: subtracting any would cost accuracy.
    ROUTINE void gather(Matrix out, int rows, int last, int top, int bottom, int left, int right) const {
        constexpr int TALL = ON_CUDA ? 1 : 5;
        const int n = x.series;
        const Matrix all = x.from(0), shared = lagged;
        for (int a = top; a < bottom; ++a) {
            const int b = larger(a, left), width = (right - b) * n;
            const int early = smaller(last, rows + a), late = larger(early, rows);
            const Matrix part = out.from((a - top) * n, (b - left) * n);
            if (LANES > 1) FOR(i, n) store(out[(a - top) * n + i], padded((right - left) * n) - LANES, V());
            for (int first = 0; first < n; first += TALL) EACH_PACK(j, width) {
                const int i = larger(smaller(first, n - TALL), 0), column = (b - a) * n + j;
                V tile[TALL][1];
                UNROLLED(k, TALL) tile[k][0] = load(shared[smaller(i + k, n - 1)], column);
                accumulate(tile, all, i, column, a, early);
                accumulate(tile, all, i, column, late, rows + a);
                UNROLLED(k, TALL) if (i + k < n) store(part[i + k], j, pick(positions(j) < real(width), tile[k][0], V()));
            }
        }
        sync();
    }

    FN Root whiten(const Whitening& whitening, int rows, int last, int from, int to, Penalty penalty) const {
        const int size = (to - from) * x.series;
        gather(square, rows, last, from, to, from, to);
        return whitening.invert(square, size, penalty.multiple() * mean_square(square, size, size), penalty.exact, eigen);
    }

    // The generalised least squares fit of the future is that of an iterated VAR; see `iterate_var` in regression.py.
    ROUTINE void iterate_var(int length, Penalty penalty) const {
        const int n = x.series, p = x.regressors(), rows = length - x.past, last = x.past - 1;
        share(rows, x.past + 1, last);
        const Root past = whiten(of_past, rows, last, 0, x.past, penalty);
        gather(cross, rows, last, 0, x.past, x.past, x.past + 1);
        past.apply(whitened, cross, p, n);
        multiply(cross, transposed(past.matrix), whitened, p, n, p);
        FOR(i, p) EACH_PACK(j, p) store(paths[i], j, pick(positions(j) == real(i), splat(1), V()));
        sync();
        FOR(ahead, x.future) multiply(paths.from(p + ahead * n), transposed(cross), paths.from(ahead * n), n, p, p);
    }
};
