// The start of a balanced panel; see start.py for the method.

constexpr int PLAIN_PASSES = 3, MOST_PASSES = 100, MOST_SQUARINGS = 50;
constexpr real SETTLED = sizeof(real) == 8 ? 1e-9 : 1e-5;

// Make R vectors orthogonal with squared length `squares`, and apply the same steps to their images.
FN void orthogonalise(Scratch vectors, int length, real squares, Scratch images, int image_length) {
    FOR(c, R) {
        Scratch vector = vectors + c * length, image = images + c * image_length;
        FOR(d, c) {
            real overlap = total(product(vector, vectors + d * length, length)) / squares;
            FOR(i, length) vector[i] -= overlap * vectors[d * length + i];
            FOR(i, image_length) image[i] -= overlap * images[d * image_length + i];
        }
        real scale = wp::sqrt(squares / total(product(vector, vector, length)));
        FOR(i, length) vector[i] *= scale;
        FOR(i, image_length) image[i] *= scale;
    }
}

// Subspace iteration. It leaves the components in `path` and X' path in `back`, and says whether it settled.
// The first passes show how far the unwanted eigenvalues reach; a Chebyshev recurrence then damps that range.
FN bool components(Panel panel, Scratch path, Scratch back) {
    const int slots = panel.slots;
    Scratch basis = panel.claim(R * slots), earlier = panel.claim(R * slots), residual = panel.claim(slots);
    unsigned noise = 1;
    FOR(i, R * slots) {
        FOR(l, LANES) lane(basis[i], l) = real((noise = noise * 1664525u + 1013904223u) >> 8) - real(1 << 23);
        earlier[i] = V();
    }
    real reach = 0, error = 0;
    FOR(pass, MOST_PASSES) {
        orthogonalise(basis, slots, 1, earlier, slots);
        panel.round_trip(basis, path, back);
        const real previous = error;
        real size = 0;
        bool settled = true;
        FOR(c, R) {
            Scratch image = back + c * slots;
            FOR(i, slots) residual[i] = image[i];
            FOR(d, R) {
                real overlap = total(product(image, basis + d * slots, slots));
                FOR(i, slots) residual[i] -= overlap * basis[d * slots + i];
            }
            size = wp::sqrt(total(product(image, image, slots)));
            error = wp::sqrt(total(product(residual, residual, slots)));
            settled &= error < SETTLED * size;
        }
        if (settled) {
            orthogonalise(path, panel.spans, real(panel.periods), back, slots);
            return true;
        }
        // So early, the ratio of errors understates that of the eigenvalues.
        if (pass == PLAIN_PASSES) reach = size * wp::min(real(1.2) * error / previous, real(0.8));
        FOR(i, R * slots) {
            V next = back[i] - reach / 2 * basis[i] - reach * reach / 16 * earlier[i];
            earlier[i] = basis[i], basis[i] = next;
        }
    }
    return false;
}

// Find the leading eigenvector, scaled by the root of its value. Repeated squaring copes with any gap.
FN void leading(Scratch matrix, int size, Scratch power, Scratch next, Scratch vector, V wanted) {
    V trace = splat(TINY);
    FOR(i, size) trace += magnitude(matrix[i * size + i]);
    V scale = real(1) / trace;
    FOR(i, size * size) power[i] = matrix[i] * scale;
    FOR(round, MOST_SQUARINGS) {
        trace = splat(TINY);
        FOR(i, size) for (int j = 0; j <= i; j += 4) {  // Four entries at once; those past the row are not used.
            V sums[4] = {};
            FOR(m, size) FOR(k, 4) sums[k] += power[m * size + i] * power[m * size + j + k];
            FOR(k, 4) if (j + k <= i) next[i * size + j + k] = next[(j + k) * size + i] = sums[k];
        }
        FOR(i, size) trace += next[i * size + i];
        scale = real(1) / trace;
        FOR(i, size * size) power[i] = next[i] * scale;
        V rest = real(1) - trace;  // Twice the other eigenvalues' share, before it was squared.
        if (!any(wanted * rest * rest > real(16 * EPS))) break;
    }
    V best = splat(-1);
    FOR(i, size) {
        Mask better = power[i * size + i] > best;
        best = pick(better, power[i * size + i], best);
        FOR(j, size) vector[j] = pick(better, power[i * size + j], i ? vector[j] : V());
    }
    V value = V(), squares = product(vector, vector, size) + TINY;
    FOR(i, size) value += vector[i] * product(matrix + i * size, vector, size);
    scale = wanted * root(larger(value, V())) / squares;
    FOR(i, size) vector[i] *= scale;
}

// Set the parameters and the first path, given each tile's products. Say whether the components were found.
FN bool start(Panel panel, Scratch grams, Scratch path, real least_noise) {
    const int slots = panel.slots, largest = panel.edge(1);
    Scratch back = panel.claim(R * slots), vector = panel.claim(slots);
    Scratch residual = panel.claim(largest * largest), power = panel.claim(2 * largest * largest);
    V squares = V();  // The fourth powers of the data are formed, and must stay well within the range.
    FOR(slot, slots) {
        const Series one = panel.series(slot);
        if (any((one.count() > V()) & (one.squares() < real(1 / SAFE)))) return false;
        squares += one.squares();
    }
    if (total(squares) > SAFE || !components(panel, path, back)) return false;
    const real per_period = real(1) / real(panel.periods);
    FOR(slot, slots) FOR(c, R) panel.series(slot).loading(c) = back[c * slots + slot] * per_period;
    FOR(tile, panel.tiles) {
        const int first = panel.edge(tile), size = panel.edge(tile + 1) - first;
        FOR(i, size) FOR(j, i + 1) {
            V entry = grams[0] * per_period;
            FOR(c, R) entry -= panel.series(first + i).loading(c) * panel.series(first + j).loading(c);
            residual[i * size + j] = residual[j * size + i] = entry;
            grams = grams + 1;
        }
        FOR(q, Q) {
            leading(residual, size, power, power + size * size, vector, panel.has_factor(tile, q));
            FOR(i, size) {
                panel.series(first + i).loading(R + q) = vector[i];
                FOR(j, size) residual[i * size + j] -= vector[i] * vector[j];
            }
        }
        FOR(i, size) {
            Series one = panel.series(first + i);
            one.noise() = larger(residual[i * size + i], larger(least_noise * per_period * one.squares(), one.floor()));
        }
    }
    return true;
}
