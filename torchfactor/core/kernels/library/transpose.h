// Exchange the axes of a matrix, so that a second kind of pass can run along its rows too.

#if LANES > 1
// Three rounds of interleaving turn a tile of eight packs.
FN void turn_tile(V (&tile)[LANES]) {
    UNROLLED(round, 3) {
        V mixed[LANES];
        UNROLLED(k, LANES / 2) {
            mixed[2 * k] = __builtin_shufflevector(tile[k], tile[k + 4], 0, 8, 1, 9, 2, 10, 3, 11);
            mixed[2 * k + 1] = __builtin_shufflevector(tile[k], tile[k + 4], 4, 12, 5, 13, 6, 14, 7, 15);
        }
        UNROLLED(k, LANES) tile[k] = mixed[k];
    }
}
#else
FN void turn_tile(V (&)[LANES]) {}
#endif

// to (columns, rows) = from (rows, columns)', with `padding` at the end of its rows. It ends in a barrier.
ROUTINE void transpose(Matrix to, Table<const real> from, int rows, int columns, real padding = 0) {
    for (int i = 0; i < rows; i += LANES) EACH_PACK(j, columns) {
        V tile[LANES];
        UNROLLED(k, LANES) tile[k] = i + k < rows ? load(from[i + k], j) : splat(padding);
        turn_tile(tile);
        UNROLLED(k, LANES) if (j + k < columns) store(to[j + k], i, tile[k]);
    }
    sync();
}
