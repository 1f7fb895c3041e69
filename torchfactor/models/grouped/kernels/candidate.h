// One candidate model of Camacho and Lopez-Buenache (2021), as a team holds it. tensor.py is the reference.
//
//   x[t, i] = f[t]' l[i] + h[g, t]' m[i] + e[t, i]   for series i of group g
//
//   factors        one in each row, along time: the common ones f, then each group's h, spares included
//   coefficients   of each series on those factors, each made orthogonal to the ones before it in its regression
//   weights        each series' loadings l, then m, and past its group's rank its coefficients on the spares
//   roots          the Cholesky factors of the regressors' moments, for series with gaps
//
// Series stand in the order of `Layout` in layout.py: those with gaps come first.

constexpr real RIDGE = sizeof(real) == 8 ? 1e-10 : 1e-5;  // as in state.py

struct Work {
    Matrix factors, coefficients, weights, residuals, filled, normal;
    Span<real> roots, groups, favourites, gains, by_factor, floors;
    Table<int> members;
    Span<int> sizes, ranks, firsts, owners, gap_from, gap_until;

    FN Work(const Sizes& s, Arena& arena) {
        const int count = (s.n_groups + 1) * s.width;
        sizes = arena.claim_shared<int>(s.n_groups), ranks = arena.claim_shared<int>(s.n_groups);
        firsts = arena.claim_shared<int>(s.n_groups + 1), owners = arena.claim_shared<int>(count);
        by_factor = arena.claim_shared(count), floors = arena.claim_shared(count);
        groups = arena.claim_shared(padded(s.series));
        normal = Matrix{arena.claim_shared(s.n_groups * s.width * 2 * s.width), 2 * s.width};
        factors = arena.matrix(count, s.long_row), filled = arena.matrix(s.most_gapped, s.long_row);
        coefficients = arena.matrix(count, s.wide_row), weights = arena.matrix(2 * s.width, s.series);
        residuals = arena.matrix(s.n_groups, s.series);
        roots = arena.claim(word(count) * 2 * s.width * s.most_gapped);
        favourites = arena.claim(padded(s.series)), gains = arena.claim(padded(s.series));
        members = Table<int>{arena.claim<int>(word(s.n_groups) * (s.series + 1)), s.series + 1};
        gap_from = arena.claim<int>(s.most_gapped), gap_until = arena.claim<int>(s.most_gapped);
    }
};

struct Candidate : Work {
    int periods, series, n_groups, width, gapped, most_gapped, common;
    real scale;
    Table<const real> by_period, by_series, gaps_by_period, gaps_by_series;
    Span<const real> squares;
    Span<const word> order, low;

    FN Candidate(const Args& args, const Work& work)
        : Work(work), series(args.series), n_groups(args.n_groups), width(args.width), most_gapped(args.most_gapped),
          common(int(args.high[0])), scale(args.scale[0]), low(args.low + 1) {
        const word panel = args.panel[0];
        periods = int(args.lengths[panel]), gapped = int(args.gapped[panel]);
        by_period = rows_of(args.by_period + panel * args.periods * args.wide_row, args.wide_row);
        by_series = rows_of(args.by_series + panel * series * args.long_row, args.long_row);
        gaps_by_period = rows_of(args.gaps_by_period + panel * args.periods * most_gapped, most_gapped);
        gaps_by_series = rows_of(args.gaps_by_series + panel * most_gapped * args.long_row, args.long_row);
        squares = args.squares + panel * args.wide_row, order = args.order + panel * series;
    }

    FN int n_factors() const { return firsts[n_groups]; }
    // The factors of group s, spares included; none if the group is absent.
    FN int n_own(int s) const { return firsts[s + 1] - firsts[s]; }
    // The row of the k-th regressor of a group whose own factors begin at row `first`.
    FN int regressor(int first, int k) const { return k < common ? k : first + k - common; }
    FN Mask inside(int s, int i) const { return load(groups, i) == splat(real(s)); }
    // What a factor of so many series must explain to lower the PIC.
    FN real price(int size) const { return scale * (periods + size) * logarithm(real(periods) * larger(size, 1)); }
};

// The roots of a pack of series. Row c belongs to factor c, and its diagonal entry holds the pivot's inverse.
struct Roots {
    Span<real> cells;
    int down, across;

    FN Roots(const Candidate& c, int i)
        : cells(c.roots + word(i) * (ON_CUDA ? 1 : (c.n_groups + 1) * c.width * 2 * c.width)),
          down(2 * c.width), across(ON_CUDA ? c.most_gapped : LANES) {}
    FN V get(int row, int k) const { return load(cells, word(row * down + k) * across); }
    FN void set(int row, int k, V value) const { store(cells, word(row * down + k) * across, value); }
};

FN real infinity() { return -logarithm(real(0)); }

// The sum over group s of the products of two rows, by one thread.
FN real sum_over_group(const Candidate& c, int s, Span<const real> a, Span<const real> b) {
    V sum = V();
    for (int i = 0; i < c.series; i += LANES) sum += pick(c.inside(s, i), load(a, i) * load(b, i), V());
    return lane_sum(sum);
}

ROUTINE void list_members(const Candidate& c) {
    const Span<const real> groups = c.groups;
    const int series = c.series;
    EACH(s, c.n_groups) {
        const Span<int> members = c.members[s];
        int count = 0;
        if (c.n_own(s)) FOR(i, series) members[count] = i, count += groups[i] == real(s);
        c.sizes[s] = count;
    }
    sync();
}
