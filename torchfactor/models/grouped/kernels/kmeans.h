// k-means by Lloyd's iterations, from seeds as in Arthur and Vassilvitskii (2007). starts.py is the reference.
//
//   points    (dimensions, series); threads and lanes take series
//   apart     (clusters, series) squared distances from the centres
//   spread    a try's sum of squared distances from the nearest centres

struct Work {
    Matrix points, centres, apart, labels;
    Span<real> nearest, spreads;

    FN Work(const Sizes& s, Arena& arena)
        : points(arena.matrix(s.dimensions, s.series)), centres(arena.matrix(s.most, s.dimensions)),
          apart(arena.matrix(s.most, s.series)), labels(arena.matrix(s.tries, s.series)),
          nearest(arena.claim(padded(s.series))), spreads(arena.claim(s.tries)) {}
};

struct Clustering : Work {
    int series, dimensions, count;

    FN V distance(int k, int i) const {
        V sum = V();
        FOR(d, dimensions) sum += (load(points[d], i) - centres[k][d]) * (load(points[d], i) - centres[k][d]);
        return sum;
    }

    // Each seed is drawn with odds of its squared distance from the nearest earlier one.
    ROUTINE void seed(Span<const real> draws) const {
        EACH_PACK(i, series) store(nearest, i, splat(1));
        FOR(k, count) {
            sync();
            real sum = 0, odds = 0;
            FOR(i, series) sum += nearest[i];
            int picked = 0;
            while (picked < series - 1 && (odds += nearest[picked]) < draws[k] * sum) ++picked;
            EACH(d, dimensions) centres[k][d] = points[d][picked];
            sync();
            EACH_PACK(i, series) store(nearest, i, k ? smaller(load(nearest, i), distance(k, i)) : distance(k, i));
        }
    }

    // Label each series by its nearest centre, and return whether any label changed.
    ROUTINE bool assign(Span<real> label) const {
        bool changed = false;
        EACH_PACK(i, series) {
            V least = V(), best = V();
            FOR(k, count) {
                const V squares = distance(k, i);
                store(apart[k], i, squares);
                best = pick(squares < least, splat(real(k)), best), least = k ? smaller(least, squares) : squares;
            }
            best = pick(positions(i) < real(series), best, splat(-1));
            changed |= any(best != load(label, i));
            store(label, i, best), store(nearest, i, pick(best < V(), V(), least));
        }
        return team_any(changed);
    }

    // An empty cluster keeps its centre.
    ROUTINE void recentre(Span<const real> label) const {
        EACH(entry, count * dimensions) {
            const int k = entry / dimensions, d = entry % dimensions;
            V sum = V(), size = V();
            for (int i = 0; i < series; i += LANES) {
                const Mask inside = load(label, i) == splat(real(k));
                sum += pick(inside, load(points[d], i), V()), size += pick(inside, splat(1), V());
            }
            if (lane_sum(size) > 0) centres[k][d] = lane_sum(sum) / lane_sum(size);
        }
        sync();
    }

    // Where a cluster is too small, each in turn claims the nearest series that none has claimed.
    ROUTINE void fill_clusters(Span<real> label, int least) const {
        bool lacking = false;
        FOR(k, count) {
            V size = V();
            EACH_PACK(i, series) size += pick(load(label, i) == splat(real(k)), splat(1), V());
            lacking |= total(size) < least;
        }
        if (lacking && leader()) FOR(k, count) FOR(n, least) {
            int best = -1;
            FOR(i, series) if (!(nearest[i] < 0) && (best < 0 || apart[k][i] < apart[k][best])) best = i;
            label[best] = real(k), nearest[best] = -1;
        }
        sync();
    }
};

FN void run(const Args& args, const Work& work) {
    const int series = args.series, count = int(args.count[0]);
    if (count == 1) {
        EACH(i, series) args.groups[i] = 0;
        return;
    }
    const Clustering c{work, series, args.spectral ? smaller(count + args.extra, args.dimensions) : args.dimensions, count};
    const Table<const real> given = rows_of(args.points + args.panel[0] * args.dimensions * series, series);
    EACH_PACK(i, series) {
        V squares = V();
        if (args.spectral) FOR(d, c.dimensions) squares += load(given[d], i, series) * load(given[d], i, series);
        const V length = args.spectral ? larger(root(squares), splat(1e-12)) : splat(1);
        FOR(d, c.dimensions) store(c.points[d], i, load(given[d], i, series) / length);
    }
    FOR(attempt, args.tries) {
        const Span<real> label = c.labels[attempt];
        EACH_PACK(i, series) store(label, i, splat(-1));
        c.seed(args.draws + attempt * count);
        for (int step = 0; c.assign(label) && step < args.lloyd_steps; ++step) c.recentre(label);
        V spread = V();
        EACH_PACK(i, series) spread += load(c.nearest, i);
        const real sum = total(spread);
        if (leader()) c.spreads[attempt] = sum;
        c.fill_clusters(label, smaller(args.least, series / count));
    }
    // Tries that agree differ by rounding, which must not decide between their labellings.
    real lowest = c.spreads[0];
    FOR(attempt, args.tries) lowest = smaller(lowest, c.spreads[attempt]);
    int best = 0;
    while (c.spreads[best] > lowest * real(1 + 1e-5)) ++best;
    EACH(i, series) args.groups[i] = word(c.labels[best][i]);
}
