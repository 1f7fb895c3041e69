// The EM imputation of Stock and Watson (2002), and the principal components of the completed panel; imputation.py is
// the reference. The common component is centre + spread * (scores' basis), with one factor in each row of both.
#include "core/kernels/library/calls.h"
#include "core/kernels/library/components.h"
#include "core/kernels/library/iteration.h"
#include "core/kernels/library/transpose.h"

struct State {
    Matrix scores, basis;
    Span<real> centre, spread;

    FN State(const Sizes& s, Arena& arena)
        : scores(arena.matrix(s.count, s.periods)), basis(arena.matrix(s.count, s.series)), centre(arena.claim(padded(s.series))),
          spread(arena.claim(padded(s.series))) {}

    FN V common(int t, int i, int count) const {
        V sum = V();
        FOR(k, count) sum += scores[k][t] * load(basis[k], i);
        return sum * load(spread, i);
    }
};

struct Work {
    Components components;
    Matrix values, filled, narrow, path;
    State one, other;

    FN Work(const Sizes& s, Arena& arena)
        : components(arena, s.periods, s.series, s.count), values(arena.matrix(s.periods, s.series)),
          filled(components.wide ? arena.matrix(s.periods, s.series) : components.cells), narrow(arena.matrix(s.series, s.count)),
          path(arena.matrix(s.periods, s.count)), one(s, arena), other(s, arena) {}
};

// Divide a row by its largest entry, and return that. Powers of the data's units would soon leave the floating range.
FN real rescale(Span<real> row, int count) {
    V largest = V();
    EACH_PACK(i, count) largest = larger(largest, magnitude(load(row, i)));
    const real size = greatest(largest), inverse = size > 0 ? 1 / size : 0;
    EACH_PACK(i, count) store(row, i, load(row, i) * inverse);
    return size;
}

struct Imputation {
    const Work& work;
    const int periods, series, count;
    const bool restandardize;

    // Fill the gaps from one state, and give the next its centres and spreads. Returns the residual sum of squares.
    ROUTINE real complete(const State& from, const State& to) const {
        const State old = from;
        const Matrix values = work.values, filled = work.filled;
        V residuals = V();
        EACH_PACK(i, series) {
            V centre = load(old.centre, i), spread = load(old.spread, i), sum = V(), squares = V();
            FOR(t, periods) {
                const V x = load(values[t], i), common = centre + old.common(t, i, count), cell = pick(x == x, x, common);
                residuals += (cell - common) * (cell - common), sum += cell;
                store(filled[t], i, cell);
            }
            if (restandardize) {
                centre = sum / real(periods);
                FOR(t, periods) squares += (load(filled[t], i) - centre) * (load(filled[t], i) - centre);
                spread = pick(positions(i) < real(series), root(squares / real(periods - 1)), splat(1));
                const V inverse = real(1) / spread;
                FOR(t, periods) store(filled[t], i, (load(filled[t], i) - centre) * inverse);
            }
            store(to.centre, i, centre), store(to.spread, i, spread);
        }
        return total(residuals);
    }

    FN void project(Matrix basis) const {
        transpose(work.narrow, basis, count, series);
        multiply<8, 1>(work.path, plain(work.filled), work.narrow, periods, count, series);
    }

    // One step of subspace iteration. Returns the squared change of the common component over its squared size.
    ROUTINE real refine(const State& from, const State& to) const {
        project(from.basis);
        multiply<4, 2>(to.basis, transposed(work.path), work.filled, count, series, periods);
        FOR(k, count) rescale(to.basis[k], series);
        orthonormalise_rows(to.basis, count, series);
        project(to.basis);
        transpose(to.scores, work.path, periods, count);
        const State old = from, now = to;
        V change = V(), size = V();
        EACH_PACK(i, series) FOR(t, periods) {
            const V after = now.common(t, i, count), gap = after - old.common(t, i, count);
            change += gap * gap, size += after * after;
        }
        return total(change) / larger(total(size), TINY * TINY);
    }
};

FN void run(const Args& args, const Work& work) {
    Iteration iteration(args);
    if (iteration.ended()) return;
    const int periods = int(args.lengths[0]), series = args.series, width = args.count, count = int(args.active[0]);
    if (count < 0) {  // The panel has nothing left to do.
        iteration.status = OK;
        return iteration.save();
    }
    Panel{args.data, args.mean, args.scale, periods, series}.copy_to(work.values, not_a_number());
    State state = work.one, spare = work.other;
    copy_in(state.scores, transposed(rows_of(args.factors, width)), count, periods);
    copy_in(state.basis, transposed(rows_of(args.loadings, width)), count, series);
    FOR(k, count) {
        const real size = rescale(state.basis[k], series);
        EACH(t, periods) state.scores[k][t] *= size;
    }
    V seen = V();
    EACH_PACK(i, series) {
        store(state.centre, i, load(args.centre, i, series)), store(state.spread, i, load(args.spread, i, series, 1));
        seen += load(args.counts, i, series);
    }
    const real cells = total(seen);

    const Imputation em{work, periods, series, count, args.restandardize != 0};
    while (iteration.going()) {
        const real loss = em.complete(state, spare) / cells;
        iteration.record(loss, em.refine(state, spare));
        const State before = state;
        state = spare, spare = before;
    }
    iteration.save();

    const Components& found = work.components;
    if (iteration.ended()) {
        em.complete(state, spare);
        state = spare, state.scores = found.scores, state.basis = found.directions;
        V squares = V();
        EACH_PACK(i, series) FOR(t, args.periods) {
            if (t >= periods) store(work.filled[t], i, V());
            squares += load(work.filled[t], i) * load(work.filled[t], i);
        }
        const real sum = total(squares);
        if (leader()) args.total[0] = sum;
        if (found.wide) transpose(found.cells, work.filled, args.periods, series);
        found.extract(width);
        EACH(c, width) args.squares[c] = found.squares()[c];
    }
    EACH(i, series) args.centre[i] = state.centre[i], args.spread[i] = state.spread[i];
    FOR(c, iteration.ended() ? width : count) {
        const real size = iteration.ended() ? found.deviation(c, real(periods)) : 1, inverse = size == 0 ? 0 : 1 / size;
        EACH(t, args.periods) args.factors[t * width + c] = t < periods ? state.scores[c][t] * inverse : 0;
        EACH(i, series) args.loadings[i * width + c] = state.basis[c][i] * size;
    }
}
