// The start of a balanced panel, and the products of the series within each block, which iterations reuse.

constexpr int MOST_PASSES = 100, MOST_SQUARINGS = 50;
constexpr real SETTLED = sizeof(real) == 8 ? 1e-10 : 1e-5;

FN real dot(const real* a, const real* b, int count) {
    Wide sum = {};
    real rest = 0;
    int i = 0;
    for (; i + WIDTH <= count; i += WIDTH) sum += wide(a + i) * wide(b + i);
    for (; i < count; ++i) rest += a[i] * b[i];
    return total(sum) + rest;
}

// Make R vectors orthogonal with squared length `squares`, and apply the same steps to their images.
FN void orthogonalise(real* vectors, int length, real squares, real* images, int image_length) {
    FOR(c, R) {
        real *vector = vectors + word(c) * length, *image = images + word(c) * image_length;
        FOR(d, c) {
            real overlap = dot(vector, vectors + word(d) * length, length) / squares;
            FOR(i, length) vector[i] -= overlap * vectors[word(d) * length + i];
            FOR(i, image_length) image[i] -= overlap * images[word(d) * image_length + i];
        }
        real scale = wp::sqrt(squares / dot(vector, vector, length));
        FOR(i, length) vector[i] *= scale;
        FOR(i, image_length) image[i] *= scale;
    }
}

// Subspace iteration. It leaves the components in `path` and X' path in `back`, and says whether it settled.
FN bool components(const real* x, int periods, int series, real* basis, real* back, real* path) {
    unsigned noise = 1;
    FOR(i, R * series) basis[i] = real((noise = noise * 1664525u + 1013904223u) >> 8) / real(1 << 23) - real(1);
    FOR(pass, MOST_PASSES) {
        orthogonalise(basis, series, 1, back, 0);
        round_trip(x, periods, series, basis, path, back);
        bool settled = true;
        real* residual = back + R * series;
        FOR(c, R) {
            const real* image = back + word(c) * series;
            FOR(i, series) residual[i] = image[i];
            FOR(d, R) {
                real overlap = dot(image, basis + word(d) * series, series);
                FOR(i, series) residual[i] -= overlap * basis[word(d) * series + i];
            }
            settled &= dot(residual, residual, series) < SETTLED * SETTLED * dot(image, image, series);
        }
        if (settled) {
            orthogonalise(path, periods, real(periods), back, series);
            return true;
        }
        FOR(i, R * series) basis[i] = back[i];
    }
    return false;
}

FN V product(Scratch a, Scratch b, int count) {
    V sums[4] = {};
    int i = 0;
    for (; i + 4 <= count; i += 4) FOR(k, 4) sums[k] += a[i + k] * b[i + k];
    for (; i < count; ++i) sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// Find the leading eigenvector, scaled by the root of its value. Repeated squaring copes with any gap.
FN void leading(Scratch matrix, int size, Scratch power, Scratch next, Scratch vector) {
    V trace = splat(TINY);
    FOR(i, size) trace += magnitude(matrix[i * size + i]);
    V scale = real(1) / trace;
    FOR(i, size * size) power[i] = matrix[i] * scale;
    FOR(round, MOST_SQUARINGS) {
        trace = splat(TINY);
        FOR(i, size) FOR(j, i + 1) {
            next[i * size + j] = next[j * size + i] = product(power + i * size, power + j * size, size);
        }
        FOR(i, size) trace += next[i * size + i];
        scale = real(1) / trace;
        FOR(i, size * size) power[i] = next[i] * scale;
        V rest = real(1) - trace;  // Twice the other eigenvalues' share, before it was squared.
        if (!any(rest * rest > real(16 * EPS))) break;
    }
    V best = splat(-1);
    FOR(i, size) {
        Mask better = power[i * size + i] > best;
        best = pick(better, power[i * size + i], best);
        FOR(j, size) vector[j] = pick(better, power[i * size + j], i ? vector[j] : V());
    }
    V value = V(), squares = product(vector, vector, size) + TINY;
    FOR(i, size) value += vector[i] * product(matrix + i * size, vector, size);
    scale = root(larger(value, V())) / squares;
    FOR(i, size) vector[i] *= scale;
}

FN void run(const Args& args) {
    const int periods = args.periods, series = args.series, largest = args.largest;
    const Blocks blocks(args);
    const int back = R * series, path = (2 * R + 1) * series;
    V settled = V();
    FOR(l, LANES) {
        real* spare = args.spare.row[l];
        bool repeated = l && spare == args.spare.row[l - 1];
        lane(settled, l) = repeated ? lane(settled, l - 1)
                                    : components(args.values.row[l], periods, series, spare, spare + back, spare + path);
    }
    args.settled.set(0, settled);
    FOR(t, periods) FOR(c, R) args.factors.set(word(t) * R + c, args.spare[path + word(c) * periods + t]);

    Scratch residual = args.scratch, power = residual + largest * largest, next = power + largest * largest;
    Scratch vector = next + largest * largest, common = vector + largest, tile = common + largest * R;
    const real per_period = real(1) / real(periods);
    word stored = 0;
    FOR(block, blocks.count + 1) {
        const word* members = blocks.order + blocks.edges[block];
        const int size = blocks.size(block), rank = int(blocks.ranks[block]);
        FOR(j, size) {
            const word i = members[j];
            V variance = args.squares[i] * per_period, left = variance;
            FOR(c, R) {
                V loading = args.spare[back + word(c) * series + i] * per_period;
                args.loadings.set(i * K + c, loading);
                left -= loading * loading;
                if (rank) common[j * R + c] = loading;
            }
            FOR(q, Q) args.loadings.set(i * K + R + q, V());
            args.noise.set(i, left);
        }
        if (!rank) continue;
        FOR(t, periods) FOR(j, size) tile[word(j) * periods + t] = args.values[word(t) * series + members[j]];
        FOR(i, size) FOR(j, i + 1) {
            V sum = product(tile + word(i) * periods, tile + word(j) * periods, periods);
            args.grams.set(stored++, sum);
            residual[i * size + j] = residual[j * size + i] = sum * per_period - product(common + i * R, common + j * R, R);
        }
        FOR(q, rank) {
            leading(residual, size, power, next, vector);
            FOR(i, size) {
                args.loadings.set(members[i] * K + R + q, vector[i]);
                FOR(j, size) residual[i * size + j] -= vector[i] * vector[j];
            }
        }
        FOR(j, size) args.noise.set(members[j], residual[j * size + j]);
    }
}
