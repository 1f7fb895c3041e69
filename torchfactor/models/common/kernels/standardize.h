// The values that a model sees, zero where missing, and the flags of the observed cells.
#include "core/kernels/library/panel.h"

FN void run(const Args& args) {
    const Span<real> values = args.values, observed = args.observed;
    const int series = args.series;
    Panel{args.data, args.mean, args.scale, args.periods, series}.read([=](int t, int i, V cells) {
        store(values + word(t) * series, i, series, pick(cells == cells, cells, V()));
        if (observed.given()) store(observed + word(t) * series, i, series, pick(cells == cells, splat(1), V()));
    });
}
