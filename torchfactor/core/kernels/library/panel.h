// Read a panel as the model sees it: (data - mean) / scale. `data` is (time, series), with NaN where a cell is missing.
#include "core/kernels/library/dense.h"

struct Panel {
    Span<const real> data, mean, scale;  // Without means and scales, the data are taken as they are.
    int periods, series;

    // Call `visit(t, i, pack)` for each pack of series, i being its first. Lanes past the last series hold NaN.
    template <class Visit> FN void read(Visit visit) const {
        constexpr int TALL = ON_CUDA ? 1 << 30 : 16;  // A CPU finishes a few rows while they are in its first cache.
        for (int top = 0; top < periods; top += TALL) EACH_PACK(i, series) {
            const V centre = mean.given() ? load(mean, i, series) : V();
            const V inverse = scale.given() ? real(1) / load(scale, i, series, 1) : splat(1);
            const real missing = not_a_number();
            for (int t = top; t < periods && t - top < TALL; ++t) {
                prefetch(data, word(t + TALL % 1024) * series + i);
                visit(t, i, (load(data + word(t) * series, i, series, missing) - centre) * inverse);
            }
        }
        sync();
    }

    // Fill a matrix (periods, series). Missing cells and the padding get `missing`.
    ROUTINE void copy_to(Matrix to, real missing) const {
        read([=](int t, int i, V cells) { store(to[t], i, pick(cells == cells, cells, splat(missing))); });
    }

    // The same for a matrix (series, periods).
    ROUTINE void copy_transposed_to(Matrix to, real missing) const {
        const int n = series;
        EACH(i, n) for (int t = periods; t < padded(periods); ++t) to[i][t] = missing;
        read([=](int t, int i, V cells) {
            cells = pick(cells == cells, cells, splat(missing));
            UNROLLED(l, LANES) if (i + l < n) to[i + l][t] = lane(cells, l);
        });
    }
};
