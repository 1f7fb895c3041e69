// One start of a Markov-switching fit: EM steps (Hamilton 1990), then BFGS. likelihood.py has the reference.
//
// A point holds the means (regimes, series), the logarithms of the variances above their floor (`variance_rows`,
// series), and the roots of the transition's weights (regimes, regimes).
#include "core/kernels/library/maximise.h"
#include "models/markov/kernels/chain.h"

// Expected sums over the observations, (regimes, series), and the expected transitions over their probabilities.
struct Moments {
    Span<W> counts, errors, squares, moves;

    FN Moments(int series, Arena& arena)
        : counts(arena.claim_shared<W>(K * series)), errors(arena.claim_shared<W>(K * series)),
          squares(arena.claim_shared<W>(K * series)), moves(arena.claim_shared<W>(K * K)) {}
};

struct Work {
    Search search;
    Moments moments;
    Span<W> floor, length;
    Chain chain;

    FN Work(const Sizes& sizes, Arena& arena)
        : search(sizes.parameters, arena), moments(sizes.series, arena), floor(arena.claim_shared<W>(sizes.series)),
          length(arena.claim_shared<W>(1)), chain(sizes, arena) {}
};

// Infer the regimes at the chain's parameters, sum the moments and return the log likelihood. Ends with a barrier.
ROUTINE W expect(const Work& work) {
    const Chain chain = work.chain;
    const Moments moments = work.moments;
    const int periods = chain.periods, series = chain.series;
    const W loglik = chain.infer(), length = work.length[0];
    FOR(i, series) FOR(k, K) {
        const W mean = chain.means[k * series + i];
        W sums[3] = {};
        EACH(t, periods) {
            const W value = chain.data[word(i) * periods + t], error = pick(value == value, value - mean, W());
            const W weight = pick(value == value, chain.smoothed[k * periods + t], W());
            sums[0] += weight, sums[1] += weight * error, sums[2] += weight * error * error;
        }
        team_sums(sums);
        const int cell = k * series + i;
        if (leader()) moments.counts[cell] = sums[0], moments.errors[cell] = sums[1], moments.squares[cell] = sums[2];
    }
    FOR(i, K) {
        W sums[K] = {};
        EACH(t, periods - 1) {
            const W from = pick(length > real(t + 1), chain.filtered[i * periods + t], W());
            UNROLLED(j, K) sums[j] += from * chain.surprise[j * periods + t + 1];
        }
        team_sums(sums);
        if (leader()) UNROLLED(j, K) moments.moves[i * K + j] = sums[j];
    }
    sync();
    return loglik;
}

struct Likelihood {
    const Args& args;
    const Work& work;
    const int series = args.series, spreads = K * series, n_spreads = args.variance_rows * series, roots = spreads + n_spreads;

    FN void read(const Args& one, int l) const {
        const word panel = one.panel[0];
        work.chain.read(args.data + panel * args.periods * series, l);
        EACH(i, series) lane(work.floor[i], l) = args.floor[panel * series + i];
        if (leader()) lane(work.length[0], l) = real(args.lengths[panel]);
        sync();
    }

    FN W row_weight(Span<W> point, int i) const {
        W sum = W();
        FOR(j, K) sum += point[roots + i * K + j] * point[roots + i * K + j] + LEAST_PROBABILITY;
        return sum;
    }

    FN void decode(Span<W> point) const {
        const Chain& chain = work.chain;
        EACH(cell, K * series) chain.means[cell] = point[cell];
        EACH(own, n_spreads) {
            chain.set_variance(own, exponential(point[spreads + own]) + work.floor[own % series]);
            for (int cell = own + n_spreads; cell < K * series; cell += n_spreads)
                chain.precisions[cell] = chain.precisions[own], chain.normalisers[cell] = chain.normalisers[own];
        }
        EACH(cell, K * K)
            chain.transition[cell] = (point[roots + cell] * point[roots + cell] + LEAST_PROBABILITY) / row_weight(point, cell / K);
    }

    // The EM step. A trace of the old values carries a regime that has no periods, and keeps transitions off zero.
    FN void improve(Span<W> point, W lanes) const {
        constexpr real TRACE = 0.01;
        const Chain& chain = work.chain;
        const Moments& moments = work.moments;
        const auto set = [&](int place, W value) { point[place] = pick(lanes > W(), value, point[place]); };
        EACH(own, n_spreads) {
            W count = splat<W>(TRACE), squares = TRACE / chain.precisions[own];
            for (int cell = own; cell < K * series; cell += n_spreads) {
                const W shift = moments.errors[cell] / (moments.counts[cell] + TRACE);
                set(cell, point[cell] + shift), count += moments.counts[cell];
                squares += moments.squares[cell] + shift * (shift * moments.counts[cell] - real(2) * moments.errors[cell]);
            }
            const W floor = work.floor[own % series];
            set(spreads + own, quick_logarithm(larger(squares / count - floor, floor)));
        }
        EACH(i, K) {
            W moves[K], sum = W();
            UNROLLED(j, K) sum += moves[j] = moments.moves[i * K + j] * chain.transition[i * K + j] + TRACE;
            UNROLLED(j, K) set(roots + i * K + j, root(moves[j] / sum));
        }
        sync();
    }

    FN W operator()(Span<W> point, Span<W> gradient) const {
        const Chain& chain = work.chain;
        const Moments& moments = work.moments;
        decode(point);
        const W loglik = expect(work);
        EACH(own, n_spreads) {
            const W precision = chain.precisions[own];
            W excess = W();
            for (int cell = own; cell < K * series; cell += n_spreads)
                gradient[cell] = moments.errors[cell] * precision, excess += moments.squares[cell] * precision - moments.counts[cell];
            gradient[spreads + own] = real(0.5) * excess * (real(1) - work.floor[own % series] * precision);
        }
        // The transition also acts through the stationary probabilities.
        EACH(i, K) {
            const Span<W> row = gradient + (roots + i * K);
            W mean = W();
            FOR(j, K) {
                W through_initial = W();
                FOR(k, K) through_initial += chain.inverse[j * K + k] * chain.surprise[k * chain.periods];
                row[j] = moments.moves[i * K + j] + chain.initial[i] * through_initial;
                mean += row[j] * chain.transition[i * K + j];
            }
            const W factor = real(2) / row_weight(point, i);
            FOR(j, K) row[j] = factor * point[roots + i * K + j] * (row[j] - mean);
        }
        sync();
        return loglik;
    }
};

FN void run(const Args& args, const Work& work) { maximise(args, work.search, Likelihood{args, work}, args.em_steps); }
