// One pass over a member's cells. `gaps` is NaN where a cell is missing.

constexpr int FILL = 0, ERROR = 1, ERROR_IN_GAPS = 2;

FN void run(const Args& args) {
#if defined(__clang__)
#pragma clang fp reassociate(on)
#endif
    const real *__restrict estimate = args.estimate.row[0], *__restrict truth = args.truth.row[0];
    const real* __restrict gaps = args.gaps.row[0];
    real* __restrict result = args.result.row[0];
    double squares = 0, count = 0;
    if (args.job == FILL) {
        FOR(i, args.cells) {
            real given = gaps[i], guess = estimate[i];
            result[i] = given == given ? given : guess;
        }
    } else if (args.job == ERROR) {
        FOR(i, args.cells) squares += (estimate[i] - truth[i]) * (estimate[i] - truth[i]);
        result[0] = real(squares / args.cells);
    } else {
        FOR(i, args.cells) {
            real error = estimate[i] - truth[i];
            bool missing = gaps[i] != gaps[i];
            squares += missing ? error * error : real(0), count += missing ? 1.0 : 0.0;
        }
        result[0] = real(squares / count);
    }
}
