// An iteration on a balanced panel. The block factors are never formed: their moments follow from the products
// within each block and from X' f, so the data are read once, whatever the blocks.

struct Pass {
    Scratch leaves, own, grams;  // Per block; per series, the weights that give its block's mean; triangles.
    V covariance[R][R], second[R][R];

    FN void bind(const Args& args, const Blocks& blocks, Scratch memory) {
        leaves = memory, own = leaves + word(blocks.count + 1) * Leaf::SIZE, grams = own + word(args.series) * 2 * Q;
        FOR(i, args.gram_size) grams[i] = args.grams[i];
    }

    // Find the common factors. Return the part of -2 log likelihood that does not involve the blocks' products.
    FN V expect(const Args& args, const Blocks& blocks, Scratch first, Scratch path, V running) {
        const int periods = args.periods, series = args.series;
        LogSum logs;
        V deviance = V();
        FOR(c, R) FOR(d, R) covariance[c][d] = splat(c == d), second[c][d] = V();
        FOR(block, blocks.count + 1) {
            V information[K][K] = {};
            for (word j = blocks.edges[block]; j < blocks.edges[block + 1]; ++j) {
                Series one(first, j);
                V precision = one.precision() = real(1) / one.noise();
                logs.add(one.noise());
                deviance += one.squares() * precision;
                FOR(k, K) FOR(m, k + 1) information[k][m] += one.loading(k) * precision * one.loading(m);
            }
            Leaf leaf;
            leaf.eliminate(information, covariance, logs);
            leaf.store(leaves + word(block) * Leaf::SIZE);
            for (word j = blocks.edges[block]; j < blocks.edges[block + 1]; ++j) {
                Series one(first, j);
                FOR(c, R) {
                    V weight = one.loading(c);
                    FOR(q, Q) weight -= one.loading(R + q) * leaf.response[q][c];
                    args.spare.set(word(c) * series + blocks.order[j], weight * one.precision());
                }
                FOR(q, Q) {
                    V weight = V();
                    FOR(s, Q) weight += leaf.apart[q][s] * one.loading(R + s);
                    own[j * Q + q] = weight * one.precision();
                }
            }
        }
        invert(covariance, logs);
        const word signals = word(2 * R + 1) * series;
        FOR(l, LANES) {
            real* spare = args.spare.row[l];
            if (lane(running, l) != 0 && !(l && spare == args.spare.row[l - 1]))
                round_trip(args.values.row[l], periods, series, spare, spare + signals, spare + R * series);
        }
        FOR(t, periods) {
            V signal[R], mean[R] = {};
            FOR(c, R) signal[c] = args.spare[signals + word(c) * periods + t];
            FOR(c, R) FOR(d, R) mean[c] += covariance[c][d] * signal[d];
            FOR(c, R) path[t * R + c] = mean[c], deviance -= mean[c] * signal[c];
            FOR(c, R) FOR(d, R) second[c][d] += mean[c] * mean[d];
        }
        FOR(c, R) FOR(d, R) second[c][d] += real(periods) * covariance[c][d];
        return deviance + real(periods) * logs.total();
    }

    // Return -2 log likelihood less its constant, and update the parameters of the members in `update`.
    FN V run(const Args& args, const Blocks& blocks, Scratch first, Scratch path, V running, Mask update) {
        V deviance = expect(args, blocks, first, path, running);
        const int series = args.series;
        Scratch gram = grams, image = own + word(series) * Q, with_common = grams + args.gram_size;
        FOR(block, blocks.count + 1) {
            const int size = blocks.size(block), rank = int(blocks.ranks[block]);
            const word offset = blocks.edges[block];
            Scratch weights = own + offset * Q;
            Leaf leaf;
            leaf.load(leaves + word(block) * Leaf::SIZE);
            // With u = X weights, the block's factors given f have mean u - response f. The image is X' u.
            FOR(i, size * Q) image[i] = V();
            if (rank) FOR(i, size) {
                FOR(q, Q) {
                    V sum = gram[i] * weights[i * Q + q];
                    FOR(j, i) sum += gram[j] * weights[j * Q + q], image[j * Q + q] += gram[j] * weights[i * Q + q];
                    image[i * Q + q] = sum;
                }
                gram = gram + (i + 1);
            }
            V uu[Q][Q] = {}, uf[Q][R] = {};
            FOR(j, size) {
                Series one(first, offset + j);
                V back[R], xf[R] = {};
                FOR(c, R) back[c] = args.spare[word(R + c) * series + blocks.order[offset + j]];
                FOR(c, R) FOR(d, R) xf[c] += covariance[c][d] * back[d];
                FOR(c, R) with_common[j * R + c] = xf[c];
                FOR(q, Q) {
                    FOR(c, R) uf[q][c] += weights[j * Q + q] * xf[c];
                    FOR(s, Q) uu[q][s] += weights[j * Q + q] * image[j * Q + s];
                    deviance -= one.loading(R + q) * one.precision() * image[j * Q + q];
                }
            }
            V moments[K][K];
            FOR(c, R) FOR(d, R) moments[c][d] = second[c][d];
            FOR(q, Q) {
                FOR(c, R) {
                    moments[R + q][c] = uf[q][c];
                    FOR(d, R) moments[R + q][c] -= leaf.response[q][d] * second[d][c];
                }
                FOR(s, q + 1) {
                    V sum = uu[q][s] + real(args.periods) * leaf.apart[q][s];
                    FOR(c, R) sum -= leaf.response[q][c] * uf[s][c] + moments[R + q][c] * leaf.response[s][c];
                    moments[R + q][R + s] = sum;
                }
            }
            factorise(moments, rank);
            FOR(j, size) {
                V cross[K];
                FOR(c, R) cross[c] = with_common[j * R + c];
                FOR(q, Q) {
                    cross[R + q] = image[j * Q + q];
                    FOR(c, R) cross[R + q] -= leaf.response[q][c] * cross[c];
                }
                Series(first, offset + j).regress(moments, cross, update);
            }
        }
        return deviance;
    }

    FN V finish(const Args& args, const Blocks& blocks, Scratch first, Scratch path) {
        V deviance = run(args, blocks, first, path, splat(1), V() > V());
        FOR(t, args.periods) FOR(block, blocks.count) {
            V mean[Q] = {};
            Scratch leaf = leaves + word(block) * Leaf::SIZE;
            for (word j = blocks.edges[block]; j < blocks.edges[block + 1]; ++j) {
                V x = args.values[word(t) * args.series + blocks.order[j]];
                FOR(q, Q) mean[q] += own[j * Q + q] * x;
            }
            FOR(q, Q) {
                FOR(c, R) mean[q] -= leaf[q * K + c] * path[t * R + c];
                args.leaves.set((word(t) * blocks.count + block) * Q + q, mean[q]);
            }
        }
        return deviance;
    }
};
