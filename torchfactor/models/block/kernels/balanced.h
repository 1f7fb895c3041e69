// An iteration on a balanced panel. The block factors are never formed: their moments follow from X' f and from
// the products within each block, so an iteration reads the data once, whatever the blocks.

struct Pass {
    const Panel& panel;
    // Per tile; per slot, the weights of the common and the block's signal, and X' times each; per tile, a triangle.
    Scratch leaves, weights, own, back, image, signal, grams;
    V covariance[R][R], second[R][R];

    FN Pass(Panel& given) : panel(given) {
        const int slots = panel.slots;
        leaves = given.claim(panel.tiles * Leaf::SIZE), weights = given.claim(R * slots), own = given.claim(Q * slots);
        back = given.claim(R * slots), image = given.claim(Q * slots), signal = given.new_path();
        grams = given.claim(panel.args.gram_size);
        FOR(i, panel.args.gram_size) grams[i] = V();
        for (int t = 0; t < panel.rows; t += 4) add_products(panel.data + word(t) * slots);
    }

    // Add four rows to the products within each block.
    FN void add_products(Scratch rows) const {
        const int slots = panel.slots;
        Scratch gram = grams;
        FOR(tile, panel.tiles) {
            const int size = panel.edge(tile + 1) - panel.edge(tile);
            Scratch x = rows + panel.edge(tile);
            if (size <= LARGEST) FOR(i, size) {
                V values[4];
                FOR(k, 4) values[k] = x[k * slots + i];
                FOR(j, i + 1) {
                    V sum = gram[j];
                    FOR(k, 4) sum += values[k] * x[k * slots + j];
                    gram[j] = sum;
                }
                gram = gram + (i + 1);
            }
        }
    }

    FN bool begin(Scratch path, real least_noise) const { return start(panel, grams, path, least_noise); }

    // Find the common factors. Return the part of -2 log likelihood that needs no products within blocks.
    FN V expect(Scratch path) {
        const int slots = panel.slots, spans = panel.spans;
        LogSum logs, deviations;  // A variance itself may lie too near the end of the range.
        V deviance = V();
        FOR(c, R) FOR(d, R) covariance[c][d] = V();
        FOR(tile, panel.tiles) {
            V information[K][K] = {};
            for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
                Series one = panel.series(slot);
                V precision = one.precision() = real(1) / one.noise();
                deviations.add(root(one.noise()));
                deviance += one.squares() * precision;
                FOR(k, K) FOR(m, k + 1) information[k][m] += one.loading(k) * precision * one.loading(m);
            }
            Leaf leaf;
            leaf.eliminate(information, covariance, logs);
            leaf.store(leaves + tile * Leaf::SIZE);
            for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
                Series one = panel.series(slot);
                FOR(c, R) {
                    V weight = one.loading(c);
                    FOR(q, Q) weight -= one.loading(R + q) * leaf.response[q][c];
                    weights[c * slots + slot] = weight * one.precision();
                }
                FOR(q, Q) {
                    V weight = V();
                    FOR(s, Q) weight += leaf.apart[q][s] * one.loading(R + s);
                    own[q * slots + slot] = weight * one.precision();
                }
            }
        }
        complete(covariance, logs);
        panel.round_trip(weights, signal, back);
        FOR(c, R) {
            FOR(i, spans) {
                V mean = V();
                FOR(d, R) mean += covariance[c][d] * signal[d * spans + i];
                path[c * spans + i] = mean;
            }
            deviance -= product(path + c * spans, signal + c * spans, spans);
            FOR(d, c + 1) {
                V sum = across(product(path + c * spans, path + d * spans, spans));
                second[c][d] = second[d][c] = sum + real(panel.periods) * covariance[c][d];
            }
        }
        return deviance + real(panel.periods) * (logs.total() + 2 * deviations.total());
    }

    // With u = X own, a block's factors given f have mean u - response f. Put X' u into `image`.
    FN void multiply_blocks() const {
        const int slots = panel.slots;
        FOR(q, Q) {
            Scratch gram = grams;
            FOR(tile, panel.tiles) {
                const int first = panel.edge(tile), size = panel.edge(tile + 1) - first;
                Scratch weight = own + (q * slots + first), result = image + (q * slots + first);
                if (size <= LARGEST) {
                    FOR(i, size) {
                        V factor = weight[i], sum = gram[i] * factor;
                        FOR(j, i) sum += gram[j] * weight[j], result[j] += gram[j] * factor;
                        result[i] = sum;
                        gram = gram + (i + 1);
                    }
                    continue;
                }
                FOR(i, size) result[i] = V();
                FOR(t, panel.periods) {
                    Scratch row = panel.data + (word(t) * slots + first);
                    V u = product(row, weight, size);
                    FOR(i, size) result[i] += u * row[i];
                }
            }
        }
    }

    // Return -2 log likelihood less its constant. Either update the parameters or write the block factors.
    FN real run(Scratch path, bool last) {
        const int slots = panel.slots;
        V deviance = expect(path);
        multiply_blocks();
        FOR(q, Q) FOR(slot, slots) {
            Series one = panel.series(slot);
            deviance -= one.loading(R + q) * one.precision() * image[q * slots + slot];
        }
        if (last) write(path);
        else FOR(tile, panel.tiles) maximise(tile);
        return total(deviance);
    }

    FN void with_common(int slot, V* products) const {
        FOR(c, R) {
            products[c] = V();
            FOR(d, R) products[c] += covariance[c][d] * back[d * panel.slots + slot];
        }
    }

    FN void maximise(int tile) const {
        const int slots = panel.slots;
        Leaf leaf;
        leaf.load(leaves + tile * Leaf::SIZE);
        V uu[Q][Q] = {}, uf[Q][R] = {}, moments[K][K], cross[K], has_factor[Q];
        for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
            with_common(slot, cross);
            FOR(q, Q) {
                FOR(c, R) uf[q][c] += own[q * slots + slot] * cross[c];
                FOR(s, Q) uu[q][s] += own[q * slots + slot] * image[s * slots + slot];
            }
        }
        FOR(c, R) FOR(d, R) moments[c][d] = second[c][d];
        FOR(q, Q) {
            has_factor[q] = panel.has_factor(tile, q);
            FOR(c, R) {
                moments[R + q][c] = uf[q][c];
                FOR(d, R) moments[R + q][c] -= leaf.response[q][d] * second[d][c];
            }
            FOR(s, q + 1) {
                V sum = uu[q][s] + real(panel.periods) * leaf.apart[q][s];
                FOR(c, R) sum -= leaf.response[q][c] * uf[s][c] + moments[R + q][c] * leaf.response[s][c];
                moments[R + q][R + s] = sum;
            }
        }
        factorise(moments, has_factor);
        for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
            with_common(slot, cross);
            FOR(q, Q) {
                cross[R + q] = image[q * slots + slot];
                FOR(c, R) cross[R + q] -= leaf.response[q][c] * cross[c];
            }
            regress(panel.series(slot), moments, cross);
        }
    }

    FN void write(Scratch path) const {
        const int slots = panel.slots, periods = panel.periods;
        const word width = panel.args.width;
        for (int t = 0; t < periods; t += 4) FOR(tile, panel.tiles) FOR(q, Q) {
            real* out = panel.args.block_factors.row[0] + t * width;
            Scratch row = panel.data + word(t) * slots;
            V means[4] = {};
            for (int slot = panel.edge(tile); slot < panel.edge(tile + 1); ++slot) {
                FOR(k, 4) means[k] += own[q * slots + slot] * row[k * slots + slot];
            }
            FOR(k, 4) FOR(c, R) means[k] -= leaves[tile * Leaf::SIZE + q * K + c] * panel.at(path, c, t + k);
            FOR(l, LANES) {
                const word column = panel.columns(tile, q)[l];
                if (column >= 0) FOR(k, 4) if (t + k < periods) out[k * width + column] = lane(means[k], l);
            }
        }
    }
};
