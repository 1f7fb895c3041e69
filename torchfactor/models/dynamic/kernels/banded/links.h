// One panel's observations, and the shape of the banded system that they give (links.py and precision.py).
//
//   t          a period of the path, which starts with the presample
//   link       an observation with its series' previous one; a series' first is linked to itself, with a gap of 0
//   distant    a link whose gap is not 1. Only those are listed, by series and again by each of their periods
//   kind       a gap's position among this panel's gaps, which start with 0 and 1
//
// A period's unknowns are the slow series' high-frequency values, the factors, and a Lagrange multiplier for each
// slow series that is observed in it. After the last period comes one more unknown, the constant 1.
#include "core/kernels/library/panel.h"
#include "models/dynamic/kernels/banded/slow.h"

template <class X> FN auto is_observed(X cell) { return cell == cell; }
FN V or_zero(V cells) { return pick(is_observed(cells), cells, V()); }

struct Links {
    int series, slow, factors, lags;
    bool autoregressive;
    Matrix padded_cells, totals;         // the fast and the slow series, NaN where missing
    Span<int> counts, period, earlier;   // series i's k-th distant link has the number k * series + i
    Span<int> edge_start, edges;         // the numbers of the distant links with an end in each period
    Span<int> kind_of, gaps, reach;      // by gap, by kind, and for each period how far back its factors are tied
    Span<int> base, first, facts;        // each period's first unknown, and each unknown's first column

    FN Links(const Sizes& sizes, Arena& arena) : Links(sizes, arena, sizes.periods + sizes.presample) {}
    FN Links(const Sizes& sizes, Arena& arena, int most)
        : series(sizes.series), slow(sizes.slow), factors(sizes.factors), lags(sizes.lags), autoregressive(sizes.autoregressive),
          padded_cells(arena.matrix(most + 2, series)), totals(arena.matrix(slow, most)), counts(arena.claim<int>(series)),
          period(arena.claim<int>(word(most / 2 + 1) * series)), earlier(arena.claim<int>(word(most / 2 + 1) * series)),
          edge_start(arena.claim<int>(most + 2)), edges(arena.claim<int>(word(most + 2) * series)),
          kind_of(arena.claim<int>(most + 2)), gaps(arena.claim<int>(most + 2)), reach(arena.claim<int>(most)),
          base(arena.claim<int>(most + 1)), first(arena.claim<int>(most * (factors + 2 * slow) + 1)),
          facts(arena.claim<int>(2)) {}

    FN int periods() const { return facts[0]; }
    FN int kinds() const { return facts[1]; }
    FN int constant() const { return base[periods()]; }
    FN int multipliers() const { return constant() - periods() * (slow + factors); }
    FN int factor(int t, int a) const { return base[t] + slow + a; }
    // The periods just outside the path may be read too.
    FN Span<real> cells(int t) const { return padded_cells[t + 1]; }
    // What a link with a gap of 1 into period t starts from. White errors need no earlier observation.
    FN V before(int t, int i) const { return autoregressive ? load(cells(t - 1), i) : V(); }

    // Visit the multipliers of period t, with the slow series of each.
    template <class Visit> FN void each_multiplier(int t, Visit visit) const {
        int row = factor(t, factors);
        FOR(q, slow) if (is_observed(totals[q][t])) visit(row++, q);
    }

    ROUTINE void read(const Panel& panel, int presample, SlowSeries slow_series) const {
        const int n = panel.periods + presample;
        if (leader()) facts[0] = n;
        fill(cells(-1), (presample + 1) * padded_cells.stride, not_a_number());
        fill(cells(n), padded_cells.stride, not_a_number());
        panel.copy_to(padded_cells.from(presample + 1), not_a_number());
        FOR(q, slow) EACH(t, n) totals[q][t] = cells(t)[slow_series.column(q)], cells(t)[slow_series.column(q)] = not_a_number();
        EACH(i, series) counts[i] = 0;
        EACH(t, n + 2) edge_start[t] = 0, kind_of[t] = t < 2;
        EACH(t, n) reach[t] = lags;
        sync();
        if (autoregressive) list_by_series(n);
        if (leader()) list_by_period(n);
        sync();
        EACH(t, n) {
            const int back = smaller(reach[t], t);
            FOR(q, slow) first[base[t] + q] = base[larger(t - 1, 0)] + q;
            FOR(a, factors) first[factor(t, a)] = back < 2 ? base[t - back] : factor(t - back, 0);
            each_multiplier(t, [&](int row, int q) { first[row] = base[t + 1 - slow_series.span(q)] + q; });
        }
        if (leader()) first[base[n]] = 0;
        sync();
    }

    FN void list_by_series(int n) const {
        EACH_PACK(i, series) {
            V latest = splat(-2);
            FOR(t, n) {
                const Mask seen = is_observed(load(cells(t), i));
                const V starts = pick(seen & (latest != real(t - 1)), splat(1), V());
                if (any(starts != V())) FOR(l, LANES) if (lane(starts, l) != 0) {
                    const int link = counts[i + l]++ * series + i + l;
                    period[link] = t, earlier[link] = lane(latest, l) < 0 ? t : int(lane(latest, l));
                }
                latest = pick(seen, splat(real(t)), latest);
            }
        }
        sync();
    }

    // A counting sort, which also numbers the kinds and the unknowns.
    FN void list_by_period(int n) const {
        FOR(i, series) FOR(k, counts[i]) {
            const int t = period[k * series + i], gap = t - earlier[k * series + i];
            ++edge_start[t + 2], edge_start[t - gap + 2] += gap > 0;
            kind_of[gap] = 1, reach[t] = larger(reach[t], gap);
        }
        FOR(t, n) edge_start[t + 2] += edge_start[t + 1];
        FOR(i, series) FOR(k, counts[i]) {
            const int link = k * series + i;
            edges[edge_start[period[link] + 1]++] = link;
            if (earlier[link] < period[link]) edges[edge_start[earlier[link] + 1]++] = link;
        }
        int found = 0, rows = 0;
        FOR(gap, n + 2) if (kind_of[gap]) gaps[found] = gap, kind_of[gap] = found++;
        FOR(t, n) {
            base[t] = rows, rows += slow + factors;
            FOR(q, slow) rows += is_observed(totals[q][t]);
        }
        base[n] = rows, facts[1] = found;
    }
};

// As `gap_moments` in links.py: the share of an error that outlasts a gap, with its derivative, and the variance of
// the rest per unit of innovation variance.
struct GapMoments {
    V decay, slope, rel_var;

    FN GapMoments(V rho, int gap) {
        V power = splat(1), square = rho;
        for (int left = gap - 1; left > 0; left /= 2, square *= square) if (left % 2) power *= square;
        decay = gap ? power * rho : V(), slope = real(gap) * power;
        rel_var = gap == 1 ? splat(1) : (1 - decay * decay) / (1 - rho * rho);
    }
    // The sum of squared innovations, from the sums of e[t]², e[t] e[t - gap] and e[t - gap]².
    FN V squares(V now, V crossed, V before) const { return (now - 2 * decay * crossed + decay * decay * before) / rel_var; }
};
