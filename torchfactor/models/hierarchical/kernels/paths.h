// Draw the factors of a group's nodes over all periods, given their parents and children; see step.py.
//
// A child with loadings B adds B' M Omega M B to the precision of the path and B' M Omega y to its right side. M is
// zero in the child's gaps, where y holds the error instead of the value, so that drawn cells move with the factors.
//
//   band        entry d of factor j in period t is the precision between it and the entry d places before
//   responses   B' Omega in a regular period: the weight of y[t + m - Q] for factor j, at m * K + j
#include "core/kernels/library/transpose.h"
#include "models/hierarchical/kernels/chain.h"

// Add to each gap what the factors give it, or take that away.
ROUTINE void shift_gaps(const Args& args, const Work& work, Group group, real sign) {
    EACH_PACK(cell, args.series * SHARE) {
        const int row = cell / SHARE;
        if (args.spans[3 * row + 2] != GAPS || !group.owns(work.owner[row])) continue;
        const Equation equation(work, row);
        const Paths paths(work, Node(args, int(work.owner[row])));
        const Series values{work.values[row]}, observed{work.observed[row]};
        for (int t = cell % SHARE; t < work.columns; t += SHARE)
            if (const Mask gap = observed(t) == V(); any(gap))
                values.set(t, values(t) + pick(gap, sign * paths.explain(equation.loadings, t), V()));
    }
    sync();
}

// The band of a period in which all children are regular.
FN void sum_steady_band(const Args& args, const Work& work, Group group) {
    EACH(item, group.size() * K) {
        const Node node(args, group.begin + item / K);
        const int j = item % K;
        real sums[S + Q + 1][K] = {};
        FOR(i, node.n_children()) {
            const int row = node.child(i);
            SMALL(lag, S + Q + 1) SMALL(s, S + 1) if (s - lag >= -Q) SMALL(k, K)
                sums[lag][k] += work.responses[(s - lag + Q) * K + j][row] * work.loadings[(S - s) * K + k][row];
        }
        const Span<real> band = work.steady[item / K] + j * BAND;
        SMALL(d, BAND) band[d] = 0;
        SMALL(lag, S + Q + 1) SMALL(k, K) if (lag * K + j >= k) band[lag * K + j - k] = sums[lag][k];
    }
    sync();
}

// A node's rows of `Work::systems`: for each factor its band, its right side and its noise.
struct System {
    static constexpr int RIGHT = BAND, NOISE = BAND + 1, ROWS = BAND + 2;
    Matrix rows;

    FN System(const Work& work, int place) : rows(work.systems.from(place * K * ROWS)) {}
    FN Span<real> operator()(int j, int entry) const { return rows[j * ROWS + entry]; }
    FN void add(int j, int entry, int t, V value) const { store((*this)(j, entry), t, load((*this)(j, entry), t) + value); }
};

// Begin a pack of periods with the steady band, the factors' own equations and the noise.
FN void begin_system(const Args& args, const Work& work, const Node& node, int place, int sweep, int t) {
    const System system(work, place);
    const Paths parent(work, node, true);
    FOR(j, K) {
        SMALL(d, BAND) store(system(j, d), t, splat(work.steady[place][j * BAND + d]));
        V right = V(), noise = V();
        if (node.own(j) != work.rows - 1) {
            const Equation own(work, node.own(j));
            right = own.weigh([&](int at) { return parent.explain(own.loadings, at); }, t);
            SMALL(lag, Q + 1)
                system.add(j, lag * K, t, own.is_steady(t) ? splat(own.steady(lag)) : own.precision(positions(t), lag));
            if (args.noisy) noise = normal_at(consecutive(branch(work.keys[node.own(j)], sweep)), TIME_SLOT + t);
        }
        store(system(j, System::RIGHT), t, right), store(system(j, System::NOISE), t, noise);
    }
}

// Replace a child's part of the steady band by its true one, and add its right side.
ROUTINE void add_irregular(const Work& work, System system, int row, bool has_gaps, int t) {
    const Equation child(work, row);
    const Series values{work.values[row]}, observed{work.observed[has_gaps ? row : 0]};
    V band[K][BAND] = {}, right[K] = {};
    SMALL(s, S + 1) {
        V excess[2 * Q + 1], weighed = V();
        SMALL(k, 2 * Q + 1) {
            V precision = child.precision(positions(t + s), k - Q);
            if (has_gaps) precision *= observed(t + s);
            weighed += precision * values(t + s + Q - k);
            if (has_gaps) precision *= observed(t + s + Q - k);
            excess[k] = precision - child.steady(k - Q);
        }
        SMALL(j, K) right[j] += child.loadings[(S - s) * K + j] * weighed;
        SMALL(lag, S + Q + 1) if (lag + s - S <= Q) SMALL(k, K) {
            V sum = V();
            SMALL(other, S + 1) if (const int distance = s + lag - other; distance >= -Q && distance <= Q)
                sum += excess[distance + Q] * child.loadings[(S - other) * K + k];
            SMALL(j, K) if (lag * K + j >= k) band[j][lag * K + j - k] += child.loadings[(S - s) * K + j] * sum;
        }
    }
    SMALL(j, K) {
        SMALL(d, BAND) system.add(j, d, t, band[j][d]);
        system.add(j, System::RIGHT, t, right[j]);
    }
}

ROUTINE void build_systems(const Args& args, const Work& work, Group group) {
    // A thread takes one period of a node on CUDA. On a CPU it takes all, and so reads each series straight through.
    const int length = padded(work.columns), stretch = ON_CUDA ? 1 : length;
    EACH(item, group.size() * length / stretch) {
        const int place = item * stretch / length, begin = item * stretch % length, end = begin + stretch;
        const Node node(args, group.begin + place);
        if (node.own(0) == work.rows - 1) continue;
        const System system(work, place);
        for (int t = begin; t < end; t += LANES) begin_system(args, work, node, place, group.sweep, t);
        FOR(i, node.n_children()) {
            const int row = node.child(i);
            const Series values{work.values[row]};
            const Span<bool> regular = work.regular[row];
            real responses[REACH * K];
            SMALL(k, REACH * K) responses[k] = work.responses[k][row];
            for (int t = begin; t < end; t += LANES) if (regular[unsigned(t) / LANES]) {
                V sums[K] = {};
                values.look_ahead(t);
                SMALL(m, REACH) SMALL(j, K) sums[j] += responses[m * K + j] * values(t + m - Q);
                SMALL(j, K) system.add(j, System::RIGHT, t, sums[j]);
            }
            for (int t = begin; t < end; t += LANES)
                if (!regular[unsigned(t) / LANES]) add_irregular(work, system, row, args.spans[3 * row + 2] == GAPS, t);
        }
    }
    sync();
}

// Each lane or thread takes a node. The plan lists those with factors first.
ROUTINE void solve_systems(const Args& args, const Work& work, Group group) {
    const int nodes = group.size() - (Node(args, group.end - 1).own(0) == work.rows - 1), length = padded(work.columns);
    const Matrix values = work.values, systems = work.systems;
    EACH_PACK(from, nodes) {
        const int live = smaller(LANES, nodes - from);
        const PathDraw path(work.path_factors + rank(), work.path_problems);
        int own[K][LANES];
        V first[K], last[K];
        SMALL(j, K) UNROLLED(l, LANES) {
            own[j][l] = Node(args, group.begin + from + smaller(l, live - 1)).own(j);
            lane(first[j], l) = work.first[own[j][l]], lane(last[j], l) = work.last[own[j][l]];
        }
        LogSum<V> log_determinant;
        for (int t = 0; t < length; t += LANES) {
            V tiles[K * System::ROWS][LANES];  // Turned, so that the lanes run along the nodes instead of time.
            FOR(k, K * System::ROWS) {
                UNROLLED(l, LANES) tiles[k][l] = load(systems[(from + smaller(l, live - 1)) * K * System::ROWS + k], t);
                turn_tile(tiles[k]);
            }
            FOR(l, LANES) SMALL(j, K) {
                V row[BAND];
                SMALL(d, BAND) row[d] = tiles[j * System::ROWS + d][l];
                const V right = tiles[j * System::ROWS + System::RIGHT][l], noise = tiles[j * System::ROWS + System::NOISE][l];
                const Mask open = (first[j] <= real(t + l)) & (last[j] >= real(t + l));
                log_determinant.add(path.eliminate((t + l) * K + j, row, right, noise, open));
            }
        }
        for (int t = length - LANES; t >= 0; t -= LANES) {
            V drawn[K][LANES];
            FOR(back, LANES * K) drawn[K - 1 - back % K][LANES - 1 - back / K] = path.draw((t + LANES) * K - 1 - back);
            SMALL(j, K) {
                turn_tile(drawn[j]);
                FOR(l, live) if (own[j][l] != work.rows - 1) Series{values[own[j][l]]}.set(t, drawn[j][l]);
            }
        }
        const V logs = log_determinant.value();
        if (args.params) FOR(l, live) work.evidence[own[0][l]] -= lane(logs, l) / 2;
    }
    sync();
}

FN void draw_paths(const Args& args, const Work& work, Group group) {
    if (args.gaps) shift_gaps(args, work, group, -1);
    sum_steady_band(args, work, group);
    build_systems(args, work, group);
    solve_systems(args, work, group);
    if (args.gaps) shift_gaps(args, work, group, 1);
}
