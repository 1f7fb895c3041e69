// The step of one node of one chain, as in `step.py`. All members share the tables and work on them in place;
// a member's plan lists its chain, its number of children, its panel's first chain, and the rows of its leaders,
// its own, its parent's and its children's variables.

constexpr int LEADERS = 3, OWN = LEADERS + K, ABOVE = OWN + K, BELOW = ABOVE + K;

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

FN void read_loading_var(const Args& args, int entry, V* target) {
    FOR(j, K) FOR(s, S + 1) target[s * K + j] = Place(args, entry + j).in(args.loading_var, S + 1)[s];
}

FN Prior read_prior(const Args& args) {
    const Rows<real> prior = args.prior;
    return {prior[0], prior[1], prior[2], prior[3], prior[4], prior[5], prior[6], prior[7]};
}

// The chains of a panel read a complete series from one copy, which then stays in the cache.
FN Rows<real> values_at(const Args& args, Place place) {
    FOR(l, LANES) {
        const word* plan = args.plan.row[l];
        const word row = place.index[l] - plan[0] * args.rows;
        if (row < args.series && !args.spans.row[l][place.index[l] * 3 + 2]) place.index[l] = plan[2] * args.rows + row;
    }
    return place.in(args.values, args.periods);
}

FN void read_values(const Args& args, const Place& place, Scratch target, int stride) {
    const Rows<real> values = values_at(args, place);
    const int periods = args.periods;
    FOR(t, periods) target[t * stride] = values[t];
}

struct Workspace {
    Scratch path, shocks, unknown, gaps, series, weighed, band, narrow;

    FN Workspace(Scratch memory, int periods)
        : path(memory), shocks(path + periods * K), unknown(shocks + periods * K), gaps(unknown + periods * K),
          series(gaps + periods * K), weighed(series + periods), band(weighed + periods + S),
          narrow(band + (periods + 1) * K * D) {}
};

FN void draw_path(const Args& args, const Workspace& work, int children) {
    const int periods = args.periods;
    const Scratch path = work.path, parent = work.gaps, weighed = work.weighed;
    FOR(i, (periods + 1) * K * D) work.band[i] = V();
    FOR(s, S) weighed[s] = weighed[periods + s] = V();
    FOR(j, K) read_values(args, Place(args, ABOVE + j), parent + j, K);
    FOR(j, K) {
        const Equation eq = read_equation(args, Place(args, OWN + j));
        V itself[W];
        FOR(w, W) itself[w] = splat(w == S * K + j);
        eq.inform<K, W>(work.band, itself);
        FOR(t, periods) work.series[t] = t < S ? V() : explained(eq.loadings, parent, t);
        eq.weigh(work.series, Kept{weighed}, periods);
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
        eq.weigh(values_at(args, place), Kept{weighed}, periods);
        V loadings[W];
        FOR(w, W) loadings[w] = eq.loadings[w];
        FOR(t, periods) {
            V ahead[S + 1];
            FOR(s, S + 1) ahead[s] = weighed[t + S - s];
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
    eq.weigh(work.series, Kept{work.gaps}, periods);
    draw_banded<Q + 1>(work.narrow, work.gaps, work.shocks, work.unknown, periods);
    for (int t = S; t < periods; ++t) {
        const Mask open = work.unknown[t] > V();
        if (any(open)) values.set(t, pick(open, explained(eq.loadings, work.path, t) + work.gaps[t], values[t]));
    }
}

FN void draw_children(const Args& args, const Workspace& work, int children) {
    const int periods = args.periods;
    const Scratch path = work.path, series = work.series;
    const Prior prior = read_prior(args);
    V prior_var[W], count[W] = {}, squares[W] = {};
    read_loading_var(args, OWN, prior_var);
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
        if (args.laws) draw_loadings(eq, free, prior, prior_var, series, path, work.band, periods);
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
            FOR(w, W) {
                const V distance = pick(free[w] > V(), eq.loadings[w] - (w >= S * K ? prior.loading_mean : V()), V());
                count[w] += free[w], squares[w] += distance * distance;
            }
        }
        if (any(wanted)) fill(args, work, place, eq, wanted);
    }
    if (!args.laws || !any(prior.loading_dof > V())) return;
    FOR(j, K) {
        const Place own(args, OWN + j);
        const Key key = read_equation(args, own).key;
        FOR(s, S + 1) {
            const int w = s * K + j, slot = -2 * (s + 1);
            const V scale = prior.loading_var * exponential(-prior.lag_decay * quick_log(splat(S + 1 - s)));
            V gamma;
            const Mask valid = try_gamma((prior.loading_dof + count[w]) / real(2), normal_at(key, slot),
                                         uniform_at(key, slot + 1), gamma);
            const V drawn = (prior.loading_dof * scale + squares[w]) / (real(2) * gamma);
            own.in(args.loading_var, S + 1).set(s, pick(valid & (count[w] > V()), drawn, prior_var[w]));
        }
    }
}

// The log density along a line, as -curvature c^2 / 2 - slope c.
struct Parabola {
    V curvature = V(), slope = V();

    FN void add(V value, V direction, V precision) {
        curvature += direction * direction * precision;
        slope += value * direction * precision;
    }
    FN V at(V c) const { return -(curvature * c / real(2) + slope) * c; }
    // The errors are `values` less `eq`'s part of `path`, and `work.series` holds their direction.
    template <typename Values>
    FN void add_errors(const Workspace& work, const Equation& eq, Values values, Scratch path, int periods) {
        eq.weigh(work.series, Kept{work.weighed}, periods);
        for (int t = S; t < periods; ++t) {
            curvature += work.weighed[t] * work.series[t];
            slope += work.weighed[t] * (values[t] - explained(eq.loadings, path, t));
        }
    }
};

// See `shear.py`. This follows `draw_path`, which leaves the parent's path in `work.gaps`.
FN void shear(const Args& args, const Workspace& work, int children) {
    const int periods = args.periods, target = args.sweep % K, source = args.sweep / K % K;
    const Scratch path = work.path, parent = work.gaps;
    const Place own(args, OWN + target), other(args, OWN + source);
    const Equation eq = read_equation(args, own);
    const Mask live = eq.uses(0) & read_equation(args, other).uses(0);
    if (!any(live)) return;
    const V mean = read_prior(args).loading_mean;
    V above_var[W], own_var[W];
    read_loading_var(args, ABOVE, above_var), read_loading_var(args, OWN, own_var);
    const real sign = target == source ? 1 : -1;
    Parabola line;

    V carried[W];
    FOR(w, W) {
        carried[w] = own.in(args.free, W + Q)[w] * other.in(args.loadings, W)[w];
        line.add(eq.loadings[w] - (w >= S * K ? mean : V()), carried[w], real(1) / above_var[w]);
    }
    for (int t = S; t < periods; ++t) work.series[t] = path[t * K + source] - explained(carried, parent, t);
    line.add_errors(work, eq, own.in(args.values, periods), parent, periods);
    FOR(child, children) {
        const Place place(args, BELOW + child);
        const Rows<real> loadings = place.in(args.loadings, W), free = place.in(args.free, W + Q);
        FOR(s, S + 1) {
            const int w = s * K + source;
            line.add(loadings[w] - (s == S ? mean : V()), sign * free[w] * loadings[s * K + target], real(1) / own_var[w]);
        }
    }
    FOR(j, K) {
        const Place place(args, LEADERS + j);
        const Rows<real> loadings = place.in(args.loadings, W), free = place.in(args.free, W + Q);
        V stuck[S + 1];
        FOR(s, S + 1) stuck[s] = (free[s * K + source] - real(1)) * loadings[s * K + target];
        for (int t = S; t < periods; ++t) {
            V sum = V();
            FOR(s, S + 1) sum += stuck[s] * path[(t - S + s) * K + source];
            work.series[t] = sum;
        }
        line.add_errors(work, read_equation(args, place), values_at(args, place), path, periods);
    }

    V amount = (normal_at(eq.key, SHEAR_SLOT) - line.slope / root(line.curvature)) / root(line.curvature);
    if (target == source) {
        const V chance = uniform_at(eq.key, SHEAR_SLOT), odds = real(2) * (line.slope - line.curvature);
        amount = pick(quick_log(chance) - quick_log(real(1) - chance) < odds, splat(-2), V());
    }
    amount = pick(live, amount, V());
    if (!any(amount != V())) return;
    const Rows<real> values = own.in(args.values, periods);
    FOR(t, periods) values.set(t, path[t * K + target] += amount * path[t * K + source]);
    FOR(w, W) own.in(args.loadings, W).set(w, eq.loadings[w] + amount * carried[w]);
    FOR(child, children) {
        const Place place(args, BELOW + child);
        const Rows<real> loadings = place.in(args.loadings, W), free = place.in(args.free, W + Q);
        FOR(s, S + 1) {
            const V change = amount * sign * free[s * K + source] * loadings[s * K + target];
            loadings.set(s * K + source, loadings[s * K + source] + change);
        }
    }
}

// See `rescale.py`.
FN void rescale(const Args& args, const Workspace& work, int children) {
    const int periods = args.periods, target = args.sweep % K;
    const Scratch path = work.path, parent = work.gaps;
    const Place own(args, OWN + target), leader(args, LEADERS + target);
    const Equation eq = read_equation(args, own);
    if (!any(eq.uses(0))) return;
    const Prior prior = read_prior(args);
    V above_var[W], own_var[W], own_free[W], unit[W], power = -prior.dof;
    read_loading_var(args, ABOVE, above_var), read_loading_var(args, OWN, own_var);
    Parabola direct, inverse;

    for (int t = S; t < periods; ++t) work.series[t] = -path[t * K + target];
    direct.add_errors(work, read_equation(args, leader), values_at(args, leader), path, periods);
    FOR(w, W) {
        power += own_free[w] = own.in(args.free, W + Q)[w];
        unit[w] = (real(1) - own_free[w]) * eq.loadings[w];
        direct.add(eq.loadings[w] - (w >= S * K ? prior.loading_mean : V()), own_free[w] * eq.loadings[w], real(1) / above_var[w]);
    }
    for (int t = S; t < periods; ++t) work.series[t] = -explained(unit, parent, t);
    inverse.add_errors(work, eq, own.in(args.values, periods), parent, periods);
    inverse.add(splat(1), splat(1), prior.dof * prior.scale / eq.variance);
    FOR(child, children) FOR(s, S + 1) {
        const Place place(args, BELOW + child);
        const int w = s * K + target;
        const V loading = place.in(args.loadings, W)[w], free = place.in(args.free, W + Q)[w];
        inverse.add(loading - (s == S ? prior.loading_mean : V()), free * loading, real(1) / own_var[w]);
        power -= free;
    }

    const real strides[3] = {real(0.3), real(0.1), real(0.03)};
    V position = V(), height = V();
    FOR(step, 3) {
        const int slot = RESCALE_SLOT + 2 * step;
        const V proposal = position + strides[step] * normal_at(eq.key, slot), ratio = exponential(proposal);
        const V reached = power * proposal + direct.at(ratio - real(1)) + inverse.at(real(1) / ratio - real(1));
        const Mask accept = eq.uses(0) & (quick_log(uniform_at(eq.key, slot + 1)) < reached - height);
        position = pick(accept, proposal, position), height = pick(accept, reached, height);
    }
    const V ratio = exponential(position);
    const Rows<real> values = own.in(args.values, periods);
    FOR(t, periods) values.set(t, path[t * K + target] *= ratio);
    FOR(w, W) own.in(args.loadings, W).set(w, pick(own_free[w] > V(), eq.loadings[w] * ratio, eq.loadings[w]));
    own.in(args.variance, 1).set(0, eq.variance * ratio * ratio);
    FOR(child, children) FOR(s, S + 1) {
        const Place place(args, BELOW + child);
        const int w = s * K + target;
        const V loading = place.in(args.loadings, W)[w];
        place.in(args.loadings, W).set(w, pick(place.in(args.free, W + Q)[w] > V(), loading / ratio, loading));
    }
}

FN void run(const Args& args) {
    const Workspace work(args.scratch, args.periods);
    int children = 0;
    FOR(l, LANES) children = args.plan.row[l][1] > children ? int(args.plan.row[l][1]) : children;
    if (args.paths) draw_path(args, work, children);
    else FOR(j, K) read_values(args, Place(args, OWN + j), work.path + j, K);
    if (args.paths && args.laws) shear(args, work, children), rescale(args, work, children);
    draw_children(args, work, children);
}
