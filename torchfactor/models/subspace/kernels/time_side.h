// The regression from the products of the periods with each other, so that its cost is linear in the series.
// regression.h has the notation, and `whiten_wide` in whitening.py is the reference.
//
//   products   of every two periods; sums of its shifted blocks are Z Z' and F F'
//   past       the root of Z Z', which turns Z's rows into an orthonormal basis of their span
//   other      the root of the regressors in that basis, with the penalty
//   scores     the whitened regressors, one in each row. If they fit any future perfectly, the periods themselves serve.
//   outer      the weighted future times its transpose
//   response   scores x outer
#include "models/subspace/kernels/regression.h"

template <> struct Regression<1> {
    static constexpr int CHUNK = ON_CUDA ? 256 : 32;  // So many series stay in a CPU's first cache.
    Stacked x;
    Eigen eigen;
    Whitening of_rows, of_basis;
    Matrix chunk, products, square, scores, outer, response, few, spare;

    static FN int side(const Shape& s) { return s.rows(s.periods); }

    FN Regression(const Shape& s, Arena& arena)
        : x(s, arena), eigen(arena, side(s), side(s)), of_rows(arena, side(s)), of_basis(arena, side(s)),
          chunk(staggered(arena, CHUNK, s.periods)), products(staggered(arena, s.periods, s.periods + LANES)),
          square(staggered(arena, side(s), side(s))), scores(staggered(arena, side(s), side(s))),
          outer(staggered(arena, side(s), side(s))), response(staggered(arena, side(s), side(s))),
          few(arena.matrix(s.count, side(s))), spare(arena.matrix(s.count, side(s))) {}

    ROUTINE Solved solve(int length, Penalty penalty, Weighting weighting) const {
        const int rows = x.rows(length), blocks = x.past + x.future;
        multiply_periods(length);
        Solved future{};
        if (weighting != IDENTITY) {
            future = whiten(rows, x.past, blocks, penalty);
            if (interpolates(future, penalty)) weighting = IDENTITY;
            else self_product(outer, scores, rows, rows);
        }
        Solved found = whiten(rows, 0, x.past, penalty);
        found.equals_pca = found.other.freedom > rows - real(0.5);
        found.canonical = weighting != IDENTITY && uses_canonical(weighting, penalty, found.other.freedom + future.other.freedom, rows);
        const bool perfect = interpolates(found, penalty);
        if (perfect || !found.canonical) sum_blocks(perfect ? eigen.matrix : outer, rows, x.past, blocks);
        if (perfect) return found;
        multiply(response, plain(scores), outer, rows, rows, rows);
        transpose(square, scores, rows, rows);
        multiply(eigen.matrix, plain(response), square, rows, rows, rows);
        return found;
    }

    FN void expand(const Solved& found, Matrix weights, Matrix directions) const {
        const int m = x.count, rows = found.rows;
        if (found.other.matrix.cells.given()) combine_rows(few, directions, found.other.matrix, m, rows, rows);
        else row_products(few, directions, found.past.matrix, m, rows, rows);
        combine_rows(spare, few, found.past.matrix, m, rows, rows);
        combine_rows(weights, spare, x.from(0), m, x.regressors(), rows);
    }

    // These two serve EM, whose least penalty rules out a perfect fit.
    FN void project(const Solved& found, Matrix directions, Matrix variates) const {
        row_products(directions, variates, scores, x.count, found.rows, found.rows);
    }

    FN void respond(const Solved& found, Matrix variates, Matrix directions) const {
        combine_rows(variates, directions, response, x.count, found.rows, found.rows);
    }

    ROUTINE void multiply_periods(int length) const {
        for (int first = 0; first < x.series; first += CHUNK) {
            const int deep = smaller(CHUNK + 0, x.series - first);
            transpose(chunk, x.from(0).from(0, first), length, deep);
            self_product(products, chunk, deep, length, first > 0, first + deep == x.series);
        }
    }

    // The stack of the blocks from `from` to `to`, times its transpose.
    ROUTINE void sum_blocks(Matrix out, int rows, int from, int to) const {
        const Matrix all = products;
        FOR(i, rows) EACH_PACK(j, rows) {
            V sum = V();
            for (int a = from; a < to; ++a) sum += load(all[i + a], j + a);
            store(out[i], j, pick(positions(j) < real(rows), sum, V()));
        }
        sync();
    }

    static FN bool interpolates(const Solved& found, Penalty penalty) { return found.past.triangular && penalty.multiple() == 0; }

    // Leave the whitened blocks in `scores`, unless they interpolate.
    ROUTINE Solved whiten(int rows, int from, int to, Penalty penalty) const {
        sum_blocks(square, rows, from, to);
        const real level = mean_square(square, rows, (to - from) * x.series);
        Solved found{rows, rows, of_rows.invert(square, rows, penalty.least() * level, penalty.exact, eigen)};
        found.other.freedom = real(rows);
        if (interpolates(found, penalty)) return found;
        found.past.apply(response, square, rows, rows);
        transpose(scores, response, rows, rows);
        self_product(square, scores, rows, rows);
        found.other = of_basis.invert(square, rows, penalty.multiple() * level, penalty.exact, eigen);
        found.other.apply(scores, response, rows, rows);
        return found;
    }
};
