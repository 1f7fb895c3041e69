// Solve a symmetric positive definite system of size K. Any other matrix gives NaN.

FN void run(const Args& args) {
    V lower[K][K], inverse_pivot[K];
    FOR(i, K) FOR(j, i + 1) {
        V sum = args.matrix[i * K + j];
        FOR(k, j) sum -= lower[i][k] * lower[j][k];
        if (j < i) lower[i][j] = sum * inverse_pivot[j];
        else inverse_pivot[i] = real(1) / root(pick(sum > V(), sum, splat(-1)));
    }
    if (args.want_logdet) {
        LogSum logs;
        FOR(i, K) logs.add(inverse_pivot[i]);
        args.logdet.set(0, real(-2) * logs.total());
    }
    FOR(column, args.columns) {
        V x[K];
        FOR(i, K) {
            V sum = args.right[i * args.columns + column];
            FOR(k, i) sum -= lower[i][k] * x[k];
            x[i] = sum * inverse_pivot[i];
        }
        for (int i = K - 1; i >= 0; --i) {
            for (int k = i + 1; k < K; ++k) x[i] -= lower[k][i] * x[k];
            x[i] *= inverse_pivot[i];
            args.solution.set(i * args.columns + column, x[i]);
        }
    }
}
