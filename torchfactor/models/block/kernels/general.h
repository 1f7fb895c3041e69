// The ERM algorithm (Cicconi 2008) under any pattern of missing cells and any groupings; erm.py is the reference.
//
// Lanes and threads share out the periods, so every matrix here has a column for each, and a thread keeps its columns
// throughout. The series are sorted by leaf, and within it into sets that have the same block in every grouping.
//
//   values        the panel, a row for each slot, NaN where missing
//   terms         what an observed series adds to the precision of its K factors, then its weights in their signal
//   core          the Schur complement and then its inverse, the core's covariance; the signal; the mean
//   leaves        for each leaf, given the core f: its covariance, and the `alone` and `response` of its mean,
//                 alone - response f
//   joint         for one leaf: its covariance, its mean and its covariances with the core
//   moments       for one set: the second moments of its K factors, then their means
//   sums          those over each series' observed periods, the means times its values
#include "core/kernels/library/panel.h"
#include "models/block/kernels/iterations.h"

constexpr int PAIRS = triangle(K), TERMS = PAIRS + K, ALONE = triangle(Q), RESPONSE = ALONE + Q;

struct Work {
    int periods, n_leaves, core_size;
    Parameters parameters;
    Squarem squarem;
    Paths paths;
    Matrix terms, sums, moments, joint, core, leaves, values;

    FN Work(const Sizes& sizes, Arena& arena)
        : periods(sizes.periods), n_leaves(sizes.n_leaves), core_size(sizes.n_core), parameters(arena, sizes.slots),
          squarem(arena, parameters.size), paths(arena, periods),
          terms(arena.shared_matrix(TERMS, sizes.slots)), sums(arena.matrix(TERMS, sizes.slots)),
          moments(arena.shared_matrix(TERMS, periods)), joint(arena.matrix(per_leaf(), periods)),
          core(arena.matrix(triangle(n_core()) + 2 * n_core(), periods)), leaves(arena.matrix(n_leaves * per_leaf(), periods)),
          values(arena.matrix(sizes.series, periods)) {}

    // With one grouping these are known at compile time.
    FN int n_core() const { return P == R ? R : core_size; }
    FN int per_leaf() const { return RESPONSE + Q * n_core(); }
    // The factor in the core on which a set has its loading p; negative if it has none.
    static FN int factor_of(Span<const word> set, int p) { return p < R ? p : int(set[2 + p]); }

    FN Column covariance(int t) const { return Column{core, t}; }
    FN Column signal(int t) const { return covariance(t) + triangle(n_core()); }
    FN Column mean(int t) const { return signal(t) + n_core(); }

    // Return the deviance of the data as pure noise.
    FN V weigh_series() const {
        V deviance = V();
        EACH_PACK(s, parameters.slots) {
            const V noise = at(parameters.noise, s), precision = real(1) / noise;
            deviance += at(parameters.counts, s) * logarithm(noise) + at(parameters.squares, s) * precision;
            UNROLLED(k, K) {
                const V weight = at(terms[PAIRS + k], s) = at(parameters.loadings[k], s) * precision;
                UNROLLED(m, k + 1) at(terms[packed(k, m)], s) = weight * at(parameters.loadings[m], s);
            }
        }
        sync();
        return deviance;
    }

    // Take one leaf out of the posterior precision of a pack of periods.
    FN void eliminate(Table<const word> sets, int n_sets, Column leaf, int t, V& deviance, LogSum<V>& logs) const {
        const Column schur = covariance(t), core_signal = signal(t), response = leaf + RESPONSE;
        V own[triangle(Q)] = {}, own_signal[Q] = {}, alone[Q] = {};
        FOR(k, Q * n_core()) response[k] = V();  // It holds the coupling with the core first.
        FOR(number, P == R ? 1 : n_sets) {
            const Span<const word> set = sets[number];
            V found[TERMS] = {};
            const int first = int(set[0]), end = int(set[1]);
            for (int s = first; s < end; ++s) {
                // A CPU does not foresee this walk down the columns, so the next set is fetched meanwhile.
                prefetch(values[end], word(t) * (end - first) + (s - first) * LANES);
                const V x = at(values[s], t);
                UNROLLED(k, TERMS)
                    found[k] = pick(x == x, found[k] + (k < PAIRS ? splat(terms[k][s]) : terms[k][s] * x), found[k]);
            }
            UNROLLED(p, P) if (const int c = factor_of(set, p); c >= 0) {
                core_signal[c] += found[PAIRS + p];
                UNROLLED(m, p + 1) if (factor_of(set, m) >= 0) schur[packed(c, factor_of(set, m))] += found[packed(p, m)];
                UNROLLED(q, Q) response[c * Q + q] += found[packed(P + q, p)];
            }
            UNROLLED(q, Q) {
                own_signal[q] += found[PAIRS + P + q];
                UNROLLED(p, q + 1) own[packed(q, p)] += found[packed(P + q, P + p)];
            }
        }
        UNROLLED(q, Q) own[packed(q, q)] += real(1);
        invert(own, Q, logs);
        UNROLLED(k, triangle(Q)) leaf[k] = own[k];
        UNROLLED(q, Q) {
            UNROLLED(p, Q) alone[q] += own[packed(q, p)] * own_signal[p];
            leaf[ALONE + q] = alone[q], deviance -= alone[q] * own_signal[q];
        }
        FOR(c, n_core()) {
            V coupling[Q];
            UNROLLED(q, Q) coupling[q] = response[c * Q + q];
            UNROLLED(q, Q) {
                V sum = V();
                UNROLLED(p, Q) sum += own[packed(q, p)] * coupling[p];
                response[c * Q + q] = sum, core_signal[c] -= coupling[q] * alone[q];
            }
            FOR(d, c + 1) UNROLLED(q, Q) schur[triangle(c) + d] -= coupling[q] * response[d * Q + q];
        }
    }

    FN void solve_core(int t, V& deviance, LogSum<V>& logs) const {
        const Column matrix = covariance(t);
        FOR(c, n_core()) matrix[packed(c, c)] += real(1);
        invert(matrix, n_core(), logs);
        FOR(c, n_core()) {
            V sum = V();
            FOR(d, n_core()) sum += matrix[packed(c, d)] * signal(t)[d];
            mean(t)[c] = sum, deviance -= sum * signal(t)[c];
        }
    }

    // Fill in `joint`, whose rows are laid out like a leaf's.
    FN void back_substitute(Column leaf, int t) const {
        const Column to{joint, t}, response = leaf + RESPONSE;
        V own[triangle(Q)], means[Q];
        UNROLLED(k, triangle(Q)) own[k] = leaf[k];
        UNROLLED(q, Q) means[q] = leaf[ALONE + q];
        FOR(c, n_core()) UNROLLED(q, Q) {
            V mixed = V();
            FOR(d, n_core()) mixed -= response[d * Q + q] * covariance(t)[packed(d, c)];
            UNROLLED(p, q + 1) own[packed(q, p)] -= mixed * response[c * Q + p];
            means[q] -= response[c * Q + q] * mean(t)[c];
            to[RESPONSE + c * Q + q] = mixed;
        }
        UNROLLED(k, triangle(Q)) to[k] = own[k];
        UNROLLED(q, Q) to[ALONE + q] = means[q];
    }

    FN void sum_moments(Span<const word> set) const {
        EACH_PACK(t, periods) {
            const Column leaf{joint, t}, to{moments, t};
            V means[K];
            UNROLLED(k, K) {
                const int c = k < P ? factor_of(set, k) : 0;
                to[PAIRS + k] = means[k] = k >= P ? leaf[ALONE + k - P] : c < 0 ? V() : mean(t)[c];
                UNROLLED(m, k + 1) {
                    const int d = m < P ? factor_of(set, m) : 0;
                    V entry = splat(k == m);
                    if (m >= P) entry = leaf[packed(k - P, m - P)];
                    else if (c >= 0 && d >= 0) entry = k >= P ? leaf[RESPONSE + d * Q + k - P] : covariance(t)[packed(c, d)];
                    to[packed(k, m)] = entry + means[k] * means[m];
                }
            }
        }
        for (int s = int(set[0]), end = int(set[1]); s < end; ++s) {
            V packs[TERMS] = {};
            EACH_PACK(t, periods) {
                const V x = at(values[s], t);
                UNROLLED(k, TERMS)
                    packs[k] = pick(x == x, packs[k] + (k < PAIRS ? at(moments[k], t) : at(moments[k], t) * x), packs[k]);
            }
            real found[TERMS];
            totals(packs, found);
            if (leader()) UNROLLED(k, TERMS) sums[k][s] = found[k];
        }
    }

    // Write one factor's means and, if they are wanted, its standard errors, into a column of tensors (periods, width).
    FN void write(Span<real> means, Span<real> errors, word width, word column, Span<real> mean, Span<real> variance) const {
        if (means.given()) EACH(t, periods) means[t * width + column] = mean[t];
        if (errors.given()) EACH(t, periods) errors[t * width + column] = root(variance[t]);
    }

    ROUTINE real step(const Args& args, Matrix path, bool last) const {
        const Work own = *this;
        const Table<const word> sets = rows_of(args.sets, 2 + P);
        const Span<const word> first_set = args.first_set;
        const int periods = own.periods, n_core = own.n_core(), means = triangle(n_core) + n_core;
        LogSum<V> logs;
        V deviance = own.weigh_series();
        FOR(k, means) EACH_PACK(t, periods) at(own.core[k], t) = V();
        FOR(j, own.n_leaves) {
            const int first = int(first_set[j]), count = int(first_set[j + 1]) - first;
            EACH_PACK(t, periods)
                own.eliminate(sets.from(first), count, Column{own.leaves, t} + j * own.per_leaf(), t, deviance, logs);
        }
        EACH_PACK(t, periods) {
            own.solve_core(t, deviance, logs);
            UNROLLED(c, R) at(path[c], t) = own.mean(t)[c];
        }
        if (last) FOR(c, n_core) {
            const Span<real> mean = core[means + c], variance = core[packed(c, c)];
            if (c < R) write(Span<real>(), args.factor_errors, R, c, mean, variance);
            else write(args.block_factors, args.block_errors, args.width, args.core_columns[c], mean, variance);
        }
        FOR(j, own.n_leaves) {
            EACH_PACK(t, periods) own.back_substitute(Column{own.leaves, t} + j * own.per_leaf(), t);
            if (!last) for (int set = int(first_set[j]); set < first_set[j + 1]; ++set) own.sum_moments(sets[set]);
            else FOR(q, Q) if (const word column = args.columns[word(j) * Q + q]; column >= 0)
                write(args.block_factors, args.block_errors, args.width, column, joint[ALONE + q], joint[packed(q, q)]);
        }
        sync();
        if (!last) EACH_PACK(s, own.parameters.slots) {
            Cholesky<K> second;
            V products[K], coefficients[K];
            UNROLLED(k, PAIRS) second.lower[k] = at(own.sums[k], s);
            UNROLLED(k, K) coefficients[k] = products[k] = at(own.sums[PAIRS + k], s);
            second.add_ridge(), second.factorise(), second.solve(coefficients);
            own.parameters.update(s, coefficients, products);
        }
        return total(deviance + logs.value());
    }
};

FN void run(const Args& args, const Work& claimed) {
    const Work& work = off_registers(claimed);
    Iteration iteration(args);
    if (iteration.ended()) return;
    const Matrix values = work.values;
    const Span<const word> slot_of = args.slot_of;
    const int series = args.series, periods = args.periods;
    EACH(s, series) for (int t = periods; t < padded(periods); ++t) values[s][t] = not_a_number();
    Panel{args.data, args.mean, args.scale, periods, series}.read([=](int t, int i, V cells) {
        UNROLLED(l, LANES) if (i + l < series) values[int(slot_of[i + l])][t] = lane(cells, l);
    });
    const real cells = work.parameters.describe(args);
    fill(work.sums.cells, TERMS * work.sums.stride, 0);
    work.parameters.read(args), work.paths.read(args);
    iterate(args, iteration, work.parameters, work.squarem, work.paths, cells, [&](Matrix path, bool last) {
        return work.step(args, path, last);
    });
}
