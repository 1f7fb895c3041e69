// Orthonormal coordinates for regressors that may be collinear; whitening.py is the reference.
//
//   G         the regressors' cross products
//   root      R, with R' R the inverse of G + penalty I on the range of G
//   U         the upper Cholesky factor of G + penalty I. Where G has full rank, R is the inverse of U'.
#include "core/kernels/library/eigen.h"
#include "core/kernels/library/small.h"
#include "models/subspace/kernels/products.h"

// Penalties are multiples of the regressors' mean sum of squares.
struct Penalty {
    real ridge;
    bool exact;  // Find the rank. Otherwise a least penalty stands in for the pseudo-inverse.

    FN real least() const { return exact ? 0 : root(EPS); }
    FN real multiple() const { return larger(ridge, least()); }
};

FN real mean_square(Table<const real> gram, int size, int columns) {
    real sum = 0;
    EACH(i, size) sum += gram[i][i];
    return team_sum(sum) / columns;
}

FN bool above_rounding(real value, real largest) { return value > 64 * EPS * largest; }

struct Root {
    Matrix matrix;
    real freedom;  // the trace of the projection on the regressors
    bool triangular;

    // out (size, columns) = R x
    FN void apply(Matrix out, Table<const real> x, int size, int columns) const {
        constexpr int TALL = 6;
        const int step = triangular && !ON_CUDA ? TALL : size;
        for (int top = 0; top < size; top += step) {
            const int end = smaller(top + step, size);
            multiply<TALL, ON_CUDA ? 2 : 4>(out.from(top), plain(matrix.from(top)), x, end - top, columns, end);
        }
    }
};

struct Whitening {
    static constexpr int BLOCK = ON_CUDA ? 4 : LANES;
    Matrix both;  // U, and R to its right

    static FN int whole_blocks(int size) { return (size + BLOCK - 1) / BLOCK * BLOCK; }

    FN Whitening(Arena& arena, int size) : both(staggered(arena, whole_blocks(size), 2 * whole_blocks(size))) {}

    // Only the upper triangle of G is read. `eigen` must have room for all eigenpairs.
    ROUTINE Root invert(Table<const real> gram, int size, real penalty, bool exact, const Eigen& eigen) const {
        const Matrix r = both.from(0, whole_blocks(size));
        eliminate(gram, size, penalty + TINY);
        // The inverse's diagonal holds one over what all other regressors leave of each.
        const real least_share = exponential(real(0.4) * logarithm(EPS));
        V trace = V(), doubts = V();
        EACH_PACK(j, size) {
            V inverse = V(), own = splat(1);
            for (int i = j; i < size; ++i) inverse += load(r[i], j) * load(r[i], j);
            FOR(l, smaller(LANES, size - j)) lane(own, l) = gram[j + l][j + l];
            doubts += pick((inverse * own * least_share < splat(1)) & (own > V()), V(), splat(1));
            trace += inverse;
        }
        if (total(doubts) == 0 || !exact) return Root{r, size - penalty * total(trace), true};

        mirror(eigen.matrix, gram, size);
        eigen.solve(size, size, size);
        real freedom = 0;
        FOR(i, size) {
            const real value = eigen.values[i];
            const bool kept = above_rounding(value, eigen.values[0]);
            const real factor = 1 / root(value + penalty);
            EACH_PACK(j, size) store(r[i], j, kept ? load(eigen.vectors[i], j) * factor : V());
            freedom += kept ? value / (value + penalty) : 0;
        }
        sync();
        return Root{r, freedom, false};
    }

    // Turn [G + penalty I, I] into [U, R], a block of rows at a time. Each block's corner is factorised by every thread.
    ROUTINE void eliminate(Table<const real> gram, int size, real penalty) const {
        const Matrix a = both;
        const int half = whole_blocks(size);
        for (int top = 0; top < size; top += BLOCK) {
            // Give a pack of columns of the block, less what the rows above explain. In R those begin at the diagonal.
            auto remainder = [&](int j, V (&x)[BLOCK]) {
                V tile[BLOCK][1] = {};
                accumulate(tile, a, top, j, j < half ? 0 : j - half, top);
                UNROLLED(i, BLOCK) {
                    const V given = j < size && top + i < size ? load(gram[top + i], j) : V();
                    x[i] = (j < half ? given : pick(positions(j - half) == real(top + i), splat(top + i < size), V())) - tile[i][0];
                }
            };
            V x[BLOCK];
            EACH_PACK(j, BLOCK) {
                remainder(top + j, x);
                UNROLLED(i, BLOCK) store(a[top + i], top + j, x[i]);
            }
            sync();
            Cholesky<BLOCK, real> corner;
            UNROLLED(i, BLOCK) UNROLLED(k, i + 1) corner(i, k) = top + i < size ? a[top + k][top + i] + (i == k ? penalty : 0) : real(i == k);
            corner.factorise();
            EACH_PACK(offset, half) {
                const int j = top + BLOCK + offset;
                remainder(j, x);
                UNROLLED(i, BLOCK) {
                    UNROLLED(k, i) x[i] -= corner(i, k) * x[k];
                    x[i] *= corner.inverse_pivot[i];
                    store(a[top + i], j, x[i]);
                }
            }
            UNROLLED(i, BLOCK) EACH_PACK(j, half - top - BLOCK) store(a[top + i], half + top + BLOCK + j, V());
            sync();
        }
    }
};
