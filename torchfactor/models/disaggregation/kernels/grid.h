// The likelihood on a grid of rho, and the tops of its two highest peaks. `_starts` in search.py is the reference.
// A `height` is a log likelihood, and a peak is `suspect` if its rho lies below `zigzag`.
#include "models/disaggregation/kernels/rho.h"

constexpr real PI = 3.141592653589793;

struct Work {
    Span<W> heights;
    Filter filter;

    FN Work(const Sizes& sizes, Arena& arena) : heights(arena.claim_shared<W>(sizes.points)), filter(sizes, arena, false) {}
};

FN real grid(const Args& args, int g) { return PI * (real(0.5) - (g + real(0.5)) / args.points); }

FN void find_tops(const Args& args, Span<W> heights, int l) {
    const real none = logarithm(real(0)), step = -PI / args.points;
    const auto height = [&](int g) { return g >= 0 && g < args.points && is_finite(lane(heights[g], l)) ? lane(heights[g], l) : none; };
    const auto peak = [&](int g) { return height(g) > height(g - 1) && height(g) >= height(g + 1) ? height(g) : none; };
    const auto suspect = [&](int g) { return lane(Rho(args, splat<W>(grid(args, g))).value, 0) < args.zigzag; };
    real trusted = none;
    ROLLED FOR(g, args.points) if (peak(g) > trusted && !suspect(g)) trusted = peak(g);
    int best = -1, second = -1;
    ROLLED FOR(g, args.points) {
        if (peak(g) <= peak(second) || (suspect(g) && peak(g) < trusted + args.margin)) continue;
        if (peak(g) > peak(best)) second = best, best = g;
        else second = g;
    }
    ROLLED FOR(k, 2) {
        const int g = second < 0 ? (k ? second : best) : k ? larger(best, second) : smaller(best, second);
        const real bend = 2 * height(g) - height(g - 1) - height(g + 1);
        const bool inside = g >= 0 && is_finite(bend);
        args.starts[k] = g < 0 ? not_a_number() : grid(args, g) + (inside ? step * (height(g + 1) - height(g - 1)) / (2 * bend) : 0);
        if (k == 0) args.width[0] = smaller(step * step / (inside ? bend : 1), real(10));
    }
}

FN void run(const Args& args, const Work& work) {
    const Filter filter = work.filter.bound_to(args);
    ROLLED FOR(l, MEMBERS) filter.read(args.at(l), 0, l);
    FOR(g, args.points) {
        Rho(args, splat<W>(grid(args, g))).set(filter.entries.coefficients);
        const W height = filter.forward().loglik;
        if (leader()) work.heights[g] = height;
    }
    if (leader()) FOR(l, args.n_members()) find_tops(args.at(l), work.heights, l);
}
