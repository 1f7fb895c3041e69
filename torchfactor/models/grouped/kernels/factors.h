// Least squares for all factors at once, given the loadings, up to a change of basis (after Camacho and Lopez-Buenache
// 2021), and modified Gram-Schmidt to fix that basis. candidate.h has the notation. Threads and lanes take periods.
#include "core/kernels/library/small.h"
#include "models/grouped/kernels/candidate.h"
#include "models/grouped/kernels/product.h"

// Over time, by one thread.
FN real inner(Span<const real> a, Span<const real> b, int periods) {
    V even = V(), odd = V();
    int t = 0;
    for (; t + LANES < periods; t += 2 * LANES) even += load(a, t) * load(b, t), odd += load(a, t + LANES) * load(b, t + LANES);
    if (t < periods) even += load(a, t) * load(b, t);
    return lane_sum(even + odd);
}

// The common factors first, then the j-th factor of all groups at once. A dependent factor becomes zero.
ROUTINE void orthonormalise(const Candidate& given) {
    const Candidate c = given;
    const int count = c.n_factors();
    EACH(row, count) c.floors[row] = EPS * inner(c.factors[row], c.factors[row], c.periods);
    int stages = 0;
    FOR(s, c.n_groups) stages = larger(stages, c.common + c.n_own(s));
    FOR(stage, stages) {
        // The row that this stage takes out of a later row.
        auto pivot_of = [&](int row) {
            return stage < c.common ? stage : row < c.common ? count : c.regressor(c.firsts[c.owners[row]], stage);
        };
        EACH(row, count) if (pivot_of(row) <= row) c.by_factor[row] = inner(c.factors[pivot_of(row)], c.factors[row], c.periods);
        sync();
        real scale = 0;
        FOR(row, count) {
            const int pivot = pivot_of(row);
            const Span<real> x = c.factors[row];
            if (pivot == row) {
                scale = c.by_factor[row] <= c.floors[row] ? 0 : 1 / root(c.by_factor[row]);
                EACH_PACK(t, c.periods) store(x, t, load(x, t) * scale);
            } else if (pivot < row) {
                const real along = c.by_factor[row] * scale;
                EACH_PACK(t, c.periods) store(x, t, load(x, t) - along * load(c.factors[pivot], t));
            }
        }
        sync();
    }
}

// Copy the series with gaps, with their fitted values in the gaps.
ROUTINE void impute(const Candidate& given) {
    const Candidate c = given;
    FOR(i, c.gapped) {
        const int s = int(c.groups[i]), first = c.firsts[s], used = c.common + c.ranks[s];
        const int from = c.gap_from[i / LANES], until = c.gap_until[i / LANES];
        EACH_PACK(t, (c.periods + STRIP - 1) / STRIP * STRIP) {
            V cells = load(c.by_series[i], t);
            if (t + LANES > from && t < until) {
                V fitted = V();
                FOR(k, used) fitted += c.weights[k][i] * load(c.factors[c.regressor(first, k)], t);
                cells += load(c.gaps_by_series[i], t) * fitted;
            }
            store(c.filled[i], t, cells);
        }
    }
    sync();
}

// Leave in the common weights only what the groups' loadings cannot mimic: their residuals in a regression on those.
// Row j of a group's `normal` holds the products of its j-th loadings with the common loadings and then with its own.
ROUTINE void separate_common(const Candidate& c) {
    const int common = c.common, width = c.width;
    FOR(s, c.n_groups) EACH(entry, c.ranks[s] * (common + c.ranks[s])) {
        const int j = entry % c.ranks[s], k = entry / c.ranks[s];
        if (k <= common + j) c.normal[s * width + j][k] = sum_over_group(c, s, c.weights[common + j], c.weights[k]);
    }
    sync();
    EACH(s, c.n_groups) {
        const int size = c.ranks[s];
        const Matrix slopes = c.normal.from(s * width), lower = slopes.from(0, common);
        FOR(j, size) FOR(k, j + 1) {
            real sum = k < j ? lower[j][k] : ridged(lower[j][j], width);
            FOR(m, k) sum -= lower[j][m] * lower[k][m];
            lower[j][k] = k < j ? sum * lower[k][k] : 1 / root(larger(sum, TINY));
        }
        FOR(k, common) {
            FOR(j, size) {
                FOR(m, j) slopes[j][k] -= lower[j][m] * slopes[m][k];
                slopes[j][k] *= lower[j][j];
            }
            for (int j = size - 1; j >= 0; --j) {
                slopes[j][k] *= lower[j][j];
                FOR(m, j) slopes[m][k] -= lower[j][m] * slopes[j][k];
            }
        }
    }
    sync();
    FOR(k, common) EACH_PACK(i, c.series) {
        V mimicked = V();
        FOR(s, c.n_groups) {
            V sum = V();
            FOR(j, c.ranks[s]) sum += c.normal[s * width + j][k] * load(c.weights[common + j], i);
            mimicked = pick(c.inside(s, i), sum, mimicked);
        }
        store(c.weights[k], i, load(c.weights[k], i) - mimicked);
    }
    sync();
}

// Replace the factors by the weighted sums of the imputed series. While `warming`, the common factors stay.
ROUTINE void improve(const Candidate& c, bool warming) {
    impute(c);
    if (c.common && !warming) separate_common(c);
    const int common = c.common, gapped = c.gapped;
    const Table<const real> filled = c.filled, complete = c.by_series;
    const Matrix factors = c.factors;
    FOR(s, c.n_groups) if (c.n_own(s)) {
        const Span<const int> members = c.members[s];
        const int first = c.firsts[s];
        product(
            c.weights, warming ? common : 0, common + c.n_own(s), c.periods, c.sizes[s], [=](int n) { return members[n]; },
            [=](int i) { return (i < gapped ? filled.cells : complete.cells) + word(i) * complete.stride; },
            [=](int k, int t, V sum) {
                const Span<real> to = factors[k < common ? k : first + k - common];
                store(to, t, k < common && s ? load(to, t) + sum : sum);
            }
        );
    }
    sync();
}
