// EM for one panel with AR(1) errors or slow series (Banbura and Modugno 2014), as `step` in em.py. Where `path` is
// given, it takes no step, and smooths at the parameters instead.
#include "statespace/banded/kernels/rolled.h"

#include "models/dynamic/kernels/banded/series.h"

struct Stages {
    Precision precision;
    Params params;
    SeriesStep series;
    TransitionSums sums;
    Squarem squarem;

    FN Stages(const Sizes& sizes, Arena& arena)
        : precision(sizes, arena), params(arena, sizes.series, sizes.factors, sizes.factors * sizes.lags, sizes.autoregressive),
          series(sizes, arena), sums(arena, params.factors, params.states), squarem(arena, params.size) {}
};

// The addresses of so much scratch would fill a thread's registers, so on CUDA a team keeps one copy of them on the chip.
struct Work {
#if ON_CUDA
    const Stages& stages;

    FN Work(const Sizes& sizes, Arena& arena) : stages(kept(Stages(sizes, arena))) {}
    static FN const Stages& kept(const Stages& claimed) {
        SHARED __align__(16) char room[sizeof(Stages)];
        if (leader()) *reinterpret_cast<Stages*>(room) = claimed;
        sync();
        return *reinterpret_cast<Stages*>(room);
    }
#else
    Stages stages;

    FN Work(const Sizes& sizes, Arena& arena) : stages(sizes, arena) {}
#endif
};

// Sum the factors' products over the periods that have all their lags.
ROUTINE void sum_transitions(const Spells& spells, int periods, const TransitionSums& sums) {
    const Strip strip = spells.strip;
    const int r = strip.r, size = r * (strip.lags + 1);
    EACH(cell, size * size) {
        const int i = cell / size, j = cell % size, lag = j / r - i / r;
        if (i > j) continue;
        const int entry = lag ? strip.lagged(lag, i % r, j % r) : strip.own(i % r, j % r);
        real sum = 0;
        FOR(s, spells.count()) {
            const int t = spells.starts[s] + j / r;
            if (t >= strip.lags && t < periods) sum += spells.strips[s][entry];
        }
        if (j < r) sums.current[i][j] = sums.current[j][i] = sum;
        else if (i < r) sums.cross[i][j - r] = sum;
        else sums.previous[i - r][j - r] = sums.previous[j - r][i - r] = sum;
    }
    sync();
}

FN void maximise(const Args& args, const Stages& work, SlowSeries slow_series) {
    const Precision& precision = work.precision;
    const int periods = precision.links.periods();
    const real moves = real(periods - args.lags);
    precision.spells.collect(precision.front.cells);
    work.series.update(precision, work.params, slow_series, args.free_loadings);
    sum_transitions(precision.spells, periods, work.sums);
    work.sums.update_dynamics(work.params, args.free_transition, moves);
    EACH(a, args.factors) work.params.state_cov[a][a] += real(args.jitter) * work.sums.current[a][a] / moves;
    sync();
}

FN void write_moments(const Args& args, const Precision& precision) {
    const Links& links = precision.links;
    const int r = args.factors, size = r + args.slow;
    EACH(t, links.periods()) {
        FOR(a, size) args.path[word(t) * size + a] = precision.mean(a < r ? links.factor(t, a) : links.base[t] + a - r);
        if (t >= args.presample) FOR(a, r) FOR(b, a + 1) {
            const real product = precision.front(links.factor(t, a), links.factor(t, b));
            args.second[word(t - args.presample) * triangle(r) + packed(a, b)] = product;
        }
    }
}

FN void run(const Args& args, const Work& claimed) {
    const Stages& work = claimed.stages;
    Iteration iteration(args);
    if (iteration.ended()) return;
    const Params& params = work.params;
    const SlowSeries slow_series{args.slow_table, args.window};
    const bool smoothing = args.path.given();
    // Periods past a panel's length would change no estimate, but they do have moments.
    const Panel panel{args.data, args.mean, args.scale, smoothing ? args.periods : int(args.lengths[0]), args.series};
    const real prior = work.precision.prepare(panel, args.presample, slow_series, args.initial_mean, args.initial_cov);
    if (args.first == 0)
        params.read(args.old_loadings, args.old_noise, args.old_persistence, args.old_transition, args.old_state_cov);
    if (!smoothing) {
        params.read_floor(args.floor);
        if (args.first == 0) work.squarem.start(params);
        else work.squarem.resume(params, args.state);
    }
    while (smoothing || iteration.going()) {
        const real loglik = -(prior + work.precision.infer(params, slow_series)) / 2;
        if (smoothing) {
            if (leader()) args.loglik[0] = loglik;
            return write_moments(args, work.precision);
        }
        maximise(args, work, slow_series);
        if (args.accelerate) work.squarem.advance(params, iteration, loglik);
        else iteration.record(loglik);
    }
    iteration.save();
    work.squarem.save(params, args.state);
    if (args.accelerate) work.squarem.finish(params, iteration);
    params.write(args.loadings, args.noise, args.persistence, args.transition, args.state_cov);
}
