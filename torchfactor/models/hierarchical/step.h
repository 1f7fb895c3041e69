// The step of one node of one chain, as in `step.py`. All members share the tables and work on them in place;
// a member's plan lists its chain, its number of children, and the rows of its own, its parent's and its
// children's variables.

constexpr int OWN = 2, ABOVE = OWN + K, BELOW = ABOVE + K;

// Where each lane's variable lies in the tables.
struct Place {
    word index[LANES];

    FN Place(const Args& args, int entry) {
        FOR(l, LANES) index[l] = args.plan.row[l][0] * args.rows + args.plan.row[l][entry];
    }
    template <typename T> FN Rows<T> in(Rows<T> table, word width) const {
        FOR(l, LANES) table.row[l] += index[l] * width;
        return table;
    }
};

FN Equation read_equation(const Args& args, const Place& place) {
    Equation eq;
    const Rows<real> loadings = place.in(args.loadings, W), ar = place.in(args.ar, Q);
    const Rows<word> spans = place.in(args.spans, 3), keys = place.in(args.keys, 1);
    FOR(w, W) eq.loadings[w] = loadings[w];
    FOR(i, Q) eq.ar[i] = ar[i];
    eq.variance = place.in(args.variance, 1)[0];
    eq.first = spans[0], eq.last = spans[1];
    eq.white.set(eq.ar);
    FOR(l, LANES) key_lane(eq.key, l) = keys.row[l][0];
    eq.key = branch_at(eq.key, args.sweep);
    return eq;
}

FN void read_values(const Args& args, const Place& place, Scratch target, int stride) {
    const Rows<real> values = place.in(args.values, args.periods);
    const int periods = args.periods;
    FOR(t, periods) target[t * stride] = values[t];
}

struct Workspace {
    Scratch path, shocks, unknown, gaps, series, weighed, band, narrow;

    FN Workspace(Scratch memory, int periods)
        : path(memory), shocks(path + periods * K), unknown(shocks + periods * K), gaps(unknown + periods * K),
          series(gaps + periods * K), weighed(series + periods), band(weighed + periods),
          narrow(band + (periods + 1) * K * D) {}
};

FN void draw_path(const Args& args, const Workspace& work, int children) {
    const int periods = args.periods;
    const Scratch path = work.path, parent = work.gaps, weighed = work.weighed;
    FOR(i, (periods + 1) * K * D) work.band[i] = V();
    FOR(j, K) read_values(args, Place(args, ABOVE + j), parent + j, K);
    FOR(j, K) {
        const Equation eq = read_equation(args, Place(args, OWN + j));
        V itself[W];
        FOR(w, W) itself[w] = splat(w == S * K + j);
        eq.inform<K, W>(work.band, itself);
        FOR(t, periods) work.series[t] = t < S ? V() : explained(eq.loadings, parent, t);
        eq.weigh(work.series, weighed, periods);
        const bool noisy = args.noisy && any(eq.uses(0));
        FOR(t, periods) {
            path[t * K + j] = weighed[t];
            work.unknown[t * K + j] = pick(eq.covers(t), splat(1), V());
            work.shocks[t * K + j] = noisy ? normal_at(eq.key, TIME_SLOT + t) : V();
        }
    }
    FOR(child, children) {
        const Place place(args, BELOW + child);
        const Equation eq = read_equation(args, place);
        eq.inform<K, W>(work.band, eq.loadings);
        read_values(args, place, work.series, 1);
        eq.weigh(work.series, weighed, periods);
        V loadings[W], ahead[S + 1];
        FOR(w, W) loadings[w] = eq.loadings[w];
        FOR(s, S + 1) ahead[s] = V();
        for (int t = periods - 1; t >= 0; --t) {
            FOR(s, S) ahead[s] = ahead[s + 1];
            ahead[S] = weighed[t];
            FOR(j, K) {
                V sum = path[t * K + j];
                FOR(s, S + 1) sum += loadings[s * K + j] * ahead[s];
                path[t * K + j] = sum;
            }
        }
    }
    accumulate<K, D>(work.band, periods);
    draw_banded<D>(work.band, path, work.shocks, work.unknown, periods * K);
    FOR(j, K) {
        const Rows<real> values = Place(args, OWN + j).in(args.values, periods);
        FOR(t, periods) values.set(t, path[t * K + j]);
    }
}

// Draw a series' missing cells given its observed errors, which `work.series` holds.
FN void fill(const Args& args, const Workspace& work, const Place& place, Equation eq, Mask wanted) {
    const int periods = args.periods;
    const Rows<real> missing = place.in(args.missing, periods), values = place.in(args.values, periods);
    FOR(t, periods) {
        const V open = pick(wanted, missing[t], V());
        work.unknown[t] = open;
        work.series[t] = pick(open > V(), V(), -work.series[t]);
        work.shocks[t] = args.noisy && any(open > V()) ? normal_at(eq.key, TIME_SLOT + t) : V();
        eq.first = pick(open > V(), smaller(eq.first, splat(real(t))), eq.first);
        eq.last = pick(open > V(), larger(eq.last, splat(real(t))), eq.last);
    }
    const V itself = splat(1);
    FOR(i, (periods + 1) * (Q + 1)) work.narrow[i] = V();
    eq.inform<1, 1>(work.narrow, &itself);
    accumulate<1, Q + 1>(work.narrow, periods);
    eq.weigh(work.series, work.gaps, periods);
    draw_banded<Q + 1>(work.narrow, work.gaps, work.shocks, work.unknown, periods);
    for (int t = S; t < periods; ++t) {
        const Mask open = work.unknown[t] > V();
        if (any(open)) values.set(t, pick(open, explained(eq.loadings, work.path, t) + work.gaps[t], values[t]));
    }
}

FN void draw_children(const Args& args, const Workspace& work, int children) {
    const int periods = args.periods;
    const Scratch path = work.path, series = work.series;
    const Prior prior{args.prior[0], args.prior[1], args.prior[2], args.prior[3], args.prior[4], args.prior[5]};
    if (args.laws) {
        FOR(i, periods * K) FOR(d, D) work.band[i * D + d] = d <= i ? path[i] * path[i - d] : V();
        accumulate<K, D>(work.band, periods);
    }
    FOR(child, children) {
        const Place place(args, BELOW + child);
        const Mask wanted = place.in(args.spans, 3)[2] >= splat(real(args.fill_from));
        if (!args.laws && !any(wanted)) continue;
        Equation eq = read_equation(args, place);
        V free[W + Q], loadings[W];
        FOR(i, W + Q) free[i] = place.in(args.free, W + Q)[i];
        read_values(args, place, series, 1);
        if (args.laws) {
            eq.weigh(series, work.weighed, periods);
            draw_loadings(eq, free, prior, work.weighed, path, work.band, periods);
        }
        FOR(w, W) loadings[w] = eq.loadings[w];
        for (int t = S; t < periods; ++t) series[t] -= explained(loadings, path, t);
        if (args.laws) {
            const V density = draw_error_law(eq, free + W, prior, series, periods);
            // Padding lanes all point at the empty row, which must stay as it is.
            const Mask live = eq.uses(0);
            FOR(w, W) place.in(args.loadings, W).set(w, pick(live, eq.loadings[w], V()));
            FOR(i, Q) place.in(args.ar, Q).set(i, pick(live, eq.ar[i], V()));
            place.in(args.variance, 1).set(0, pick(live, eq.variance, splat(1)));
            place.in(args.density, 1).set(0, pick(live, density, V()));
        }
        if (any(wanted)) fill(args, work, place, eq, wanted);
    }
}

FN void run(const Args& args) {
    const Workspace work(args.scratch, args.periods);
    int children = 0;
    FOR(l, LANES) children = args.plan.row[l][1] > children ? int(args.plan.row[l][1]) : children;
    if (args.paths) draw_path(args, work, children);
    else FOR(j, K) read_values(args, Place(args, OWN + j), work.path + j, K);
    draw_children(args, work, children);
}
