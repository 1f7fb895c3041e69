// The two passes of an EM iteration over a panel are the same sums with the axes exchanged: for each column,
//
//   linear      the sum over its observed rows of the cell times each of R weights
//   quadratic   the sum over its observed rows of each of PAIRS further weights
//
// `weights` holds one of the R + PAIRS in each row. Without GAPS, the quadratic sums are the same in every column.
#include "core/kernels/library/small.h"

constexpr int PAIRS = triangle(R);

template <bool GAPS, class Use> FN void column_sums(Table<const real> cells, Table<const real> weights, int rows, int columns, Use use) {
    constexpr int SUMS = GAPS ? R + PAIRS : R, WIDE = ON_CUDA || SUMS > 9 ? 1 : SUMS > 4 ? 2 : 3;
    const int last = padded(columns) - LANES;
    EACH(group, (columns + WIDE * LANES - 1) / (WIDE * LANES)) {
        int first[WIDE];
        UNROLLED(b, WIDE) first[b] = smaller((group * WIDE + b) * LANES, last);
        V linear[WIDE][R] = {}, quadratic[WIDE][PAIRS] = {};
        FOR(row, rows) UNROLLED(b, WIDE) {
            const V x = load(cells[row], first[b]);
            const Mask seen = x == x;
            UNROLLED(k, R) linear[b][k] = GAPS ? pick(seen, linear[b][k] + x * weights[k][row], linear[b][k]) : linear[b][k] + x * weights[k][row];
            if (GAPS) UNROLLED(p, PAIRS) quadratic[b][p] = pick(seen, quadratic[b][p] + weights[R + p][row], quadratic[b][p]);
        }
        UNROLLED(b, WIDE) if ((group * WIDE + b) * LANES <= last) use(first[b], linear[b], quadratic[b]);
    }
    sync();
}

// Sum each of the PAIRS weights over all rows, into every lane of a system's matrix.
FN void sum_pairs(Table<const real> weights, int rows, V (&sums)[PAIRS]) {
    real totals[PAIRS];
    UNROLLED(p, PAIRS) {
        V sum = V();
        EACH_PACK(row, rows) sum += load(weights[R + p], row);
        totals[p] = lane_sum(sum);
    }
    team_sums(totals);
    UNROLLED(p, PAIRS) sums[p] = splat(totals[p]);
}
