// A panel in scratch, and the two sums over its observed cells: over the series, which collapses each period
// (Jungbacker and Koopman 2015), and over the periods, which gives each series' normal equations.
//
// Both take and give matrices of SUMS rows (readings.h). The first PAIRS rows are added up where a cell is observed,
// and the others are weighted by the cell. A missing cell is held as zero, and an observed zero as TINY.
#include "core/kernels/library/logarithm.h"
#include "core/kernels/library/panel.h"
#include "statespace/kalman/kernels/readings.h"

FN V marked(V cells) { return pick(cells == cells, pick(cells == V(), splat(TINY), cells), V()); }

#if ON_CUDA
// The panel is held both ways round, so that each sum gives a thread its own column and reads coalesce.
struct Cells {
    int periods, series;
    Span<real> counts, squares;
    Matrix by_period, by_series;

    Cells() = default;
    FN Cells(Arena& arena, int rows, int columns)
        : periods(rows), series(columns), counts(arena.claim(columns)), squares(arena.claim(columns)),
          by_period(arena.matrix(rows, columns)), by_series(arena.matrix(columns, rows)) {}

    FN void precede(const Cells&) {}
    FN void read(const Panel& panel) const {
        panel.read([&](int t, int i, real cell) { by_period[t][i] = by_series[i][t] = marked(cell); });
        EACH(i, series) {
            real count = 0, sum = 0;
            FOR(t, periods) count += by_period[t][i] != 0, sum += by_period[t][i] * by_period[t][i];
            counts[i] = count, squares[i] = sum;
        }
        sync();
    }

    static FN void sum_columns(Matrix out, Matrix in, Matrix cells, int depth, int columns) {
        constexpr int AT_ONCE = SUMS < 16 ? SUMS : 16;
        EACH(j, columns) for (int first = 0; first < SUMS; first += AT_ONCE) {
            real sums[AT_ONCE] = {};
            _Pragma("unroll 1") FOR(k, depth) {
                const real cell = cells[k][j], seen = cell != 0;
                UNROLLED(a, AT_ONCE) if (first + a < SUMS) sums[a] += (first + a < PAIRS ? seen : cell) * in[first + a][k];
            }
            UNROLLED(a, AT_ONCE) if (first + a < SUMS) out[first + a][j] = sums[a];
        }
        sync();
    }
    FN void sum_over_periods(Matrix out, Matrix in, int length) const { sum_columns(out, in, by_period, length, series); }
    FN void sum_over_series(Matrix out, Matrix in, int) const { sum_columns(out, in, by_series, series, periods); }
};
#else
// The pack of the packs' sums.
FN V lane_sums(V (&packs)[LANES]) {
    UNROLLED(round, 3) UNROLLED(k, LANES / 2) if (k < LANES / 2 >> round) {
        const V a = packs[2 * k], b = packs[2 * k + 1];
        packs[k] = __builtin_shufflevector(a, b, 0, 2, 4, 6, 8, 10, 12, 14) + __builtin_shufflevector(a, b, 1, 3, 5, 7, 9, 11, 13, 15);
    }
    return packs[0];
}

// A tile holds a pack of periods for each of a group of LANES series, and a group's tiles follow one another. Lanes
// along time leave few sums across lanes, and tiles without gaps skip most of the work on the pairs.
struct Cells {
    static constexpr int TILE = LANES * LANES, AT_ONCE = 3;  // So many rows' sums over a tile fit the registers.
    int periods, series, packs;
    Span<real> counts, squares, tiles;
    Span<bool> gapped;
    word ahead;  // from a tile to the one that is fetched meanwhile

    Cells() = default;
    FN Cells(Arena& arena, int rows, int columns)
        : periods(rows), series(columns), packs(padded(rows) / LANES), counts(arena.claim(padded(columns))),
          squares(arena.claim(padded(columns))), tiles(arena.claim(word(padded(rows)) * padded(columns))),
          gapped(arena.claim<bool>(word(packs) * padded(columns) / LANES)), ahead(word(packs) * TILE) {}

    // Name the panel that is worked on next. It is fetched ahead if the cache has room for both.
    FN void precede(const Cells& next) {
        if (sizeof(real) * periods * word(series) <= 1 << 18) ahead = next.tiles.first - tiles.first;
    }

    ROUTINE void read(const Panel given) const {
        const Cells self = *this;
        const int n = series;
        const word size = word(periods) * n;
        constexpr int TALL = 4;  // A few packs of periods are finished while their rows are in the first cache.
        fill(counts, padded(n), 0), fill(squares, padded(n), 0);
        for (int top = 0; top < self.packs; top += TALL) EACH_PACK(i, n) {
            const Mask inside = positions(i) < real(n);
            const V centre = pick(inside, given.mean.given() ? load(given.mean, i, n) : V(), splat(not_a_number()));
            const V inverse = given.scale.given() ? real(1) / load(given.scale, i, n, 1) : splat(1);
            for (int p = top; p < self.packs && p < top + TALL; ++p) {
                V tile[LANES], count = V(), sum = V();
                const word corner = word(p) * LANES * n + i;
                // Lanes that reach into the next row have no centre, and so count as missing.
                if (corner + (LANES - 1) * n + LANES <= size) UNROLLED(l, LANES) {
                    prefetch(given.data, corner + (TALL * LANES + l) * n);
                    tile[l] = load(given.data, corner + l * n);
                } else {
                    V edge[LANES];
                    _Pragma("unroll 1") FOR(l, LANES)
                        edge[l] = p * LANES + l < self.periods ? load(given.data + (corner - i + l * n), i, n) : splat(not_a_number());
                    UNROLLED(l, LANES) tile[l] = edge[l];
                }
                UNROLLED(l, LANES) {
                    const V cells = (tile[l] - centre) * inverse;
                    count = pick(cells == cells, count + real(1), count), sum = pick(cells == cells, sum + cells * cells, sum);
                    tile[l] = marked(cells);
                }
                store(self.counts, i, load(self.counts, i) + count), store(self.squares, i, load(self.squares, i) + sum);
                const word number = word(i / LANES) * self.packs + p;
                self.gapped[number] = any(inside & (count < real(LANES)));
                turn_tile(tile);
                UNROLLED(l, LANES) store(self.tiles, number * TILE + l * LANES, tile[l]);
            }
        }
    }

    // Cells from `length` on must be missing.
    ROUTINE void sum_over_periods(Matrix out, Matrix in, int length) const { each_group<true>(out, in, length); }
    ROUTINE void sum_over_series(Matrix out, Matrix in, int length) const {
        FOR(row, SUMS) EACH_PACK(t, periods) store(out[row], t, V());
        each_group<false>(out, in, length);
    }

    template <bool OVER_PERIODS> FN void each_group(Matrix out, Matrix in, int length) const {
        const int used = padded(length) / LANES;
        EACH_PACK(i, series) {
            each_row<OVER_PERIODS, true, R>(out.from(PAIRS), in.from(PAIRS), i, used);
            each_row<OVER_PERIODS, false, PAIRS>(out, in, i, used);
        }
    }
    template <bool OVER_PERIODS, bool WEIGHTED, int COUNT> FN void each_row(Matrix out, Matrix in, int i, int used) const {
        constexpr int REST = COUNT % AT_ONCE, WHOLE = COUNT - REST;
        _Pragma("unroll 1") for (int row = 0; row < WHOLE; row += AT_ONCE) {
            if constexpr (OVER_PERIODS) along_periods<AT_ONCE, WEIGHTED>(out.from(row), in.from(row), i, used);
            else along_series<AT_ONCE, WEIGHTED>(out.from(row), in.from(row), i, used);
        }
        if constexpr (REST && OVER_PERIODS) along_periods<REST, WEIGHTED>(out.from(WHOLE), in.from(WHOLE), i, used);
        else if constexpr (REST > 0) along_series<REST, WEIGHTED>(out.from(WHOLE), in.from(WHOLE), i, used);
    }

    template <bool WEIGHTED> static FN V weights(V cells) { return WEIGHTED ? cells : pick(cells == V(), V(), splat(1)); }

    // Each of an iteration's four kinds of loop fetches a quarter of a tile into the second cache, so that the wait
    // for memory overlaps all the arithmetic.
    template <int QUARTER> static FN void fetch(const real* tiles, int p) {
        UNROLLED(line, 2) __builtin_prefetch(tiles + word(p) * TILE + (2 * QUARTER + line) * LANES, 0, 2);
    }

    // K rows' sums for the group that starts at series i.
    template <int K, bool WEIGHTED> FN void along_periods(Matrix out, Matrix in, int i, int used) const {
        const Span<const real> group = tiles + word(i) * packs * LANES;
        const real* const next = group.first + ahead;
        const Span<const bool> gaps = gapped + word(i / LANES) * packs;
        V sums[K][LANES] = {}, common[K] = {};
        FOR(p, used) {
            V terms[K];
            fetch<WEIGHTED>(next, p);
            UNROLLED(k, K) terms[k] = load(in[k], p * LANES);
            if (WEIGHTED || gaps[p]) UNROLLED(l, LANES) {
                const V cells = weights<WEIGHTED>(load(group, word(p) * TILE + l * LANES));
                UNROLLED(k, K) sums[k][l] += cells * terms[k];
            } else UNROLLED(k, K) common[k] += terms[k];
        }
        UNROLLED(k, K) store(out[k], i, WEIGHTED ? lane_sums(sums[k]) : lane_sums(sums[k]) + lane_sum(common[k]));
    }

    // Add that group's share to K rows.
    template <int K, bool WEIGHTED> FN void along_series(Matrix out, Matrix in, int i, int used) const {
        const Span<const real> group = tiles + word(i) * packs * LANES;
        const real* const next = group.first + ahead;
        const Span<const bool> gaps = gapped + word(i / LANES) * packs;
        V terms[K][LANES];
        real common[K];
        UNROLLED(k, K) {
            UNROLLED(l, LANES) terms[k][l] = splat(in[k][i + l]);
            common[k] = lane_sum(load(in[k], i));
        }
        FOR(p, used) {
            V sums[K];
            fetch<2 + WEIGHTED>(next, p);
            UNROLLED(k, K) sums[k] = load(out[k], p * LANES);
            if (WEIGHTED || gaps[p]) UNROLLED(l, LANES) {
                const V cells = weights<WEIGHTED>(load(group, word(p) * TILE + l * LANES));
                UNROLLED(k, K) sums[k] += cells * terms[k][l];
            } else UNROLLED(k, K) sums[k] += common[k];
            UNROLLED(k, K) store(out[k], p * LANES, sums[k]);
        }
    }
};
#endif

// Fill `readings` (SUMS, periods), given loadings (R, series) and noise variances, whose padding is zero and one.
// Returns what the filter's log likelihood lacks of that of the data. `terms` (SUMS, series) is room. A barrier.
ROUTINE real collapse(Matrix readings, const Cells& cells, int length, Matrix loadings, Span<const real> noise, Matrix terms) {
    constexpr real TWO_PI = 6.283185307179586;
    V deviance = V();
    EACH_PACK(n, cells.series) {
        const V variance = load(noise, n), weight = real(1) / variance;
        const V logs = pick(variance > V(), quick_logarithm(TWO_PI * variance), splat(not_a_number()));
        deviance += load(cells.counts, n) * logs + load(cells.squares, n) * weight;
        FACTORS(i) {
            const V weighted = load(loadings[i], n) * weight;
            store(terms[PAIRS + i], n, weighted);
            FACTORS(j) if (j <= i) store(terms[packed(i, j)], n, weighted * load(loadings[j], n));
        }
    }
    const real as_noise = -total(deviance) / 2;
    cells.sum_over_series(readings, terms, length);
    return as_noise + to_readings(readings, length);
}
