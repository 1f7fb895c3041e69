// The ERM algorithm (Cicconi 2008) for a balanced panel with one grouping of small blocks; erm.py is the reference.
//
// Given the common factors f, a block's factors have covariance `conditional_cov` and mean X own_weights - response f.
// They are never formed while iterating: their moments follow from X' f and from the grams, so an iteration reads the
// panel once, however many blocks there are.
//
//   weights      X weights is the signal of f that remains when the blocks are eliminated
//   back         X' X weights
//   image        X' X own_weights, within each block
//   covariance   of f, given the data
//   second       the sum over time of the second moments of f
#include "models/block/kernels/iterations.h"
#include "models/block/kernels/tiled_start.h"

struct Work {
    Parameters parameters;
    Squarem squarem;
    Paths paths;
    Matrix signal, weights, back, own_weights, image, conditional_cov, response;
    Span<real> precision, per_variance, spare;
    Tiles tiles;
    TiledStart start;

    FN Work(const Sizes& sizes, Arena& arena)
        : parameters(arena, sizes.slots), squarem(arena, parameters.size), paths(arena, sizes.periods + 3),
          signal(arena.shared_matrix(R, sizes.periods + 3)),
          weights(arena.shared_matrix(R, sizes.slots)), back(arena.shared_matrix(R, sizes.slots)),
          own_weights(arena.matrix(Q, sizes.slots)), image(arena.matrix(Q, sizes.slots)),
          conditional_cov(arena.matrix(triangle(Q), sizes.blocks)), response(arena.matrix(Q * R, sizes.blocks)),
          precision(arena.claim(sizes.slots)), per_variance(arena.claim(sizes.slots)), spare(arena.claim(2 * sizes.slots)),
          tiles(sizes, arena), start(sizes, arena) {}

    // The variances of tiny data would underflow in a `LogSum`, so each enters it as a share of its series' mean square.
    // Return the logarithms of those mean squares.
    FN real find_units() const {
        LogSum<V> logs;
        EACH_PACK(s, tiles.slots) {
            const V squares = at(parameters.squares, s);
            const V variance = pick(squares > V(), squares * at(parameters.per_count, s), splat(1));
            at(per_variance, s) = real(1) / variance;
            logs.add(root(variance));
        }
        return 2 * total(logs.value());
    }

    // Take a pack of blocks out of the posterior precision. Add to the Schur complement and to the deviance.
    FN void eliminate(int b, const Block& block, V (&schur)[triangle(R)], V& deviance, LogSum<V>& logs) const {
        V information[triangle(K)] = {}, own[triangle(Q)], responses[Q][R] = {};
        FOR(i, block.size) {
            const int s = block.slot(i);
            const V inverse = at(precision, s) = real(1) / at(parameters.noise, s);
            deviance += at(parameters.squares, s) * inverse;
            logs.add(at(parameters.noise, s) * at(per_variance, s));
            UNROLLED(k, K) UNROLLED(m, k + 1)
                information[packed(k, m)] += at(parameters.loadings[k], s) * inverse * at(parameters.loadings[m], s);
        }
        UNROLLED(q, Q) UNROLLED(p, q + 1) own[packed(q, p)] = information[packed(R + q, R + p)] + real(q == p);
        invert(own, Q, logs);
        UNROLLED(q, Q) UNROLLED(c, R) UNROLLED(p, Q) responses[q][c] += own[packed(q, p)] * information[packed(R + p, c)];
        UNROLLED(c, R) UNROLLED(d, c + 1) {
            V sum = information[packed(c, d)];
            UNROLLED(q, Q) sum -= information[packed(R + q, c)] * responses[q][d];
            schur[packed(c, d)] += sum;
        }
        UNROLLED(k, triangle(Q)) at(conditional_cov[k], b) = own[k];
        UNROLLED(q, Q) UNROLLED(c, R) at(response[q * R + c], b) = responses[q][c];
        FOR(i, block.size) {
            const int s = block.slot(i);
            V scaled[K];
            UNROLLED(k, K) scaled[k] = at(parameters.loadings[k], s) * at(precision, s);
            UNROLLED(c, R) {
                UNROLLED(q, Q) scaled[c] -= scaled[R + q] * responses[q][c];
                at(weights[c], s) = scaled[c];
            }
            UNROLLED(q, Q) {
                V sum = V();
                UNROLLED(p, Q) sum += own[packed(q, p)] * scaled[R + p];
                at(own_weights[q], s) = sum;
            }
        }
    }

    // Fill in `image`, and return what the blocks' own signals explain of the deviance.
    FN V multiply_gram(const Block& block) const {
        V explained = V();
        FOR(q, Q) {
            const Span<real> weight = own_weights[q], result = image[q];
            FOR(i, block.size) {
                const V own = at(weight, block.slot(i));
                V sum = block.product(triangle(i) + i) * own;
                FOR(j, i) {
                    const V entry = block.product(triangle(i) + j);
                    sum += entry * at(weight, block.slot(j)), at(result, block.slot(j)) += entry * own;
                }
                at(result, block.slot(i)) = sum;
            }
            FOR(i, block.size) {
                const int s = block.slot(i);
                explained += at(parameters.loadings[R + q], s) * at(precision, s) * at(result, s);
            }
        }
        return explained;
    }

    FN void maximise(int b, const Block& block, const real (&covariance)[triangle(R)], const real (&second)[triangle(R)]) const {
        const auto times_common = [&](int s, V (&products)[K]) {  // X' f
            UNROLLED(c, R) {
                products[c] = V();
                UNROLLED(d, R) products[c] += covariance[packed(c, d)] * at(back[d], s);
            }
        };
        // With u = X own_weights: u'u and u'f.
        V with_own[triangle(Q)] = {}, with_common[Q][R] = {}, responses[Q][R], products[K];
        FOR(i, block.size) {
            const int s = block.slot(i);
            times_common(s, products);
            UNROLLED(q, Q) {
                UNROLLED(c, R) with_common[q][c] += at(own_weights[q], s) * products[c];
                UNROLLED(p, q + 1) with_own[packed(q, p)] += at(own_weights[q], s) * at(image[p], s);
            }
        }
        V moments[triangle(K)];
        UNROLLED(k, triangle(R)) moments[k] = splat(second[k]);
        UNROLLED(q, Q) {
            UNROLLED(c, R) responses[q][c] = at(response[q * R + c], b);
            UNROLLED(c, R) {
                moments[packed(R + q, c)] = with_common[q][c];
                UNROLLED(d, R) moments[packed(R + q, c)] -= responses[q][d] * second[packed(d, c)];
            }
            UNROLLED(p, q + 1) {
                V sum = with_own[packed(q, p)] + real(tiles.periods) * at(conditional_cov[packed(q, p)], b);
                UNROLLED(c, R) sum -= responses[q][c] * with_common[p][c] + moments[packed(R + q, c)] * responses[p][c];
                moments[packed(R + q, R + p)] = sum;
            }
        }
        invert(moments, K);
        FOR(i, block.size) {
            const int s = block.slot(i);
            times_common(s, products);
            UNROLLED(q, Q) {
                products[R + q] = at(image[q], s);
                UNROLLED(c, R) products[R + q] -= responses[q][c] * products[c];
            }
            V coefficients[K] = {};
            UNROLLED(k, K) UNROLLED(m, K) coefficients[k] += moments[packed(k, m)] * products[m];
            parameters.update(s, coefficients, products);
        }
    }

    FN void write_block_factors(const Args& args, Matrix path) const {
        const Span<real> out = args.block_factors;
        const Span<const word> table = args.tiles, columns = args.columns;
        const word width = args.width;
        for (int top = 0; top < tiles.rows; top += 4) EACH_PACK(b, tiles.blocks) FOR(q, Q) {
            const Block block = tiles.block(table, b);
            V means[4] = {};
            FOR(i, block.size) UNROLLED(k, 4)
                means[k] += at(own_weights[q], block.slot(i)) * at(tiles.cells[top + k], block.slot(i));
            UNROLLED(k, 4) UNROLLED(c, R) means[k] -= at(response[q * R + c], b) * path[c][top + k];
            UNROLLED(l, LANES) {
                const word column = columns[word(b + l) * Q + q];
                if (column >= 0) UNROLLED(k, 4) if (top + k < tiles.periods) out[(top + k) * width + column] = lane(means[k], l);
            }
        }
    }

    FN real step(const Args& args, Matrix path, bool last) const {
        const Span<const word> table = args.tiles;
        const real periods = real(tiles.periods);
        LogSum<V> logs;
        V deviance = V(), schur[triangle(R)] = {};
        EACH_PACK(b, tiles.blocks) eliminate(b, tiles.block(table, b), schur, deviance, logs);

        Cholesky<R, real> core;
        LogSum<real> core_logs;
        real covariance[triangle(R)], second[triangle(R)];
        totals(schur, core.lower);
        UNROLLED(c, R) core(c, c) += 1;
        core.factorise(), core.add_logdet(core_logs), core.invert(covariance);
        tiles.round_trip(weights, signal, back);
        V squares[triangle(R)] = {};
        EACH_PACK(t, tiles.rows) {
            V mean[R] = {};
            UNROLLED(c, R) {
                UNROLLED(d, R) mean[c] += covariance[packed(c, d)] * at(signal[d], t);
                UNROLLED(d, c + 1) squares[packed(c, d)] += mean[c] * mean[d];
                deviance -= mean[c] * at(signal[c], t);
                at(path[c], t) = mean[c];
            }
        }
        totals(squares, second);
        UNROLLED(k, triangle(R)) second[k] += periods * covariance[k];

        EACH_PACK(b, tiles.blocks) {
            const Block block = tiles.block(table, b);
            deviance -= multiply_gram(block);
            if (!last) maximise(b, block, covariance, second);
        }
        if (last) write_block_factors(args, path);
        return total(deviance + periods * logs.value()) + periods * core_logs.value();
    }
};

FN void run(const Args& args, const Work& claimed) {
    // A CPU keeps a copy in registers only if no ROUTINE sees its address, so those get `given`.
    const Work &given = off_registers(claimed), copy = claimed, &work = ON_CUDA ? given : copy;
    Iteration iteration(args);
    if (iteration.ended()) return;
    const bool first = args.first == 0;
    const auto give_back = [&] { iteration.status = UNSTARTED, iteration.save(); };
    if (first && args.copy.given() && !copy_and_screen(args, work.spare, work.spare + args.slots)) return give_back();
    const real cells = work.parameters.describe(args);
    given.tiles.read(args, work.spare);
    work.paths.clear(), fill(work.signal.cells, R * work.signal.stride, 0);
    if (!first || !args.begin) given.parameters.read(args), work.paths.read(args);
    else if (!given.start.run(args, given.tiles, given.parameters, work.paths.before)) return give_back();

    const real constant = real(args.periods) * work.find_units();
    iterate(args, iteration, given.parameters, given.squarem, work.paths, cells, [&](Matrix path, bool last) {
        return constant + work.step(args, path, last);
    });
}
