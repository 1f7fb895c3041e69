// EM for the exact static factor model with R factors (Rubin and Thayer 1982); em.py is the reference.
//
//   loadings, noise   the parameters, with the series along the rows' length
//   by_series         loadings / noise, then its products with the loadings: the E-step's weights
//   by_period         the factors' means, then their second moments: the M-step's weights
#include "core/kernels/library/iteration.h"
#include "core/kernels/library/jacobi.h"
#include "core/kernels/library/logarithm.h"
#include "core/kernels/library/panel.h"
#include "core/kernels/library/transpose.h"
#include "models/static/kernels/sums.h"

struct Work {
    Matrix cells, turned, loadings, by_series, by_period;
    Span<real> noise;

    FN Work(const Sizes& s, Arena& arena)
        : cells(arena.matrix(s.periods, s.series)), turned(arena.matrix(s.series, s.periods)), loadings(arena.matrix(R, s.series)),
          by_series(arena.shared_matrix(R + PAIRS, s.series)), by_period(arena.shared_matrix(R + PAIRS, s.periods)),
          noise(arena.claim(padded(s.series))) {}
};

template <bool GAPS> struct Fit {
    const Args& args;
    const Work& work;
    const int periods, series;

    // The factors' distribution in each period. Returns the log likelihood; with `report`, writes it out too.
    ROUTINE real infer(bool report) const {
        V deviance = V();
        EACH_PACK(i, series) {
            const V noise = load(work.noise, i), inverse = real(1) / noise;
            deviance += load(args.counts, i, series) * quick_logarithm(real(6.283185307179586) * noise) + load(args.squares, i, series) * inverse;
            UNROLLED(j, R) {
                const V weighted = load(work.loadings[j], i) * inverse;
                store(work.by_series[j], i, weighted);
                UNROLLED(k, j + 1) store(work.by_series[R + packed(j, k)], i, weighted * load(work.loadings[k], i));
            }
        }
        sync();
        Cholesky<R> precision;
        V covariance[PAIRS];
        auto invert = [&]() {
            UNROLLED(k, R) precision(k, k) += real(1);
            precision.factorise();
            precision.invert(covariance);
        };
        if (!GAPS) sum_pairs(work.by_series, series, precision.lower), invert();
        LogSum<V> logdets;
        column_sums<GAPS>(work.turned, work.by_series, series, periods, [&](int t, V (&signal)[R], V (&information)[PAIRS]) {
            if (GAPS) {
                UNROLLED(p, PAIRS) precision.lower[p] = information[p];
                invert();
            }
            const Mask inside = positions(t) < real(periods);
            V means[R] = {};
            UNROLLED(j, R) {
                logdets.add(pick(inside, precision(j, j) * precision(j, j), splat(1)));
                UNROLLED(k, R) means[j] += covariance[packed(j, k)] * signal[k];
                deviance -= means[j] * signal[j];
                store(work.by_period[j], t, means[j]);
                UNROLLED(k, j + 1) store(work.by_period[R + packed(j, k)], t, pick(inside, covariance[packed(j, k)] + means[j] * means[k], V()));
            }
            if (report) UNROLLED(k, R) {
                const V error = root(covariance[packed(k, k)]);
                FOR(l, smaller(LANES, periods - t)) args.factors[(t + l) * R + k] = lane(means[k], l), args.errors[(t + l) * R + k] = lane(error, l);
            }
        });
        return total(deviance + logdets.sum + quick_logarithm(logdets.product)) / -2;
    }

    // Regress each series on the factors. `expand` also folds their covariance into the loadings (Liu, Rubin and Wu 1998).
    ROUTINE void regress(real least_share, bool expand) const {
        Cholesky<R> gram, spread;
        sum_pairs(work.by_period, periods, gram.lower);
        UNROLLED(j, R) UNROLLED(k, j + 1) spread(j, k) = expand ? gram(j, k) / real(periods) : splat(j == k);
        spread.factorise();
        if (!GAPS) gram.add_ridge(), gram.factorise();
        column_sums<GAPS>(work.cells, work.by_period, periods, series, [&](int i, V (&cross)[R], V (&moments)[PAIRS]) {
            if (GAPS) {
                UNROLLED(p, PAIRS) gram.lower[p] = moments[p];
                gram.add_ridge(), gram.factorise();
            }
            const V squares = load(args.squares, i, series, 1);
            V slopes[R], residual = squares;
            UNROLLED(k, R) slopes[k] = cross[k];
            gram.solve(slopes);
            UNROLLED(k, R) {
                residual -= slopes[k] * cross[k];
                V loading = V();
                UNROLLED(j, R) if (j >= k) loading += slopes[j] * spread(j, k);
                store(work.loadings[k], i, loading);
            }
            store(work.noise, i, larger(residual, least_share * squares) / load(args.counts, i, series, 1));
        });
    }

    FN void start_from_factors() const {
        EACH(t, padded(periods)) FOR(j, R) {
            work.by_period[j][t] = t < periods ? args.factors[t * R + j] : 0;
            FOR(k, j + 1) work.by_period[R + packed(j, k)][t] = work.by_period[j][t] * work.by_period[k][t];
        }
        sync();
        regress(real(0.01), false);
    }

    FN void run(Iteration& iteration) const {
        const bool from_factors = args.first == 0 && !is_finite(args.noise[0]);
        if (from_factors) start_from_factors();
        else EACH(i, padded(series)) {
            work.noise[i] = i < series ? args.noise[i] : 1;
            FOR(k, R) work.loadings[k][i] = i < series ? args.loadings[i * R + k] : 0;
        }
        sync();
        while (iteration.going()) {
            iteration.record(infer(false));
            regress(real(args.floor), true);
        }
        iteration.save();
    }
};

// Make the factors' weights in the data uncorrelated and falling, with the signs of `factor_signs`.
ROUTINE void rotate(const Work& work, int series) {
    real weights[R][R], rotation[R][R];
    FOR(j, R) FOR(k, j + 1) {
        V sum = V();
        EACH_PACK(i, series) sum += load(work.loadings[j], i) * load(work.loadings[k], i) / load(work.noise, i);
        weights[j][k] = weights[k][j] = total(sum);
    }
    jacobi(weights, rotation);
    FOR(k, R) {
        V sum = V();
        EACH_PACK(i, series) FOR(j, R) {
            const V tilt = real(1) - positions(i) / real(larger(series - 1, 1));
            sum += load(work.loadings[j], i) * rotation[j][k] * (real(1) + root(EPS) * tilt);
        }
        if (total(sum) < 0) FOR(j, R) rotation[j][k] = -rotation[j][k];
    }
    EACH_PACK(i, series) {
        V rotated[R] = {};
        UNROLLED(j, R) UNROLLED(k, R) rotated[k] += load(work.loadings[j], i) * rotation[j][k];
        UNROLLED(k, R) store(work.loadings[k], i, rotated[k]);
    }
    sync();
}

FN void run(const Args& args, const Work& work) {
    Iteration iteration(args);
    if (iteration.ended()) return;
    const int periods = int(args.lengths[0]), series = args.series;
    bool gaps = false;
    EACH(i, series) gaps |= args.counts[i] != real(periods);
    gaps = team_any(gaps);
    const Panel panel{args.data, args.mean, args.scale, periods, series};
    panel.copy_to(work.cells, gaps ? not_a_number() : 0);
    transpose(work.turned, work.cells, periods, series, gaps ? not_a_number() : 0);

    const Fit<true> gapped{args, work, periods, series};
    const Fit<false> complete{args, work, periods, series};
    gaps ? gapped.run(iteration) : complete.run(iteration);
    if (iteration.ended()) {
        rotate(work, series);
        const real loglik = gaps ? gapped.infer(true) : complete.infer(true);
        if (leader()) args.loglik[0] = loglik;
        EACH(cell, (args.periods - periods) * R) args.factors[periods * R + cell] = 0, args.errors[periods * R + cell] = 1;
    }
    EACH(i, series) args.noise[i] = work.noise[i];
    copy_out(args.loadings, transposed(work.loadings), series, R);
}
