// Bring a panel's cells (time, series) into the order of the slots.

enum Content { VALUES, RAW_VALUES, OBSERVED };

// Raw values are also copied, and summed about their first row, while the next rows come from memory.
template <Content CONTENT> FN void arrange(const Panel& panel, const real* cells) {
    const word width = panel.args.series;
    const int periods = panel.periods, slots = panel.slots;
    real* __restrict copy = panel.args.copy.row[0];
    for (int t = 0; t < periods; t += 4) {
        const real *__restrict row = cells + t * width, *later = t + 8 <= periods ? row + 4 * width : cells;
        const int height = periods - t < 4 ? periods - t : 4;
        FOR(slot, slots) {
            if (word(slot) * LANES < width) FOR(k, 4) {
                prefetch(later + (4 * slot + k) * LANES);
                if (CONTENT == RAW_VALUES) prefetch(copy + t * width + (4 * slot + k) * LANES);
            }
            const Series one = panel.series(slot);
            const Mask present = one.count() > V();
            word index[LANES];
            FOR(l, LANES) index[l] = panel.members(slot)[l] < 0 ? 0 : panel.members(slot)[l];
            V sum = V(), squares = V();
            FOR(k, 4) {
                V value = V(), &place = panel.data[word(t + k) * slots + slot];
                if (k < height) FOR(l, LANES) lane(value, l) = row[k * width + index[l]];
                value = pick(present, value, V());
                place = CONTENT == OBSERVED ? pick(value > V(), place, splat(MISSING)) : value;
                if (CONTENT != RAW_VALUES || k >= height) continue;
                value -= panel.data[slot], sum += value, squares += value * value;
            }
            if (CONTENT != RAW_VALUES) continue;
            one.sum() = t ? one.sum() + sum : sum, one.squares() = t ? one.squares() + squares : squares;
        }
        if (CONTENT == RAW_VALUES) for (word i = 0; i < height * width; ++i) copy[t * width + i] = row[i];
    }
}

// Do to raw values what `prepare` does. Refuse missing cells, and whatever else it might find fault with.
FN bool standardise(const Panel& panel) {
    const Args& args = panel.args;
    const real periods = real(panel.periods);
    FOR(slot, panel.slots) {
        const Series one = panel.series(slot);
        const Mask present = one.count() > V();
        const V offset = one.sum() / periods, mean = panel.data[slot] + offset;
        const V spread = one.squares() - one.sum() * offset, deviation = root(spread / (periods - 1));
        if (any(present & !((deviation > real(64 * EPS) * magnitude(mean)) & (deviation < SAFE) & (spread > TINY)))) return false;
        one.squares() = args.standardize ? pick(present, splat(periods - 1), V()) : spread + periods * mean * mean;
        scatter(one.squares(), args.squares.row[0], panel.members(slot));
        if (!args.standardize) continue;
        scatter(mean, args.mean.row[0], panel.members(slot));
        scatter(deviation, args.scale.row[0], panel.members(slot));
        one.mean() = mean, one.inverse_scale() = pick(present, real(1) / deviation, V());
    }
    if (args.standardize) for (int t = 0; t < panel.periods; t += 4) FOR(slot, panel.slots) {
        const V mean = panel.series(slot).mean(), inverse_scale = panel.series(slot).inverse_scale();
        Scratch column = panel.data + (word(t) * panel.slots + slot);
        FOR(k, 4) if (t + k < panel.periods) column[k * panel.slots] = (column[k * panel.slots] - mean) * inverse_scale;
    }
    return true;
}
