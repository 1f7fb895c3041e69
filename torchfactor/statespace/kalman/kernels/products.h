// Both products along the series, for R factors, in one pass over data that are NaN where missing. A separate
// mask would double the traffic from memory, which is what bounds them. The lanes hold adjacent series; the
// last vector overlaps the one before, so there must be at least LANES series. Time is the last axis of what
// belongs to periods, and the series are the last axis of what belongs to series.

constexpr int PAIRS = R * (R + 1) / 2;

FN V load(const real* from) { return *reinterpret_cast<const V*>(from); }
FN int first_series(int group, int series) { return (group + 1) * LANES <= series ? group * LANES : series - LANES; }

// Fetch a line of the next member, so that its wait for memory overlaps our arithmetic.
FN void fetch_ahead(const Args& args, word line) {
#if LANES > 1
    __builtin_prefetch(args.data.row[0] + word(args.periods) * args.series + line * LANES, 0, 2);
#endif
}

FN real total(V value) {
#if LANES == 8
    auto four = __builtin_shufflevector(value, value, 0, 1, 2, 3) + __builtin_shufflevector(value, value, 4, 5, 6, 7);
    auto two = __builtin_shufflevector(four, four, 0, 1) + __builtin_shufflevector(four, four, 2, 3);
    return two[0] + two[1];
#else
    return value;
#endif
}

// Sum over series: each period's information and signal, and the log likelihood of the data as pure noise.
FN void collapse(const Args& args) {
    const int series = args.series, periods = args.periods, groups = (series + LANES - 1) / LANES;
    // Per group of series: the inverse variances, the weighted loadings, their products, and the missing cells.
    Scratch weights = args.scratch, weighted = weights + groups, products = weighted + groups * R;
    Scratch absent = products + groups * PAIRS;
    real *information = args.pairs.row[0], *signal = args.singles.row[0];
    V all[PAIRS] = {}, deviance = V();
    FOR(g, groups) {
        const int first = first_series(g, series);
        V weight = real(1) / load(args.noise.row[0] + first), loading[R];
        FOR(l, g * LANES - first) lane(weight, l) = 0;
        FOR(i, R) {
            loading[i] = load(args.loadings.row[0] + word(i) * series + first);
            weighted[g * R + i] = loading[i] * weight;
            FOR(j, i + 1) all[i * (i + 1) / 2 + j] += products[g * PAIRS + i * (i + 1) / 2 + j] = loading[i] * loading[j] * weight;
        }
        weights[g] = weight, absent[g] = V();
    }
    real complete[PAIRS];
    FOR(k, PAIRS) complete[k] = total(all[k]);

    bool gapped = false;
    FOR(t, periods) {
        const real* row = args.data.row[0] + word(t) * series;
        V singles[R] = {}, pairs[PAIRS] = {}, squares = V();
        if (!gapped) {  // Until a row proves otherwise, none has a gap and all share their information.
            FOR(g, groups) {
                fetch_ahead(args, word(t) * groups + g);
                V x = load(row + first_series(g, series));
                FOR(i, R) singles[i] += x * weighted[g * R + i];
                squares += x * x * weights[g];
            }
            gapped = any(squares != squares);
        }
        if (gapped) {
            FOR(i, R) singles[i] = V();
            squares = V();
            FOR(g, groups) {
                fetch_ahead(args, word(t) * groups + g);
                V x = load(row + first_series(g, series)), seen = pick(x == x, splat(1), V());
                x = pick(x == x, x, V());
                FOR(i, R) singles[i] += x * weighted[g * R + i];
                FOR(k, PAIRS) pairs[k] += seen * products[g * PAIRS + k];
                squares += x * x * weights[g];
                absent[g] += real(1) - seen;
            }
            FOR(k, PAIRS) information[word(k) * periods + t] = total(pairs[k]);
        } else {
            FOR(k, PAIRS) information[word(k) * periods + t] = complete[k];
        }
        FOR(i, R) signal[word(i) * periods + t] = total(singles[i]);
        deviance += squares;
    }
    FOR(g, groups) {
        const int first = first_series(g, series);
        V terms = (real(periods) - absent[g]) * logarithm(real(6.283185307179586) * load(args.noise.row[0] + first));
        FOR(l, g * LANES - first) lane(terms, l) = 0;
        deviance += terms;
    }
    args.apart.row[0][0] = real(-0.5) * total(deviance);
}

// Sum over each series' observed periods: the factors' second moments, and their products with the data.
FN void accumulate(const Args& args) {
    const int series = args.series, periods = args.periods;
    const real *second = args.pairs.row[0], *means = args.singles.row[0];
    FOR(g, (series + LANES - 1) / LANES) {
        const int first = first_series(g, series);
        V gram[PAIRS] = {}, cross[R] = {};
        FOR(t, periods) {
            fetch_ahead(args, word(g) * periods + t);
            V x = load(args.data.row[0] + word(t) * series + first), seen = pick(x == x, splat(1), V());
            x = pick(x == x, x, V());
            FOR(i, R) cross[i] += x * means[word(i) * periods + t];
            FOR(k, PAIRS) gram[k] += seen * second[word(k) * periods + t];
        }
        FOR(i, R) *reinterpret_cast<V*>(args.cross.row[0] + word(i) * series + first) = cross[i];
        FOR(k, PAIRS) *reinterpret_cast<V*>(args.gram.row[0] + word(k) * series + first) = gram[k];
    }
}

FN void run(const Args& args) {
    if (args.over_time) accumulate(args);
    else collapse(args);
}
