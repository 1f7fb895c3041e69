// A period's data as R readings of the state with independent errors of unit variance (Jungbacker and Koopman 2015).
//
// With C_t and d_t as in collapsed.py and C_t = L L', reading i is entry i of inverse(L) d_t, and column i of L holds
// its loads. A matrix of SUMS rows has a column for each period: first C_t or L, packed, and then d_t or the readings.
#include "core/kernels/library/small.h"
#include "core/kernels/library/transpose.h"

constexpr int PAIRS = triangle(R), SUMS = PAIRS + R, UNROLL_FACTORS = R <= 4 ? R : 1;
#define FACTORS(i) _Pragma("unroll UNROLL_FACTORS") FOR(i, R)

// In a pack of columns, overwrite C by L and d by inverse(L) d, and return the squared length of that. The diagonal
// is first raised by the share `ridge`. C may be singular: a direction without information gets next to no load.
FN V whiten(Matrix sums, int column, real ridge, V (&inverse)[R]) {
    V squares = V();
    FACTORS(i) {
        const V diagonal = load(sums[packed(i, i)], column);
        V pivot = diagonal * (1 + ridge), reading = load(sums[PAIRS + i], column);
        FACTORS(j) if (j < i) {
            V entry = load(sums[packed(i, j)], column);
            FACTORS(k) if (k < j) entry -= load(sums[packed(i, k)], column) * load(sums[packed(j, k)], column);
            entry *= inverse[j];
            store(sums[packed(i, j)], column, entry);
            pivot -= entry * entry, reading -= entry * load(sums[PAIRS + j], column);
        }
        const V own = root(larger(pivot, diagonal * ridge));
        inverse[i] = pick(own == V(), V(), real(1) / own);
        reading *= inverse[i];
        store(sums[packed(i, i)], column, own), store(sums[PAIRS + i], column, reading);
        squares += reading * reading;
    }
    return squares;
}

// Turn the first periods' sums into readings. Returns what the filter's log likelihood lacks of that of the data,
// less their log likelihood as pure noise. A barrier.
ROUTINE real to_readings(Matrix sums, int periods) {
    V squares = V(), inverse[R];
    EACH_PACK(t, periods) squares += whiten(sums, t, R * EPS, inverse);
    return total(squares) / 2;
}

// The readings of all the team's members, as the recursion wants them. For one member they stay where they are.
struct Readings {
    Span<W> cells;
    int stride;

    FN Readings(Arena& arena, int periods)
        : cells(arena.claim<W>(MEMBERS == 1 ? 0 : word(SUMS) * padded(periods))), stride(padded(periods)) {}
    FN W& operator()(int row, int t) const { return cells[MEMBERS == 1 ? word(row) * stride + t : word(t) * SUMS + row]; }
    FN W load_on(int state, int reading, int t) const { return (*this)(packed(state, reading), t); }

#if MEMBERS == 1
    FN Readings of(const Matrix (&sums)[1], int) const {
        Readings own = *this;
        own.cells = sums[0].cells;
        return own;
    }
    FN void hand_back(const Matrix (&)[1], int) const {}
#else
    ROUTINE Readings of(const Matrix (&sums)[MEMBERS], int periods) const {
        const Readings self = *this;
        FOR(row, SUMS) EACH_PACK(t, periods) {
            V packs[LANES];
            UNROLLED(l, LANES) packs[l] = load(sums[l][row], t);
            turn_tile(packs);
            UNROLLED(l, LANES) self(row, t + l) = packs[l];
        }
        return self;
    }
    // The reverse, for what a smoother has written in their place.
    ROUTINE void hand_back(const Matrix (&sums)[MEMBERS], int periods) const {
        const Readings self = *this;
        FOR(row, SUMS) EACH_PACK(t, periods) {
            V packs[LANES];
            UNROLLED(l, LANES) packs[l] = self(row, t + l);
            turn_tile(packs);
            UNROLLED(l, LANES) store(sums[l][row], t, packs[l]);
        }
    }
#endif
};
