// A short cut to a few leading eigenpairs that stand clear of the others: the Lanczos method with full
// reorthogonalisation (Golub and Van Loan 2013, chapter 10). It answers only where it can prove the answer.
//
//   A             the symmetric matrix
//   basis         orthonormal rows that span a Krylov space of A
//   alpha, beta   the tridiagonal matrix T = basis A basis'; beta[k] joins rows k - 1 and k
//   ritz          T's eigenvalues; `vectors` has its eigenvectors in columns
//
// A is scaled to a Frobenius norm of one.
#include "core/kernels/library/eigen.h"
#include "models/subspace/kernels/products.h"

struct Lanczos {
    static constexpr real WIDTH = real(1) / 16384;
    Matrix basis, along, vectors;
    Span<real> alpha, beta, ritz, errors;

    // With more steps, Householder's reduction would be as fast.
    static FN int most_steps(int size) { return size / 2; }

    FN Lanczos(Arena& arena, int size, int count)
        : basis(staggered(arena, most_steps(size) + 1, size)), along(arena.shared_matrix(1, most_steps(size))),
          vectors(arena.matrix(most_steps(size), count + 1)), alpha(arena.claim_shared(most_steps(size))),
          beta(arena.claim_shared(most_steps(size) + 1)), ritz(arena.claim(padded(count + 1))), errors(arena.claim(padded(count + 1))) {}

    // Fill the values and vectors of `eigen` from its matrix, which stays as it is; or return false.
    ROUTINE bool solve(const Eigen& eigen, int n, int count) const {
        const int most = most_steps(n);
        int steps = 0, until = 11 + 3 * count;
        if (until > most) return false;
        const Matrix a = eigen.matrix;
        V sum = V();
        FOR(i, n) {
            V row = V();
            EACH_PACK(j, n) row += load(a[i], j) * load(a[i], j);
            sum += row;
        }
        const real norm = root(total(sum));
        if (!(norm > TINY && is_finite(norm))) return false;
        // A random vector times A leans towards the leading eigenvectors, which `refine` needs.
        EACH(i, n) basis[1][i] = real(int((unsigned(i + 1) * unsigned(i + 7) * 2654435761u) >> 8) - (1 << 23)) / norm;
        sync();
        multiply<1, ON_CUDA ? 1 : 8>(basis, plain(basis.from(1)), a, 1, n, n);
        scale_row(basis[0], n, 1 / root(dot(basis[0], basis[0], n)));
        if (leader()) beta[0] = 0;
        sync();
        while (true) {
            for (; steps < until; ++steps) if (!extend(a, n, steps, 1 / norm)) return false;
            const real error = decompose(steps, count);
            if (error <= 4 * EPS) break;
            // Errors fall at least geometrically, which says how many more steps are worth taking.
            const real needed = error < real(0.1) ? steps * logarithm(EPS) / logarithm(error) : real(n);
            if (steps == most || !(needed < 3 * most / 2)) return false;
            until = smaller(int(needed) + 1, most);
        }
        if (!misses_nothing(steps, count)) return false;
        EACH(c, count) eigen.values[c] = ritz[c] * norm;
        multiply<2, ON_CUDA ? 1 : 4>(eigen.vectors, transposed(vectors), basis, count, n, steps);
        return true;
    }

    // Add row k + 1 to the basis, for A times `scale`. Returns false if the space has no more room.
    ROUTINE bool extend(Table<const real> a, int n, int k, real scale) const {
        const Matrix next = basis.from(k + 1);
        const Span<const real> now = basis[k], before = basis[larger(k - 1, 0)];
        multiply<1, ON_CUDA ? 1 : 8>(next, plain(basis.from(k)), a, 1, n, n);
        const real diagonal = dot(now, next[0], n) * scale, below = beta[k];
        EACH_PACK(j, n) store(next[0], j, load(next[0], j) * scale - diagonal * load(now, j) - below * load(before, j));
        sync();
        row_products<1>(along, next, basis, 1, k + 1, n);
        multiply<1, ON_CUDA ? 1 : 8>(next, plain(along), basis, 1, n, k + 1, SUBTRACT);
        const real length = root(dot(next[0], next[0], n));
        scale_row(next[0], n, 1 / length);
        if (leader()) alpha[k] = diagonal + along[0][k], beta[k + 1] = length;
        sync();
        return length > 1000 * EPS;
    }

    // Find T's leading eigenpairs, and a bound on the next value. Return the largest residual of those pairs in A.
    ROUTINE real decompose(int steps, int count) const {
        EACH_PACK(c, count + 1) {
            const V low = bracket(steps, c);
            V value = low + WIDTH / 2, residual = V();
            FOR(round, 4) residual = refine(steps, c, value);
            const Mask found = (magnitude(residual) < splat(128 * EPS)) & (magnitude(value - low - WIDTH / 2) < splat(WIDTH));
            store(errors, c, pick(found, magnitude(beta[steps] * load(vectors[steps - 1], c)), splat(1)));
            store(ritz, c, pick(positions(c) < real(count), value, low + WIDTH));
        }
        sync();
        real error = 0;
        FOR(c, count) error = larger(ritz[c] - ritz[c + 1] > 4 * WIDTH ? errors[c] : real(1), error);
        sync();
        return error;
    }

    // Give the lower ends of brackets of this WIDTH around a pack of eigenvalues, ranked from the top. The pivots of
    // T less a point are positive as often as an eigenvalue lies above it.
    FN V bracket(int steps, int place) const {
        V low = splat(-WIDTH / 2);
        for (real width = real(0.5); width >= WIDTH; width /= 2) {
            const V point = low + width;
            V pivot = splat(1), above = V();
            FOR(k, steps) {
                pivot = alpha[k] - point - beta[k] * beta[k] / pivot;
                above = pick(pivot >= V(), above + real(1), above);
            }
            low = pick(above > positions(place), point, low);
        }
        return low;
    }

    // Solve all rows of (T - value) x = 0 but the first, from the bottom up, which is the way that a converged vector
    // grows. The residual of that first row is a multiple of the determinant: return it, and move `value` by a
    // step of Newton's method towards its root.
    FN V refine(int steps, int c, V& value) const {
        V x = splat(EPS), later = V(), slope = V(), later_slope = V(), squares = V();
        for (int k = steps - 1; k >= 0; --k) {
            store(vectors[k], c, x);
            squares += x * x;
            const real inverse = k ? 1 / beta[k] : 1;
            const V diagonal = (value - alpha[k]) * inverse, above = splat(beta[k + 1] * inverse);
            const V earlier = diagonal * x - above * later, earlier_slope = diagonal * slope + (x * inverse - above * later_slope);
            later = x, x = earlier, later_slope = slope, slope = earlier_slope;
        }
        const V scale = pick(later < V(), splat(-1), splat(1)) / root(squares);
        FOR(k, steps) store(vectors[k], c, load(vectors[k], c) * scale);
        value -= x / slope;
        return x * scale;
    }

    // A start may be blind to an eigenvector. But what the basis leaves of A's Frobenius norm bounds the
    // eigenvalues outside the space, and the last beta is all that joins them to T's remaining ones.
    FN bool misses_nothing(int steps, int count) const {
        real inside = 0;
        FOR(k, steps) inside += alpha[k] * alpha[k] + 2 * beta[k + 1] * beta[k + 1];
        const real outside = root(larger(1 - inside, real(0)) + 8 * steps * EPS), least = ritz[count - 1];
        return (least - ritz[count]) * (least - outside) > beta[steps] * beta[steps];
    }
};
