// Draw the equations of a group's children (Chib and Greenberg 1994), as in equation.py. Passes along time gather
// each child's statistics, and then each lane or thread draws for one child.
//
//   windows    a row for each entry of a node's window with Q more lags
//   products   running sums over time of a factor times the entry d places before it
//   moments    the sum of the outer products of those windows, over the span after its first Q periods
//   starts     those windows in the first Q periods; later, the errors in those periods
#include "models/hierarchical/kernels/chain.h"

// The unscaled filters of an autoregression, by Levinson's recursion in reverse, and their relative precisions.
struct Whitener {
    V taps[triangle(Q + 1)], weight[Q + 1];
    Mask stationary;

    FN Whitener(const V (&ar)[Q]) : stationary(V() == V()) {
        SMALL(r, Q + 1) taps[packed(r, 0)] = splat(1);
        SMALL(a, Q) taps[packed(Q, a + 1)] = -ar[a];
        weight[Q] = splat(1);
        SMALL(back, Q) {
            const int r = Q - back;
            const V partial = -taps[packed(r, r)], rest = real(1) - partial * partial;
            stationary = stationary & (rest > V());
            SMALL(a, Q) if (a > 0 && a < r)
                taps[packed(r - 1, a)] = (taps[packed(r, a)] + partial * taps[packed(r, r - a)]) / rest;
            weight[r - 1] = weight[r] * rest;
        }
    }

    // The weighted sum of squares of the first errors, among `count`, and the logarithm of their weights' product.
    FN void score(const V (&errors)[Q], V count, V& squares, V& logs) const {
        V product = splat(1);
        squares = V();
        SMALL(r, Q) {
            V shock = V();
            SMALL(a, Q) if (a <= r) shock += taps[packed(r, a)] * errors[r - a];
            squares += pick(count > real(r), weight[r] * shock * shock, V());
            product *= pick(count > real(r), weight[r], splat(1));
        }
        logs = quick_logarithm(product);
    }
};

// Derive every variable's filters, Toeplitz band and responses from its parameters.
ROUTINE void derive_filters(const Work& work) {
    EACH_PACK(row, work.rows) {
        V ar[Q], toeplitz[Q + 1] = {};
        SMALL(a, Q) ar[a] = load(work.ar[a], row);
        const Whitener white(ar);
        const V precision = real(1) / load(work.variance, row);
        SMALL(r, Q + 1) {
            const V scale = root(white.weight[r] * precision);
            SMALL(a, Q + 1) if (a <= r) store(work.filters[packed(r, a)], row, white.taps[packed(r, a)] * scale);
        }
        SMALL(d, Q + 1) {
            SMALL(a, Q + 1) if (a + d <= Q) toeplitz[d] += white.taps[packed(Q, a)] * white.taps[packed(Q, a + d)] * precision;
            store(work.toeplitz[d], row, toeplitz[d]);
        }
        SMALL(m, REACH) SMALL(j, K) {
            V sum = V();
            SMALL(s, S + 1) if (const int d = magnitude(s + Q - m); d <= Q)
                sum += load(work.loadings[(S - s) * K + j], row) * toeplitz[d];
            store(work.responses[m * K + j], row, sum);
        }
    }
    sync();
}

FN void put_sum(const Work& work, int statistic, int cell, V sum) {
    work.sums[statistic * PARTS + cell % PARTS][cell / SHARE] = lane_sum(sum);
}

FN V get_sum(const Work& work, int statistic, int row) {
    V sum = V();
    UNROLLED(part, PARTS) sum += load(work.sums[statistic * PARTS + part], row);
    return sum;
}

FN void update(Span<real> table, int row, Mask live, V value) { store(table, row, pick(live, value, load(table, row))); }

// Draw the free coefficients of a regression with normal priors; the others keep their values.
template <int N>
FN void draw_coefficients(V (&gram)[triangle(N)], V (&cross)[N], const V (&free)[N], const V (&mean)[N], const V (&variance)[N],
                          Keys keys, int slot, V (&coefficients)[N]) {
    SMALL(i, N) SMALL(j, N) cross[i] -= gram[packed(i, j)] * (real(1) - free[j]) * coefficients[j];
    SMALL(i, N) {
        const V precision = real(1) / variance[i];
        V half = cross[i] + mean[i] * precision, pivot = gram[packed(i, i)] + precision;
        SMALL(j, N) if (j < i) {
            V sum = gram[packed(i, j)];
            SMALL(k, N) if (k < j) sum -= gram[packed(i, k)] * gram[packed(j, k)];
            gram[packed(i, j)] = sum *= gram[packed(j, j)] * free[i];
            pivot -= sum * sum, half -= sum * cross[j];
        }
        // The diagonal keeps inverse pivots, and zero for a fixed coefficient, which removes its column.
        gram[packed(i, i)] = pick(free[i] > V(), real(1) / root(pivot), V());
        cross[i] = half * gram[packed(i, i)];
    }
    SMALL(back, N) {
        const int i = N - 1 - back;
        const V value = (cross[i] + normal_at(keys, slot + i)) * gram[packed(i, i)];
        SMALL(j, N) if (j < i) cross[j] -= gram[packed(i, j)] * value;
        coefficients[i] = pick(free[i] > V(), value, coefficients[i]);
    }
}

ROUTINE void gather_regressions(const Args& args, const Work& work, Group group) {
    const int columns = work.columns;
    const int length = padded(columns);
    EACH_PACK(cell, group.size() * length) {
        const int place = cell / length, t = cell % length;
        const Paths paths(work, Node(args, group.begin + place));
        SMALL(p, BAND) store(work.windows[place * BAND + p], t, paths.window(t - Q, p));
    }
    sync();
    EACH(item, group.size() * K) {
        const Matrix windows = work.windows.from(item / K * BAND);
        const int newest = BAND - K + item % K;
        const Span<real> products = work.products + (word(item / K) * columns * K + item % K) * BAND;
        real sums[BAND] = {};
        FOR(t, columns) {
            SMALL(d, BAND) sums[d] += windows[newest][t] * windows[larger(newest - d, 0)][t];
            SMALL(d, BAND) products[t * K * BAND + d] = sums[d];
        }
    }
    sync();
    EACH_PACK(cell, work.rows * SHARE) {
        const int row = cell / SHARE, place = int(work.owner[row]);
        if (!group.owns(work.owner[row])) continue;
        const Equation equation(work, row);
        const Matrix windows = work.windows.from((place - group.begin) * BAND);
        const Series values{work.values[row]};
        V cross[WINDOW] = {};
        for (int t = cell % SHARE; t < columns; t += SHARE) {
            values.look_ahead(t);
            const V weighed = equation.weigh(values, t);
            SMALL(w, WINDOW) cross[w] += weighed * load(windows[Q * K + w], t);
        }
        SMALL(w, WINDOW) put_sum(work, w, cell, cross[w]);

        const int first = int(equation.first), last = int(equation.last), before = smaller(first + Q - 1, last);
        const Span<real> products = work.products + word(place - group.begin) * columns * K * BAND;
        const Span<real> end = products + ((last + 1) * K - BAND) * BAND, begin = products + ((before + 1) * K - BAND) * BAND;
        SMALL(p, BAND) if (p % PARTS == cell % PARTS) {
            SMALL(q, BAND) if (q <= p) work.moments[packed(p, q)][row] = end[p * BAND + p - q] - begin[p * BAND + p - q];
            SMALL(r, Q) work.starts[r * BAND + p][row] = first + r <= last ? windows[p][first + r] : 0;
        }
    }
    sync();
}

ROUTINE void draw_loadings(const Args& args, const Work& work, Group group) {
    const Prior prior(args.prior);
    EACH_PACK(row, work.rows) {
        const Mask live = group.owns(load(work.owner, row));
        if (!any(live)) continue;
        V gram[triangle(WINDOW)] = {}, cross[WINDOW], free[WINDOW], mean[WINDOW], variance[WINDOW], loadings[WINDOW];
        auto filter = [&](int r, int a) { return load(work.filters[packed(r, a)], row); };
        SMALL(a, Q + 1) SMALL(b, Q + 1) SMALL(w, WINDOW) SMALL(x, WINDOW) if (x <= w)
            gram[packed(w, x)] += filter(Q, a) * filter(Q, b) * load(work.moments[packed((Q - a) * K + w, (Q - b) * K + x)], row);
        SMALL(r, Q) {
            V design[WINDOW] = {};
            SMALL(a, Q) if (a <= r) SMALL(w, WINDOW)
                design[w] += filter(r, a) * load(work.starts[r * BAND + (Q - a) * K + w], row);
            SMALL(w, WINDOW) SMALL(x, WINDOW) if (x <= w) gram[packed(w, x)] += design[w] * design[x];
        }
        FOR(l, LANES) {
            const Node node(args, larger(int(work.owner[row + l]), 0));
            SMALL(w, WINDOW) lane(variance[w], l) = work.loading_var[w / K][node.own(w % K)];
        }
        SMALL(w, WINDOW) {
            cross[w] = get_sum(work, w, row), mean[w] = splat(prior.mean_of(w));
            free[w] = load(work.free[w], row), loadings[w] = load(work.loadings[w], row);
        }
        draw_coefficients<WINDOW>(gram, cross, free, mean, variance, work.keys_at(row, group.sweep), LOADING_SLOT, loadings);
        SMALL(w, WINDOW) update(work.loadings[w], row, live, loadings[w]);
    }
    sync();
}

// Draw the prior variance of the loadings on each factor at each lag.
ROUTINE void draw_loading_variances(const Args& args, const Work& work, Group group) {
    const Prior prior(args.prior);
    EACH(item, group.size() * WINDOW) {
        const Node node(args, group.begin + item / WINDOW);
        const int w = item % WINDOW, s = w / K, own = node.own(w % K);
        real count = 0, squares = 0;
        FOR(i, node.n_children()) {
            const real free = work.free[w][node.child(i)], distance = work.loadings[w][node.child(i)] - prior.mean_of(w);
            count += free, squares += free * distance * distance;
        }
        if (count == 0) continue;
        const real scale = prior.loading_var * exponential(-prior.lag_decay * logarithm(real(S + 1 - s)));
        const Keys keys = Keys() + branch(work.keys[own], group.sweep);
        V gamma;
        if (any(try_gamma(splat((prior.loading_dof + count) / 2), keys, -2 * (s + 1), gamma)))
            work.loading_var[s][own] = (prior.loading_dof * scale + squares) / (2 * lane(gamma, 0));
    }
    sync();
}

// Sum the products of the errors at lags 0 to Q, over the span after its first Q periods.
ROUTINE void gather_errors(const Args& args, const Work& work, Group group) {
    const int columns = work.columns;
    EACH_PACK(cell, work.rows * SHARE) {
        const int row = cell / SHARE;
        if (!group.owns(work.owner[row])) continue;
        const Equation equation(work, row);
        const Matrix windows = work.windows.from((int(work.owner[row]) - group.begin) * BAND);
        const Series values{work.values[row]};
        V sums[triangle(Q + 1)] = {};
        for (int t = cell % SHARE; t < columns; t += SHARE) {
            const Mask inside = (positions(t) >= equation.first + Q) & (positions(t) <= equation.last);
            V errors[Q + 1];
            values.look_ahead(t);
            SMALL(a, Q + 1) {
                errors[a] = values(t - a);
                SMALL(w, WINDOW) errors[a] -= equation.loadings[w] * load(windows[(Q - a) * K + w], t);
                errors[a] = pick(inside, errors[a], V());
            }
            SMALL(a, Q + 1) SMALL(b, Q + 1) if (b <= a) sums[packed(a, b)] += errors[a] * errors[b];
        }
        SMALL(k, triangle(Q + 1)) put_sum(work, k, cell, sums[k]);
        for (int r = cell % PARTS; r < Q; r += PARTS) {
            const int t = int(smaller(equation.first + r, equation.last));
            real error = values[t];
            SMALL(w, WINDOW) error -= equation.loadings[w] * windows[Q * K + w][t];
            work.starts[r][row] = error;
        }
    }
    sync();
}

// Propose an autoregression from the regression on lags, accept it by the density of the start, and draw the variance.
ROUTINE void draw_error_dynamics(const Args& args, const Work& work, Group group) {
    const Prior prior(args.prior);
    EACH_PACK(row, work.rows) {
        const Mask live = group.owns(load(work.owner, row));
        if (!any(live)) continue;
        const Keys keys = work.keys_at(row, group.sweep);
        const V old = load(work.variance, row), count = load(work.last, row) - load(work.first, row) + real(1);
        V sums[triangle(Q + 1)], gram[triangle(Q)], cross[Q], free[Q], mean[Q], prior_var[Q], ar[Q], proposal[Q], start[Q];
        SMALL(k, triangle(Q + 1)) sums[k] = get_sum(work, k, row);
        SMALL(a, Q) {
            cross[a] = sums[packed(a + 1, 0)] / old, mean[a] = splat(a ? 0 : prior.ar_mean), prior_var[a] = splat(prior.ar_var);
            free[a] = load(work.free[WINDOW + a], row), start[a] = load(work.starts[a], row);
            ar[a] = proposal[a] = load(work.ar[a], row);
            SMALL(b, Q) if (b <= a) gram[packed(a, b)] = sums[packed(a + 1, b + 1)] / old;
        }
        draw_coefficients<Q>(gram, cross, free, mean, prior_var, keys, AR_SLOT, proposal);
        const Whitener proposed(proposal);
        V squares, logs, new_squares, new_logs;
        Whitener(ar).score(start, count, squares, logs), proposed.score(start, count, new_squares, new_logs);
        const V gain = (new_logs - logs - (new_squares - squares) / old) / real(2);
        const Mask accept = proposed.stationary & (quick_logarithm(uniform_at(keys, ACCEPT_SLOT)) < gain);

        V taps[Q + 1] = {splat(1)}, later = V(), gamma;
        SMALL(a, Q) taps[a + 1] = -pick(accept, proposal[a], ar[a]), update(work.ar[a], row, live, -taps[a + 1]);
        SMALL(a, Q + 1) SMALL(b, Q + 1) later += taps[a] * taps[b] * sums[packed(a, b)];
        squares = pick(accept, new_squares, squares) + larger(later, V());
        const Mask valid = try_gamma((prior.dof + count) / real(2), keys, GAMMA_SLOT, gamma);
        const V variance = pick(valid, (prior.dof * prior.scale + squares) / (real(2) * gamma), old);
        const V spread = count * quick_logarithm(real(6.283185307179586) * variance) + squares / variance;
        const V density = (pick(accept, new_logs, logs) - spread) / real(2);
        update(work.variance, row, live, variance), update(work.density, row, live, density);
        update(work.evidence, row, live, load(work.evidence, row) + density);
    }
    sync();
}

FN void draw_equations(const Args& args, const Work& work, Group group) {
    gather_regressions(args, work, group);
    draw_loadings(args, work, group);
    if (Prior(args.prior).loading_dof > 0) draw_loading_variances(args, work, group);
    gather_errors(args, work, group);
    draw_error_dynamics(args, work, group);
}
