// Exact draws from a Gaussian with a banded precision (Rue 2001; Chan and Jeliazkov 2009), as in sampler.py.
//
//   A = L D L'   the precision, with ones on the diagonal of L
//   right        b, which is A times the mean
//   half         inverse(L) b
//
// The draw is inverse(L') (inverse(D) half + noise / sqrt(D)). The recursion is serial, so X is a number or a pack, and
// threads or lanes take different problems. Call `eliminate` for each entry in order, and then `draw` in reverse.

template <int WIDTH, class X> struct BandedDraw {
    // An entry keeps 1 / D, its row of L from the diagonal outwards, and these two.
    static constexpr int HALF = WIDTH, DRAW = WIDTH + 1, KEPT = WIDTH + 2;
    Span<X> cells;
    int stride;  // between one problem's numbers

    // The room that a problem needs.
    static FN word numbers(int entries) { return word(entries + WIDTH - 1) * KEPT; }

    FN BandedDraw(Span<X> memory, int problems) : cells(memory), stride(ON_CUDA ? problems : 1) {
        FOR(i, WIDTH - 1) FOR(k, KEPT) at(-1 - i, k) = X();
    }
    FN X& at(int entry, int k) const { return cells[(word(entry + WIDTH - 1) * KEPT + k) * stride]; }

    // Take A[i][i - d] from row[d], and return D[i]. An entry that is not `open` is known to be zero; its D is one.
    template <class Flags> FN X eliminate(int i, X (&row)[WIDTH], X right, X noise, Flags open) const {
        X pivot = row[0];
        UNROLLED(step, WIDTH - 1) {
            const int d = WIDTH - 1 - step;
            UNROLLED(k, step) row[d] -= row[WIDTH - 1 - k] * at(i - d, step - k);
            const X lower = pick(open, row[d] * at(i - d, 0), X());
            pivot -= row[d] * lower, right -= lower * at(i - d, HALF);
            at(i, d) = lower;
        }
        const X inverse = pick(open, real(1) / pivot, X());
        at(i, 0) = inverse, at(i, HALF) = pick(open, right, X());
        at(i, DRAW) = pick(open, right * inverse + noise * root(inverse), X());
        return pick(open, pivot, splat<X>(1));
    }

    FN X draw(int i) const {
        const X value = at(i, DRAW);
        UNROLLED(d, WIDTH - 1) at(i - 1 - d, DRAW) -= at(i, d + 1) * value;
        return value;
    }
};
