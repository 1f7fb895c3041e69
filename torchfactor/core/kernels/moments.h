// Each series' count, mean and sum of squares about it, and the values that a model sees, in three passes
// over a panel while it is in cache. The loops run along the rows, one member at a time.

FN void centre(const Args& args, int l) {
    const word series = args.series, cells = series * args.periods;
    const real* __restrict data = args.data.row[l];
    real *__restrict counts = args.counts.row[l], *__restrict mean = args.mean.row[l];
    real *__restrict squares = args.squares.row[l], *__restrict values = args.values.row[l];
    FOR(i, series) counts[i] = mean[i] = squares[i] = 0;
    for (word row = 0; row < cells; row += series) FOR(i, series) {
        real x = data[row + i];
        counts[i] += x == x ? real(1) : real(0), mean[i] += x == x ? x : real(0);
    }
    FOR(i, series) mean[i] /= counts[i] > 1 ? counts[i] : real(1);
    for (word row = 0; row < cells; row += series) FOR(i, series) {
        real x = data[row + i], gap = x - mean[i];
        squares[i] += x == x ? gap * gap : real(0);
    }
    real* __restrict inverse = args.inverse.row[l];
    const real shift = real(args.standardize);
    FOR(i, series) {
        inverse[i] = args.standardize ? wp::sqrt((counts[i] > 2 ? counts[i] - 1 : real(1)) / squares[i]) : real(1);
    }
    for (word row = 0; row < cells; row += series) FOR(i, series) {
        real x = data[row + i], scaled = (x - shift * mean[i]) * inverse[i];
        values[row + i] = x == x ? scaled : real(0);
    }
}

FN void run(const Args& args) {
    FOR(l, LANES) if (l == 0 || args.counts.row[l] != args.counts.row[l - 1]) centre(args, l);
}
