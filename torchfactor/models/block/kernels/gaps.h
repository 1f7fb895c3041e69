// An iteration on a panel with missing cells, period by period.

struct Pass {
    static constexpr int LEAF = Leaf::SIZE + Q, MOMENTS = K * (K + 3) / 2;

    const Panel& panel;
    Scratch leaves, moments;

    FN Pass(Panel& given) : panel(given) {
        leaves = given.claim(panel.tiles * LEAF), moments = given.claim(word(panel.slots) * MOMENTS);
        arrange<OBSERVED>(panel, panel.args.observed.row[0]);
    }

    FN bool begin(Scratch, real) const { return false; }

    // Find one period's common factors and their covariance, and keep each tile's `Leaf` and own estimate.
    FN void expect(Scratch row, V (&mean)[K], V (&covariance)[R][R], V& deviance, LogSum& logs) const {
        V signal[R] = {};
        FOR(tile, panel.tiles) {
            V information[K][K] = {}, own[K] = {};
            for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
                Series one = panel.series(slot);
                V precision = pick(row[slot] < MISSING, one.precision(), V());
                FOR(k, K) {
                    V weight = one.loading(k) * precision;
                    own[k] += weight * row[slot];
                    FOR(m, k + 1) information[k][m] += weight * one.loading(m);
                }
            }
            Leaf leaf;
            leaf.eliminate(information, covariance, logs);
            leaf.store(leaves + tile * LEAF);
            FOR(c, R) signal[c] += own[c];
            FOR(q, Q) {
                V alone = V();
                FOR(s, Q) alone += leaf.apart[q][s] * own[R + s];
                FOR(c, R) signal[c] -= leaf.response[q][c] * own[R + q];
                leaves[tile * LEAF + Leaf::SIZE + q] = alone;
                deviance -= alone * own[R + q];
            }
        }
        complete(covariance, logs);
        FOR(d, R) {
            V whole = across(signal[d]);
            FOR(c, R) mean[c] += covariance[c][d] * whole;
        }
        FOR(c, R) deviance -= mean[c] * signal[c];
    }

    FN void accumulate(int tile, Scratch row, const Leaf& leaf, const V (&mean)[K], const V (&covariance)[R][R]) const {
        V second[K][K];
        FOR(c, R) FOR(d, R) second[c][d] = covariance[c][d] + mean[c] * mean[d];
        FOR(q, Q) {
            V mixed[R] = {};
            FOR(c, R) FOR(d, R) mixed[c] -= leaf.response[q][d] * covariance[d][c];
            FOR(c, R) second[R + q][c] = mixed[c] + mean[R + q] * mean[c];
            FOR(s, q + 1) {
                second[R + q][R + s] = leaf.apart[q][s] + mean[R + q] * mean[R + s];
                FOR(c, R) second[R + q][R + s] -= mixed[c] * leaf.response[s][c];
            }
        }
        for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
            Scratch sums = moments + word(slot) * MOMENTS;
            V seen = pick(row[slot] < MISSING, splat(1), V()), x = seen * row[slot];
            FOR(k, K) {
                sums[k] += x * mean[k];
                FOR(m, k + 1) sums[K + k * (k + 1) / 2 + m] += seen * second[k][m];
            }
        }
    }

    FN void maximise(int tile) const {
        V has_factor[Q];
        FOR(q, Q) has_factor[q] = panel.has_factor(tile, q);
        for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
            Scratch sums = moments + word(slot) * MOMENTS;
            V gram[K][K], cross[K];
            FOR(k, K) {
                cross[k] = sums[k];
                FOR(m, k + 1) gram[k][m] = sums[K + k * (k + 1) / 2 + m];
            }
            factorise(gram, has_factor);
            regress(panel.series(slot), gram, cross);
        }
    }

    // Return -2 log likelihood less its constant. Either update the parameters or write the block factors.
    FN real run(Scratch path, bool last) const {
        LogSum logs;
        V deviance = V();
        FOR(slot, panel.slots) {
            Series one = panel.series(slot);
            one.precision() = real(1) / one.noise();
            deviance += one.count() * logarithm(one.noise()) + one.squares() * one.precision();
            FOR(m, MOMENTS) moments[word(slot) * MOMENTS + m] = V();
        }
        FOR(t, panel.periods) {
            Scratch row = panel.data + word(t) * panel.slots;
            V mean[K] = {}, covariance[R][R] = {};
            expect(row, mean, covariance, deviance, logs);
            FOR(c, R) panel.at(path, c, t) = lane(mean[c], 0);
            FOR(tile, panel.tiles) {
                Leaf leaf;
                leaf.load(leaves + tile * LEAF);
                FOR(q, Q) {
                    mean[R + q] = leaves[tile * LEAF + Leaf::SIZE + q];
                    FOR(c, R) mean[R + q] -= leaf.response[q][c] * mean[c];
                }
                real* out = panel.args.block_factors.row[0] + word(t) * panel.args.width;
                if (!last) accumulate(tile, row, leaf, mean, covariance);
                else FOR(q, Q) scatter(mean[R + q], out, panel.columns(tile, q));
            }
        }
        if (!last) FOR(tile, panel.tiles) maximise(tile);
        return total(deviance + logs.total());
    }
};
