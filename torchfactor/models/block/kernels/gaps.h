// An iteration period by period, for panels with missing cells and for blocks too large to keep their products.

struct Pass {
    static constexpr int LEAF = Leaf::SIZE + Q, MOMENTS = K * (K + 3) / 2;

    Scratch leaves, moments, data;  // The data are in the order of the blocks, and huge where missing.

    FN static Mask observed(V x) { return x < real(SAFE * SAFE); }

    FN void bind(const Args& args, const Blocks& blocks, Scratch memory) {
        const word series = args.series;
        leaves = memory, moments = leaves + word(blocks.count + 1) * LEAF, data = moments + series * MOMENTS;
        FOR(t, args.periods) FOR(j, series) {
            word cell = t * series + blocks.order[j];
            data[t * series + j] = pick(args.observed[cell] > V(), args.values[cell], splat(2 * SAFE * SAFE));
        }
    }

    // Return -2 log likelihood less its constant; either write the block factors or sum each series' moments.
    template <bool LAST> FN V expect(const Args& args, const Blocks& blocks, Scratch first, Scratch path) {
        LogSum logs;
        V deviance = V();
        FOR(j, args.series) {
            Series one(first, j);
            one.precision() = real(1) / one.noise();
            deviance += one.count() * logarithm(one.noise()) + one.squares() * one.precision();
            FOR(m, MOMENTS) moments[word(j) * MOMENTS + m] = V();
        }
        FOR(t, args.periods) {
            Scratch row = data + word(t) * args.series;
            V covariance[R][R], signal[R] = {}, mean[K] = {}, second[K][K];
            FOR(c, R) FOR(d, R) covariance[c][d] = splat(c == d);
            FOR(block, blocks.count + 1) {
                V information[K][K] = {}, own[K] = {};
                for (word j = blocks.edges[block]; j < blocks.edges[block + 1]; ++j) {
                    Series one(first, j);
                    V precision = pick(observed(row[j]), one.precision(), V());
                    FOR(k, K) {
                        V weight = one.loading(k) * precision;
                        own[k] += weight * row[j];
                        FOR(m, k + 1) information[k][m] += weight * one.loading(m);
                    }
                }
                Leaf leaf;
                leaf.eliminate(information, covariance, logs);
                leaf.store(leaves + word(block) * LEAF);
                FOR(c, R) signal[c] += own[c];
                FOR(q, Q) {
                    V alone = V();
                    FOR(s, Q) alone += leaf.apart[q][s] * own[R + s];
                    FOR(c, R) signal[c] -= leaf.response[q][c] * own[R + q];
                    leaves[word(block) * LEAF + Leaf::SIZE + q] = alone;
                    deviance -= alone * own[R + q];
                }
            }
            invert(covariance, logs);
            FOR(c, R) FOR(d, R) mean[c] += covariance[c][d] * signal[d];
            FOR(c, R) path[t * R + c] = mean[c], deviance -= mean[c] * signal[c];
            FOR(c, R) FOR(d, R) second[c][d] = covariance[c][d] + mean[c] * mean[d];
            FOR(block, blocks.count + !LAST) {
                Leaf leaf;
                leaf.load(leaves + word(block) * LEAF);
                FOR(q, Q) {
                    mean[R + q] = leaves[word(block) * LEAF + Leaf::SIZE + q];
                    FOR(c, R) mean[R + q] -= leaf.response[q][c] * mean[c];
                    if (LAST) args.leaves.set((word(t) * blocks.count + block) * Q + q, mean[R + q]);
                }
                if (LAST) continue;
                FOR(q, Q) {
                    V mixed[R] = {};
                    FOR(c, R) FOR(d, R) mixed[c] -= leaf.response[q][d] * covariance[d][c];
                    FOR(c, R) second[R + q][c] = mixed[c] + mean[R + q] * mean[c];
                    FOR(s, q + 1) {
                        second[R + q][R + s] = leaf.apart[q][s] + mean[R + q] * mean[R + s];
                        FOR(c, R) second[R + q][R + s] -= mixed[c] * leaf.response[s][c];
                    }
                }
                for (word j = blocks.edges[block]; j < blocks.edges[block + 1]; ++j) {
                    Scratch sums = moments + j * MOMENTS;
                    V seen = pick(observed(row[j]), splat(1), V()), x = seen * row[j];
                    FOR(k, K) {
                        sums[k] += x * mean[k];
                        FOR(m, k + 1) sums[K + k * (k + 1) / 2 + m] += seen * second[k][m];
                    }
                }
            }
        }
        return deviance + logs.total();
    }

    FN V run(const Args& args, const Blocks& blocks, Scratch first, Scratch path, V, Mask update) {
        V deviance = expect<false>(args, blocks, first, path);
        FOR(block, blocks.count + 1) for (word j = blocks.edges[block]; j < blocks.edges[block + 1]; ++j) {
            Scratch sums = moments + j * MOMENTS;
            V gram[K][K], cross[K];
            FOR(k, K) {
                cross[k] = sums[k];
                FOR(m, k + 1) gram[k][m] = sums[K + k * (k + 1) / 2 + m];
            }
            factorise(gram, int(blocks.ranks[block]));
            Series(first, j).regress(gram, cross, update);
        }
        return deviance;
    }

    FN V finish(const Args& args, const Blocks& blocks, Scratch first, Scratch path) {
        return expect<true>(args, blocks, first, path);
    }
};
