// The M-step of the series, as in series.py: generalised least squares for the loadings, and then one scoring step
// for each error's AR coefficient, with its variance profiled out (Meng and Rubin 1993).
//
// For each series and kind of link, it sums the expected products of (factors, the series' value) in three parts:
// now with now, now with before, and before with before. Only the symmetric half of the second matters.
#include "models/dynamic/kernels/banded/precision.h"
#include "models/dynamic/kernels/banded/regression.h"

struct SeriesStep {
    int r, series;
    Matrix sums;    // a row for each sum, along the series
    Matrix means;   // (1 + periods, r) of the factors, after a row of zeros
    Matrix normal;  // (pairs of factors, series)

    FN SeriesStep(const Sizes& sizes, Arena& arena)
        : r(sizes.factors), series(sizes.series), sums(arena.matrix(sizes.kinds * per_kind(), series)),
          means{arena.claim(word(sizes.periods + sizes.presample + 1) * r), r}, normal(arena.matrix(triangle(r), series)) {}

    FN int per_kind() const { return PARTS * (triangle(r + 1) + 1) + 1; }
    // Pairs are numbered by `packed`, and the series' value counts as factor r.
    FN Span<real> pair(int kind, int part, int e) const {
        const int pairs = triangle(r);
        return sums[kind * per_kind() + (e < pairs ? part * pairs + e : (PARTS - 1) * pairs + part * (r + 1) + e)];
    }
    FN Span<real> errors(int kind, int part) const { return sums[kind * per_kind() + PARTS * triangle(r + 1) + part]; }
    FN Span<real> counts(int kind) const { return sums[(kind + 1) * per_kind() - 1]; }
    // Few series have a link of each kind.
    FN bool occurs(int kind, int i) const { return kind == 0 || any(load(counts(kind), i) != V()); }

    // `spells.strips` must hold the sums of the expected products.
    FN void update(const Precision& precision, const Params& params, SlowSeries slow_series, Span<const real> free) const {
        sum_adjacent(precision), sum_distant(precision), sum_slow(precision.spells, slow_series);
        EACH_PACK(i, series) update_loadings(precision.links, params, free, i), update_errors(precision.links, params, i);
        sync();
    }

    ROUTINE void sum_adjacent(const Precision& precision) const {
        const Links& links = precision.links;
        const Spells& spells = precision.spells;
        const int n = links.periods(), pairs = triangle(r), count = spells.count();
        fill(sums.cells, links.kinds() * per_kind() * sums.stride, 0);
        EACH(t, n + 1) FOR(a, r) means[t][a] = t ? precision.mean(links.factor(t - 1, a)) : 0;
        // The links that start in one spell's periods belong to the series of those that end in the next spell's.
        EACH(s, count + 1) FOR(a, r) FOR(b, a + 1) {
            const Span<real> to = precision.blocks[s] + packed(a, b);
            const Span<const real> previous = spells.strips[larger(s - 1, 0)];
            to[NOW * pairs] = s < count ? spells.strips[s][packed(a, b)] : 0;
            to[CROSSED * pairs] = (previous[spells.strip.lagged(1, a, b)] + previous[spells.strip.lagged(1, b, a)]) / 2;
            to[BEFORE * pairs] = previous[packed(a, b)];
        }
        sync();
        multiply(sums.from(per_kind()), transposed(precision.blocks), spells.adjacent, PARTS * pairs, series, count + 1);
        EACH_PACK(i, series) {
            FOR(kind, links.kinds()) {
                UNROLLED(part, PARTS) store(pair(kind, part, pairs + r), i, load(precision.data_sums[4 * kind + part], i));
                store(counts(kind), i, load(precision.data_sums[4 * kind + PARTS], i));
            }
            for (int top = 0; top < r; top += 4) {
                V totals[4][4] = {};
                FOR(t, n) {
                    prefetch(links.cells(t), i + LANES);
                    const V own = load(links.cells(t), i), previous = links.before(t, i);
                    const Mask both = is_observed(own + previous);
                    const V now = pick(both, own, V()), before = pick(both, previous, V());
                    UNROLLED(k, 4) {
                        const real mean = means[t + 1][smaller(top + k, r - 1)], earlier = means[t][smaller(top + k, r - 1)];
                        totals[k][0] += now * mean, totals[k][1] += now * earlier;
                        totals[k][2] += before * mean, totals[k][3] += before * earlier;
                    }
                }
                UNROLLED(k, 4) if (top + k < r) {
                    store(pair(1, NOW, pairs + top + k), i, totals[k][0]);
                    store(pair(1, BEFORE, pairs + top + k), i, totals[k][3]);
                    store(pair(1, CROSSED, pairs + top + k), i, (totals[k][1] + totals[k][2]) / 2);
                }
            }
        }
        sync();
    }

    ROUTINE void sum_distant(const Precision& precision) const {
        const Links& links = precision.links;
        const Front& front = precision.front;
        const int pairs = triangle(r);
        EACH(i, series) FOR(k, links.counts[i]) {
            const int t = links.period[k * series + i], s = links.earlier[k * series + i];
            const int later = links.factor(t, 0), earlier = links.factor(s, 0);
            const real now = links.cells(t)[i], before = links.cells(s)[i];
            const Matrix factors = sums.from(links.kind_of[t - s] * per_kind(), i), values = factors.from(PARTS * pairs);
            FOR(a, r) {
                values[NOW * (r + 1) + a][0] += now * means[t + 1][a];
                FOR(b, a + 1) factors[NOW * pairs + triangle(a) + b][0] += front(later + a, later + b);
                if (s == t) continue;
                values[CROSSED * (r + 1) + a][0] += (now * means[s + 1][a] + before * means[t + 1][a]) / 2;
                values[BEFORE * (r + 1) + a][0] += before * means[s + 1][a];
                FOR(b, a + 1) {
                    const real both = front(later + a, earlier + b) + front(later + b, earlier + a);
                    factors[CROSSED * pairs + triangle(a) + b][0] += both / 2;
                    factors[BEFORE * pairs + triangle(a) + b][0] += front(earlier + a, earlier + b);
                }
            }
        }
        sync();
    }

    // A slow series' high-frequency values count from the start of its first window to the end of its last.
    ROUTINE void sum_slow(const Spells& spells, SlowSeries slow_series) const {
        const Strip strip = spells.strip;
        EACH(item, strip.slow * (r + 1) * (r + 1)) {
            const int q = item / ((r + 1) * (r + 1)), a = item / (r + 1) % (r + 1), b = item % (r + 1), i = slow_series.column(q);
            if (b > a) continue;
            const int from = spells.covered[2 * q], to = spells.covered[2 * q + 1];
            const int own = a < r ? strip.own(a, b) : b < r ? strip.factor_with_value(q, b) : strip.value(q);
            const int up = a < r ? strip.lagged(1, a, b) : b < r ? strip.next_factor_with_value(q, b) : strip.next_value(q);
            const int down = a < r ? strip.lagged(1, b, a) : b < r ? strip.next_value_with_factor(q, b) : up;
            real first = 0, now = 0, crossed = 0, before = 0;
            FOR(s, spells.count()) {
                const int t = spells.starts[s];
                const Span<const real> entries = spells.strips[s];
                if (t == from) first = entries[own];
                if (t > from && t < to) now += entries[own];
                if (t >= from && t + 1 < to) crossed += (entries[up] + entries[down]) / 2, before += entries[own];
            }
            const int e = packed(a, b);
            pair(0, NOW, e)[i] = first, pair(1, NOW, e)[i] = now;
            pair(1, CROSSED, e)[i] = crossed, pair(1, BEFORE, e)[i] = before;
            if (e == 0) counts(0)[i] = 1, counts(1)[i] = real(to - from - 1);
        }
        sync();
    }

    // These two treat the pack of series from i. The first leaves the new errors' products in `errors`.
    ROUTINE void update_loadings(const Links& links, const Params& params, Span<const real> free, int i) const {
        const int pairs = triangle(r);
        FOR(kind, links.kinds()) if (occurs(kind, i)) {
            const GapMoments gap(persistence_of(params, i), links.gaps[kind]);
            const V weight = 1 / gap.rel_var;
            FOR(e, pairs + r) {
                const Span<real> to = e < pairs ? normal[e] : params.loadings[e - pairs];
                const V lagged = gap.decay * load(pair(kind, BEFORE, e), i) - 2 * load(pair(kind, CROSSED, e), i);
                store(to, i, (kind ? load(to, i) : V()) + weight * (load(pair(kind, NOW, e), i) + gap.decay * lagged));
            }
        }
        regress(normal, params.loadings, free, params.loadings, r, series, i);
        FOR(kind, links.kinds()) if (occurs(kind, i)) FOR(part, PARTS) {
            V sum = load(pair(kind, part, pairs + r), i);
            FOR(a, r) {
                const V loading = load(params.loadings[a], i);
                V half = loading * load(pair(kind, part, packed(a, a)), i) / 2 - load(pair(kind, part, pairs + a), i);
                FOR(b, a) half += load(params.loadings[b], i) * load(pair(kind, part, triangle(a) + b), i);
                sum += 2 * loading * half;
            }
            store(errors(kind, part), i, sum);
        }
    }

    ROUTINE void update_errors(const Links& links, const Params& params, int i) const {
        const Mask present = positions(i) < real(series);
        const V rho = persistence_of(params, i);
        V count = V();
        FOR(kind, links.kinds()) count += load(counts(kind), i);
        count = pick(present, count, splat(1));
        const Profile old = profile(links, params, rho, count, i);
        store(params.noise, i, old.noise);
        if (!params.autoregressive) return;

        V slope = V(), curvature = splat(1);  // The one keeps a series without adjacent observations in bounds.
        FOR(kind, links.kinds()) if (occurs(kind, i)) {
            const GapMoments gap(rho, links.gaps[kind]);
            const V crossed = load(errors(kind, CROSSED), i), before = load(errors(kind, BEFORE), i);
            const V squares = gap.squares(load(errors(kind, NOW), i), crossed, before), own = load(counts(kind), i);
            const V scaled = gap.slope / (gap.rel_var * old.noise);
            const V var_slope = 2 * rho / (1 - rho * rho) - 2 * gap.decay * gap.slope / (1 - gap.decay * gap.decay);
            slope += 2 * scaled * (gap.decay * before - crossed) + var_slope * (own - squares / old.noise);
            curvature += 2 * scaled * gap.slope * before + own * var_slope * var_slope;
        }
        // The longest move that does no harm beyond rounding: picking the best would let rounding decide.
        const V limit = old.deviance + 64 * EPS * count * (1 + magnitude(quick_logarithm(old.noise)));
        Mask open = present;
        for (int shrink = 1; shrink <= 8 && any(open); shrink *= 8) {
            const V moved = rho - slope / curvature / real(shrink);
            const V trial = smaller(larger(moved, splat(-MAX_PERSISTENCE)), splat(MAX_PERSISTENCE));
            const Profile found = profile(links, params, trial, count, i);
            const Mask taken = open & (found.deviance <= limit);
            store(params.noise, i, pick(taken, found.noise, load(params.noise, i)));
            store(params.persistence, i, pick(taken, trial, load(params.persistence, i)));
            open = open ^ taken;
        }
    }

    struct Profile {
        V deviance, noise;
    };
    ROUTINE Profile profile(const Links& links, const Params& params, V rho, V count, int i) const {
        V squares = V(), logs = V();
        FOR(kind, links.kinds()) if (occurs(kind, i)) {
            const GapMoments gap(rho, links.gaps[kind]);
            squares += gap.squares(load(errors(kind, NOW), i), load(errors(kind, CROSSED), i), load(errors(kind, BEFORE), i));
            logs += load(counts(kind), i) * quick_logarithm(gap.rel_var);
        }
        const V noise = larger(squares / count, load(params.floor, i));
        return Profile{count * quick_logarithm(noise) + squares / noise + logs, noise};
    }
};
