// The whole estimate of a complete panel of full rank, from its raw data. The stacked periods are never
// built: their cross products follow from one product per lag, and a few rows at either end.
#undef Args

constexpr int SPAN = 64;

// Load the series as the rows of x. Returns zero if one is constant or not finite, and else one.
FN V standardise(const Args& args, View x) {
    const int periods = args.periods;
    V sound = splat(1);
    FOR(t, periods) FOR(i, args.series) x(i, t) = args.data[word(t) * args.series + i];
    FOR(i, args.series) {
        V mean = V(), squares = V();
        FOR(t, periods) mean += x(i, t);
        mean /= real(periods);
        FOR(t, periods) squares += (x(i, t) - mean) * (x(i, t) - mean);
        V deviation = root(squares / real(periods - 1)), shrink = real(1) / deviation;
        sound = pick((deviation > real(256 * EPS) * magnitude(mean)) & (shrink > V()), sound, V());
        if (args.standardize) FOR(t, periods) x(i, t) = (x(i, t) - mean) * shrink;
        args.mean.set(i, args.standardize ? mean : V());
        args.scale.set(i, args.standardize ? deviation : splat(1));
    }
    return sound;
}

// Fill the first columns of the lower triangle of the stacked periods' cross products.
FN void cross_products(View x, int n, int rows, int blocks, int wanted, View all, Scratch free) {
    V sum[TILE][TILE];
    FOR(i, blocks * n) FOR(j, n) all(i, j) = V();
    // A span of periods stays in the fastest cache while every lag passes over it.
    for (int t0 = 0; t0 < rows; t0 += SPAN) for (int j0 = 0; j0 < n; j0 += TILE) {
        for (int i0 = 0; i0 < n; i0 += TILE) for (int lag = i0 < j0; lag < blocks; ++lag) {
            int count = fewer(TILE, n - i0), columns = fewer(TILE, n - j0);
            multiply(x.from(i0, t0 + lag), count, x.from(j0, t0), columns, fewer(SPAN, rows - t0), sum);
            FOR(i, count) FOR(j, columns) all(lag * n + i0 + i, j0 + j) += sum[i][j];
        }
    }
    // Moving both blocks on by a period drops the first row and adds one after the last.
    View ends = claim(free, 2, blocks * n);
    FOR(a, blocks - 1) FOR(i, n) ends(0, a * n + i) = x(i, a), ends(1, a * n + i) = x(i, rows + a);
    FOR(i, (blocks - 1) * n) {
        V first = ends(0, i), last = ends(1, i);
        FOR(j, fewer(i + 1, wanted - n)) all(i + n, j + n) = all(i, j) - first * ends(0, j) + last * ends(1, j);
    }
}

FN V factorise_with_ridge(Triangle l, V ridge) {
    V trace = V();
    FOR(i, l.size) trace += l.lower(i, i);
    FOR(i, l.size) l.lower(i, i) += ridge * trace / real(l.size);
    return factorise(l);
}

// Find the factors' weights on the past, oldest period first. Returns the least pivot.
FN V find_weights(const Args& args, View x, int rows, View weights, Scratch free) {
    const int p = args.past * args.series, f = args.future * args.series, m = args.count;
    View all = claim(free, p + f, (p + f) | 1), cross = all.from(p, 0), inverses = claim(free, 1, p + f);
    cross_products(x, args.series, rows, args.past + args.future, args.cva ? p + f : p, all, free);
    Triangle past{all, inverses.base, p}, future{all.from(p, p), inverses.base + p, f};
    V least = factorise_with_ridge(past, args.ridge[0]);
    forward(past, cross, f);
    if (args.cva) {
        least = smaller(least, factorise_with_ridge(future, args.ridge[0]));
        forward(future, cross.transposed(), p);
    }
    View square = claim(free, p, p), values = claim(free, 1, m), vectors = claim(free, p, m);
    product(cross.transposed(), p, cross.transposed(), p, f, square, true);
    run(EigenArgs{square, values, vectors, p, m, m, free});
    FOR(c, m) {
        V singular = root(values[c] / real(args.cva ? 1 : rows)), size = root(singular * real(rows));
        FOR(i, p) weights(c, i) = vectors(i, c) * size;
        args.singular_values.set(c, singular);
    }
    backward(past, weights, m);
    return pick(values[m - 1] > real(256 * EPS) * values[0], least, V());
}

// Regress the rows of y on those of x, and leave the residuals in y. Returns the least pivot.
FN V regress(View y, int n, View x, int m, int length, Rows<real> out, Scratch free) {
    View slopes = claim(free, n, m), gram = claim(free, m, m);
    Triangle l{gram, free, m};
    product(x, m, x, m, length, gram, true);
    product(y, n, x, m, length, slopes, false);
    V least = factorise(l);
    forward(l, slopes, n);
    backward(l, slopes, n);
    FOR(i, n) FOR(c, m) {
        V slope = slopes(i, c);
        out.set(i * m + c, slope);
        FOR(t, length) y(i, t) -= slope * x(c, t);
    }
    return least;
}

// Write B above D, from the residuals of both equations. Returns the least pivot.
FN V find_impacts(const Args& args, View surprises, View moves, int rows, Scratch free) {
    const int n = args.series, m = args.count;
    View both = claim(free, m + n, n);
    Triangle l{both.from(m, 0), free, n};
    product(moves, m, surprises, n, rows - 1, both, false);
    product(surprises, n, surprises, n, rows, l.lower, true);
    V least = factorise(l), shrink = real(1) / root(splat(real(rows)));
    forward(l, both, m);
    FOR(i, m + n) FOR(j, n) args.impacts.set(i * n + j, i >= m && j > i - m ? V() : both(i, j) * shrink);
    return least;
}

FN void run(const Args& args) {
    const int n = args.series, m = args.count, past = args.past, periods = args.periods;
    const int rows = periods - past - args.future + 1;
    Scratch free = args.scratch;
    // An odd width spreads the rows over the cache's sets.
    View x = claim(free, n, periods | 1), weights = claim(free, m, past * n);
    V least = standardise(args, x);
    least = smaller(least, find_weights(args, x, rows, weights, free));

    View paths = claim(free, m, periods + 1), moves = claim(free, m, rows);
    FOR(c, m) FOR(t, periods + 1) paths(c, t) = V();
    FOR(i, n) FOR(c, m) FOR(a, past) {
        V weight = weights(c, a * n + i);
        args.weights.set((a * n + i) * m + c, weight);
        FOR(t, periods + 1 - past + a) paths(c, t + past - a) += weight * x(i, t);
    }
    FOR(t, periods) FOR(c, m) args.factors.set(word(t) * m + c, paths(c, t));
    FOR(c, m) args.next_state.set(c, paths(c, periods));

    View used = paths.from(0, past), current = x.from(0, past);
    FOR(c, m) FOR(t, rows - 1) moves(c, t) = used(c, t + 1);
    least = smaller(least, regress(current, n, used, m, rows, args.loadings, free));
    least = smaller(least, regress(moves, m, used, m, rows - 1, args.transition, free));
    if (args.want_impacts) least = smaller(least, find_impacts(args, current, moves, rows, free));
    args.pivot.set(0, least);
}
