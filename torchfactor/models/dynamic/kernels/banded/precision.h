// The E-step: the joint density of the data and all unseen values as one banded system (Chan and Jeliazkov 2009),
// term by term as in precision.py. links.h orders the unknowns.
//
// With precision P and right side b, the constant's row makes the matrix [P, -b; -b', 0]. Its last pivot is then
// minus b' inverse(P) b, which the likelihood needs. With that pivot set to 1, the inverse holds the expected products
// of the unknowns, and in the constant's row their means.
#include "models/dynamic/kernels/banded/spells.h"
#include "models/dynamic/kernels/params.h"

constexpr real LOG_TWO_PI = 1.8378770664093454835606594728112;
// The three products that a link has, of values, factors or errors.
enum { NOW, CROSSED, BEFORE, PARTS };

FN V persistence_of(const Params& params, int i) { return params.autoregressive ? load(params.persistence, i) : V(); }

struct Precision {
    Links links;
    Front front;
    Spells spells;
    Matrix data_sums;       // (kinds x 4, series) the links' three products of values, and their count
    Matrix gap_weights;     // (kinds x 2, series) decay, and 1 / rel_var
    Matrix weighted;        // (r, series) loadings / noise
    Matrix products;        // (series, parts x pairs of factors) what a link with a gap of 1 adds
    Matrix blocks;          // (spells + 1, parts x pairs of factors) their sums
    Matrix root, whitened;  // of a covariance
    Matrix joint, initial;  // the precisions of (f[t], ..., f[t - lags]), and of (the first state, minus the constant)

    FN Precision(const Sizes& sizes, Arena& arena)
        : Precision(sizes, arena, sizes.periods + sizes.presample, sizes.factors, sizes.factors * sizes.lags) {}
    FN Precision(const Sizes& sizes, Arena& arena, int most, int r, int m)
        : links(sizes, arena), front(arena, sizes.unknowns, sizes.largest), spells(sizes, arena, most),
          data_sums(arena.matrix(4 * sizes.kinds, sizes.series)), gap_weights(arena.matrix(2 * sizes.kinds, sizes.series)),
          weighted(arena.matrix(r, sizes.series)), products(arena.matrix(sizes.series, PARTS * triangle(r))),
          blocks(arena.matrix(most + 1, PARTS * triangle(r))), root(arena.matrix(m, m)), whitened(arena.matrix(m, m + r)),
          joint(arena.matrix(m + r, m + r)), initial(arena.matrix(m + 1, m + 1)) {}

    FN real mean(int unknown) const { return front(links.constant(), unknown); }

    // Do what no iteration changes. Returns the first state's share of minus twice the log density at zero.
    ROUTINE real prepare(const Panel& panel, int presample, SlowSeries slow_series, Span<const real> initial_mean,
                         Span<const real> initial_cov) const {
        links.read(panel, presample, slow_series);
        front.arrange(links.first, links.constant() + 1);
        spells.find(links, slow_series), spells.locate(links, front);
        sum_data();
        const int m = links.factors * links.lags;
        FOR(i, m) EACH(j, padded(m + 1)) whitened[i][j] = j == m ? initial_mean[i] : real(i == j);
        const real logdet = square_up(initial, Strided{initial_cov, m, 1}, m, m + 1);
        return logdet + initial[m][m];
    }

    // With X in `whitened`, form X' inverse(covariance) X. Returns the covariance's log determinant.
    ROUTINE real square_up(Matrix out, Strided covariance, int size, int columns) const {
        copy_in(root, covariance, size, size);
        const real logdet = cholesky(root, size);
        solve_lower(root, whitened, size, columns);
        multiply(out, transposed(whitened), whitened, columns, columns, size);
        return logdet;
    }

    FN void sum_data() const {
        const int n = links.periods(), series = links.series;
        fill(data_sums.cells, 4 * links.kinds() * data_sums.stride, 0);
        EACH_PACK(i, series) {
            V sums[4] = {};
            FOR(t, n) {
                const V own = load(links.cells(t), i), previous = links.before(t, i);
                const Mask both = is_observed(own + previous);
                const V now = pick(both, own, V()), before = pick(both, previous, V());
                sums[NOW] += now * now, sums[CROSSED] += now * before, sums[BEFORE] += before * before;
                sums[PARTS] += pick(both, splat(1), V());
            }
            UNROLLED(part, 4) store(data_sums[4 + part], i, sums[part]);
        }
        EACH(i, series) FOR(k, links.counts[i]) {
            const int t = links.period[k * series + i], s = links.earlier[k * series + i];
            const real now = links.cells(t)[i], before = links.cells(s)[i];
            const Matrix sums = data_sums.from(4 * links.kind_of[t - s], i);
            sums[NOW][0] += now * now, sums[CROSSED][0] += now * before, sums[BEFORE][0] += before * before, sums[PARTS][0] += 1;
        }
        sync();
    }

    // Leave the expected products in `front`. Returns minus twice the log likelihood, without the share from `prepare`.
    ROUTINE real infer(const Params& params, SlowSeries slow_series) const {
        const int n = links.periods(), r = params.factors, m = params.states, last = links.constant();
        FOR(i, r) EACH(j, padded(r + m)) whitened[i][j] = j < r ? real(i == j) : j < r + m ? -params.transition[i][j - r] : 0;
        real deviance = (n - links.lags) * square_up(joint, plain(params.state_cov), r, r + m);
        deviance += weigh_series(params, slow_series) + LOG_TWO_PI * links.multipliers();
        multiply(blocks, plain(spells.adjacent), products, spells.count() + 1, PARTS * triangle(r), links.series);
        build_strips(params, slow_series);
        front.clear(last + 1);
        spells.spread(front.cells);
        add_observations(params, slow_series);
        front.factorise(last + 1);
        deviance += front.pivots[last];
        deviance += front.logdet(last, links.multipliers());
        if (leader()) front.pivots[last] = 1;
        sync();
        front.invert(last + 1);
        return deviance;
    }

    // Returns what the series add to minus twice the log density at zero.
    ROUTINE real weigh_series(const Params& params, SlowSeries slow_series) const {
        const int r = params.factors, pairs = triangle(r), series = links.series;
        V deviance = V();
        EACH_PACK(i, series) {
            const V rho = persistence_of(params, i), noise = load(params.noise, i), inverse = 1 / noise;
            V observations = V();
            FOR(kind, links.kinds()) {
                const GapMoments gap(rho, links.gaps[kind]);
                const Matrix sums = data_sums.from(4 * kind, i);
                store(gap_weights[2 * kind], i, gap.decay), store(gap_weights[2 * kind + 1], i, 1 / gap.rel_var);
                deviance += gap.squares(load(sums[NOW], 0), load(sums[CROSSED], 0), load(sums[BEFORE], 0)) * inverse;
                deviance += load(sums[PARTS], 0) * quick_logarithm(gap.rel_var), observations += load(sums[PARTS], 0);
            }
            deviance += observations * (quick_logarithm(noise) + LOG_TWO_PI);
            FOR(a, r) store(weighted[a], i, load(params.loadings[a], i) * inverse);
        }
        sync();
        EACH(i, series) {
            const real rho = gap_weights[2][i];
            const Span<real> to = products[i];
            store(to, padded(PARTS * pairs) - LANES, V());
            FOR(a, r) FOR(b, a + 1) {
                const real pair = params.loadings[a][i] * weighted[b][i];
                const int e = triangle(a) + b;
                to[NOW * pairs + e] = pair, to[CROSSED * pairs + e] = -rho * pair, to[BEFORE * pairs + e] = rho * rho * pair;
            }
        }
        EACH(q, links.slow) {
            const int i = slow_series.column(q);
            lane(deviance, 0) += links.periods() * logarithm(params.noise[i]) - logarithm(gap_weights[1][i]);
        }
        return total(deviance);
    }

    // The links with a gap of 1, the factors' VAR, whose first `lags` periods are the first state, and the slow
    // series' stationary errors.
    ROUTINE void build_strips(const Params& params, SlowSeries slow_series) const {
        const Strip strip = spells.strip;
        const int n = links.periods(), r = strip.r, lags = strip.lags, pairs = triangle(r);
        EACH(s, spells.count()) {
            const int t = spells.starts[s];
            const Span<real> to = spells.strips[s];
            FOR(lag, lags + 1) FOR(a, r) FOR(b, lag ? r : a + 1) {
                const int e = packed(a, b);
                real sum = lag == 0 ? blocks[s][NOW * pairs + e] + blocks[s + 1][BEFORE * pairs + e]
                         : lag == 1 ? blocks[s + 1][CROSSED * pairs + e] : 0;
                for (int k = larger(lag, lags - t); k <= lags && t + k < n; ++k) sum += joint[(k - lag) * r + a][k * r + b];
                if (t + lag < lags) sum += initial[(lags - 1 - t - lag) * r + a][(lags - 1 - t) * r + b];
                to[lag ? strip.lagged(lag, a, b) : e] = sum;
            }
            FOR(q, strip.slow) {
                const int i = slow_series.column(q);
                const real rho = gap_weights[2][i], own = 1 + rho * rho * ((t + 1 < n) - (t == 0));
                to[strip.value(q)] = own / params.noise[i], to[strip.next_value(q)] = -rho / params.noise[i];
                FOR(a, r) {
                    to[strip.factor_with_value(q, a)] = -own * weighted[a][i];
                    to[strip.next_factor_with_value(q, a)] = to[strip.next_value_with_factor(q, a)] = rho * weighted[a][i];
                    FOR(b, a + 1) to[strip.own(a, b)] += own * products[i][packed(a, b)];
                    FOR(b, r) to[strip.lagged(1, a, b)] += products[i][CROSSED * pairs + packed(a, b)];
                }
            }
        }
        sync();
    }

    // The right side, the distant links, and the constraints that the slow series' observations set.
    ROUTINE void add_observations(const Params& params, SlowSeries slow_series) const {
        const int r = params.factors, m = params.states, series = links.series, last = links.constant();
        const Span<const real> persistence = gap_weights[2];
        EACH(t, links.periods()) {
            for (int top = 0; top < r; top += 4) {
                V scores[4] = {};
                for (int i = 0; i < series; i += LANES) {
                    const V rho = load(persistence, i), now = load(links.cells(t), i);
                    const V next = or_zero(load(links.cells(t + 1), i) - rho * now);
                    const V signal = or_zero(now - rho * links.before(t, i)) - rho * next;
                    UNROLLED(k, 4) scores[k] += signal * load(weighted[smaller(top + k, r - 1)], i);
                }
                UNROLLED(k, 4) if (top + k < r) {
                    const real prior = t < links.lags ? initial[(links.lags - 1 - t) * r + top + k][m] : 0;
                    front(last, links.factor(t, top + k)) = -lane_sum(scores[k]) - prior;
                }
            }
            for (int edge = links.edge_start[t]; edge < links.edge_start[t + 1]; ++edge) add_distant(t, links.edges[edge]);
            links.each_multiplier(t, [&](int row, int q) {
                FOR(lag, slow_series.span(q)) front(row, links.base[t - lag] + q) = slow_series.weight(q, lag);
                front(last, row) = -links.totals[q][t];
            });
        }
        sync();
    }

    // Add a link's entries in the rows of one of its two periods, so that no two threads add to the same entry.
    FN void add_distant(int t, int link) const {
        const int r = links.factors, i = link % links.series, later = links.period[link], earlier = links.earlier[link];
        const int kind = links.kind_of[later - earlier], own = links.factor(t, 0), other = links.factor(earlier, 0);
        const real decay = gap_weights[2 * kind][i], sign = t == later ? 1 : -decay, weight = sign * gap_weights[2 * kind + 1][i];
        const real innovation = links.cells(later)[i] - decay * links.cells(earlier)[i];
        const Span<const real> pairs = products[i];
        FOR(a, r) {
            front(links.constant(), own + a) -= weight * innovation * weighted[a][i];
            FOR(b, a + 1) front(own + a, own + b) += weight * sign * pairs[triangle(a) + b];
            if (earlier < t) FOR(b, r) front(own + a, other + b) -= weight * decay * pairs[packed(a, b)];
        }
    }
};
