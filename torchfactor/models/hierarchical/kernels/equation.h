// One variable's equation, as in `equation.py`: y = loadings . window of its node's path + autoregressive error.
// K factors per node, S lags of loadings and errors of order Q are the largest in the tree.

constexpr int W = (S + 1) * K, D = (S + Q + 1) * K;
constexpr int ACCEPT_SLOT = 0, GAMMA_SLOT = 1, SHEAR_SLOT = 3, RESCALE_SLOT = 4, AR_SLOT = 10;
constexpr int LOADING_SLOT = AR_SLOT + Q, TIME_SLOT = LOADING_SLOT + W;

// The filters that whiten a stationary autoregression: number r serves its period r, and number Q all later
// ones. taps[r][a] multiplies the value Q - a periods back, and weight[r] is the result's relative precision.
struct Whitener {
    V taps[Q + 1][Q + 1], weight[Q + 1];
    Mask stationary;

    FN void set(const V* ar) {
        FOR(r, Q + 1) FOR(a, Q + 1) taps[r][a] = splat(a == Q);
        FOR(a, Q) taps[Q][a] = -ar[Q - 1 - a];
        weight[Q] = splat(1);
        stationary = V() == V();
        for (int r = Q; r > 0; --r) {
            const V partial = -taps[r][Q - r], rest = real(1) - partial * partial;
            stationary = stationary & (rest > V());
            for (int lag = 1; lag < r; ++lag)
                taps[r - 1][Q - lag] = (taps[r][Q - lag] + partial * taps[r][Q - r + lag]) / rest;
            weight[r - 1] = weight[r] * rest;
        }
    }
};

// What becomes of a weighed series. `put` gets each period once, and `add` corrections to the first ones.
struct Kept {
    Scratch series;

    FN void put(int t, V value) { series[t] = value; }
    FN void add(int t, V value) { series[t] += value; }
};

struct Crossed {
    Scratch path;
    V sums[W];

    FN void put(int t, V value) { add(t, value); }
    FN void add(int t, V value) { FOR(w, W) sums[w] += value * path[(t - S) * K + w]; }
};

struct Equation {
    V loadings[W], ar[Q], variance, first, last;
    Whitener white;
    Key key;

    // Filter r serves the periods from begin(r) up to, but not including, end(r).
    FN V begin(int r) const { return first + real(r); }
    FN V end(int r) const { return (r == Q ? last : begin(r)) + real(1); }
    FN Mask uses(int r) const { return begin(r) <= last; }
    FN Mask covers(int t, int r = 0) const { return (begin(r) <= splat(real(t))) & (splat(real(t)) <= last); }

    // Multiply a series by the precision matrix of the errors. No span reaches the first S + Q periods.
    template <typename Series, typename Result> FN Result weigh(Series series, Result result, int periods) const {
        const V precision = real(1) / variance, from = begin(Q), to = last;
        V taps[Q + 1], recent[Q + 1], pending[Q + 1], time = splat(S + Q);
        FOR(a, Q + 1) taps[a] = white.taps[Q][a], recent[a] = pending[a] = V();
        for (int t = S + Q; t < periods; ++t) {
            FOR(a, Q) recent[a] = recent[a + 1], pending[a] = pending[a + 1];
            V shock = recent[Q] = series[t];
            FOR(a, Q) shock += taps[a] * recent[a];
            shock = pick((time >= from) & (time <= to), shock * precision, V());
            FOR(a, Q) pending[a] += taps[a] * shock;
            pending[Q] = shock;
            result.put(t - Q, pending[0]);
            time += real(1);
        }
        FOR(a, Q) result.put(periods - Q + a, pending[a + 1]);
        FOR(r, Q) for (Positions p(begin(r), uses(r)); p.next();) {
            V shock = V();
            FOR(a, Q + 1) shock += white.taps[r][a] * series[p.at - Q + a];
            shock = pick(p.here, shock * white.weight[r] * precision, V());
            FOR(a, Q + 1) result.add(p.at - Q + a, white.taps[r][a] * shock);
        }
        return result;
    }

    // Add the precision that this equation gives to a path which it sees through `seen`.
    template <int STRIDE, int SEEN> FN void inform(Scratch band, const V* seen) const {
        constexpr int WIDTH = SEEN + Q * STRIDE;
        FOR(r, Q + 1) {
            V taps[WIDTH];
            FOR(p, WIDTH) taps[p] = V();
            FOR(a, Q + 1) FOR(w, SEEN) taps[a * STRIDE + w] += white.taps[r][a] * seen[w];
            const V weight = white.weight[r] / variance;
            add_onwards<STRIDE, WIDTH>(band, taps, weight, begin(r), uses(r));
            add_onwards<STRIDE, WIDTH>(band, taps, -weight, end(r), uses(r));
        }
    }
};

FN V explained(const V* loadings, Scratch path, int t) {
    V sum = V();
    FOR(w, W) sum += loadings[w] * path[(t - S) * K + w];
    return sum;
}

// Draw the free coefficients of a regression; the others keep their values. Only gram[i][j <= i] is read.
template <int N>
FN void draw_coefficients(V (*gram)[N], V* cross, const V* free, const V* prior_mean, const V* prior_var, Key key,
                          int slot, V* coefficients) {
    FOR(i, N) FOR(j, N) cross[i] -= (j < i ? gram[i][j] : gram[j][i]) * (real(1) - free[j]) * coefficients[j];
    FOR(i, N) {
        const V prior_precision = real(1) / prior_var[i];
        V half = cross[i] + prior_mean[i] * prior_precision, pivot = gram[i][i] + prior_precision;
        FOR(j, i) {
            V sum = gram[i][j];
            FOR(k, j) sum -= gram[i][k] * gram[j][k];
            gram[i][j] = sum * gram[j][j] * free[i];
            pivot -= gram[i][j] * gram[i][j];
            half -= gram[i][j] * cross[j];
        }
        gram[i][i] = pick(free[i] > V(), real(1) / root(pivot), V());
        cross[i] = half * gram[i][i];
    }
    FOR(i, N) cross[i] += normal_at(key, slot + i);
    for (int i = N - 1; i >= 0; --i) {
        const V value = cross[i] * gram[i][i];
        FOR(j, i) cross[j] -= gram[i][j] * value;
        coefficients[i] = pick(free[i] > V(), value, coefficients[i]);
    }
}

struct Prior {
    V loading_mean, loading_var, ar_mean, ar_var, dof, scale, loading_dof, lag_decay;
};

// `products` holds running sums of the products of the path's entries, laid out as a band.
FN void draw_loadings(Equation& eq, const V* free, const Prior& prior, const V* prior_var, Scratch series,
                      Scratch path, Scratch products, int periods) {
    V gram[W][W], cross[W], mean[W];
    const Crossed crossed = eq.weigh(series, Crossed{path, {}}, periods);
    FOR(w, W) {
        cross[w] = crossed.sums[w];
        mean[w] = w >= S * K ? prior.loading_mean : V();
        FOR(x, w + 1) gram[w][x] = V();
    }
    FOR(r, Q + 1) {
        V moments[D][D];
        FOR(p, D) FOR(q, p + 1) moments[p][q] = V();
        FOR(side, 2) for (Positions edge(side ? eq.begin(r) : eq.end(r), eq.uses(r)); edge.next();) {
            const Scratch window = window_of<K, D>(products, edge.at - 1);
            const V sign = pick(edge.here, splat(side ? -1 : 1), V());
            FOR(p, D) FOR(q, p + 1) moments[p][q] += sign * window[p * D + p - q];
        }
        FOR(p, D) FOR(q, p) moments[q][p] = moments[p][q];
        for (int a = Q - r; a <= Q; ++a) for (int b = Q - r; b <= Q; ++b) {
            const V weight = eq.white.taps[r][a] * eq.white.taps[r][b] * eq.white.weight[r] / eq.variance;
            FOR(w, W) FOR(x, w + 1) gram[w][x] += weight * moments[a * K + w][b * K + x];
        }
    }
    draw_coefficients<W>(gram, cross, free, mean, prior_var, eq.key, LOADING_SLOT, eq.loadings);
}

// The first Q errors' weighted sum of squares, and the logarithm of the product of their weights.
FN void score_start(const Equation& eq, const Whitener& white, const V* start, V& squares, V& logs) {
    V product = splat(1);
    squares = V();
    FOR(r, Q) {
        V shock = V();
        FOR(j, r + 1) shock += white.taps[r][Q - r + j] * start[j];
        squares += pick(eq.uses(r), white.weight[r] * shock * shock, V());
        product *= pick(eq.uses(r), white.weight[r], splat(1));
    }
    logs = quick_log(product);
}

// Draw the autoregression and then the variance of the errors; return their log density.
FN V draw_error_law(Equation& eq, const V* free, const Prior& prior, Scratch errors, int periods) {
    V moments[Q + 1][Q + 1], start[Q], time = splat(Q);  // moments[i][j] pairs lags i and j.
    const V from = eq.begin(Q), to = eq.last;
    FOR(i, Q + 1) FOR(j, i + 1) moments[i][j] = V();
    for (int t = Q; t < periods; ++t, time += real(1)) FOR(i, Q + 1) {
        const V error = pick((time >= from) & (time <= to), errors[t - i], V());
        FOR(j, i + 1) moments[i][j] += error * errors[t - j];
    }
    FOR(r, Q) {
        start[r] = V();
        for (Positions p(eq.begin(r), eq.uses(r)); p.next();) start[r] = pick(p.here, errors[p.at], start[r]);
    }
    V gram[Q][Q], cross[Q], mean[Q], prior_var[Q], proposal[Q];
    FOR(i, Q) {
        cross[i] = moments[i + 1][0] / eq.variance;
        mean[i] = i == 0 ? prior.ar_mean : V();
        prior_var[i] = prior.ar_var;
        proposal[i] = eq.ar[i];
        FOR(j, i + 1) gram[i][j] = moments[i + 1][j + 1] / eq.variance;
    }
    draw_coefficients<Q>(gram, cross, free, mean, prior_var, eq.key, AR_SLOT, proposal);
    Whitener proposed;
    proposed.set(proposal);
    V squares, logs, new_squares, new_logs;
    score_start(eq, eq.white, start, squares, logs);
    score_start(eq, proposed, start, new_squares, new_logs);
    const V gain = (new_logs - logs - (new_squares - squares) / eq.variance) / real(2);
    const Mask accept = proposed.stationary & (quick_log(uniform_at(eq.key, ACCEPT_SLOT)) < gain);
    FOR(i, Q) eq.ar[i] = pick(accept, proposal[i], eq.ar[i]);
    eq.white.set(eq.ar);

    V later = V(), gamma;
    FOR(i, Q + 1) FOR(j, i + 1)
        later += real(i == j ? 1 : 2) * eq.white.taps[Q][Q - i] * eq.white.taps[Q][Q - j] * moments[i][j];
    squares = pick(accept, new_squares, squares) + larger(later, V());
    const V count = eq.last - eq.first + real(1);
    const Mask valid = try_gamma((prior.dof + count) / real(2), normal_at(eq.key, GAMMA_SLOT),
                                 uniform_at(eq.key, GAMMA_SLOT + 1), gamma);
    eq.variance = pick(valid, (prior.dof * prior.scale + squares) / (real(2) * gamma), eq.variance);
    const V spread = count * quick_log(real(6.283185307179586) * eq.variance) + squares / eq.variance;
    return (pick(accept, new_logs, logs) - spread) / real(2);
}
