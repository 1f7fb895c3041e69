// The parameters that EM starts from: regressions on the starting factors (Doz, Giannone and Reichlin 2011), as
// `start` in em.py. There are r factors, and m = r * lags states.
#include "statespace/banded/kernels/rolled.h"

#include "core/kernels/library/panel.h"
#include "models/dynamic/kernels/banded/regression.h"
#include "models/dynamic/kernels/banded/slow.h"
#include "models/dynamic/kernels/params.h"

struct Work {
    KnownFactors known;
    Params params;
    TransitionSums sums;
    Matrix aggregated;     // (r + 1, periods) a slow series' regressors where it is observed, and its values
    Span<real> inflation;  // (series) the variance of an aggregate of white noise

    FN Work(const Sizes& sizes, Arena& arena)
        : known(arena, sizes.periods, sizes.series, sizes.factors),
          params(arena, sizes.series, sizes.factors, sizes.factors * sizes.lags, true),
          sums(arena, params.factors, params.states), aggregated(arena.matrix(sizes.factors + 1, sizes.periods)),
          inflation(arena.claim(padded(sizes.series))) {}
};

FN void sum_slow_series(const Args& args, const Work& work) {
    const KnownFactors& known = work.known;
    const SlowSeries slow_series{args.slow_table, args.window};
    const int r = args.factors;
    fill(work.inflation, padded(args.series), 1);
    FOR(q, args.slow) {
        const int i = slow_series.column(q), span = slow_series.span(q);
        EACH(t, args.periods) {
            FOR(a, r) {
                real sum = 0;
                FOR(lag, smaller(span, t + 1)) sum += slow_series.weight(q, lag) * args.path[(t - lag) * r + a];
                work.aggregated[a][t] = sum * known.observed[t][i];
            }
            work.aggregated[r][t] = known.values[t][i];
            known.observed[t][i] *= -1;  // Marks the series, whose errors start out white.
        }
        sync();
        EACH(cell, (r + 1) * r) if (cell % r <= cell / r) {
            const int a = cell / r, b = cell % r;
            real sum = 0;
            FOR(t, args.periods) sum += work.aggregated[a][t] * work.aggregated[b][t];
            (a < r ? known.normal[packed(a, b)] : known.cross[b])[i] = sum;
        }
        real squares = 0;
        FOR(lag, span) squares += slow_series.weight(q, lag) * slow_series.weight(q, lag);
        if (leader()) work.inflation[i] = squares;
        sync();
    }
}

FN void start_series(const Args& args, const Work& work) {
    const KnownFactors& known = work.known;
    const Params& params = work.params;
    const int r = args.factors;
    const Panel panel{args.data, args.mean, args.scale, args.periods, args.series};
    panel.read([&](int t, int i, V cells) { known.keep(t, i, cells); });
    known.sum(args.path, args.periods, args.series, r);
    sum_slow_series(args, work);
    EACH_PACK(i, args.series) {
        regress(known.normal, known.cross, args.free_loadings, params.loadings, r, args.series, i);
        V squares = V(), count = V(), crossed = V(), previous = V(), explained = V();
        FOR(t, args.periods) {
            const V observed = load(known.observed[t], i);
            V residual = load(known.values[t], i);
            squares += residual * residual, count += observed * observed;
            FOR(a, r) residual -= args.path[t * r + a] * load(params.loadings[a], i);
            residual = pick(observed > V(), residual, V());
            crossed += residual * previous, previous = residual;
        }
        FOR(a, r) explained += load(params.loadings[a], i) * load(known.cross[a], i);
        // EM leaves a variance near zero only very slowly.
        const V unexplained = larger(squares - explained, real(0.01) * squares);
        const V rho = args.autoregressive ? smaller(larger(crossed / unexplained, splat(-0.95)), splat(0.95)) : V();
        store(params.persistence, i, rho);
        store(params.noise, i, unexplained / (count * load(work.inflation, i)) * (1 - rho * rho));
    }
    sync();
}

FN void start_dynamics(const Args& args, const Work& work) {
    const TransitionSums& sums = work.sums;
    const int r = args.factors, lags = args.lags, m = r * lags, size = m + r, length = int(args.lengths[0]);
    EACH(cell, size * size) {
        const int i = cell / size, j = cell % size, near = i / r, far = j / r;
        if (i > j) continue;
        const auto sum_over = [&](int from, int to) {
            real sum = 0;
            for (int t = from; t < to; ++t) sum += args.path[(t - near) * r + i % r] * args.path[(t - far) * r + j % r];
            return sum;
        };
        const real complete = sum_over(lags, length);
        if (j < r) sums.current[i][j] = sums.current[j][i] = complete;
        else if (i < r) sums.cross[i][j - r] = complete;
        else {
            sums.previous[i - r][j - r] = sums.previous[j - r][i - r] = complete;
            // The factors' own autocovariances exist even where the VAR has a unit root.
            const real all = sum_over(far, lags) + complete + sum_over(length, args.periods + near);
            const real within_block = args.free_transition[i % r * m + j % r];
            args.initial_cov[(i - r) * m + j - r] = args.initial_cov[(j - r) * m + i - r] = within_block * all / length;
        }
    }
    sync();
    sums.update_dynamics(work.params, args.free_transition, real(length - lags));
    EACH(i, m) {
        // Factors beyond the data's rank start at zero. They become noise that nothing loads on.
        const real absent = args.initial_cov[i * m + i] == 0;
        args.initial_cov[i * m + i] += absent, args.initial_mean[i] = 0;
        if (i < r) work.params.state_cov[i][i] += absent + real(args.jitter) * sums.current[i][i] / (length - lags);
    }
    sync();
}

FN void run(const Args& args, const Work& work) {
    start_series(args, work), start_dynamics(args, work);
    work.params.write(args.loadings, args.noise, args.persistence, args.transition, args.state_cov);
}
