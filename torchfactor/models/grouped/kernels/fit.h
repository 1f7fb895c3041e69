// The iterations of one candidate model (after Camacho and Lopez-Buenache 2021). candidate.h has the notation.
//
// An iteration assesses the factors, which gives ranks, groups, loadings and the PIC, and then improves them.
#include "core/kernels/library/iteration.h"
#include "models/grouped/kernels/factors.h"
#include "models/grouped/kernels/membership.h"
#include "models/grouped/kernels/state.h"

FN void run(const Args& args, const Work& work) {
    Iteration iteration(args);
    if (iteration.ended()) return;
    const Candidate c(args, work);
    const Span<const real> factors = args.first ? Span<const real>(args.factors) : args.start_factors;
    const Span<const word> groups = args.first ? Span<const word>(args.groups) : args.start_groups;
    read_state(c, args, factors, factors, [=](word i) { return groups[i]; });

    for (int warming = args.first ? 0 : args.warming; warming > 0 || iteration.going(); --warming) {
        const bool move = args.move && warming <= 0;
        orthonormalise(c);
        regress(c, move);
        choose_ranks(c);
        const real pic = reassign(c, move, int(args.smallest[0]));
        if (warming <= 0) iteration.record(pic);
        const bool last = warming <= 0 && (iteration.status != MAX_ITER || iteration.n_iter >= args.max_iter);
        if (!last || args.improve_last || args.loadings.given()) find_weights(c);
        if (last && !args.improve_last) write_assessment(c, args, args.loadings);
        else improve(c, warming > 0);
    }
    iteration.save();
    if (leader()) args.pic[0] = iteration.objective;
    write_state(c, args);
}
