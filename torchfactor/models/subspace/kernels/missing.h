// EM for panels with missing cells; missing.py has the method and is the reference. R is the number of factors in
// the static model of the innovations (Rubin and Thayer 1982).
//
//   seen        the panel, with NaN where a cell is missing
//   errors      the one-step prediction errors of the observed cells, NaN elsewhere; `turned` is its transpose
//   common      the one-step predictions
//   by_series   the innovations' loadings / noise, then its products with the loadings
//   by_period   their factors' means, then their second moments
#include "core/kernels/library/calls.h"
#include "core/kernels/library/iteration.h"
#include "models/static/kernels/sums.h"
#include "models/subspace/kernels/series_side.h"
#include "models/subspace/kernels/system.h"
#include "models/subspace/kernels/time_side.h"

struct Innovations {
    Matrix errors, turned, loadings, by_series, by_period;
    Span<real> noise, squares;

    FN Innovations(const Shape& s, Arena& arena)
        : errors(arena.matrix(s.periods, s.series)), turned(arena.matrix(s.series, s.periods)), loadings(arena.matrix(R, s.series)),
          by_series(arena.matrix(R + PAIRS, s.series)), by_period(arena.matrix(R + PAIRS, s.periods)),
          noise(arena.claim(padded(s.series))), squares(arena.claim(padded(s.series))) {}

    // The distribution of their factors in each period.
    ROUTINE void infer(int periods, int series) const {
        EACH_PACK(i, series) UNROLLED(j, R) {
            const V weighted = load(loadings[j], i) / load(noise, i);
            store(by_series[j], i, weighted);
            UNROLLED(k, j + 1) store(by_series[R + packed(j, k)], i, weighted * load(loadings[k], i));
        }
        sync();
        const Matrix out = by_period;
        column_sums<true>(turned, by_series, series, periods, [=](int t, V (&means)[R], V (&information)[PAIRS]) {
            Cholesky<R> precision;
            UNROLLED(j, R) UNROLLED(k, j + 1) precision(j, k) = information[packed(j, k)] + real(j == k);
            precision.factorise();
            precision.solve(means);
            precision.invert(information);
            UNROLLED(j, R) {
                store(out[j], t, means[j]);
                UNROLLED(k, j + 1)
                    store(out[R + packed(j, k)], t, pick(positions(t) < real(periods), information[packed(j, k)] + means[j] * means[k], V()));
            }
        });
    }

    // Regress each series on those factors, and fold their covariance into the loadings (Liu, Rubin and Wu 1998).
    ROUTINE void regress(int periods, int series, Span<const real> counts, real least_share) const {
        Cholesky<R> spread;
        sum_pairs(by_period, periods, spread.lower);
        UNROLLED(p, PAIRS) spread.lower[p] /= real(periods);
        spread.factorise();
        column_sums<true>(errors, by_period, periods, series, [&](int i, V (&cross)[R], V (&moments)[PAIRS]) {
            Cholesky<R> normal;
            UNROLLED(p, PAIRS) normal.lower[p] = moments[p];
            normal.add_ridge(), normal.factorise();
            V slopes[R], residual = load(squares, i);
            UNROLLED(k, R) slopes[k] = cross[k];
            normal.solve(slopes);
            UNROLLED(k, R) {
                residual -= slopes[k] * cross[k];
                V loading = V();
                UNROLLED(j, R) if (j >= k) loading += slopes[j] * spread(j, k);
                store(loadings[k], i, loading);
            }
            const V variance = larger(residual, least_share * load(squares, i)) / load(counts, i, series, 1);
            store(noise, i, pick(positions(i) < real(series), variance, splat(1)));
        });
    }
};

struct Work {
    Regression<TIME_SIDE> regression;
    System system;
    Innovations innovations;
    Matrix seen, common, variates, directions, image;

    FN Work(const Sizes& s, Arena& arena)
        : regression(s, arena), system(s, arena), innovations(s, arena), seen(arena.matrix(s.periods, s.series)),
          common(arena.matrix(s.periods, s.series)), variates(arena.matrix(s.count, s.periods)),
          directions(arena.matrix(s.count, Regression<TIME_SIDE>::side(s))), image(arena.matrix(s.count, Regression<TIME_SIDE>::side(s))) {}
};

// Move the factors a few steps of subspace iteration on from the last variates.
FN void improve_weights(const Args& args, const Work& work, int length) {
    const int m = args.count;
    const Solved found = work.regression.solve(length, Penalty{args.ridge[0], false}, args.canonical[0] ? CANONICAL : IDENTITY);
    work.regression.project(found, work.directions, work.variates);
    orthonormalise_rows(work.directions, m, found.size);
    FOR(round, args.refinements) {
        combine_rows(work.image, work.directions, work.regression.eigen.matrix, m, found.size, found.size);
        copy_in(work.directions, plain(work.image), m, found.size);
        orthonormalise_rows(work.directions, m, found.size);
    }
    work.regression.expand(found, work.system.weights, work.directions);
    work.regression.respond(found, work.variates, work.directions);
}

// Find the prediction errors, and return their mean square.
FN real explain(const Args& args, const Work& work, int length) {
    const int n = args.series;
    const Matrix seen = work.seen, common = work.common, errors = work.innovations.errors;
    work.system.find_loadings(work.regression.x, length);
    multiply(common, transposed(work.system.path), work.system.loadings, length, n, args.count);
    V all = V(), cells = V();
    EACH_PACK(i, n) {
        V squares = EPS * load(args.squares, i, n);
        FOR(t, length) {
            const V value = load(seen[t], i), error = value - load(common[t], i);
            store(errors[t], i, error);
            squares = pick(value == value, squares + error * error, squares);
        }
        store(work.innovations.squares, i, squares);
        all += squares, cells += load(args.counts, i, n);
    }
    sync();
    transpose(work.innovations.turned, errors, length, n, not_a_number());
    return total(all) / total(cells);
}

// Give the gaps their expectations. Return the squared change of the completed panel over its squared size.
FN real fill_gaps(const Work& work, int length) {
    const int n = work.regression.x.series;
    const Matrix seen = work.seen, common = work.common, x = work.regression.x.from(0), means = work.innovations.by_period;
    V change = V(), size = V();
    EACH_PACK(i, n) {
        V loadings[R];
        UNROLLED(k, R) loadings[k] = load(work.innovations.loadings[k], i);
        FOR(t, length) {
            V expected = load(common[t], i);
            UNROLLED(k, R) expected += means[k][t] * loadings[k];
            const V value = load(seen[t], i), now = pick(value == value, value, expected), step = now - load(x[t], i, n);
            store(x[t], i, n, now);
            change += step * step, size += now * now;
        }
    }
    return total(change) / total(size);
}

FN void run(const Args& args, const Work& work) {
    Iteration iteration(args);
    if (iteration.ended()) return;
    const Stacked& x = work.regression.x;
    const Innovations& innovations = work.innovations;
    const int length = int(args.lengths[0]), n = args.series, m = args.count, rows = x.rows(length), all_rows = x.rows(args.periods);
    Panel{args.data, {}, {}, length, n}.copy_to(work.seen, not_a_number());
    x.read(Panel{args.completed, {}, {}, length, n});
    copy_in(work.variates, plain(rows_of(args.variates, all_rows)), m, rows);
    copy_in(innovations.loadings, plain(rows_of(args.loadings, n)), R, n);
    EACH_PACK(i, n) store(innovations.noise, i, load(args.noise, i, n, 1));
    sync();

    while (iteration.going()) {
        improve_weights(args, work, length);
        const real objective = explain(args, work, length);
        innovations.infer(length, n);
        innovations.regress(length, n, args.counts, real(args.floor));
        innovations.infer(length, n);
        iteration.record(objective, fill_gaps(work, length));
    }
    iteration.save();
    copy_out(args.completed, plain(x.from(0)), length, n);
    FOR(c, m) EACH(t, rows) args.variates[c * all_rows + t] = work.variates[c][t];
    copy_out(args.loadings, plain(innovations.loadings), R, n);
    EACH(i, n) args.noise[i] = innovations.noise[i];
}
