// Subspace iteration on the normalised matrix of squared correlations (Ng, Jordan and Weiss 2002). starts.py is the
// reference.
//
//   landmarks   (time, chosen) the series with which all are correlated, at unit length
//   affinity    (series, chosen) squared correlations, divided by the roots of their row's and column's sums
//   basis       (chosen, columns) orthonormal; `turned` is its transpose
//   image       affinity x basis
#include "core/kernels/library/dense.h"

struct Work {
    Matrix landmarks, affinity, basis, turned, image;
    Span<real> by_row, by_column;

    FN Work(const Sizes& s, Arena& arena)
        : landmarks(arena.matrix(s.periods, s.n_chosen)), affinity(arena.matrix(s.series, s.n_chosen)),
          basis(arena.matrix(s.n_chosen, s.columns)), turned(arena.matrix(s.columns, s.n_chosen)),
          image(arena.matrix(s.series, s.columns)), by_row(arena.claim(s.series)), by_column(arena.claim(padded(s.n_chosen))) {}
};

FN void find_affinity(const Args& args, const Work& work) {
    const int series = args.series, n_chosen = args.n_chosen;
    const Table<const real> values = rows_of(args.values, series);
    const Matrix affinity = work.affinity;
    EACH(j, padded(n_chosen)) work.by_column[j] = j < n_chosen ? 1 / root(args.squares[args.chosen[j]]) : 0;
    FOR(t, args.periods) EACH(j, padded(n_chosen))
        work.landmarks[t][j] = j < n_chosen ? values[t][args.chosen[j]] * work.by_column[j] : 0;
    sync();
    multiply(affinity, transposed(values), work.landmarks, series, n_chosen, args.periods);
    FOR(i, series) {
        const real inverse = 1 / args.squares[i];
        EACH_PACK(j, n_chosen) store(affinity[i], j, load(affinity[i], j) * load(affinity[i], j) * inverse);
    }
    // A series' likeness to itself would make a group of any series that resembles no other.
    EACH(j, n_chosen) affinity[int(args.chosen[j])][j] = real(1) / n_chosen;
    sync();

    EACH(i, series) {
        V sum = V();
        for (int j = 0; j < n_chosen; j += LANES) sum += load(affinity[i], j);
        work.by_row[i] = 1 / root(larger(lane_sum(sum), TINY * TINY));
    }
    EACH_PACK(j, n_chosen) store(work.by_column, j, V());
    FOR(i, series) EACH_PACK(j, n_chosen) store(work.by_column, j, load(work.by_column, j) + load(affinity[i], j));
    EACH_PACK(j, n_chosen) store(work.by_column, j, real(1) / root(larger(load(work.by_column, j), splat(TINY * TINY))));
    sync();
    FOR(i, series) EACH_PACK(j, n_chosen) store(affinity[i], j, load(affinity[i], j) * work.by_row[i] * load(work.by_column, j));
    sync();
}

FN void run(const Args& args, const Work& work) {
    const int series = args.series, n_chosen = args.n_chosen, columns = args.columns;
    const int deep = ON_CUDA ? series : 64;  // So many rows stay in a CPU's cache.
    find_affinity(args, work);
    copy_in(work.basis, plain(rows_of(args.start, columns)), n_chosen, columns);
    for (int step = 0;; ++step) {
        multiply(work.image, plain(work.affinity), work.basis, series, columns, n_chosen);
        if (step == args.steps) break;
        for (int top = 0; top < series; top += deep) multiply(
            work.turned, transposed(work.image.from(top)), work.affinity.from(top), columns, n_chosen,
            smaller(deep, series - top), top ? ADD : SET
        );
        orthonormalise_rows(work.turned, columns, n_chosen);
        copy_in(work.basis, transposed(work.turned), n_chosen, columns);
    }
    copy_out(args.image, plain(work.image), series, columns);
}
