// Iterate each member until it stops, while its data stay in cache. The rules are those of core/loop.py.

FN void run(const Args& args) {
    const int periods = args.periods;
    const Blocks blocks(args);
    Scratch first = args.scratch, before = first + word(args.series) * Series::SIZE, after = before + periods * R;
    Pass pass;
    pass.bind(args, blocks, after + periods * R);
    V constant = V();
    FOR(j, args.series) {
        Series one(first, j);
        const word i = blocks.order[j];
        FOR(k, K) one.loading(k) = args.loadings[i * K + k];
        one.noise() = args.noise[i], one.squares() = args.squares[i], one.floor() = args.floor[i];
        one.count() = args.counts[i], one.per_count() = real(1) / one.count();
        constant += real(1.8378770664093455) * one.count();  // log(2 pi)
    }
    FOR(i, periods * R) before[i] = args.factors[i];

    const V limit = args.limit[0];
    V running = splat(1), n_iter = V(), status = splat(MAX_ITER), loglik = V();
    FOR(iteration, args.max_iter) {
        Mask update = running > V();
        V latest = real(-0.5) * (constant + pass.run(args, blocks, first, after, running, update));
        Mask settled = args.by_angle ? squared_sine(before, after, periods) < limit
                                     : magnitude(latest - loglik) < real(iteration ? 0.5 : 0) * limit * (magnitude(latest) + magnitude(loglik));
        status = pick(update, pick(latest * real(0) == V(), pick(settled, splat(OK), status), splat(FAILURE)), status);
        running = pick(status == splat(MAX_ITER), splat(1), V());
        n_iter = pick(update, splat(real(iteration + 1)), n_iter);
        loglik = latest;
        Scratch spare = before;
        before = after, after = spare;
        if (!any(running > V())) break;
    }
    if (args.finish) loglik = real(-0.5) * (constant + pass.finish(args, blocks, first, before));

    FOR(j, args.series) {
        Series one(first, j);
        FOR(k, K) args.loadings.set(blocks.order[j] * K + k, one.loading(k));
        args.noise.set(blocks.order[j], one.noise());
    }
    FOR(i, periods * R) args.factors.set(i, before[i]);
    args.loglik.set(0, loglik);
    args.outcome.set(0, n_iter), args.outcome.set(1, status);
}
