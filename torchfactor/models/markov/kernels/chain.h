// Hamilton's filter and Kim's smoother for a chain of K regimes; chain.py has the reference.

FN void predict(const V (&transition)[K][K], const V (&now)[K], V (&next)[K]) {
    FOR(j, K) {
        next[j] = V();
        FOR(i, K) next[j] += now[i] * transition[i][j];
    }
}

FN void run(const Args& args) {
    V transition[K][K], moves[K][K], predicted[K], filtered[K], smoothed[K];
    FOR(i, K) FOR(j, K) transition[i][j] = args.transition[i * K + j], moves[i][j] = V();
    FOR(i, K) predicted[i] = args.initial[i];
    LogSum loglik;
    FOR(t, args.periods) {
        V total = V();
        FOR(i, K) total += filtered[i] = predicted[i] * args.densities[word(t) * K + i];
        loglik.add(total);
        V inverse = real(1) / total;
        FOR(i, K) args.filtered.set(word(t) * K + i, args.scratch[word(t) * K + i] = filtered[i] *= inverse);
        predict(transition, filtered, predicted);
    }
    args.loglik.set(0, loglik.total());

    const V length = args.lengths[0];
    FOR(i, K) args.smoothed.set(word(args.periods - 1) * K + i, smoothed[i] = filtered[i]);
    for (int t = args.periods - 2; t >= 0; --t) {
        V surprise[K], inside = pick(length > real(t + 1), splat(1), V());
        FOR(i, K) filtered[i] = args.scratch[word(t) * K + i];
        predict(transition, filtered, predicted);
        FOR(j, K) surprise[j] = smoothed[j] / predicted[j];
        FOR(i, K) {
            smoothed[i] = V();
            FOR(j, K) {
                V joint = filtered[i] * transition[i][j] * surprise[j];
                smoothed[i] += joint, moves[i][j] += inside * joint;
            }
            args.smoothed.set(word(t) * K + i, smoothed[i]);
        }
    }
    FOR(i, K) FOR(j, K) args.moves.set(i * K + j, moves[i][j]);
}
