// The recursion x[t] += first x[t - 1] + second x[t - 2] along the middle axis of (outer, steps, inner), in place;
// `recur` in base.py is the reference. Each column has its own two coefficients.

FN void run(const Args& args) {
#if defined(__clang__)
#pragma clang fp contract(off)  // Round as the reference does.
#endif
    const int steps = args.steps, inner = args.inner, packs = (inner + LANES - 1) / LANES;
    const int begin = args.second.given() ? 2 : 1;
    if (steps > begin) EACH(task, args.outer * packs) {
        const int i = task % packs * LANES;
        const Span<real> path = args.values + word(task / packs) * steps * inner;
        const V first = load(args.first, i, inner), second = begin == 2 ? load(args.second, i, inner) : V();
        V earlier = load(path, i, inner), last = load(path + (begin - 1) * inner, i, inner);
        for (int t = begin; t < steps; ++t) {
            const V now = load(path + word(t) * inner, i, inner) + (begin == 2 ? first * last + second * earlier : first * last);
            store(path + word(t) * inner, i, inner, now);
            earlier = last, last = now;
        }
    }
}
