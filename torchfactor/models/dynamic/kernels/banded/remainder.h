// What the earlier blocks leave of one block's series, as in `starting_factors` of starts.py.
//
//   rest       all series, less what the earlier blocks explain; NaN where missing
//   previous   the factors (periods, count) of the block before, on which the series marked in `free` load
//   members    the positions of this block's series
#include "statespace/banded/kernels/rolled.h"

#include "models/dynamic/kernels/banded/regression.h"

struct Work {
    KnownFactors known;

    FN Work(const Sizes& sizes, Arena& arena) : known(arena, sizes.periods, sizes.series, sizes.count) {}
};

// A slow value stands in for all the rows of its period.
FN void spread_slow_values(const Args& args) {
    EACH(i, args.series) {
        real latest = 0;
        for (int t = args.periods - 1, left = 0; t >= 0; --t, --left) {
            const word cell = word(t) * args.series + i;
            if (args.whole_observed[cell] != 0) latest = args.whole_values[cell], left = int(args.ratios[i]);
            args.rest[cell] = left > 0 ? latest : not_a_number();
        }
    }
    sync();
}

FN void remove_previous(const Args& args, const KnownFactors& known) {
    const int periods = args.periods, series = args.series, count = args.count;
    FOR(t, periods) EACH_PACK(i, series) known.keep(t, i, load(args.rest + word(t) * series, i, series, not_a_number()));
    known.sum(args.previous, periods, series, count);
    EACH_PACK(i, series) {
        regress(known.normal, known.cross, args.free, known.cross, count, series, i);
        FOR(t, periods) {
            V explained = V();
            FOR(a, count) explained += args.previous[t * count + a] * load(known.cross[a], i);
            // Some signal is left behind, or a later block with the same series could start from nothing.
            const Span<real> row = args.rest + word(t) * series;
            store(row, i, series, load(row, i, series) - real(0.99) * explained);
        }
    }
    sync();
}

FN void run(const Args& args, const Work& work) {
    if (args.previous.given()) remove_previous(args, work.known);
    else spread_slow_values(args);
    EACH(k, args.size) {
        const int i = int(args.members[k]);
        real count = 0, squares = 0;
        FOR(t, args.periods) {
            const real cell = args.rest[word(t) * args.series + i], observed = cell == cell, value = cell == cell ? cell : 0;
            args.values[word(t) * args.size + k] = value, args.observed[word(t) * args.size + k] = observed;
            count += observed, squares += value * value;
        }
        args.counts[k] = count, args.squares[k] = squares;
    }
}
