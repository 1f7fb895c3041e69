// The reported rotation of the factors (Bai and Ng 2013, their PC1) and their standard errors; rotation.py is the
// reference. There are r factors and m states.
//
//   forward    turns old factors into new ones
//   backward   its inverse
//   upper      U of U' U, a block's second moments
#include "models/dynamic/kernels/compact.h"
#include "core/kernels/library/eigen.h"
#include "core/kernels/library/small.h"

struct Work {
    Eigen eigen;
    Matrix upper, loadings, scaled, solved, forward, backward;

    FN Work(const Sizes& sizes, Arena& arena)
        : eigen(arena, sizes.r, sizes.r), upper(arena.matrix(sizes.r, sizes.r)), loadings(arena.matrix(sizes.r, sizes.series)),
          scaled(arena.matrix(sizes.r, sizes.series)), solved(arena.matrix(sizes.r, sizes.r)),
          forward(arena.matrix(sizes.r, sizes.r)), backward(arena.matrix(sizes.r, sizes.r)) {}
};

// Fill the diagonal blocks of `forward` and `backward` for the factors from `first` on.
FN void rotate_block(const Args& args, const Work& work, int first, int size) {
    const int series = args.series, length = int(args.lengths[0]);
    const Matrix upper = work.upper, vectors = work.eigen.vectors;
    FOR(i, size) EACH(j, padded(size)) upper[i][j] = work.eigen.matrix[i][j] = work.solved[i][j] = 0;
    FOR(i, size) FOR(j, i + 1) {
        V sum = V();
        EACH_PACK(t, length) sum += load(args.second + word(packed(first + i, first + j)) * args.periods, t, length);
        const real mean = total(sum) / length;
        if (leader()) upper[i][j] = upper[j][i] = i == j ? ridged(mean, size) : mean;
    }
    sync();
    cholesky(upper, size);
    FOR(i, size) EACH_PACK(n, series) {
        V sum = V();
        for (int k = i; k < size; ++k) sum += upper[i][k] * load(work.loadings[first + k], n);
        store(work.scaled[i], n, sum);
    }
    FOR(i, size) FOR(j, i + 1) {
        const real product = dot(work.scaled[i], work.scaled[j], series);
        if (leader()) work.eigen.matrix[i][j] = work.eigen.matrix[j][i] = product;
    }
    sync();
    work.eigen.solve(size, size, size);
    FOR(c, size) {
        V sum = V();  // As `factor_signs` in common/factor_fit.py.
        EACH_PACK(n, series) FOR(k, size)
            sum += vectors[c][k] * load(work.scaled[k], n) * (1 + root(EPS) * (1 - positions(n) / real(larger(series - 1, 1))));
        const real sign = total(sum) < 0 ? -1 : 1;
        EACH(i, size) {
            real entry = 0;
            FOR(k, i + 1) entry += upper[k][i] * vectors[c][k];
            work.backward[first + i][first + c] = sign * entry, work.solved[i][c] = sign * vectors[c][i];
        }
    }
    sync();
    solve_upper(upper, work.solved, size, size);
    EACH(cell, size * size) work.forward[first + cell / size][first + cell % size] = work.solved[cell % size][cell / size];
    sync();
}

// Multiply each (r, r) block of a matrix by `left` and by `right`.
ROUTINE void by_lag(Span<real> to, Span<const real> from, int rows, int columns, Strided left, Strided right, int r, bool symmetric) {
    EACH(cell, rows * columns) {
        const int i = cell / columns, j = cell % columns;
        if (symmetric && j > i) continue;
        real sum = 0;
        FOR(a, r) if (left(i % r, a) != 0)
            FOR(b, r) sum += left(i % r, a) * from[(i / r * r + a) * columns + j / r * r + b] * right(b, j % r);
        to[cell] = sum;
        if (symmetric) to[j * columns + i] = sum;
    }
}

FN void run(const Args& args, const Work& work) {
    const int r = args.r, m = args.m, periods = args.periods, series = args.series;
    const Matrix forward = work.forward, backward = work.backward;
    EACH(cell, r * r) forward[cell / r][cell % r] = backward[cell / r][cell % r] = cell / r == cell % r;
    copy_in(work.loadings, Strided{args.loadings, 1, r}, r, series);
    for (int first = 0, end = 0; first < r; first = end) {
        for (end = first + 1; end < r && args.begins_block[end] == 0;) ++end;
        rotate_block(args, work, first, end - first);
    }
    copy_out(args.forward, plain(forward), r, r);
    by_lag(args.new_transition, args.transition, r, m, plain(forward), plain(backward), r, false);
    by_lag(args.new_state_cov, args.state_cov, r, r, plain(forward), transposed(forward), r, true);
    by_lag(args.new_initial_cov, args.initial_cov, m, m, plain(forward), transposed(forward), r, true);
    EACH(i, m) {
        real sum = 0;
        FOR(k, r) sum += forward[i % r][k] * args.initial_mean[i / r * r + k];
        args.new_initial_mean[i] = sum;
    }
    EACH_PACK(n, series) FOR(c, r) {
        V sum = V();
        FOR(k, r) sum += load(work.loadings[k], n) * backward[k][c];
        FOR(l, smaller(LANES, series - n)) args.new_loadings[word(n + l) * r + c] = lane(sum, l);
    }
    EACH_PACK(t, periods) FOR(c, r) {
        V mean = V(), second = V();
        FOR(i, r) {
            mean += forward[c][i] * load(args.means + word(i) * periods, t, periods);
            FOR(j, i + 1)
                second += (i == j ? 1 : 2) * forward[c][i] * forward[c][j] * load(args.second + word(packed(i, j)) * periods, t, periods);
        }
        const V error = root(larger(second - mean * mean, V()));
        FOR(l, smaller(LANES, periods - t))
            args.factors[word(t + l) * r + c] = lane(mean, l), args.errors[word(t + l) * r + c] = lane(error, l);
    }
}
