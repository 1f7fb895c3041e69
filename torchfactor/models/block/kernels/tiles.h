// A balanced panel with one grouping, in scratch memory, where it stays from its start to its last iteration.
//
// Eight blocks of like size make a tile. Their series interleave, so that a pack of slots holds one series of each, and
// whatever belongs to a block takes one lane or one thread. Series in no block make up blocks without factors.
//
//   cells   the panel X, with zeros in the rows up to a multiple of four
//   grams   X'X within each block, as a lower triangle
#include "core/kernels/library/panel.h"
#include "models/block/kernels/parameters.h"

constexpr int ABREAST = 8;

// The slots of a pack of blocks.
struct Block {
    int first, size;
    Span<real> gram;

    FN int slot(int member) const { return first + member * ABREAST; }
    FN V& product(int entry) const { return at(gram, entry * ABREAST); }
};

struct Tiles {
    int periods, rows, slots, blocks;
    Matrix cells;
    Span<real> grams;

    FN Tiles(const Sizes& sizes, Arena& arena)
        : periods(sizes.periods), rows((periods + 3) / 4 * 4), slots(sizes.slots), blocks(sizes.blocks),
          cells(arena.matrix(rows, slots)), grams(arena.claim(sizes.gram_size)) {}

    // The table has each tile's first slot, the size of its largest block, and the place of its grams.
    FN Block block(Span<const word> table, int b) const {
        const Span<const word> tile = table + 3 * (b / ABREAST);
        const int offset = LANES == ABREAST ? 0 : b % ABREAST;
        return Block{int(tile[0]) + offset, int(tile[1]), grams + (tile[2] + offset)};
    }

    ROUTINE void read(const Args& args, Span<real> inverse_scale) const {
        const Tiles own = *this;
        const Span<const real> data = args.data, mean = args.mean;
        const Span<const word> slot_of = args.slot_of, series_of = args.series_of, table = args.tiles;
        const int series = args.series;
        const Span<real> centre = inverse_scale + slots;
        EACH(s, slots) {
            const word i = series_of[s];
            centre[s] = i < 0 ? 0 : mean[i], inverse_scale[s] = i < 0 ? 0 : 1 / args.scale[i];
        }
        fill(grams, args.gram_size, 0);
        if (ON_CUDA) {  // Neighbouring threads must read neighbouring series, where a CPU gathers them below.
            EACH(s, slots) if (series_of[s] < 0) FOR(t, periods) cells[t][s] = 0;
            EACH(i, series) FOR(t, periods) cells[t][slot_of[i]] = data[word(t) * series + i];
            sync();
        }
        for (int top = 0; top < own.rows; top += 4) EACH_PACK(b, own.blocks) {
            const Block block = own.block(table, b);
            FOR(i, block.size) {
                const int s = block.slot(i);
                word source[LANES];
                UNROLLED(l, LANES) source[l] = larger(series_of[s + l], word(0));
                V x[4];
                UNROLLED(k, 4) {
                    const int t = smaller(top + k, own.periods - 1);
                    if (ON_CUDA) x[k] = top + k == t ? at(own.cells[t], s) : V();
                    else UNROLLED(l, LANES) lane(x[k], l) = data[word(t) * series + source[l]];
                    x[k] = top + k == t ? (x[k] - at(centre, s)) * at(inverse_scale, s) : V();
                }
                UNROLLED(k, 4) at(own.cells[top + k], s) = x[k];
                FOR(j, i + 1) {
                    V sum = block.product(triangle(i) + j);
                    UNROLLED(k, 4) sum += x[k] * at(own.cells[top + k], block.slot(j));
                    block.product(triangle(i) + j) = sum;
                }
            }
        }
        sync();
    }

    // Compute path = X weights and back = X' path in one pass over X. Each has a row for each common factor.
    ROUTINE void round_trip(Matrix weights, Matrix path, Matrix back) const {
        const Tiles own = *this;
        real known[R][4];
        UNROLLED(c, R) own.turn<true, false>(0, weights[c], path[c], back[c], known[c]);
        for (int t = 4; t < own.rows; t += 4) UNROLLED(c, R) own.turn<true, true>(t, weights[c], path[c], back[c], known[c]);
        UNROLLED(c, R) own.turn<false, true>(own.rows, weights[c], path[c], back[c], known[c]);
        sync();
    }

    // Take the dot products of four rows AHEAD, while adding the four BEHIND, which are still in the nearest cache.
    template <bool AHEAD, bool BEHIND>
    FN void turn(int t, Span<real> weights, Span<real> path, Span<real> back, real (&known)[4]) const {
        const Matrix ahead = cells.from(AHEAD ? t : 0), behind = cells.from(BEHIND ? t - 4 : 0);
        const Span<const real> later = cells[t + 4 < rows ? t + 4 : 0];
        V dots[4] = {};
        EACH_PACK(s, slots) {
            const V weight = at(weights, s);
            V sum = BEHIND ? at(back, s) : V();
            UNROLLED(k, 4) {
                if (AHEAD) prefetch(later, 4 * s + k * LANES), dots[k] += weight * at(ahead[k], s);
                if (BEHIND) sum += known[k] * at(behind[k], s);
            }
            at(back, s) = sum;
        }
        if (!AHEAD) return;
        totals(dots, known);
        if (leader()) UNROLLED(k, 4) path[t + k] = known[k];
    }
};

// Copy the user's data and measure each series, as `screen` in common/panels.py does, while the rows come from memory.
// Refuse missing cells, and whatever else it might find fault with.
ROUTINE bool copy_and_screen(const Args& args, Span<real> sums, Span<real> squares) {
    const Span<const real> data = args.data;
    const Span<real> copy = args.copy;
    const int periods = args.periods, series = args.series;
    EACH_PACK(i, series) at(sums, i) = at(squares, i) = V();
    for (int top = 0; top < periods; top += 4) EACH_PACK(i, series) {
        const V origin = load(data, i, series);
        V sum = at(sums, i), square = at(squares, i);
        UNROLLED(k, 4) if (top + k < periods) {
            const word later = word(top + 4) * series + 4 * i + k * LANES, row = word(top + k) * series;
            prefetch(data, later), prefetch(copy, later);
            const V x = load(data + row, i, series);
            store(copy + row, i, series, x);
            sum += x - origin, square += (x - origin) * (x - origin);
        }
        at(sums, i) = sum, at(squares, i) = square;
    }
    const real count = real(periods);
    bool faulty = false;
    EACH_PACK(i, series) {
        const V offset = at(sums, i) / count, mean = load(data, i, series) + offset;
        const V spread = at(squares, i) - at(sums, i) * offset, deviation = root(spread / (count - 1));
        const Mask sound = (deviation > 64 * EPS * magnitude(mean)) & (deviation < SAFE) & (spread > TINY);
        faulty |= any((positions(i) < real(series)) & !sound);
        store(args.counts, i, series, splat(count));
        store(args.mean, i, series, args.standardize ? mean : V());
        store(args.scale, i, series, args.standardize ? deviation : splat(1));
        store(args.squares, i, series, args.standardize ? splat(count - 1) : spread + count * mean * mean);
    }
    return !team_any(faulty);
}
