// Gibbs sweeps of one chain of the hierarchical factor model (Ng, Moench and Potter 2008), and their kept draws. It
// draws the same numbers as step.py. chain.h has the notation.
#include "models/hierarchical/kernels/equation.h"
#include "models/hierarchical/kernels/moves.h"
#include "models/hierarchical/kernels/paths.h"

// Draw each series' missing errors given its others. Only the missing cells enter the band, and a thread takes a series.
ROUTINE void fill_cells(const Args& args, const Work& work, Group group, bool edges) {
    const int stride = ON_CUDA ? work.gap_problems : 1;
    EACH(row, args.series) {
        if (args.spans[3 * row + 2] < (edges ? EDGES : GAPS) || !group.owns(work.owner[row])) continue;
        Equation equation(work, row);
        const Paths paths(work, Node(args, int(work.owner[row])));
        const Series values{work.values[row]};
        const Span<const real> missing = args.missing + word(row) * work.columns;
        const Span<real> times = work.gap_factors + rank();
        const GapDraw errors(times + word(args.most_missing) * stride, stride);
        const int begin = edges ? 0 : int(equation.first), end = edges ? work.columns : int(equation.last);
        int count = 0;
        for (int t = begin; t < end; ++t) if (missing[t] > 0) {
            times[count++ * stride] = t, values[t] = paths.explain_one(equation.loadings, t);
            equation.first = smaller(equation.first, real(t)), equation.last = larger(equation.last, real(t));
        }
        const Key key = branch(work.keys[row], group.sweep);
        FOR(i, count) {
            const int t = int(times[i * stride]);
            real band[Q + 1] = {}, right = 0;
            SMALL(k, 2 * Q + 1) {
                const real precision = equation.precision(real(t), k - Q);
                const int other = t + Q - k;
                if (k != Q) right -= precision * (values[other] - paths.explain_one(equation.loadings, other));
                if (k >= Q) SMALL(d, Q + 1) if (d <= i && times[(i - d) * stride] == other) band[d] = precision;
            }
            errors.eliminate(i, band, right, args.noisy ? normal_at(key, TIME_SLOT + t) : 0, true);
        }
        for (int i = count - 1; i >= 0; --i) values[int(times[i * stride])] += errors.draw(i);
    }
    sync();
}

ROUTINE void read_chain(const Args& args, const Work& work) {
    const int rows = work.rows, columns = work.columns, length = padded(columns) + 2 * MARGIN;
    EACH(column, padded(rows)) {
        const int row = smaller(column, rows - 1);
        FOR(w, WINDOW) work.loadings[w][column] = args.loadings[row * WINDOW + w];
        FOR(a, Q) work.ar[a][column] = args.ar[row * Q + a];
        FOR(k, WINDOW + Q) work.free[k][column] = args.free[row * (WINDOW + Q) + k];
        FOR(s, S + 1) work.loading_var[s][column] = args.loading_var[row * (S + 1) + s];
        work.variance[column] = args.variance[row], work.density[column] = args.density[row];
        work.evidence[column] = args.evidence[row], work.keys[column] = Key(args.keys[row]);
        work.first[column] = real(args.spans[3 * row]), work.last[column] = real(args.spans[3 * row + 1]);
        work.owner[column] = real(args.owners[row]);
        if (!args.params) continue;  // A pack's idle lanes compute too, and leftovers could slow them.
        FOR(k, larger(WINDOW, triangle(Q + 1)) * PARTS) work.sums[k][column] = 0;
        FOR(k, triangle(BAND)) work.moments[k][column] = 0;
        FOR(k, Q * BAND) work.starts[k][column] = 0;
    }
    FOR(row, rows) {
        const int first = int(args.spans[3 * row]), last = int(args.spans[3 * row + 1]);
        const bool has_gaps = args.spans[3 * row + 2] == GAPS;
        const Span<const real> values = args.values + word(row) * columns, missing = args.missing + word(row) * columns;
        EACH_PACK(i, length) {
            const int t = i - MARGIN;
            store(work.values[row], i, t < 0 ? V() : load(values, t, columns));
            if (!has_gaps) continue;
            const Mask inside = (positions(t) >= real(first)) & (positions(t) <= real(last));
            store(work.observed[row], i, real(1) - (t < 0 ? V() : pick(inside, load(missing, t, columns), V())));
        }
        EACH_PACK(t, columns) {
            bool regular = t >= first + Q && t + LANES - 1 + S + Q <= last;
            if (regular && has_gaps) FOR(m, REACH) regular &= !any(load(missing, t + m - Q) > V());
            work.regular[row][t / LANES] = regular;
        }
    }
    sync();
}

FN void write_equations(const Work& work, int rows, Span<real> loadings, Span<real> ar, Span<real> variance) {
    EACH(row, rows) {
        SMALL(w, WINDOW) loadings[row * WINDOW + w] = work.loadings[w][row];
        SMALL(a, Q) ar[row * Q + a] = work.ar[a][row];
        variance[row] = work.variance[row];
    }
}

FN void write_values(const Work& work, int row, Span<real> target) {
    EACH_PACK(t, work.columns) store(target, t, work.columns, Series{work.values[row]}(t));
}

ROUTINE void keep_draw(const Args& args, const Work& work, word draw) {
    const int rows = work.rows - 1, columns = work.columns, series = args.series, end = int(work.last[series]);
    write_equations(work, rows, args.kept_loadings + draw * rows * WINDOW, args.kept_ar + draw * rows * Q,
                    args.kept_variance + draw * rows);
    FOR(factor, rows - series) write_values(work, series + factor, args.kept_paths + (draw * (rows - series) + factor) * columns);
    EACH(cell, series * Q) args.latest[draw * series * Q + cell] = Series{work.values[cell / Q]}[end + 1 - Q + cell % Q];
    FOR(row, series) {
        const Span<real> totals = args.totals + word(row) * columns;
        EACH_PACK(t, columns) store(totals, t, columns, load(totals, t, columns) + Series{work.values[row]}(t));
    }
    sync();
}

FN void run(const Args& args, const Work& work) {
    read_chain(args, work);
    FOR(step, args.count) {
        const int sweep = args.first + step, after = sweep - args.burn_in;
        const bool keeping = args.totals.given() && after > 0 && after % args.thin == 0, edges = args.edges || keeping;
        _Pragma("unroll 1") FOR(even, 2) {
            const Group group{even ? args.odd_nodes : 0, even ? args.nodes : args.odd_nodes, sweep};
            derive_filters(work);
            if (args.paths) draw_paths(args, work, group);
            if (args.paths && args.params) for (int place = group.begin; place < group.end; ++place)
                shear(args, work, Node(args, place), sweep), rescale(args, work, Node(args, place), sweep);
            if (args.params) draw_equations(args, work, group);
            if (!args.gaps && !(edges && args.most_missing)) continue;
            if (args.params) derive_filters(work);
            fill_cells(args, work, group, edges);
        }
        if (keeping) keep_draw(args, work, after / args.thin - 1);
    }
    write_equations(work, work.rows, args.loadings, args.ar, args.variance);
    EACH(row, work.rows) {
        args.density[row] = work.density[row], args.evidence[row] = work.evidence[row];
        SMALL(s, S + 1) args.loading_var[row * (S + 1) + s] = work.loading_var[s][row];
    }
    FOR(row, work.rows - 1) if (row >= args.series || args.spans[3 * row + 2])
        write_values(work, row, args.values + word(row) * work.columns);
}
