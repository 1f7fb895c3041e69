// Each series' count, mean and sum of squares, and whether the panel can be fitted; `screen` in panels.py is the reference.

enum { OK = 0, INFINITE_VALUE = 2, EMPTY_SERIES = 3, CONSTANT_SERIES = 4, TOO_SHORT = 5 };  // as in core/status.py

// The threads share out the periods of a single series, and otherwise the series.
FN bool by_periods(const Args& args) { return ON_CUDA && args.series == 1; }

// Sum `term(cells, pack)` over the periods, for WIDE neighbouring packs of series. A pass along whole cache lines
// with several sums in flight is what a CPU needs; on CUDA the neighbouring threads see to both.
template <int WIDE, class Term> FN void sum_columns(const Args& args, int first, Term term) {
    const Span<const real> data = args.data;
    const int periods = args.periods, series = args.series;
    const real missing = not_a_number();
    if (by_periods(args)) EACH(t, periods) term(load(data, word(t)), 0);
    else if (first + WIDE * LANES <= series) FOR(t, periods) UNROLLED(b, WIDE) term(load(data, word(t) * series + first + b * LANES), b);
    else FOR(t, periods) UNROLLED(b, WIDE) {
        const int i = first + b * LANES;
        if (i >= series) continue;
        // Reading on into the next row is harmless: those lanes are never stored.
        term(word(t) * series + i + LANES <= word(periods) * series ? load(data, word(t) * series + i) : load(data + word(t) * series, i, series, missing), b);
    }
}

FN void run(const Args& args) {
    constexpr int WIDE = ON_CUDA ? 1 : 4;
    const int series = args.series;
    // A worse fault has a higher rank, and among equals the first series.
    word worst = 0;
    bool gaps = false;
    EACH(group, by_periods(args) ? TEAM : (series + WIDE * LANES - 1) / (WIDE * LANES)) {
        const int first = by_periods(args) ? 0 : group * WIDE * LANES;
        V count[WIDE] = {}, mean[WIDE] = {}, squares[WIDE] = {};
        sum_columns<WIDE>(args, first, [&](V x, int b) {
            count[b] = pick(x == x, count[b] + real(1), count[b]), mean[b] = pick(x == x, mean[b] + x, mean[b]);
        });
        if (by_periods(args)) team_sums(count), team_sums(mean);
        UNROLLED(b, WIDE) mean[b] /= larger(count[b], splat(1));
        sum_columns<WIDE>(args, first, [&](V x, int b) {
            squares[b] = pick(x == x, squares[b] + (x - mean[b]) * (x - mean[b]), squares[b]);
        });
        if (by_periods(args)) team_sums(squares);
        if (by_periods(args) && !leader()) break;
        FOR(b, WIDE) {
            const int i = first + b * LANES;
            if (i >= series) break;
            const V deviation = root(squares[b] / larger(count[b] - real(1), splat(1)));
            store(args.counts, i, series, count[b]);
            store(args.mean, i, series, args.standardize ? mean[b] : V());
            store(args.scale, i, series, args.standardize ? deviation : splat(1));
            store(args.squares, i, series, args.standardize ? count[b] - real(1) : squares[b] + count[b] * mean[b] * mean[b]);
            FOR(l, smaller(LANES, series - i)) {
                const real spread = lane(deviation, l), seen = lane(count[b], l);
                const int fault = !is_finite(spread) ? 3 : seen == 0 ? 2 : spread <= 16 * EPS * magnitude(lane(mean[b], l));
                if (fault) worst = larger(worst, (word(fault) + 1) * series - 1 - (i + l));
                gaps |= seen != real(args.periods);
            }
        }
    }
    worst = team_max(worst), gaps = team_any(gaps);
    if (!leader()) return;
    const int fault = int(worst / series);
    const bool too_short = args.lengths[0] < args.min_periods;
    args.status[0] = too_short ? TOO_SHORT : fault == 3 ? INFINITE_VALUE : fault == 2 ? EMPTY_SERIES : fault ? CONSTANT_SERIES : OK;
    args.culprit[0] = too_short || !fault ? -1 : series - 1 - worst % series;
    args.gapped[0] = gaps;
}
