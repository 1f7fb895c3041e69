// Solve symmetric positive definite systems of size K. Any other matrix gives NaN.

struct Cholesky {
    V lower[K][K], inverse_pivot[K];

    // Factorise the lower triangle in place.
    FN void factorise() {
        FOR(i, K) FOR(j, i + 1) {
            V sum = lower[i][j];
            FOR(k, j) sum -= lower[i][k] * lower[j][k];
            if (j < i) lower[i][j] = sum * inverse_pivot[j];
            else inverse_pivot[i] = real(1) / root(pick(sum > V(), sum, splat(-1)));
        }
    }
    // Solve for the right side whose entries lie `stride` apart from `first` on.
    FN void solve(const Args& args, int first, int stride) const {
        V x[K];
        FOR(i, K) {
            V sum = args.right[first + i * stride];
            FOR(k, i) sum -= lower[i][k] * x[k];
            x[i] = sum * inverse_pivot[i];
        }
        for (int i = K - 1; i >= 0; --i) {
            for (int k = i + 1; k < K; ++k) x[i] -= lower[k][i] * x[k];
            x[i] *= inverse_pivot[i];
            args.solution.set(first + i * stride, x[i]);
        }
    }
};

FN void run(const Args& args) {
    Cholesky system;
    if (args.packed) {  // Each column has a semidefinite matrix of its own, with the ridge of `ridged`.
        FOR(column, args.columns) {
            FOR(i, K) FOR(j, i + 1) system.lower[i][j] = args.matrix[word(i * (i + 1) / 2 + j) * args.columns + column];
            FOR(i, K) system.lower[i][i] = system.lower[i][i] * (1 + 8 * K * EPS) + TINY;
            system.factorise();
            system.solve(args, column, args.columns);
        }
        return;
    }
    FOR(i, K) FOR(j, i + 1) system.lower[i][j] = args.matrix[i * K + j];
    system.factorise();
    FOR(column, args.columns) system.solve(args, column, args.columns);
    if (args.want_logdet) {
        LogSum logs;
        FOR(i, K) logs.add(system.inverse_pivot[i]);
        args.logdet.set(0, real(-2) * logs.total());
    }
}
