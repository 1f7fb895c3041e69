// The small matrices of one ERM iteration; see erm.py for the method.

// Invert a positive definite matrix in place, and add its log determinant in the lanes that are `counted`.
template <int N> FN void invert(V (&a)[N][N], LogSum& logs, Mask counted) {
    FOR(k, N) {
        logs.add(pick(counted, a[k][k], splat(1)));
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
        invert(apart, logs, V() == V());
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

// Turn the blocks' sums from `eliminate` into the common factors' covariance. Only the first lane counts their
// determinant, since every lane has it.
FN void complete(V (&schur)[R][R], LogSum& logs) {
    FOR(c, R) FOR(d, R) schur[c][d] = across(schur[c][d]) + real(c == d);
    V first = V();
    lane(first, 0) = 1;
    invert(schur, logs, first > V());
}

// Factorise second moments (the lower triangle) as L D L' in place, with the inverse of D on the diagonal.
// Factors that a block lacks get a zero there, and hence zero loadings.
FN void factorise(V (&gram)[K][K], const V (&has_factor)[Q]) {
    FOR(k, K) {
        V inverse = (k < R ? splat(1) : has_factor[k - R]) / (gram[k][k] * real(1 + 8 * K * EPS) + TINY);
        for (int i = K - 1; i > k; --i) {
            V factor = gram[i][k] * inverse;
            for (int j = k + 1; j <= i; ++j) gram[i][j] -= factor * gram[j][k];
            gram[i][k] = factor;
        }
        gram[k][k] = inverse;
    }
}

// The restricted maximisation: one slot's regression on its factors.
FN void regress(Series one, const V (&factorised)[K][K], V (&cross)[K]) {
    V left = one.squares();
    FOR(k, K) FOR(j, k) cross[k] -= factorised[k][j] * cross[j];
    FOR(k, K) left -= cross[k] * cross[k] * factorised[k][k];
    for (int k = K - 1; k >= 0; --k) {
        cross[k] *= factorised[k][k];
        for (int j = k + 1; j < K; ++j) cross[k] -= factorised[j][k] * cross[j];
        one.loading(k) = cross[k];
    }
    one.noise() = larger(left * one.per_count(), one.floor());
}

// The squared sine of `erm.angle`. It is taken from the paths' difference, which keeps small angles exact.
FN real squared_sine(Scratch before, Scratch after, int spans) {
    V old[R][R], now[R][R], mixed[R][R], moved[R][R];
    FOR(c, R) FOR(d, R) {
        V sums[4] = {};
        FOR(i, spans) {
            V a = before[c * spans + i], b = after[c * spans + i], x = before[d * spans + i], y = after[d * spans + i];
            sums[0] += a * x, sums[1] += b * y, sums[2] += a * (y - x), sums[3] += (b - a) * (y - x);
        }
        old[c][d] = across(sums[0]), now[c][d] = across(sums[1]);
        mixed[c][d] = across(sums[2]), moved[c][d] = across(sums[3]);
    }
    LogSum unused;
    invert(old, unused, V() > V()), invert(now, unused, V() > V());
    V sum = V();
    FOR(a, R) FOR(d, R) {
        V solved = V();
        FOR(b, R) solved += old[a][b] * mixed[b][d];
        FOR(c, R) moved[c][d] -= mixed[a][c] * solved;
    }
    FOR(c, R) FOR(d, R) sum += now[c][d] * moved[c][d];
    sum = larger(sum, V());
    return lane(sum, 0);
}
