// The leading eigenpairs of a symmetric matrix, whatever their gaps: Householder's reduction to a tridiagonal matrix,
// multisection on its Sturm sequence, and inverse iteration (Golub and Van Loan 2013, sections 8.3 and 8.4).
//
//   diagonal, below   the tridiagonal matrix; below[i] joins rows i - 1 and i
//   u                 a reflector, scaled so that the reflection is I - u u'
//   q                 the vector with which the reflection changes the matrix by -(u q' + q u')
#include "core/kernels/library/dense.h"

struct Eigen {
    Matrix matrix;      // in: the whole symmetric matrix, which is destroyed
    Span<real> values;  // out: in falling order
    Matrix vectors;     // out: one in each row, with the sign that makes its weighted sum positive
    Span<real> diagonal, below, q, product, shifts;
    Matrix trials, upper;

    FN Eigen(Arena& arena, int size, int count)
        : matrix(arena.matrix(size, size)), values(arena.claim_shared(count)), vectors(arena.matrix(count, size)),
          diagonal(arena.claim_shared(size)), below(arena.claim_shared(size)), q(arena.claim_shared(padded(size))),
          product(arena.claim_shared(padded(size))), shifts(arena.claim_shared(padded(count))),
          trials(arena.matrix(size, count)), upper(arena.matrix(2 * size, count)) {}

    // The sizes may be below those that the memory was claimed for. A matrix that is not finite gives NaN.
    ROUTINE void solve(int n, int n_values, int n_vectors) const {
        V largest = V(), sum = V();
        FOR(i, n) EACH_PACK(j, n) largest = larger(largest, magnitude(load(matrix[i], j))), sum += load(matrix[i], j);
        const real most = greatest(largest), nan_if_broken = total(sum) * 0;
        const real scale = (most > 0 ? most : 1) + nan_if_broken;
        FOR(i, n) EACH_PACK(j, n) store(matrix[i], j, load(matrix[i], j) * (1 / scale));
        sync();
        tridiagonalise(n);

        real bound = EPS;
        EACH(i, n) bound = larger(bound, magnitude(diagonal[i]) + magnitude(below[i]) + (i + 1 < n ? magnitude(below[i + 1]) : 0));
        bound = team_max(bound);
        EACH(i, n) diagonal[i] /= bound, below[i] /= bound;
        sync();
        EACH_PACK(c, n_values) store(shifts, c, eigenvalues(n, c));
        sync();
        if (leader()) FOR(c, n_values) {
            values[c] = most > 0 ? shifts[c] * bound * scale : nan_if_broken;
            // Equal eigenvalues get distinct shifts, or inverse iteration would find the same vector for both.
            if (c) shifts[c] = smaller(shifts[c], shifts[c - 1] - 4 * EPS);
        }
        sync();
        if (n_vectors) inverse_iteration(n, n_vectors), reflect_back(n, n_vectors, nan_if_broken);
    }

    // Work from the last row up. Row i keeps its reflector. One sweep applies a reflection and multiplies by the next
    // reflector, which halves the traffic to memory.
    ROUTINE void tridiagonalise(int n) const {
        const Matrix a = matrix;
        const Span<real> q = this->q, product = this->product;
        fill(q, padded(n), 0);
        Span<real> last = q;
        for (int i = n - 1; i >= 0; --i) {
            const Span<real> u = a[i];
            const real last_i = last[i], q_i = q[i];
            V sum = V();
            EACH_PACK(j, i + 1) {
                const V entry = load(u, j) - last_i * load(q, j) - q_i * load(last, j);
                store(u, j, entry);
                sum += pick(positions(j) < real(i), entry * entry, V());
            }
            const real squares = total(sum), corner = u[i], edge = i ? u[i - 1] : 0;
            const bool needed = squares > TINY;
            const real norm = edge < 0 ? root(squares) : -root(squares), scale = needed ? 1 / root(squares - norm * edge) : 0;
            sync();
            if (leader()) diagonal[i] = corner, below[i] = needed ? norm : edge;
            EACH_PACK(j, i + 1) {
                const V entry = load(u, j) - pick(positions(j) == real(i - 1), splat(norm), V());
                store(u, j, pick(positions(j) < real(i), entry * scale, V()));
            }
            sync();

            int first = 0;
            if (!ON_CUDA) for (; first + 4 * LANES <= padded(i); first += 4 * LANES) sweep<4>(first, i, last, u);
            if (!ON_CUDA && first + 2 * LANES <= padded(i)) sweep<2>(first, i, last, u), first += 2 * LANES;
            EACH_PACK(j, i - first) sweep<1>(first + j, i, last, u);
            const real half = dot(u, product, i) / 2;
            EACH_PACK(j, i) store(q, j, load(product, j) - half * load(u, j));
            sync();
            last = u;
        }
    }

    template <int WIDE> FN void sweep(int first, int rows, Span<const real> last, Span<const real> u) const {
        const Matrix a = matrix;
        const Span<const real> q = this->q;
        V own_last[WIDE], own_q[WIDE], sums[WIDE] = {};
        UNROLLED(b, WIDE) own_last[b] = load(last, first + b * LANES), own_q[b] = load(q, first + b * LANES);
        FOR(k, rows) {
            const real last_k = last[k], q_k = q[k], u_k = u[k];
            UNROLLED(b, WIDE) {
                const V entry = load(a[k], first + b * LANES) - last_k * own_q[b] - q_k * own_last[b];
                store(a[k], first + b * LANES, entry);
                sums[b] += entry * u_k;
            }
        }
        UNROLLED(b, WIDE) store(product, first + b * LANES, sums[b]);
    }

    // Find a pack of eigenvalues, ranked from the top. Each round tries three points, and keeps a quarter of the bracket.
    FN V eigenvalues(int n, int place) const {
        constexpr int POINTS = 3, BETWEEN_SCALINGS = sizeof(real);
        const Span<const real> diagonal = this->diagonal, below = this->below;
        V low = splat(-1 - 4 * EPS);
        real width = 2 + 8 * EPS;
        while (width > EPS / 2) {
            width /= POINTS + 1;
            V point[POINTS], minor[POINTS], earlier[POINTS] = {}, above[POINTS] = {};
            UNROLLED(p, POINTS) point[p] = low + width * (p + 1), minor[p] = splat(1);
            // Successive leading minors agree in sign as often as an eigenvalue lies above the point.
            FOR(i, n) {
                if (i && i % BETWEEN_SCALINGS == 0) UNROLLED(p, POINTS) {
                    const V scale = real(1) / (magnitude(minor[p]) + magnitude(earlier[p]));
                    minor[p] *= scale, earlier[p] *= scale;
                }
                const real entry = diagonal[i], square = below[i] * below[i] + EPS * EPS / 16;
                UNROLLED(p, POINTS) {
                    const V next = (entry - point[p]) * minor[p] - square * earlier[p];
                    above[p] = pick((next < V()) == (minor[p] < V()), above[p] + real(1), above[p]);
                    earlier[p] = minor[p], minor[p] = next;
                }
            }
            UNROLLED(p, POINTS) low = pick(above[p] > positions(place), point[p], low);
        }
        return low + width / 2;
    }

    // All vectors at once, a thread or a lane for each.
    ROUTINE void inverse_iteration(int n, int count) const {
        FOR(c, count) EACH(i, padded(n)) {
            unsigned hash = unsigned(c * n + i + 1) * 2654435761u;
            hash = (hash ^ hash >> 15) * 2246822519u;
            vectors[c][i] = i < n ? real(int((hash ^ hash >> 13) >> 8) - (1 << 23)) / (1 << 23) : 0;
        }
        sync();
        FOR(round, 3) {
            copy_in(trials, transposed(vectors), n, count);
            EACH_PACK(c, count) solve_shifted(n, c);
            sync();
            copy_in(vectors, transposed(trials), count, n);
            orthonormalise_rows(vectors, count, n, round == 2 ? 2 : 1);
        }
    }

    // Overwrite a pack of columns by the solutions of (tridiagonal - shift) y = x, by elimination with row exchanges.
    FN void solve_shifted(int n, int c) const {
        const V shift = load(shifts, c);
        V a = diagonal[0] - shift, b = splat(n > 1 ? below[1] : 0), top = load(trials[0], c);
        FOR(i, n) {
            const bool inner = i + 1 < n;
            const V under = splat(inner ? below[i + 1] : 0), next = inner ? diagonal[i + 1] - shift : V();
            const V beyond = splat(i + 2 < n ? below[i + 2] : 0), bottom = inner ? load(trials[i + 1], c) : V();
            const Mask exchange = magnitude(under) > magnitude(a);
            const V pivot = pick(exchange, under, a), lead = pick(exchange, a, under);
            const V inverse = real(1) / pick(magnitude(pivot) < splat(EPS), splat(EPS), pivot);
            const V second = pick(exchange, next, b) * inverse, third = pick(exchange, beyond, V()) * inverse;
            const V x = pick(exchange, bottom, top) * inverse;
            store(upper[2 * i], c, second), store(upper[2 * i + 1], c, third), store(trials[i], c, x);
            top = pick(exchange, top, bottom) - lead * x;
            a = pick(exchange, b, next) - lead * second;
            b = pick(exchange, V(), beyond) - lead * third;
        }
        V after = V(), later = V();
        for (int i = n - 1; i >= 0; --i) {
            const V x = load(trials[i], c) - load(upper[2 * i + 1], c) * later - load(upper[2 * i], c) * after;
            store(trials[i], c, x);
            later = after, after = x;
        }
    }

    ROUTINE void reflect_back(int n, int count, real nan_if_broken) const {
        for (int i = 1; i < n; ++i) FOR(c, count) {
            const Span<real> u = matrix[i], x = vectors[c];
            const real along = dot(u, x, i);
            EACH_PACK(j, i) store(x, j, load(x, j) - along * load(u, j));
        }
        FOR(c, count) {
            V sum = V();
            EACH_PACK(j, n) sum += load(vectors[c], j) / root(positions(j + 1));
            const real sign = (total(sum) < 0 ? -1 : 1) + nan_if_broken;
            EACH_PACK(j, n) store(vectors[c], j, load(vectors[c], j) * sign);
        }
        sync();
    }
};
