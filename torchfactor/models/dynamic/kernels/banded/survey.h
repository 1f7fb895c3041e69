// Measure a panel's banded system, so that the fit can claim its scratch.
#include "statespace/banded/kernels/rolled.h"

#include "models/dynamic/kernels/banded/links.h"
#include "statespace/banded/kernels/front.h"

struct Work {
    Links links;
    Span<int> entering;

    FN Work(const Sizes& sizes, Arena& arena)
        : links(sizes, arena),
          entering(arena.claim<int>((sizes.periods + sizes.presample) * (sizes.factors + 2 * sizes.slow) + 1)) {}
};

FN void run(const Args& args, const Work& work) {
    const Links& links = work.links;
    const Panel panel{args.data, args.mean, args.scale, args.periods, args.series};
    links.read(panel, args.presample, SlowSeries{args.slow_table, args.window});
    if (!leader()) return;
    args.shape[0] = links.constant() + 1, args.shape[1] = links.kinds();
    measure_fronts(links.first, work.entering, links.constant() + 1, args.shape[2], args.shape[3]);
}
