// Factorise a symmetric matrix with a variable band as L D L' by the frontal method (Irons 1970), solve with it, and
// find its inverse within the band (Takahashi, Fagan and Chen 1973).
//
//   first[i]   the first column of row i's band
//   front      while column j is eliminated, the rows i >= j with first[i] <= j
//   slot[i]    the place that row i keeps for as long as it is in the front
//   height[j]  the slots in use at column j, rounded up to a multiple of 4
//
// A column is stored in the order of the slots, so each step works on a small dense matrix. A row that reaches far
// back costs one more slot, however long it is. There is no pivoting: the leading minors must not vanish.
#include "core/kernels/library/dense.h"

// The most rows in any front, and the sum of the fronts' squares. `entering` is scratch for `rows` numbers.
FN void measure_fronts(Span<const int> first, Span<int> entering, int rows, word& largest, word& squares) {
    FOR(j, rows) entering[j] = 0;
    FOR(i, rows) ++entering[first[i]];
    word size = largest = squares = 0;
    FOR(j, rows) size += entering[j], largest = larger(largest, size), squares += size * size, --size;
}

struct Front {
    int slots;
    Span<int> slot, height, offset, held;
    Span<real> cells, pivots, column;
    Matrix dense;

    FN Front(Arena& arena, int rows, int largest)
        : slots(rounded(largest)), slot(arena.claim<int>(rows)), height(arena.claim<int>(rows)),
          offset(arena.claim<int>(rows + 1)), held(arena.claim_shared<int>(slots)),
          cells(arena.claim(word(rows) * padded(slots))), pivots(arena.claim(rows)),
          column(arena.claim_shared(padded(slots))), dense(arena.shared_matrix(slots, slots)) {}

    static FN int rounded(int count) { return (count + 3) / 4 * 4; }

    // The entry in row i and column j, for first[i] <= j <= i: of the matrix, later of L, and at last of the inverse.
    FN int address(int i, int j) const { return offset[j] + slot[i]; }
    FN real& operator()(int i, int j) const { return cells[address(i, j)]; }

    // Give each row the lowest free slot, from the last row backwards, which needs no more than the largest front.
    ROUTINE void arrange(Span<const int> first, int rows) const {
        if (leader()) {
            int top = 0, used = 0;
            for (int j = rows - 1; j >= 0; --j) {
                int free = 0;
                while (free < top && held[free] <= j) ++free;
                slot[j] = free, held[free] = first[j], top = larger(top, free + 1);
                while (held[top - 1] > j) --top;
                height[j] = rounded(top), offset[j] = used, used += padded(rounded(top));
            }
            offset[rows] = used;
        }
        sync();
    }

    FN void clear(int rows) const { fill(cells, offset[rows], 0); }

    ROUTINE void factorise(int rows) const {
        const Matrix updates = dense;
        const Span<real> v = column;
        fill(updates.cells, slots * updates.stride, 0);
        FOR(j, rows) {
            const int own = slot[j], tall = height[j];
            const Span<real> stored = cells + offset[j];
            EACH_PACK(c, tall) store(v, c, load(stored, c) + load(updates[own], c));
            sync();
            const real pivot = v[own], inverse = 1 / pivot;
            EACH_PACK(c, tall) {
                const Mask others = positions(c) != real(own);
                const V ratios = pick(others, load(v, c) * inverse, V());
                store(stored, c, ratios);
                for (int top = 0; top < tall; top += 4) UNROLLED(k, 4)
                    store(updates[top + k], c, pick(others, load(updates[top + k], c) - v[top + k] * ratios, V()));
                store(updates[own], c, V());
            }
            if (leader()) pivots[j] = pivot;
            sync();
        }
    }

    // Of the leading rows' absolute determinant. It is NaN unless they have so many negative eigenvalues.
    ROUTINE real logdet(int rows, int negative) const {
        LogSum<real> logs;
        int found = 0;
        EACH(j, rows) logs.add(magnitude(pivots[j])), found += pivots[j] < 0;
        const real sum = team_sum(logs.value());
        return team_sum(found) == negative && is_finite(sum) ? sum : not_a_number();
    }

    // Between `factorise` and `invert`, solve for `right` (rows, columns). `active` is scratch (slots, columns).
    ROUTINE void solve(Span<const real> right, Span<real> solution, int rows, int columns, Matrix active) const {
        EACH_PACK(c, columns) {
            FOR(k, slots) store(active[k], c, V());
            FOR(j, rows) {
                const Span<const real> ratios = cells + offset[j];
                const V value = load(right + word(j) * columns, c, columns) + load(active[slot[j]], c);
                FOR(k, height[j]) store(active[k], c, load(active[k], c) - ratios[k] * value);
                store(active[slot[j]], c, V());
                store(solution + word(j) * columns, c, columns, value * (1 / pivots[j]));
            }
            for (int j = rows - 1; j >= 0; --j) {
                const Span<const real> ratios = cells + offset[j];
                V sums[4] = {load(solution + word(j) * columns, c, columns)};
                for (int top = 0; top < height[j]; top += 4) UNROLLED(k, 4) sums[k] -= ratios[top + k] * load(active[top + k], c);
                const V value = (sums[0] + sums[1]) + (sums[2] + sums[3]);
                store(active[slot[j]], c, value), store(solution + word(j) * columns, c, columns, value);
            }
        }
        sync();
    }

    // Overwrite L by the inverse. Free slots keep old numbers, which meet zeros of L.
    ROUTINE void invert(int rows) const {
        const Matrix inverse = dense;
        const Span<real> z = column;
        for (int j = rows - 1; j >= 0; --j) {
            const int own = slot[j], tall = height[j], own_pack = own / LANES * LANES;
            const Span<real> stored = cells + offset[j];
            V explained = V();
            EACH_PACK(c, tall) {
                V sums[4] = {};
                for (int top = 0; top < tall; top += 4) UNROLLED(k, 4) sums[k] -= stored[top + k] * load(inverse[top + k], c);
                const V sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
                store(z, c, sum), explained += sum * load(stored, c);
            }
            const real diagonal = 1 / pivots[j] - total(explained);
            // Whole packs are rewritten, since a CPU is slow to load a pack just after a store to one of its lanes.
            const Mask at_own = positions(own_pack) == real(own);
            EACH(k, tall) if (!ON_CUDA || k != own)
                store(inverse[k], own_pack, pick(at_own, splat(z[k]), load(inverse[k], own_pack)));
            EACH_PACK(c, tall) {
                const V entries = pick(positions(c) == real(own), splat(diagonal), load(z, c));
                store(inverse[own], c, entries), store(stored, c, entries);
            }
            sync();
        }
    }
};
