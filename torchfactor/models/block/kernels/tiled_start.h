// The start of Cicconi (2008) for a panel in tiles; start.py is the reference. The common factors come from subspace
// iteration with Chebyshev acceleration (Rutishauser 1970), and each block's from the residual part of its gram.
#include "models/block/kernels/tiles.h"

constexpr int PLAIN_PASSES = 3, MOST_PASSES = 100, MOST_SQUARINGS = 50;
constexpr real SETTLED = sizeof(real) == 8 ? 1e-9 : 1e-5;

// Make R rows orthogonal with squared length `squares`, and apply the same steps to their images.
ROUTINE void orthogonalise(Matrix vectors, int length, real squares, Matrix images, int image_length) {
    FOR(c, R) {
        FOR(d, c) {
            const real overlap = dot(vectors[c], vectors[d], length) / squares;
            EACH_PACK(i, length) at(vectors[c], i) -= overlap * at(vectors[d], i);
            EACH_PACK(i, image_length) at(images[c], i) -= overlap * at(images[d], i);
        }
        const real scale = root(squares) / root(dot(vectors[c], vectors[c], length));
        EACH_PACK(i, length) at(vectors[c], i) *= scale;
        EACH_PACK(i, image_length) at(images[c], i) *= scale;
    }
    sync();
}

struct TiledStart {
    int largest;
    Matrix basis, earlier, back;
    Span<real> residual;
    Matrix squares;  // Three matrices and a vector for each block that is worked on at once, each in a column.

    FN TiledStart(const Sizes& sizes, Arena& arena)
        : largest(sizes.largest), basis(arena.matrix(R, sizes.slots)), earlier(arena.matrix(R, sizes.slots)),
          back(arena.matrix(R, sizes.slots)), residual(arena.claim(sizes.slots)),
          squares(arena.matrix(largest * (3 * largest + 1) + 4, TEAM * LANES)) {}

    // Leave the components in `path` and their loadings in `parameters`, and say whether they settled. The first passes
    // show how far the unwanted eigenvalues reach, and the recurrence then damps that range.
    FN bool components(const Tiles& tiles, const Parameters& parameters, Matrix path) const {
        const int slots = tiles.slots;
        V sum = V();
        EACH_PACK(s, slots) sum += at(parameters.squares, s);
        const real trace = total(sum);  // Dividing by it keeps fourth powers of the data within range.
        FOR(c, R) EACH(s, slots) {
            unsigned hash = unsigned(c * slots + s + 1) * 2654435761u;
            hash = (hash ^ hash >> 15) * 2246822519u;
            basis[c][s] = parameters.counts[s] > 0 ? real(int((hash ^ hash >> 13) >> 8) - (1 << 23)) : 0;
            earlier[c][s] = 0;
        }
        real reach = 0, error = 0;
        FOR(pass, MOST_PASSES) {
            orthogonalise(basis, slots, 1, earlier, slots);
            tiles.round_trip(basis, path, back);
            const real previous = error, shrink = 1 / trace;
            real size = 0;
            bool settled = true;
            FOR(c, R) {
                EACH_PACK(s, slots) at(residual, s) = at(back[c], s) *= shrink;
                FOR(d, R) {
                    const real overlap = dot(back[c], basis[d], slots);
                    EACH_PACK(s, slots) at(residual, s) -= overlap * at(basis[d], s);
                }
                size = root(dot(back[c], back[c], slots)), error = root(dot(residual, residual, slots));
                settled &= error < SETTLED * size;
            }
            if (settled) {
                orthogonalise(path, tiles.periods, real(tiles.periods), back, slots);
                FOR(c, R) EACH_PACK(s, slots) at(parameters.loadings[c], s) = at(back[c], s) * (trace / real(tiles.periods));
                sync();
                return true;
            }
            // So early, the ratio of errors understates that of the eigenvalues.
            if (pass == PLAIN_PASSES) reach = size * smaller(real(1.2) * error / previous, real(0.8));
            FOR(c, R) EACH_PACK(s, slots) {
                const V next = at(back[c], s) - reach / 2 * at(basis[c], s) - reach * reach / 16 * at(earlier[c], s);
                at(earlier[c], s) = at(basis[c], s), at(basis[c], s) = next;
            }
        }
        return false;
    }

    // Find the leading eigenvector, times the root of its value. Repeated squaring copes with any gap.
    static FN void leading(Column matrix, int size, Column power, Column next, Column vector, Mask wanted) {
        V trace = V();
        FOR(i, size) trace += magnitude(matrix[i * size + i]);
        V scale = pick(wanted & (trace > V()), real(1) / trace, V());
        FOR(i, size * size) power[i] = matrix[i] * scale;
        FOR(round, MOST_SQUARINGS) {
            FOR(i, size) for (int j = 0; j <= i; j += 4) {  // Four entries at once; those past the row are not used.
                V sums[4] = {};
                FOR(m, size) UNROLLED(k, 4) sums[k] += power[m * size + i] * power[m * size + j + k];
                UNROLLED(k, 4) if (j + k <= i) next[i * size + j + k] = next[(j + k) * size + i] = sums[k];
            }
            trace = V();
            FOR(i, size) trace += next[i * size + i];
            scale = real(1) / (trace + TINY);
            FOR(i, size * size) power[i] = next[i] * scale;
            const V rest = real(1) - trace;  // Twice the other eigenvalues' share, before it was squared.
            if (!any((trace > V()) & (rest * rest > 16 * EPS))) break;
        }
        V best = splat(-1);
        FOR(i, size) {
            const Mask better = power[i * size + i] > best;
            best = pick(better, power[i * size + i], best);
            FOR(j, size) vector[j] = pick(better, power[i * size + j], i ? vector[j] : V());
        }
        V value = V(), length = splat(TINY);
        FOR(i, size) {
            length += vector[i] * vector[i];
            FOR(j, size) value += vector[i] * matrix[i * size + j] * vector[j];
        }
        scale = root(larger(value, V())) / length;
        FOR(i, size) vector[i] *= scale;
    }

    // Set the parameters and the first path, and say whether the components were found.
    ROUTINE bool run(const Args& args, const Tiles& tiles, const Parameters& given, Matrix path) const {
        const TiledStart own = *this;
        const Parameters parameters = given;
        if (!own.components(tiles, parameters, path)) return false;
        const real per_period = 1 / real(tiles.periods);
        const Column left{Matrix{own.squares.cells, TEAM * LANES}, rank() * LANES};
        EACH_PACK(b, tiles.blocks) {
            const Block block = tiles.block(args.tiles, b);
            const int size = block.size;
            const Column power = left + size * size, next = power + size * size, vector = next + size * size;
            FOR(i, size) FOR(j, i + 1) {
                V entry = block.product(triangle(i) + j) * per_period;
                UNROLLED(c, R) entry -= at(parameters.loadings[c], block.slot(i)) * at(parameters.loadings[c], block.slot(j));
                left[i * size + j] = left[j * size + i] = entry;
            }
            FOR(q, Q) {
                V columns;
                UNROLLED(l, LANES) lane(columns, l) = real(args.columns[word(b + l) * Q + q]);
                leading(left, size, power, next, vector, columns >= V());
                FOR(i, size) {
                    at(parameters.loadings[R + q], block.slot(i)) = vector[i];
                    FOR(j, size) left[i * size + j] -= vector[i] * vector[j];
                }
            }
            FOR(i, size) {
                const int s = block.slot(i);
                const V least = larger(real(args.least_noise) * per_period * at(parameters.squares, s), at(parameters.floor, s));
                at(parameters.noise, s) = larger(left[i * size + i], least);
            }
        }
        sync();
        return true;
    }
};
