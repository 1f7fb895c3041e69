// Gaussian paths with a banded precision A; see `sampler.py`. A path has STRIDE entries per period,
// and a band keeps A[i][i - d] at [i * WIDTH + d]. The window of period t is the WIDTH entries that end with
// its own.

// Visits the distinct values that a whole number takes in the live lanes. They mostly share one.
struct Positions {
    V position;
    Mask left, here;
    int at;

    FN Positions(V numbers, Mask live) : position(numbers), left(live) {}
    FN bool next() {
        if (!any(left)) return false;
        V candidates = pick(left, position, splat(-1));
        real top = -1;
        FOR(l, LANES) top = lane(candidates, l) > top ? lane(candidates, l) : top;
        at = int(top);
        here = left & (position == splat(top));
        left = left & (position != splat(top));
        return true;
    }
};

template <int STRIDE, int WIDTH> FN Scratch window_of(Scratch band, int period) {
    return band + word((period + 1) * STRIDE - WIDTH) * WIDTH;
}

// Add weight * taps taps' over the window of every period from `from` on. `accumulate` completes the sum, so
// the cost does not grow with the number of periods. The band needs room for one period past its end.
template <int STRIDE, int WIDTH> FN void add_onwards(Scratch band, const V* taps, V weight, V from, Mask live) {
    for (Positions start(from, live); start.next();) {
        const Scratch window = window_of<STRIDE, WIDTH>(band, start.at);
        FOR(p, WIDTH) {
            const V scaled = pick(start.here, weight * taps[p], V());
            FOR(q, p + 1) window[p * WIDTH + p - q] += scaled * taps[q];
        }
    }
}

template <int STRIDE, int WIDTH> FN void accumulate(Scratch band, int periods) {
    FOR(i, (periods - 1) * STRIDE * WIDTH) band[i + STRIDE * WIDTH] += band[i];
}

// Turn the vector b in `path` into a draw, and the band into its Cholesky factor. The first WIDTH - 1 entries
// must be known. On entry `shocks` holds standard normal numbers, and `unknown` is zero for known entries.
template <int WIDTH> FN void draw_banded(Scratch band, Scratch path, Scratch shocks, Scratch unknown, int size) {
    FOR(i, WIDTH - 1) {
        FOR(d, WIDTH) band[i * WIDTH + d] = V();
        path[i] = V();
    }
    // The diagonal keeps inverse pivots, and zero for a known entry, which removes its column.
    for (int i = WIDTH - 1; i < size; ++i) {
        const Mask open = unknown[i] > V();
        V row[WIDTH], pivot = band[i * WIDTH], half = path[i];
#pragma unroll
        for (int d = WIDTH - 1; d > 0; --d) {
            const Scratch above = band + (i - d) * WIDTH;
            V sum = band[i * WIDTH + d];
            for (int e = WIDTH - 1; e > d; --e) sum -= row[e] * above[e - d];
            row[d] = pick(open, sum * above[0], V());
            band[i * WIDTH + d] = row[d];
            pivot -= row[d] * row[d];
            half -= row[d] * path[i - d];
        }
        const V inverse = pick(open, real(1) / root(pivot), V());
        band[i * WIDTH] = inverse;
        path[i] = pick(open, half * inverse, V());
    }
    for (int i = size - 1; i >= WIDTH - 1; --i) {
        const V value = (path[i] + shocks[i]) * band[i * WIDTH];
        path[i] = value;
        for (int d = 1; d < WIDTH; ++d) path[i - d] -= band[i * WIDTH + d] * value;
    }
}
