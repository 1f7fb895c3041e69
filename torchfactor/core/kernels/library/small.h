// Symmetric systems whose size K is known at compile time, solved by one thread in its registers, in numbers or in
// packs. Source: Golub and Van Loan (2013, section 4.2). The matrix is L L'.

FN constexpr int triangle(int size) { return size * (size + 1) / 2; }
// The position of an entry in a lower triangle that is listed row by row, as by `pack` in core/linalg.py.
FN constexpr int packed(int i, int j) { return i >= j ? triangle(i) + j : triangle(j) + i; }

// As `ridged` in core/linalg.py: raise a diagonal entry by a few rounding errors, so that the matrix factorises.
template <class X> FN X ridged(X diagonal, int size) { return diagonal * (1 + 8 * size * EPS) + TINY; }

template <int K, class X = V> struct Cholesky {
    X lower[triangle(K)], inverse_pivot[K];

    FN X& operator()(int i, int j) { return lower[packed(i, j)]; }
    FN void add_ridge() { UNROLLED(i, K) lower[packed(i, i)] = ridged(lower[packed(i, i)], K); }

    // Overwrite the matrix by L. One that is not positive definite gives NaN.
    FN void factorise() {
        UNROLLED(i, K) UNROLLED(j, i + 1) {
            X sum = lower[packed(i, j)];
            UNROLLED(k, j) sum -= lower[packed(i, k)] * lower[packed(j, k)];
            if (j == i) inverse_pivot[i] = real(1) / root(pick(sum > X(), sum, splat<X>(-1)));
            lower[packed(i, j)] = sum * inverse_pivot[j];
        }
    }
    // Overwrite x by inverse(L) x, by inverse(L') x, or by the system's solution.
    FN void forward(X (&x)[K]) const {
        UNROLLED(i, K) {
            UNROLLED(k, i) x[i] -= lower[packed(i, k)] * x[k];
            x[i] *= inverse_pivot[i];
        }
    }
    FN void backward(X (&x)[K]) const {
        UNROLLED(back, K) {
            const int i = K - 1 - back;
            x[i] *= inverse_pivot[i];
            UNROLLED(k, i) x[k] -= lower[packed(i, k)] * x[i];
        }
    }
    FN void solve(X (&x)[K]) const { forward(x), backward(x); }

    FN void invert(X (&inverse)[triangle(K)]) const {
        UNROLLED(back, K) {
            const int j = K - 1 - back;
            UNROLLED(up, back + 1) {
                const int i = K - 1 - up;
                X sum = i == j ? inverse_pivot[j] : X();
                UNROLLED(k, back) sum -= lower[packed(j + 1 + k, j)] * inverse[packed(i, j + 1 + k)];
                inverse[packed(i, j)] = sum * inverse_pivot[j];
            }
        }
    }
    FN void add_logdet(LogSum<X>& logs) const { UNROLLED(i, K) logs.add(lower[packed(i, i)] * lower[packed(i, i)]); }
};
