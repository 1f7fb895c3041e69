// The iterations of one candidate model (after Camacho and Lopez-Buenache 2021). candidate.h has the notation.
//
// An iteration assesses the factors, which gives ranks, groups, loadings and the PIC, and then improves them.
#include "core/kernels/library/iteration.h"
#include "models/grouped/kernels/factors.h"
#include "models/grouped/kernels/membership.h"
#include "models/grouped/kernels/regression.h"

// Tensors hold factors as (blocks, time, width): block 0 has the common ones, and block s + 1 those of group s.
ROUTINE void read_state(const Candidate& c, const Args& args, Span<const real> factors, Span<const word> groups) {
    if (leader()) {
        int row = 0;
        FOR(b, c.n_groups + 1) {
            FOR(j, args.high[b]) c.owners[row++] = b - 1;
            c.firsts[b] = row;
        }
    }
    EACH(s, c.n_groups) c.ranks[s] = int(args.high[s + 1]);
    EACH(i, padded(c.series)) c.groups[i] = i < c.series ? real(groups[c.order[i]]) : -1;
    sync();
    const int periods = c.periods, width = c.width;
    FOR(row, c.n_factors()) {
        const int s = c.owners[row];
        const Span<const real> from = factors + (word(s + 1) * args.periods * width + row - (s < 0 ? 0 : c.firsts[s]));
        const Span<real> to = c.factors[row];
        EACH(t, padded(periods)) to[t] = t < periods ? from[word(t) * width] : 0;
    }
    find_gaps(c);
    list_members(c);
}

ROUTINE void write_state(const Candidate& c, const Args& args) {
    const int periods = c.periods, width = c.width, cells = (c.n_groups + 1) * args.periods * width;
    EACH_PACK(cell, cells) store(args.factors, cell, cells, V());
    sync();
    FOR(row, c.n_factors()) {
        const int s = c.owners[row];
        const Span<real> to = args.factors + (word(s + 1) * args.periods * width + row - (s < 0 ? 0 : c.firsts[s]));
        const Span<const real> from = c.factors[row];
        EACH(t, periods) to[word(t) * width] = from[t];
    }
    EACH(b, c.n_groups + 1) args.ranks[b] = b ? c.ranks[b - 1] : c.common;
    EACH(i, c.series) args.groups[c.order[i]] = word(c.groups[i]);
}

ROUTINE void write_assessment(const Candidate& c, const Args& args) {
    EACH(i, c.series) {
        const word place = c.order[i];
        FOR(s, c.n_groups) args.residuals[place * c.n_groups + s] = c.residuals[s][i];
        if (args.loadings.given()) FOR(j, c.width) {
            args.loadings[2 * place * c.width + j] = j < c.common ? c.weights[j][i] : 0;
            args.loadings[(2 * place + 1) * c.width + j] = j < c.ranks[int(c.groups[i])] ? c.weights[c.common + j][i] : 0;
        }
    }
}

FN void run(const Args& args, const Work& work) {
    Iteration iteration(args);
    if (iteration.ended()) return;
    const Candidate c(args, work);
    if (args.first) read_state(c, args, args.factors, args.groups);
    else read_state(c, args, args.start_factors, args.start_groups);

    for (int warming = args.first ? 0 : args.warming; warming > 0 || iteration.going(); --warming) {
        const bool move = args.move && warming <= 0;
        orthonormalise(c);
        regress(c, move);
        choose_ranks(c);
        const real pic = reassign(c, move, int(args.smallest[0]));
        if (warming <= 0) iteration.record(pic);
        const bool last = warming <= 0 && (iteration.status != MAX_ITER || iteration.n_iter >= args.max_iter);
        if (!last || args.improve_last || args.loadings.given()) find_weights(c);
        if (last && !args.improve_last) write_assessment(c, args);
        else improve(c, warming > 0);
    }
    iteration.save();
    if (leader()) args.pic[0] = iteration.objective;
    write_state(c, args);
}
