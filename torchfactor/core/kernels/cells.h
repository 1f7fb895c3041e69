// One pass over a member's cells, for cells.py. `gaps` is NaN where a cell is missing.
//
// Without `truth`, fill the gaps from `estimate`. With it, average the squared errors, over the gaps if those are given.

FN void run(const Args& args) {
    const Span<const real> estimate = args.estimate, truth = args.truth, gaps = args.gaps;
    const Span<real> result = args.result;
    const int cells = args.cells;
    if (!truth.given()) {
        EACH_PACK(i, cells) {
            const V given = load(gaps, i, cells);
            store(result, i, cells, pick(given == given, given, load(estimate, i, cells)));
        }
        return;
    }
    // Short runs are summed first, so that float32 loses no digits on a large panel.
    constexpr int RUN = 64 * TEAM * LANES;
    double sums[2] = {};
    for (int first = 0; first < cells; first += RUN) {
        V squares = V(), count = V();
        EACH_PACK(offset, smaller(RUN, cells - first)) {
            const int i = first + offset;
            const V error = load(estimate, i, cells) - load(truth, i, cells), given = gaps.given() ? load(gaps, i, cells) : V();
            squares += gaps.given() ? pick(given == given, V(), error * error) : error * error;
            count += pick(given == given, V(), splat(1));
        }
        sums[0] += lane_sum(squares), sums[1] += lane_sum(count);
    }
    team_sums(sums);
    if (leader()) result[0] = real(sums[0] / (gaps.given() ? sums[1] : cells));
}
