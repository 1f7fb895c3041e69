// Small symmetric matrices, one in each lane or thread, kept as lower triangles.
#include "core/kernels/library/small.h"

// A pack of scratch memory; `i` is a multiple of LANES.
FN V& at(Span<real> row, word i) { return *reinterpret_cast<V*>(row.address(i, LANES)); }

// The packs that lie one below another in a matrix.
struct Column {
    Matrix matrix;
    int position;

    FN V& operator[](int row) const { return at(matrix[row], position); }
    FN Column operator+(int rows) const { return Column{matrix.from(rows), position}; }
};

// Invert a positive definite matrix in place by the sweep operator (Goodnight 1979), and show each pivot to `visit`.
// That takes no square roots, which would cost more than all else in a small block.
template <class Triangle, class Visit> FN void sweep(Triangle& a, int size, Visit visit) {
    FOR(k, size) {
        visit(a[packed(k, k)]);
        const V inverse = real(1) / a[packed(k, k)];
        FOR(i, size) if (i != k) {
            const V factor = a[packed(i, k)] * inverse;
            FOR(j, i + 1) if (j != k) a[packed(i, j)] -= factor * a[packed(j, k)];
        }
        FOR(i, size) a[packed(i, k)] = i == k ? -inverse : a[packed(i, k)] * inverse;
    }
    FOR(entry, triangle(size)) a[entry] = -a[entry];
}

template <class Triangle> FN void invert(Triangle& a, int size) { sweep(a, size, [](V) {}); }
// The same, adding the log determinant.
template <class Triangle> FN void invert(Triangle& a, int size, LogSum<V>& logs) {
    sweep(a, size, [&](V pivot) { logs.add(pivot); });
}

// Sum each of N packs over lanes and threads. A barrier.
template <int N> FN void totals(const V (&packs)[N], real (&sums)[N]) {
    UNROLLED(k, N) sums[k] = lane_sum(packs[k]);
    team_sums(sums);
}
