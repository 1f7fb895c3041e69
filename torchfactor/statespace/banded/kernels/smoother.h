// Factorise a symmetric block-banded matrix as L D L', solve with it, and find its inverse within the band
// (Takahashi, Fagan and Chen 1973). banded.py defines the layout.

struct Band {
    Scratch entries;
    int size, lags, rows;

    FN int first(int i) const { return (i / size - lags) * size; }  // Negative in the first periods.
    FN int end(int j) const { return (j / size + lags + 1) * size < rows ? (j / size + lags + 1) * size : rows; }
    FN int width() const { return (lags + 1) * size; }
    // Row i, indexed by column.
    FN Scratch row(int i) const { return entries + (word(i) * width() - first(i)); }
};

// Visit the rows below the diagonal in column j, without dividing for each.
#define BELOW(i, row, band, j)                                                                                \
    for (int i = (j) + 1, end = band.end(j), left = band.size - i % band.size, go = 1; go; go = 0)             \
        for (Scratch row = band.row(i); i < end;                                                               \
             ++i, row = row + (--left ? band.width() : (left = band.size, band.width() - band.size)))

FN void run(const Args& args) {
    const int size = args.size, lags = args.lags, rows = args.periods * size;
    const Band band{args.scratch, size, lags, rows};
    Scratch x = args.scratch + word(rows) * band.width(), y = x + rows;

    FOR(t, args.periods) FOR(a, size) {
        Scratch row = band.row(t * size + a);
        FOR(l, (t < lags ? t : lags) + 1) FOR(b, size)
            row[(t - l) * size + b] = args.blocks[((word(t) * (lags + 1) + l) * size + a) * size + b];
    }

    LogSum logdet;
    FOR(j, rows) {
        V pivot = band.row(j)[j], inverse = real(1) / pivot;
        V positive = j % size < size - args.negative ? pivot : -pivot;
        logdet.add(pick(positive > V(), positive, root(splat(-1))));
        band.row(j)[j] = inverse;
        BELOW(i, row, band, j) {
            x[i] = row[j];
            V ratio = row[j] = x[i] * inverse;
            for (int k = j + 1; k <= i; ++k) row[k] -= ratio * x[k];
        }
    }
    args.logdet.set(0, logdet.total());

    FOR(c, args.columns) {
        FOR(i, rows) x[i] = args.right[word(i) * args.columns + c];
        FOR(j, rows) BELOW(i, row, band, j) x[i] -= row[j] * x[j];
        for (int j = rows - 1; j >= 0; --j) {
            V sum = x[j] * band.row(j)[j];
            BELOW(i, row, band, j) sum -= row[j] * x[i];
            args.solution.set(word(j) * args.columns + c, x[j] = sum);
        }
    }

    for (int j = rows - 1; j >= 0; --j) {
        BELOW(i, row, band, j) {
#if defined(__clang__)
#pragma clang fp reassociate(on)
#endif
            V own = x[i] = row[j], sum = row[i] * own;
            for (int k = j + 1; k < i; ++k) sum += row[k] * x[k], y[k] += row[k] * own;
            y[i] = sum;
        }
        V variance = band.row(j)[j];
        BELOW(i, row, band, j) row[j] = -y[i], variance += x[i] * y[i];
        band.row(j)[j] = variance;
    }
    FOR(t, args.periods) FOR(a, size) {
        Scratch row = band.row(t * size + a);
        FOR(l, lags + 1) FOR(b, size) {
            V value = l > t ? V() : l == 0 && b > a ? band.row(t * size + b)[t * size + a] : row[(t - l) * size + b];
            args.inverse.set(((word(t) * (lags + 1) + l) * size + a) * size + b, value);
        }
    }
}
