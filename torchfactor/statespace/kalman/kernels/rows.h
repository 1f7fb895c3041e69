// Matrices of a size known at compile time, for recursions that take the same text in three forms:
//
//   CUDA                     the threads share out the entries, which lie in shared memory
//   CPU, one member          a pack holds neighbouring entries of a row
//   CPU, eight side by side  a pack holds the same entry of each member, and symmetry halves the work
//
// In all of them an entry is a `W` and a pack is a `V`. The constant M, the longest row, decides what is unrolled.
#include "core/kernels/library/small.h"

// The entries in a pack.
constexpr int STEP = MEMBERS == 1 ? LANES : 1;
// With all loops unrolled, the matrices stay in a CPU's registers. Larger ones would take too long to compile.
constexpr bool FEW_ROWS = !ON_CUDA && M <= (MEMBERS == 1 ? 8 : 4);
constexpr int UNROLL_ROWS = FEW_ROWS ? M : 1, UNROLL_COLUMNS = ON_CUDA ? 1 : M, UNROLL_TERMS = M <= 12 ? M : 4;

#define ROWS(i, count) _Pragma("unroll UNROLL_ROWS") FOR(i, count)
#define TERMS(k, count) _Pragma("unroll UNROLL_TERMS") FOR(k, count)
// The team shares out the packs of a row, or of a matrix; `j` is the column of a pack's first entry.
#define ACROSS(j, count) _Pragma("unroll UNROLL_COLUMNS") for (int j = rank() * STEP; j < (count); j += TEAM * STEP)
#if ON_CUDA
#define ENTRIES(i, j, rows, columns) \
    ACROSS(cell, (rows) * (columns)) for (int i = cell / (columns), j = cell % (columns), once = 1; once; once = 0)
#else
#define ENTRIES(i, j, rows, columns) ROWS(i, rows) ACROSS(j, columns)
#endif
// The packs that settle a symmetric matrix. Write them with `set_symmetric`.
#define UPPER(i, j, size) ENTRIES(i, j, size, size) if (MEMBERS == 1 || j >= i)

template <int N> struct alignas(sizeof(V)) Row {
    W cells[(N + STEP - 1) / STEP * STEP];

    FN W& operator[](int j) { return cells[j]; }
    FN const W& operator[](int j) const { return cells[j]; }
    FN V& pack(int j) { return *reinterpret_cast<V*>(cells + j); }
    FN const V& pack(int j) const { return *reinterpret_cast<const V*>(cells + j); }
    FN V pack_or_zero(int j) const { return j >= 0 && j < N ? pack(j) : V(); }

    // The pack that starts BY columns after `j`, with zeros outside the row.
    template <int BY> FN V shifted(int j) const {
#if MEMBERS == 1 && LANES > 1
        constexpr int S = BY & (LANES - 1);
        const V low = pack_or_zero(j + BY - S), high = pack_or_zero(j + BY - S + LANES);
        return __builtin_shufflevector(low, high, S, S + 1, S + 2, S + 3, S + 4, S + 5, S + 6, S + 7);
#else
        return pack_or_zero(j + BY);
#endif
    }
};

template <int N> FN void set_symmetric(Row<N> (&matrix)[N], int i, int j, V value) {
    matrix[i].pack(j) = value;
    if (MEMBERS > 1) matrix[j].pack(i) = value;
}

// Where both triangles are computed, rounding parts them, and an unstable transition would widen the gap. A barrier.
template <int N> FN void restore_symmetry(Row<N> (&matrix)[N]) {
#if ON_CUDA
    ENTRIES(i, j, N, N) if (j < i) matrix[i][j] = matrix[j][i];
#elif MEMBERS == 1
    ROWS(i, N) ROWS(j, N) if (j < i) matrix[i][j] = matrix[j][i];
#endif
    sync();
}

// The pack of `entry(j)`, `entry(j + 1)` and so on, and the reverse.
#if MEMBERS == 1 && LANES > 1
template <class Entry> FN V gathered(int j, Entry entry) {
    return V{entry(j), entry(j + 1), entry(j + 2), entry(j + 3), entry(j + 4), entry(j + 5), entry(j + 6), entry(j + 7)};
}
FN W entry_of(V pack, int place) { return pack[place]; }
#else
template <class Entry> FN V gathered(int j, Entry entry) { return entry(j); }
FN W entry_of(V pack, int) { return pack; }
#endif

// Add `term(k)` to `sum`, for k from `first` to N - 1. One member alone has little else to do while it waits for an
// addition, so it keeps two sums.
template <int N, class X, class Term> FN X add_terms(X sum, Term term, int first = 0) {
    if (STEP == 1 || N < 6) {
        TERMS(k, N) if (k >= first) sum += term(k);
        return sum;
    }
    X other = X();
    TERMS(pair, (N + 1) / 2) {
        if (2 * pair >= first) sum += term(2 * pair);
        if (2 * pair + 1 >= first && 2 * pair + 1 < N) other += term(2 * pair + 1);
    }
    return sum + other;
}
