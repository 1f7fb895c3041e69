// A panel and its stacked periods (Kapetanios 2002, section 2.1); regression.py is the reference.
//
// Periods lie end to end in memory, so a stack is never built: its row for a period is a run of neighbouring cells.
// The row of period t has x[t - past], ..., x[t - 1] as regressors, and x[t], ..., x[t + future - 1] as targets.
#include "core/kernels/library/panel.h"
#include "models/subspace/kernels/products.h"

struct Shape {
    int periods, series, past, future, count;
    bool cva, gls;

    FN Shape(const Sizes& s) : periods(s.periods), series(s.series), past(s.past), future(s.future), count(s.count), cva(s.cva), gls(s.gls) {}
    FN int regressors() const { return past * series; }
    FN int targets() const { return future * series; }
    // The periods that have a whole past and a whole future.
    FN int rows(int length) const { return length - past - future + 1; }
};

struct Stacked : Shape {
    Span<real> cells;  // with zeros for the `past` periods before the sample, and for a pack after it
    Span<real> centre, shrink;  // of each series, and then of the first few again

    FN Stacked(const Shape& shape, Arena& arena)
        : Shape(shape), cells(arena.claim(word(past + periods) * series + 2 * LANES)), centre(arena.claim(series + LANES)),
          shrink(arena.claim(series + LANES)) {}

    // A row for each period from this one on. The end of a row is followed by the next period, not by zeros.
    FN Matrix from(int period) const { return rows_of(cells + word(past + period) * series, series); }

    // Missing cells count as zero. The data are laid out alike, so packs run on from one period into the next.
    ROUTINE void read(const Panel& panel) const {
        const Span<const real> data = panel.data;
        const Span<real> x = from(0).cells, centre = this->centre, shrink = this->shrink;
        const int n = series, count = panel.periods * n, step = TEAM * LANES % n;
        EACH(i, n + LANES) {
            const int own = i < n ? i : i % n;
            centre[i] = panel.mean.given() ? panel.mean[own] : 0;
            shrink[i] = panel.scale.given() ? 1 / panel.scale[own] : 1;
        }
        EACH(i, regressors()) cells[i] = 0;
        sync();
        const real missing = not_a_number();
        int i = rank() * LANES % n;
        EACH_PACK(cell, count + LANES) {
            prefetch(data, cell + 256);
            const V value = (load(data, cell, count, missing) - load(centre, i)) * load(shrink, i);
            store(x, cell, pick(value == value, value, V()));
            i += i + step < n ? step : step - n;
        }
        sync();
    }
};
