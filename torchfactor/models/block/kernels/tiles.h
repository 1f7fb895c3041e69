// One panel in working memory. R is the number of common factors, and Q the most in any block.
//
// The lanes of a V hold LANES blocks of the same panel, a tile, so the panel stays in cache from its start to
// its last iteration. A slot is one series of each block of a tile; shorter blocks are padded with empty series.
// Whatever belongs to the whole panel has the same value in every lane, except paths, whose lanes are periods.

constexpr int K = R + Q;
constexpr real MISSING = 2 * SAFE * SAFE;  // Its square overflows, so no sound panel holds it.

#if LANES == 1
FN real total(V value) { return value; }
FN void prefetch(const void*) {}
#else
FN real total(V value) {
    for (int half = LANES / 2; half; half /= 2) FOR(l, half) value[l] += value[l + half];
    return value[0];
}
FN void prefetch(const void* address) { __builtin_prefetch(address); }
#endif

FN V across(V value) { return splat(total(value)); }

// Read or write entry `offset` of the rows at LANES positions. A negative position is padding.
FN V gather(const real* rows, const word* positions, int stride = 1, int offset = 0, real padding = 0) {
    V value;
    FOR(l, LANES) lane(value, l) = positions[l] < 0 ? padding : rows[positions[l] * stride + offset];
    return value;
}

FN void scatter(V value, real* rows, const word* positions, int stride = 1, int offset = 0) {
    FOR(l, LANES) if (positions[l] >= 0) rows[positions[l] * stride + offset] = lane(value, l);
}

FN V product(Scratch a, Scratch b, int count) {
    V sums[4] = {};
    int i = 0;
    for (; i + 4 <= count; i += 4) FOR(k, 4) sums[k] += a[i + k] * b[i + k];
    for (; i < count; ++i) sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// The parameters and the fixed numbers of one slot.
struct Series {
    Scratch at;

    static constexpr int SIZE = K + 9;

    FN V& loading(int k) const { return at[k]; }
    FN V& noise() const { return at[K]; }
    FN V& precision() const { return at[K + 1]; }
    FN V& squares() const { return at[K + 2]; }
    FN V& count() const { return at[K + 3]; }
    FN V& per_count() const { return at[K + 4]; }
    FN V& floor() const { return at[K + 5]; }
    FN V& sum() const { return at[K + 6]; }
    FN V& mean() const { return at[K + 7]; }
    FN V& inverse_scale() const { return at[K + 8]; }
};

struct Panel {
    const Args& args;
    const int periods, rows, spans, slots, tiles;  // Rows are padded for `round_trip`; a span is LANES periods.
    Scratch unused, data, parameters;

    FN Panel(const Args& given)
        : args(given), periods(given.periods), rows((periods + 3) / 4 * 4), spans((rows + LANES - 1) / LANES),
          slots(given.slots), tiles(given.tiles), unused(given.scratch) {
        data = claim(word(rows) * slots), parameters = claim(word(slots) * Series::SIZE);
    }
    FN Scratch claim(word size) {
        Scratch first = unused;
        unused = unused + size;
        return first;
    }
    FN Scratch new_path() {
        Scratch path = claim(R * spans);
        FOR(i, R * spans) path[i] = V();
        return path;
    }
    FN real& at(Scratch path, int factor, int t) const { return lane(path[factor * spans + t / LANES], t % LANES); }
    FN Series series(int slot) const { return Series{parameters + word(slot) * Series::SIZE}; }
    FN const word* members(int slot) const { return args.members.row[0] + word(slot) * LANES; }
    FN int edge(int tile) const { return int(args.edges.row[0][tile]); }
    // Where factor q of each block goes among the block factors; negative if the block has no such factor.
    FN const word* columns(int tile, int q) const { return args.columns.row[0] + (word(tile) * Q + q) * LANES; }
    FN V has_factor(int tile, int q) const {
        V flags;
        FOR(l, LANES) lane(flags, l) = columns(tile, q)[l] >= 0;
        return flags;
    }

    // Compute path = X weights and back = X' path in one pass over X; each holds one factor after another.
    FN void round_trip(Scratch weights, Scratch path, Scratch back) const {
        FOR(c, R) turn<true, false>(0, c, weights, path, back);
        for (int t = 4; t < rows; t += 4) FOR(c, R) turn<true, true>(t, c, weights, path, back);
        FOR(c, R) turn<false, true>(rows, c, weights, path, back);
    }

    // Take the dot products of four rows AHEAD, while adding the four BEHIND, which are still in the first cache.
    template <bool AHEAD, bool BEHIND> FN void turn(int t, int c, Scratch weights, Scratch path, Scratch back) const {
        Scratch ahead = data + word(t) * slots, behind = data + word(BEHIND ? t - 4 : 0) * slots;
        Scratch later = data + word(t + 4 < rows ? t + 4 : 0) * slots;
        Scratch weight = weights + c * slots, sum = back + c * slots;
        V known[4] = {}, dots[4] = {};
        if (BEHIND) FOR(k, 4) known[k] = splat(at(path, c, t - 4 + k));
        FOR(i, slots) {
            V factor = weight[i], added = BEHIND ? sum[i] : V();
            FOR(k, 4) {
                if (AHEAD) prefetch(&later[4 * i + k]), dots[k] += factor * ahead[k * slots + i];
                if (BEHIND) added += known[k] * behind[k * slots + i];
            }
            sum[i] = added;
        }
        if (AHEAD) FOR(k, 4) at(path, c, t + k) = total(dots[k]);
    }
};
