// Stretches of periods that all enter the banded system, and the M-step, in the same way.
//
//   strip    the entries that tie a period's values and factors to their own and later periods, distant links apart
//   spell    consecutive periods with the same strip
//
// Real panels have few spells. So a strip is built once for its spell, and the M-step needs only the sum of the
// expected products over each spell, which is laid out as a strip too.
#include "core/kernels/library/small.h"
#include "models/dynamic/kernels/banded/links.h"
#include "statespace/banded/kernels/front.h"

// Positions in a strip. a and b count factors, and q the slow series; "next" and `lag` refer to the row's period.
struct Strip {
    int r, lags, slow;

    FN int own(int a, int b) const { return packed(a, b); }
    FN int lagged(int lag, int row, int column) const { return triangle(r) + ((lag - 1) * r + row) * r + column; }
    FN int value(int q) const { return triangle(r) + lags * r * r + q * (2 + 3 * r); }
    FN int next_value(int q) const { return value(q) + 1; }
    FN int factor_with_value(int q, int a) const { return value(q) + 2 + a; }
    FN int next_factor_with_value(int q, int a) const { return value(q) + 2 + r + a; }
    FN int next_value_with_factor(int q, int a) const { return value(q) + 2 + 2 * r + a; }
    FN int size() const { return value(slow); }
};

struct Spells {
    Strip strip;
    Span<int> starts, found;  // each spell's first period, and how many there are
    Span<int> covered;        // for each slow series, its first window's first period and the one after its last window
    Table<int> addresses;     // (periods, strip) in the front's cells, or -1 beyond the last period
    Matrix adjacent;          // (spells + 1, series) one where a link with a gap of 1 ends in the spell's periods
    Matrix strips;

    FN Spells(const Sizes& sizes, Arena& arena, int most)
        : strip{sizes.factors, sizes.lags, sizes.slow}, starts(arena.claim<int>(most + 1)), found(arena.claim<int>(1)),
          covered(arena.claim<int>(2 * sizes.slow)), addresses{arena.claim<int>(word(most) * strip.size()), strip.size()},
          adjacent(arena.matrix(most + 1, sizes.series)), strips(arena.matrix(most, strip.size())) {}

    FN int count() const { return found[0]; }

    ROUTINE void find(const Links& links, SlowSeries slow_series) const {
        const int n = links.periods();
        EACH(q, links.slow) {
            int from = 0, to = n;
            while (from < n && !is_observed(links.totals[q][from])) ++from;
            while (to > from && !is_observed(links.totals[q][to - 1])) --to;
            covered[2 * q] = from + 1 - slow_series.span(q), covered[2 * q + 1] = to;
        }
        sync();
        EACH(t, n) {
            bool begins = t <= links.lags || t >= n - links.lags;
            FOR(end, 2 * links.slow) begins |= magnitude(covered[end] - t) <= 1;
            for (int i = 0; i < links.series && !begins; i += LANES) {
                const V previous = linked(links, t - 1, i), own = linked(links, t, i), next = linked(links, t + 1, i);
                begins = any((previous != own) | (own != next));
            }
            starts[t] = begins;
        }
        sync();
        if (leader()) {
            int spells = 0;
            FOR(t, n) if (starts[t]) starts[spells++] = t;
            starts[spells] = n, found[0] = spells;
        }
        sync();
        FOR(s, count() + 1) EACH_PACK(i, links.series) store(adjacent[s], i, linked(links, starts[s], i));
        sync();
    }

    static FN V linked(const Links& links, int t, int i) {
        return pick(is_observed(load(links.cells(t), i) + links.before(t, i)), splat(1), V());
    }

    ROUTINE void locate(const Links& links, const Front& front) const {
        const int n = links.periods(), r = strip.r, slow = strip.slow;
        EACH(t, n) {
            const Span<int> to = addresses[t];
            const auto at = [&](int lag, int row, int column) {
                return t + lag < n ? front.address(links.base[t + lag] + row, links.base[t] + column) : -1;
            };
            FOR(a, r) FOR(b, a + 1) to[strip.own(a, b)] = at(0, slow + a, slow + b);
            FOR(lag, strip.lags) FOR(a, r) FOR(b, r) to[strip.lagged(lag + 1, a, b)] = at(lag + 1, slow + a, slow + b);
            FOR(q, slow) {
                to[strip.value(q)] = at(0, q, q), to[strip.next_value(q)] = at(1, q, q);
                FOR(a, r) {
                    to[strip.factor_with_value(q, a)] = at(0, slow + a, q);
                    to[strip.next_factor_with_value(q, a)] = at(1, slow + a, q);
                    to[strip.next_value_with_factor(q, a)] = at(1, q, slow + a);
                }
            }
        }
        sync();
    }

    // Copy each spell's strip into its periods, or sum its periods' entries into its strip.
    ROUTINE void spread(Span<real> cells) const {
        const int size = strip.size();
        FOR(s, count()) for (int t = starts[s]; t < starts[s + 1]; ++t) {
            const Span<const int> at = addresses[t];
            const Span<const real> entries = strips[s];
            EACH(e, size) if (at[e] >= 0) cells[at[e]] = entries[e];
        }
        sync();
    }
    ROUTINE void collect(Span<const real> cells) const {
        const int size = strip.size();
        FOR(s, count()) {
            const Span<real> sums = strips[s];
            EACH(e, size) sums[e] = 0;
            for (int t = starts[s]; t < starts[s + 1]; ++t) {
                const Span<const int> at = addresses[t];
                EACH(e, size) if (at[e] >= 0) sums[e] += cells[at[e]];
            }
        }
        sync();
    }
};
