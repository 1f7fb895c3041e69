// A panel's principal components in both of the forms that components.py gives; library/components.h has the method.
#include "core/kernels/library/components.h"

struct Work {
    Components components;

    FN Work(const Sizes& sizes, Arena& arena) : components(arena, sizes.periods, sizes.series, sizes.count) {}
};

FN void run(const Args& args, const Work& work) {
    const Components& found = work.components;
    const int count = args.count;
    found.read(Panel{args.data, args.mean, args.scale, args.periods, args.series});
    found.extract(count);
    EACH(c, count) args.squares[c] = found.squares()[c];
    if (args.directions.given()) copy_out(args.directions, transposed(found.directions), args.series, count);
    if (args.factors.given()) FOR(c, count) {
        const real size = found.deviation(c, real(args.lengths[0])), inverse = size == 0 ? 0 : 1 / size;
        EACH(t, args.periods) args.factors[word(t) * count + c] = found.scores[c][t] * inverse;
        EACH(i, args.series) args.loadings[word(i) * count + c] = found.directions[c][i] * size;
    }
}
