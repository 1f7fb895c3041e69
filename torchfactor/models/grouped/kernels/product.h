// The two products with the panel that make up most of a step (Golub and Van Loan 2013, section 1.3).
//
// They have few rows and many columns, and one runs over a list of series. So, unlike `multiply` in dense.h, a thread
// takes a strip of columns through all rows while that strip of the panel is in its cache.

// The panel's rows are padded to whole strips by layout.py.
constexpr int PACKS_IN_STRIP = ON_CUDA ? 1 : 3, STRIP = PACKS_IN_STRIP * LANES, TALLEST = 9;

template <int TALL, class Index, class Right, class Emit>
ROUTINE void tile(Table<const real> left, int top, int rows, int j, int depth, Index index, Right right, Emit emit) {
    Span<const real> row[TALL];
    UNROLLED(a, TALL) row[a] = left[top + smaller(a, rows - 1)];
    V sums[TALL][PACKS_IN_STRIP] = {};
    FOR(n, depth) {
        const int k = index(n);
        const Span<const real> from = right(k) + j;
        V packs[PACKS_IN_STRIP];
        UNROLLED(b, PACKS_IN_STRIP) packs[b] = load(from, b * LANES), prefetch(from, STRIP + b * LANES);
        UNROLLED(a, TALL) UNROLLED(b, PACKS_IN_STRIP) sums[a][b] += row[a][k] * packs[b];
    }
    UNROLLED(a, TALL) if (a < rows) UNROLLED(b, PACKS_IN_STRIP) emit(top + a, j + b * LANES, sums[a][b]);
}

// For rows r from `first` up to `last`, call emit(r, j, the sum of left[r][k] right(k)[j] over k = index(0), index(1), ...).
// A thread always gets the same columns j. There is no barrier.
template <class Index, class Right, class Emit>
FN void product(Table<const real> left, int first, int last, int columns, int depth, Index index, Right right, Emit emit) {
    const int tiles = (last - first + TALLEST - 1) / TALLEST, tall = (last - first + tiles - 1) / tiles;
    for (int j = rank() * STRIP; j < columns; j += TEAM * STRIP) for (int top = first; top < last; top += tall) {
        const int rows = smaller(tall, last - top);
        if (rows <= 4) tile<4>(left, top, rows, j, depth, index, right, emit);
        else if (rows <= 6 && !ON_CUDA) tile<6>(left, top, rows, j, depth, index, right, emit);
        else if (rows <= 8 && !ON_CUDA) tile<8>(left, top, rows, j, depth, index, right, emit);
        else tile<TALLEST>(left, top, rows, j, depth, index, right, emit);
    }
}
