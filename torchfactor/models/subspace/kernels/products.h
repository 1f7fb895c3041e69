// What the subspace kernels add to library/dense.h. Each routine ends in a barrier.
#include "core/kernels/library/dense.h"
#include "core/kernels/library/transpose.h"

// A matrix whose rows take an odd number of packs, which spreads a column over the sets of a CPU's cache.
FN Matrix staggered(Arena& arena, int rows, int columns) { return arena.matrix(rows, (padded(columns) / LANES | 1) * LANES); }

FN void clear_padding(Matrix a, int rows, int columns) {
    const int last = padded(columns) - LANES;
    if (columns % LANES) FOR(i, rows) store(a[i], last, pick(positions(last) < real(columns), load(a[i], last), V()));
    sync();
}

// Complete a symmetric matrix from its upper triangle.
ROUTINE void mirror(Matrix to, Table<const real> upper, int size) {
    FOR(i, size) EACH(j, padded(size)) to[i][j] = j < i ? upper[j][i] : j < size ? upper[i][j] : 0;
    sync();
}

// Add x[k][top + i] times WIDE neighbouring packs of x[k] to row i of a tile, for k from `from` to `to`.
template <int TALL, int WIDE> FN void accumulate(V (&tile)[TALL][WIDE], Table<const real> x, int top, int first, int from, int to) {
    for (int k = from; k < to; ++k) {
        const Span<const real> left = x[k] + top, right = x[k] + first;
        UNROLLED(i, TALL) UNROLLED(b, WIDE) tile[i][b] += left[i] * load(right, word(b * LANES));
    }
}

template <int WIDE> FN void self_product_tile(Matrix out, Table<const real> x, int depth, int size, int top, int first, bool add, bool last) {
    V tile[LANES][WIDE] = {};
    accumulate(tile, x, top, first, 0, depth);
    UNROLLED(b, WIDE) {
        const int j = first + b * LANES;
        V sums[LANES];
        UNROLLED(i, LANES) {
            sums[i] = top + i >= size ? V() : add ? tile[i][b] + load(out[top + i], j) : tile[i][b];
            if (top + i < size) store(out[top + i], j, sums[i]);
        }
        if (!last || j == top) continue;
        turn_tile(sums);
        UNROLLED(i, LANES) store(out[j + i], top, sums[i]);
    }
}

// out (size, size) = x' x, as `gram`. A sum over several x needs `add` for all but the first, and gets its upper
// triangle with the `last`. On a CPU, tiles of whole packs waste less than those of `multiply`, and turn in registers.
ROUTINE void self_product(Matrix out, Table<const real> x, int depth, int size, bool add = false, bool last = true) {
    if (ON_CUDA) return multiply<4, 2>(out, transposed(x), x, size, size, depth, add ? ADD : SET);
    for (int top = 0; top < size; top += LANES) {
        int first = 0;
        for (; first + LANES <= top; first += 2 * LANES) self_product_tile<2>(out, x, depth, size, top, first, add, last);
        if (first == top) self_product_tile<1>(out, x, depth, size, top, first, add, last);
    }
}

// out (rows, columns) = a (rows, depth) x b (columns, depth)'. The padding must be zero in one factor and finite in
// the other, whose rows may therefore overlap.
template <int TALL = 2>
ROUTINE void row_products(Matrix out, Table<const real> a, Table<const real> b, int rows, int columns, int depth) {
    const int packs = padded(columns) / LANES;
    EACH(tile, (rows + TALL - 1) / TALL * packs) {
        const int top = tile / packs * TALL, first = tile % packs * LANES;
        V sums[TALL][LANES] = {};
        for (int k = 0; k < depth; k += LANES) UNROLLED(l, LANES) {
            const V other = load(b[smaller(first + l, columns - 1)], k);
            UNROLLED(i, TALL) sums[i][l] += load(a[smaller(top + i, rows - 1)], k) * other;
        }
        UNROLLED(i, TALL) {
            turn_tile(sums[i]);
            UNROLLED(l, LANES - 1) sums[i][0] += sums[i][l + 1];
            if (top + i < rows) store(out[top + i], first, pick(positions(first) < real(columns), sums[i][0], V()));
        }
    }
    sync();
}

// out = left x right, for a left factor of few rows. The padding of `right` need only be finite.
ROUTINE void combine_rows(Matrix out, Table<const real> left, Table<const real> right, int rows, int columns, int depth) {
    multiply<2, ON_CUDA ? 1 : 4>(out, plain(left), right, rows, columns, depth);
    clear_padding(out, rows, columns);
}

FN void scale_row(Span<real> row, int count, real factor) { EACH_PACK(j, count) store(row, j, load(row, j) * factor); }
