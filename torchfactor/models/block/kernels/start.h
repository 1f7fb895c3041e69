// The start of Cicconi (2008) from given common factors, for any panel and any groupings; start.py is the reference.
//
//   residuals   a row for each series, scaled so that its sum of squares is its mean square over the observed cells
//   moments     a column for each series: its factors' second moments, their products with it, and its loadings
//   path        one component of a block's residuals, of unit length
#include "core/kernels/library/eigen.h"
#include "core/kernels/library/panel.h"
#include "models/block/kernels/algebra.h"

struct Work {
    int periods, shorter;
    Matrix residuals, common, moments, part, path;
    Eigen eigen;

    FN Work(const Sizes& sizes, Arena& arena)
        : periods(sizes.periods), shorter(smaller(periods, sizes.largest)), residuals(arena.matrix(sizes.series, periods)),
          common(arena.matrix(sizes.n_factors, periods)),
          moments(arena.matrix(triangle(sizes.n_factors) + 2 * sizes.n_factors, sizes.series)),
          part(arena.matrix(larger(periods, sizes.largest), shorter)), path(arena.matrix(1, periods)),
          eigen(arena, shorter, sizes.n_loadings) {}

    // Sum over the periods in one thread.
    template <class Term> FN real over_time(Term term) const {
        V sum = V();
        for (int t = 0; t < periods; t += LANES) sum += term(t);
        return lane_sum(sum);
    }

    ROUTINE void remove_common(const Args& args) const {
        const int count = args.n_factors, products = triangle(count), loadings = products + count;
        fill(moments.cells, loadings * moments.stride, 0);
        EACH(i, args.series) FOR(c, count) FOR(d, c + 2) {
            const Span<real> row = residuals[i], one = common[c], other = d <= c ? common[d] : row;
            const real sum = over_time([=](int t) { return pick(at(row, t) == at(row, t), at(one, t) * at(other, t), V()); });
            moments[d <= c ? packed(c, d) : products + c][i] = d == c ? ridged(sum, count) : sum;
        }
        sync();
        EACH_PACK(i, args.series) {
            const Column own{moments, i};
            invert(own, count);
            FOR(c, count) {
                V sum = V();
                FOR(d, count) sum += own[packed(c, d)] * own[products + d];
                own[loadings + c] = sum;
            }
        }
        sync();
        EACH(i, args.series) FOR(k, args.n_loadings)
            args.loadings[word(i) * args.n_loadings + k] = k < count ? moments[loadings + k][i] : 0;
        FOR(i, args.series) EACH_PACK(t, periods) {
            const V x = at(residuals[i], t);
            V fitted = V();
            FOR(c, count) fitted += moments[loadings + c][i] * at(common[c], t);
            at(residuals[i], t) = pick(x == x, (x - fitted) * (1 / root(args.counts[i])), V());
        }
        sync();
    }

    // Decompose a block's residuals on their shorter side.
    ROUTINE void remove_block(const Args& args, Span<const word> members, int size, int column, int count) const {
        const bool wide = size > periods;
        if (wide) FOR(m, size) EACH_PACK(t, periods) at(part[m], t) = at(residuals[int(members[m])], t);
        else EACH(t, periods) FOR(m, padded(size)) part[t][m] = m < size ? residuals[int(members[m])][t] : 0;
        sync();
        gram(eigen.matrix, part, larger(size, periods), smaller(size, periods));
        eigen.solve(smaller(size, periods), count, count);
        FOR(q, count) {
            EACH_PACK(t, periods) {
                V sum = wide ? at(eigen.vectors[q], t) : V();
                if (!wide) FOR(m, size) sum += eigen.vectors[q][m] * at(residuals[int(members[m])], t);
                at(path[0], t) = sum;
            }
            orthonormalise_rows(path, 1, periods);
            EACH(m, size) {
                const Span<real> row = residuals[int(members[m])], unit = path[0];
                const real loading = over_time([=](int t) { return at(row, t) * at(unit, t); });
                for (int t = 0; t < periods; t += LANES) at(row, t) -= loading * at(unit, t);
                args.loadings[members[m] * args.n_loadings + column + q] = loading;
            }
            sync();
        }
    }
};

FN void run(const Args& args, const Work& work) {
    Panel{args.data, args.mean, args.scale, args.periods, args.series}.copy_transposed_to(work.residuals, not_a_number());
    copy_in(work.common, transposed(rows_of(args.factors, args.n_factors)), args.n_factors, args.periods);
    work.remove_common(args);
    for (int g = 1; g < args.n_groups; ++g) {  // The first group is the common factors.
        const Span<const word> about = args.groups + 4 * g;
        work.remove_block(args, args.members + about[0], int(about[1]), int(about[2]), int(about[3]));
    }
    EACH(i, args.series) {
        const Span<real> row = work.residuals[i];
        const real left = work.over_time([=](int t) { return at(row, t) * at(row, t); });
        args.noise[i] = larger(left, real(args.least_noise) * args.squares[i] / args.counts[i]);
    }
}
