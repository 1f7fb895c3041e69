// Choose the groups' ranks by the PIC, and move each series to the group that fits it best (Camacho and Lopez-Buenache
// 2021, eqs. 5 and 8). candidate.h has the notation.
#include "models/grouped/kernels/candidate.h"

ROUTINE void choose_ranks(const Candidate& c) {
    EACH(row, c.n_factors()) {
        const int s = c.owners[row];
        if (s >= 0 && row - c.firsts[s] >= c.low[s])
            c.by_factor[row] = sum_over_group(c, s, c.coefficients[row], c.coefficients[row]);
    }
    sync();
    EACH(s, c.n_groups) {
        const real price = c.price(c.sizes[s]);
        int chosen = smaller(int(c.low[s]), c.n_own(s));
        real extra = 0;
        for (int j = chosen; j < c.n_own(s) && j < c.sizes[s] / 2; ++j)
            if ((extra += price - c.by_factor[c.firsts[s] + j]) < 0) chosen = j + 1, extra = 0;
        c.ranks[s] = chosen;
    }
    sync();
}

// Find each series' residual squares in each group, its favourite group, and what it would gain there.
FN void compare_groups(const Candidate& given, bool move) {
    const Candidate c = given;
    const V untried = splat(infinity());
    EACH_PACK(i, c.series) {
        auto less_explained = [&](V rest, int first, int count) {
            FOR(j, count) rest -= load(c.coefficients[first + j], i) * load(c.coefficients[first + j], i);
            return rest;
        };
        const V squares = load(c.squares, i), rest = less_explained(squares, 0, c.common);
        V own = V(), least = untried, favourite = V();
        FOR(s, c.n_groups) {
            V left = c.n_own(s) ? larger(less_explained(rest, c.firsts[s], c.ranks[s]), V()) : untried;
            if (!move) left = pick(c.inside(s, i), left, untried);
            store(c.residuals[s], i, left);
            own = pick(c.inside(s, i), left, own);
            favourite = pick(left < least, splat(real(s)), favourite), least = smaller(least, left);
        }
        store(c.gains, i, own - least);
        // A gain within the ridge's effect is a tie.
        store(c.favourites, i, pick(own - least > 100 * RIDGE * squares, favourite, load(c.groups, i)));
    }
    sync();
}

// A group that would fall below its least size keeps the members that gain least by leaving.
FN void hold_back(const Candidate& c, int smallest) {
    EACH(s, c.n_groups) {
        const int size = c.sizes[s], least = smaller(larger(c.ranks[s], smallest), size);
        int staying = 0;
        for (int n = 0; n < size && staying < least; ++n) staying += c.favourites[c.members[s][n]] == real(s);
        for (; staying < least; ++staying) {
            int kept = -1;
            FOR(n, size) {
                const int i = c.members[s][n];
                if (c.favourites[i] == real(s)) continue;
                if (kept < 0 || (c.gains[i] == c.gains[kept] ? c.order[i] < c.order[kept] : c.gains[i] < c.gains[kept])) kept = i;
            }
            c.favourites[kept] = real(s);
        }
    }
    sync();
}

// Return the PIC with the new groups.
ROUTINE real reassign(const Candidate& c, bool move, int smallest) {
    compare_groups(c, move);
    hold_back(c, smallest);
    V squares = V(), moves = V();
    EACH_PACK(i, c.series) {
        moves += pick(load(c.groups, i) == load(c.favourites, i), V(), splat(1));
        store(c.groups, i, load(c.favourites, i));
        FOR(s, c.n_groups) squares += pick(c.inside(s, i), load(c.residuals[s], i), V());
    }
    real sums[2] = {lane_sum(squares), lane_sum(moves)};
    team_sums(sums);
    if (sums[1] > 0) list_members(c);
    real penalty = c.common * c.price(c.series);
    FOR(s, c.n_groups) penalty += c.ranks[s] * c.price(c.sizes[s]);
    return (sums[0] + penalty) / (real(c.periods) * c.series);
}
