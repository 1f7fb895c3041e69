// Principal components (Stock and Watson 2002), from the cross products along a panel's shorter side.
//
//   cells        the panel X, or X' if it is wider than it is long
//   squares      each component's sum of squares
//   directions   orthonormal weights of the series, one component in each row
//   scores       X directions', one component in each row
#include "core/kernels/library/eigen.h"
#include "core/kernels/library/panel.h"

struct Components {
    const int periods, series, shorter, longer;
    const bool wide;
    Matrix cells;
    Eigen eigen;
    Matrix narrow, image, directions, scores;

    FN Components(Arena& arena, int rows, int columns, int count)
        : periods(rows), series(columns), shorter(smaller(rows, columns)), longer(larger(rows, columns)), wide(columns > rows),
          cells(arena.matrix(longer, shorter)), eigen(arena, shorter, count), narrow(arena.matrix(shorter, count)),
          image(arena.matrix(longer, count)), directions(arena.matrix(count, series)), scores(arena.matrix(count, periods)) {}

    FN Span<const real> squares() const { return eigen.values; }

    // Missing cells count as zero.
    FN void read(const Panel& panel) const {
        if (wide) panel.copy_transposed_to(cells, 0);
        else panel.copy_to(cells, 0);
    }

    ROUTINE void extract(int count) const {
        gram(eigen.matrix, cells, longer, shorter);
        eigen.solve(shorter, count, count);
        copy_in(narrow, transposed(eigen.vectors), shorter, count);
        multiply<8, 1>(image, plain(cells), narrow, longer, count, shorter);
        copy_in(wide ? directions : scores, transposed(image), count, longer);
        if (!wide) return copy_in(directions, plain(eigen.vectors), count, series);
        orthonormalise_rows(directions, count, series);
        multiply<4, 2>(scores, plain(directions), cells, count, periods, series);
    }

    // The standard deviation of a component over `length` periods; zero beyond the data's rank.
    FN real deviation(int c, real length) const {
        return eigen.values[c] <= 64 * EPS * eigen.values[0] ? 0 : root(eigen.values[c] / length);
    }
};
