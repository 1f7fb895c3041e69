// The small matrices of one ERM iteration; see erm.py for the method.

// Invert a positive definite matrix in place, and add its log determinant.
template <int N> FN void invert(V (&a)[N][N], LogSum& logs) {
    FOR(k, N) {
        logs.add(a[k][k]);
        V inverse = real(1) / a[k][k];
        a[k][k] = splat(1);
        FOR(j, N) a[k][j] *= inverse;
        FOR(i, N) if (i != k) {
            V factor = a[i][k];
            a[i][k] = V();
            FOR(j, N) a[i][j] -= factor * a[k][j];
        }
    }
}

// Given the common factors f, a block's have covariance `apart` and mean (apart signal - response f).
struct Leaf {
    V apart[Q][Q], response[Q][R];

    static constexpr int SIZE = Q * K;

    FN void store(Scratch to) const {
        FOR(q, Q) {
            FOR(c, R) to[q * K + c] = response[q][c];
            FOR(s, Q) to[q * K + R + s] = apart[q][s];
        }
    }
    FN void load(Scratch from) {
        FOR(q, Q) {
            FOR(c, R) response[q][c] = from[q * K + c];
            FOR(s, Q) apart[q][s] = from[q * K + R + s];
        }
    }
    // Take the block out of its information (the lower triangle), and add the rest to the Schur complement.
    FN void eliminate(const V (&information)[K][K], V (&schur)[R][R], LogSum& logs) {
        FOR(q, Q) FOR(s, q + 1) apart[q][s] = apart[s][q] = information[R + q][R + s] + real(q == s);
        invert(apart, logs);
        FOR(q, Q) FOR(c, R) {
            response[q][c] = V();
            FOR(s, Q) response[q][c] += apart[q][s] * information[R + s][c];
        }
        FOR(c, R) FOR(d, c + 1) {
            V sum = information[c][d];
            FOR(q, Q) sum -= information[R + q][c] * response[q][d];
            schur[d][c] = schur[c][d] += sum;
        }
    }
};

// Factorise second moments (the lower triangle) as L D L' in place, with the inverse of D on the diagonal.
// Factors past the block's rank get a zero there, and hence zero loadings.
FN void factorise(V (&gram)[K][K], int rank) {
    FOR(k, K) {
        V inverse = k < R + rank ? real(1) / (gram[k][k] * real(1 + 8 * K * EPS)) : V();
        for (int i = K - 1; i > k; --i) {
            V factor = gram[i][k] * inverse;
            for (int j = k + 1; j <= i; ++j) gram[i][j] -= factor * gram[j][k];
            gram[i][k] = factor;
        }
        gram[k][k] = inverse;
    }
}

// The parameters and the fixed numbers of each series, in the order of the blocks.
struct Series {
    Scratch at;

    static constexpr int SIZE = K + 6;

    FN Series(Scratch first, word j) : at(first + j * SIZE) {}
    FN V& loading(int k) const { return at[k]; }
    FN V& noise() const { return at[K]; }
    FN V& precision() const { return at[K + 1]; }
    FN V& squares() const { return at[K + 2]; }
    FN V& per_count() const { return at[K + 3]; }
    FN V& floor() const { return at[K + 4]; }
    FN V& count() const { return at[K + 5]; }

    // The restricted maximisation: a regression on the factors, for the members that still run.
    FN void regress(const V (&factorised)[K][K], V (&cross)[K], Mask running) const {
        V left = squares();
        FOR(k, K) FOR(j, k) cross[k] -= factorised[k][j] * cross[j];
        FOR(k, K) left -= cross[k] * cross[k] * factorised[k][k];
        for (int k = K - 1; k >= 0; --k) {
            cross[k] *= factorised[k][k];
            for (int j = k + 1; j < K; ++j) cross[k] -= factorised[j][k] * cross[j];
            loading(k) = pick(running, cross[k], loading(k));
        }
        noise() = pick(running, larger(left * per_count(), floor()), noise());
    }
};

// The squared sine of the angle between two paths (time, R). It is taken from their difference, which keeps
// small angles exact.
FN V squared_sine(Scratch before, Scratch after, int periods) {
    V old[R][R] = {}, now[R][R] = {}, mixed[R][R] = {}, moved[R][R] = {};
    FOR(t, periods) FOR(c, R) FOR(d, R) {
        V a = before[t * R + c], b = after[t * R + c], change = after[t * R + d] - before[t * R + d];
        old[c][d] += a * before[t * R + d], now[c][d] += b * after[t * R + d];
        mixed[c][d] += a * change, moved[c][d] += (b - a) * change;
    }
    LogSum unused;
    invert(old, unused), invert(now, unused);
    V sum = V();
    FOR(a, R) FOR(d, R) {
        V solved = V();
        FOR(b, R) solved += old[a][b] * mixed[b][d];
        FOR(c, R) moved[c][d] -= mixed[a][c] * solved;
    }
    FOR(c, R) FOR(d, R) sum += now[c][d] * moved[c][d];
    return larger(sum, V());
}
