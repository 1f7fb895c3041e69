// Move a candidate between a team's scratch and the tensors of state.py. candidate.h has the notation.
#include "models/grouped/kernels/regression.h"

// Tensors hold factors as (blocks, time, width): block 0 has the common ones, and block s + 1 those of group s.
// The `common` factors and the groups' `own` may come from different ones, and `group_of` gives a series' group.
template <class Groups>
ROUTINE void read_state(const Candidate& c, const Args& args, Span<const real> common, Span<const real> own, Groups group_of) {
    if (leader()) {
        int row = 0;
        FOR(b, c.n_groups + 1) {
            FOR(j, args.high[b]) c.owners[row++] = b - 1;
            c.firsts[b] = row;
        }
    }
    EACH(s, c.n_groups) c.ranks[s] = int(args.high[s + 1]);
    EACH(i, padded(c.series)) c.groups[i] = i < c.series ? real(group_of(c.order[i])) : -1;
    sync();
    const int periods = c.periods, width = c.width;
    FOR(row, c.n_factors()) {
        const int s = c.owners[row];
        const Span<const real> from = s < 0 ? common + row : own + (word(s + 1) * args.periods * width + row - c.firsts[s]);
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

ROUTINE void write_assessment(const Candidate& c, const Args& args, Span<real> loadings) {
    EACH(i, c.series) {
        const word place = c.order[i];
        FOR(s, c.n_groups) args.residuals[place * c.n_groups + s] = c.residuals[s][i];
        if (loadings.given()) FOR(j, c.width) {
            loadings[2 * place * c.width + j] = j < c.common ? c.weights[j][i] : 0;
            loadings[(2 * place + 1) * c.width + j] = j < c.ranks[int(c.groups[i])] ? c.weights[c.common + j][i] : 0;
        }
    }
}
