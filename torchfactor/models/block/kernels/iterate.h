// Fit one panel while it stays in cache. The rules for stopping are those of core/loop.py.

// Give each block's factors the sign that makes their loadings' sum positive.
FN void orient(const Panel& panel) {
    FOR(tile, panel.tiles) FOR(q, Q) {
        const int first = panel.edge(tile), end = panel.edge(tile + 1);
        V sum = V();
        for (int slot = first; slot < end; ++slot) sum += panel.series(slot).loading(R + q);
        V sign = pick(sum < V(), splat(-1), splat(1));
        for (int slot = first; slot < end; ++slot) panel.series(slot).loading(R + q) *= sign;
    }
}

FN void run(const Args& args) {
    Panel panel(args);
    real *loadings = args.loadings.row[0], *noise = args.noise.row[0], *factors = args.factors.row[0];
    const real limit = args.limits.row[0][0], least_noise = args.limits.row[0][1], floor = args.limits.row[0][2];
    V cells = V();
    FOR(slot, panel.slots) {
        Series one = panel.series(slot);
        const word* members = panel.members(slot);
        if (!args.raw) one.squares() = gather(args.squares.row[0], members);
        cells += one.count() = gather(args.counts.row[0], members);
        one.per_count() = real(1) / larger(one.count(), splat(1));
        if (args.begin) continue;
        FOR(k, K) one.loading(k) = gather(loadings, members, K, k);
        one.noise() = gather(noise, members, 1, 0, 1);
    }
    const real constant = real(1.8378770664093455) * total(cells);  // log(2 pi) for each

    word &n_iter = args.outcome.row[0][0], &status = args.outcome.row[0][1];
    status = UNSTARTED;
    if (args.raw) arrange<RAW_VALUES>(panel, args.values.row[0]);
    else arrange<VALUES>(panel, args.values.row[0]);
    if (args.raw && !standardise(panel)) return;
    FOR(slot, panel.slots) {
        Series one = panel.series(slot);
        one.floor() = pick(one.count() > V(), floor * one.squares() / one.count(), splat(1));
    }
    Scratch before = panel.new_path(), after = panel.new_path();
    Pass pass(panel);
    if (!args.begin) FOR(t, panel.periods) FOR(c, R) panel.at(before, c, t) = factors[word(t) * R + c];
    else if (!pass.begin(before, least_noise)) return;

    real loglik = 0;
    for (n_iter = 0, status = MAX_ITER;;) {
        const bool last = n_iter == args.max_iter || status != MAX_ITER;
        if (last && !args.finish) break;
        if (last) orient(panel);
        const real previous = loglik;
        loglik = real(-0.5) * (constant + pass.run(after, last));
        Scratch spare = before;
        before = after, after = spare;
        if (last) break;
        const real size = (wp::abs(loglik) + wp::abs(previous)) / 2;
        const bool level = n_iter && wp::abs(loglik - previous) < limit * size;
        const bool flat = !args.by_gain || (n_iter && loglik - previous < args.limits.row[0][3] * total(cells));
        if (flat && (args.by_angle ? squared_sine(after, before, panel.spans) < limit : level)) status = OK;
        if (loglik * 0 != 0) status = FAILURE;
        ++n_iter;
    }

    FOR(slot, panel.slots) {
        FOR(k, K) scatter(panel.series(slot).loading(k), loadings, panel.members(slot), K, k);
        scatter(panel.series(slot).noise(), noise, panel.members(slot));
    }
    FOR(t, panel.periods) FOR(c, R) factors[word(t) * R + c] = panel.at(before, c, t);
    args.loglik.row[0][0] = loglik;
}
