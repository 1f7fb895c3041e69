// A short cut to a few leading eigenpairs that stand clear of the others: the Lanczos method with full
// reorthogonalisation (Golub and Van Loan 2013, chapter 10). It answers only where it can prove the answer.
//
//   A             the symmetric matrix
//   basis         orthonormal rows that span a Krylov space of A
//   alpha, beta   the tridiagonal matrix T = basis A basis'; beta[k] joins rows k - 1 and k
//   ritz          the eigenpairs of T
#include "core/kernels/library/eigen.h"
#include "models/subspace/kernels/products.h"

struct Lanczos {
    Eigen ritz;
    Matrix basis, along;
    Span<real> alpha, beta;

    // With more steps, Householder's reduction would be as fast.
    static FN int most_steps(int size) { return size / 2; }

    FN Lanczos(Arena& arena, int size, int count)
        : ritz(arena, most_steps(size), count + 1), basis(staggered(arena, most_steps(size) + 1, size)),
          along(arena.shared_matrix(1, most_steps(size))), alpha(arena.claim_shared(most_steps(size))),
          beta(arena.claim_shared(most_steps(size) + 1)) {}

    // Fill the values and vectors of `eigen` from its matrix, which stays as it is; or return false.
    ROUTINE bool solve(const Eigen& eigen, int n, int count) const {
        const int most = most_steps(n);
        int steps = 0, until = 12 + 3 * count;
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
        EACH(i, padded(n)) basis[0][i] = i < n ? real(int((unsigned(i + 1) * unsigned(i + 7) * 2654435761u) >> 8) - (1 << 23)) : 0;
        sync();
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
        EACH(c, count) eigen.values[c] = ritz.shifts[c] * norm;
        combine_rows(eigen.vectors, ritz.vectors, basis, count, n, steps);
        // Rounding decides the signs in inverse iteration, so take them from the start.
        FOR(c, count) if (ritz.vectors[c][0] < 0) scale_row(eigen.vectors[c], n, -1);
        sync();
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
        row_products(along, next, basis, 1, k + 1, n);
        multiply<1, ON_CUDA ? 1 : 8>(next, plain(along), basis, 1, n, k + 1, SUBTRACT);
        const real length = root(dot(next[0], next[0], n));
        scale_row(next[0], n, 1 / length);
        if (leader()) alpha[k] = diagonal + along[0][k], beta[k + 1] = length;
        sync();
        return length > 1000 * EPS;
    }

    // Find T's leading eigenpairs, and one more value. Return the largest residual of those pairs in A.
    FN real decompose(int steps, int count) const {
        EACH(k, steps) ritz.diagonal[k] = alpha[k], ritz.below[k] = beta[k];
        sync();
        EACH_PACK(c, count + 1) store(ritz.shifts, c, ritz.eigenvalues(steps, c));
        sync();
        ritz.inverse_iteration(steps, count);
        real error = 0;
        FOR(c, count) {
            const bool apart = ritz.shifts[c] - ritz.shifts[c + 1] > 1000 * EPS;
            error = larger(apart ? magnitude(beta[steps] * ritz.vectors[c][steps - 1]) : real(1), error);
        }
        sync();
        return error;
    }

    // A start may be blind to an eigenvector. But what the basis leaves of A's Frobenius norm, which is one, bounds the
    // eigenvalues outside the space, and the last beta is all that joins them to T's remaining ones.
    FN bool misses_nothing(int steps, int count) const {
        real inside = 0;
        FOR(k, steps) inside += alpha[k] * alpha[k] + 2 * beta[k + 1] * beta[k + 1];
        const real outside = root(larger(1 - inside, real(0)) + 8 * steps * EPS), least = ritz.shifts[count - 1];
        return (least - ritz.shifts[count]) * (least - outside) > beta[steps] * beta[steps];
    }
};
