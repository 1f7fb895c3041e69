// One further start of a candidate, which is kept if it lowers the PIC. `Search._restart` is the reference, and
// candidate.h has the notation.
//
//   earlier, panels   the PICs of all candidates before this start, and their panels
//   rival             the lowest PIC of the candidate's panel before the first start
//   fresh             a new clustering; without one, `deal` reassigns half the series
//   noise             the groups' first factors; the common ones are the candidate's
#include "core/kernels/library/iteration.h"
#include "models/grouped/kernels/factors.h"
#include "models/grouped/kernels/membership.h"
#include "models/grouped/kernels/state.h"

FN void run(const Args& args, const Work& work) {
    const real before = args.earlier[args.member];
    real lowest = args.rival[0];
    EACH(other, args.n_candidates) if (args.panels[other] == args.panel[0]) lowest = smaller(lowest, args.earlier[other]);
    if (leader()) args.pic[0] = before;
    if (!(before <= team_min(lowest) * real(1 + args.near))) return;

    const Candidate c(args, work);
    int count = 0;
    FOR(s, c.n_groups) count += args.high[s + 1] > 0;
    auto dealt = [&](word i) {
        return args.deal[i] < real(0.5) ? word(smaller(int(args.deal[c.series + i] * count), count - 1)) : args.groups[i];
    };
    // A deal that leaves a group too small is dropped.
    bool deals = !args.fresh.given();
    for (int s = 0; s < count && deals; ++s) {
        int size = 0;
        EACH(i, c.series) size += dealt(i) == s;
        deals = team_sum(size) >= args.least_size;
    }
    read_state(c, args, args.factors, args.noise, [&](word i) {
        return deals ? dealt(i) : args.fresh.given() ? args.fresh[i] : args.groups[i];
    });

    real pic = not_a_number();
    for (int step = 0;; ++step) {  // Step 0 warms the groups' factors.
        const real previous = pic;
        orthonormalise(c);
        regress(c, step > 0);
        choose_ranks(c);
        pic = reassign(c, step > 0, int(args.smallest[0]));
        if (!is_finite(pic) || step >= args.max_iter || (step > 1 && relative_change(previous, pic) < real(args.tol))) break;
        find_weights(c);
        improve(c, step == 0);
    }
    if (!(pic < before * real(1 - args.tie))) return;
    if (leader()) args.pic[0] = pic;
    write_assessment(c, args, Span<real>());
    write_state(c, args);
}
