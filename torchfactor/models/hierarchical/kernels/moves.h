// The moves of shear.py and rescale.py (Liu and Sabatti 2000), which the whole team makes for one node at a time.
//
//   target   the factor that moves
//   source   the factor of which a multiple is added to it
#include "models/hierarchical/kernels/chain.h"

// A thread's part of the log density -curvature x^2 / 2 - slope x.
struct Parabola {
    real curvature = 0, slope = 0;

    // A normal term of mean zero, whose value changes by x times its direction.
    FN void add(real value, real direction, real variance) {
        curvature += direction * direction / variance, slope += value * direction / variance;
    }
    FN void add(Parabola other) { curvature += other.curvature, slope += other.slope; }
    FN Parabola of_team() const {
        real both[2] = {curvature, slope};
        team_sums(both);
        return Parabola{both[0], both[1]};
    }
    FN real at(real x) const { return -(curvature * x / 2 + slope) * x; }
};

// The density of a variable as x times the variable `added` joins it, and x times `change` its loadings.
ROUTINE Parabola of_errors(const Work& work, int row, const Paths& regressors, const real (&change)[WINDOW], int added) {
    if (row == work.rows - 1) return Parabola();
    const Equation equation(work, row);
    const Paths paths = regressors;
    const Series values{work.values[row]}, other{work.values[added]};
    V curvature = V(), slope = V();
    EACH_PACK(t, work.columns) {
        V error = V(), direction = V();
        SMALL(a, Q + 1) {
            const V tap = equation.tap(positions(t), a);
            error += tap * (values(t - a) - paths.explain(equation.loadings, t - a));
            direction += tap * (other(t - a) - paths.explain(change, t - a));
        }
        curvature += direction * direction, slope += error * direction;
    }
    return Parabola{lane_sum(curvature), lane_sum(slope)};
}

ROUTINE void shear(const Args& args, const Work& work, const Node& node, int sweep) {
    const int target = sweep % K, source = sweep / K % K, own = node.own(target), other = node.own(source), empty = work.rows - 1;
    if (own == empty || other == empty) return;
    const Prior prior(args.prior);
    const real sign = target == source ? 1 : -1;
    auto passed = [&](int s, int row) { return sign * work.free[s * K + source][row] * work.loadings[s * K + target][row]; };

    real carried[WINDOW];
    SMALL(w, WINDOW) carried[w] = work.free[w][own] * work.loadings[w][other];
    Parabola line = of_errors(work, own, Paths(work, node, true), carried, other);
    if (leader()) SMALL(w, WINDOW)
        line.add(work.loadings[w][own] - prior.mean_of(w), carried[w], work.loading_var[w / K][node.above(w % K)]);
    FOR(j, K) {
        const int row = int(args.leaders[node.own(j)]);
        real stuck[WINDOW];
        SMALL(w, WINDOW) stuck[w] = w % K == source ? (1 - work.free[w][row]) * work.loadings[w - source + target][row] : 0;
        line.add(of_errors(work, row, Paths(work, node), stuck, empty));
    }
    EACH(i, node.n_children()) SMALL(s, S + 1) {
        const int row = node.child(i), w = s * K + source;
        line.add(work.loadings[w][row] - prior.mean_of(w), passed(s, row), work.loading_var[s][other]);
    }
    line = line.of_team();

    const Key key = branch(work.keys[own], sweep);
    const real chance = uniform_at(key, SHEAR_SLOT);
    const real amount = target != source ? normal_at(key, SHEAR_SLOT) / root(line.curvature) - line.slope / line.curvature
                        : logarithm(chance / (1 - chance)) < line.at(-2) ? -2 : 0;
    if (amount == 0) return;
    const Series values{work.values[own]}, added{work.values[other]};
    EACH_PACK(t, work.columns) values.set(t, values(t) + amount * added(t));
    if (leader()) SMALL(w, WINDOW) work.loadings[w][own] += amount * carried[w];
    EACH(i, node.n_children()) SMALL(s, S + 1) work.loadings[s * K + source][node.child(i)] += amount * passed(s, node.child(i));
    sync();
}

// The log density is power log(c) + direct(c - 1) + inverse(1 / c - 1), where c multiplies the factor.
ROUTINE void rescale(const Args& args, const Work& work, const Node& node, int sweep) {
    const int target = sweep % K, own = node.own(target), empty = work.rows - 1;
    if (own == empty) return;
    const Prior prior(args.prior);
    real unit[WINDOW], fixed[WINDOW], power = 0;
    SMALL(w, WINDOW) unit[w] = w == S * K + target, fixed[w] = (1 - work.free[w][own]) * work.loadings[w][own];
    Parabola direct = of_errors(work, int(args.leaders[own]), Paths(work, node), unit, empty);
    Parabola inverse = of_errors(work, own, Paths(work, node, true), fixed, empty);
    if (leader()) {
        SMALL(w, WINDOW) {
            const real loading = work.loadings[w][own];
            direct.add(loading - prior.mean_of(w), loading - fixed[w], work.loading_var[w / K][node.above(w % K)]);
            power += work.free[w][own];
        }
        inverse.add(1, 1, work.variance[own] / (prior.dof * prior.scale));
    }
    EACH(i, node.n_children()) SMALL(s, S + 1) {
        const int row = node.child(i), w = s * K + target;
        const real loading = work.loadings[w][row];
        inverse.add(loading - prior.mean_of(w), work.free[w][row] * loading, work.loading_var[s][own]);
        power -= work.free[w][row];
    }
    direct = direct.of_team(), inverse = inverse.of_team(), power = team_sum(power) - prior.dof;

    const Key key = branch(work.keys[own], sweep);
    real position = 0, height = 0, ratio = 1;
    UNROLLED(step, 3) {
        const real stride = real(step == 0 ? 0.3 : step == 1 ? 0.1 : 0.03);
        const real proposal = position + stride * normal_at(key, RESCALE_SLOT + 2 * step), c = exponential(proposal);
        const real reached = power * proposal + direct.at(c - 1) + inverse.at(1 / c - 1);
        if (logarithm(uniform_at(key, RESCALE_SLOT + 2 * step + 1)) < reached - height)
            position = proposal, height = reached, ratio = c;
    }
    const Series values{work.values[own]};
    EACH_PACK(t, work.columns) values.set(t, values(t) * ratio);
    if (leader()) {
        SMALL(w, WINDOW) if (work.free[w][own] > 0) work.loadings[w][own] *= ratio;
        work.variance[own] *= ratio * ratio;
    }
    EACH(i, node.n_children()) SMALL(s, S + 1)
        if (work.free[s * K + target][node.child(i)] > 0) work.loadings[s * K + target][node.child(i)] /= ratio;
    sync();
}
