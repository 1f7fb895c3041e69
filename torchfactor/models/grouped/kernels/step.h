// Iterations of a grouped factor model; tensor.py is the reference, and explains the method.
//
// Candidates differ in their groups, ranks and missing cells, so they cannot share SIMD instructions. Each is
// taken alone, at its own size, and a vector holds eight factors instead. That suits CPUs only: GPUs run the
// tensor path.

#if defined(__CUDA_ARCH__) || defined(__CUDACC_RTC__)
FN void run(const Args&) {}
#else
constexpr real RIDGE = sizeof(real) == 8 ? 1e-10 : 1e-5;
constexpr int NARROW = 2;

struct Candidate {
    // A block is `wide` columns, padded to whole packs, and all blocks side by side are `across`.
    int series, periods, n_groups, wide, across, common, n_missing, pattern;
    real scale;
    const real *values, *observed, *squares;
    const word *order, *patterns, *low, *high;
    word *groups, *ranks;
    real *factors, *improved, *cross, *loadings, *weights, *residuals, *roots, *gram, *work, *gains, *active;
    int *all, *members, *starts, *missing, *ready, *favourites;

    Axis first(int count, word stride) const { return {all, count, stride}; }
    Axis group(int s, word stride) const { return {members + starts[s], starts[s + 1] - starts[s], stride}; }
    bool in_use(int column) const { return column % wide < high[column / wide]; }
    int block(int s) const { return (s + 1) * wide; }

    STAGE void list_members() {
        int count = 0;
        FOR(s, n_groups) {
            starts[s] = count;
            if (high[s + 1]) FOR(i, series) members[count] = i, count += groups[i] == s;
        }
        starts[n_groups] = count;
    }

    STAGE Pack products(int column, int at) const {
        Pack sums[4] = {};
        int t = 0;
        for (; t + 4 <= periods; t += 4)
            FOR(u, 4) sums[u] += factors[word(t + u) * across + column] * pack(factors + word(t + u) * across + at);
        for (; t < periods; ++t) sums[0] += factors[word(t) * across + column] * pack(factors + word(t) * across + at);
        return sums[0] + sums[1] + sums[2] + sums[3];
    }

    STAGE void orthonormalise() {
        // Local copies, which the compiler need not reload after each store.
        real* const factors = this->factors;
        const int across = this->across, periods = this->periods;
        real* scales = work;  // Until a column's turn, the floor of its squares.
        PACKS(c, across) {
            Pack sums = Pack();
            if (in_use(c)) FOR(t, periods)
                sums += pack(factors + word(t) * across + c) * pack(factors + word(t) * across + c);
            pack(scales + c) = EPS * sums;
        }
        FOR(b, n_groups + 1) FOR(j, high[b]) {
            int column = b * wide + j, home = column - j % PACK;
            Pack own = products(column, home);
            real inverse = own[j % PACK] <= scales[column] ? 0 : 1 / own[j % PACK];
            scales[column] = wp::sqrt(inverse);
            FOR(c, j % PACK + 1) own[c] = 0;
            for (int at = home; at < (b ? (b + 1) * wide : across); at += PACK) {
                if ((at == home ? j + 1 : at % wide) >= high[at / wide]) continue;
                Pack slopes = inverse * (at == home ? own : products(column, at));
                FOR(t, periods) pack(factors + word(t) * across + at) -= factors[word(t) * across + column] * slopes;
            }
        }
        PACKS(c, across) if (in_use(c)) {
            Pack factor = pack(scales + c);
            FOR(t, periods) pack(factors + word(t) * across + c) *= factor;
        }
    }

    // List the periods that the n-th series in `order` misses, and from the list's end those that it has.
    STAGE void select_pattern(int n) {
        if (patterns[n] == pattern) return;
        pattern = patterns[n], n_missing = 0;
        int last = periods;
        FOR(t, periods) missing[observed[word(t) * series + order[n]] == 0 ? n_missing++ : --last] = t;
        FOR(b, n_groups + 1) ready[b] = false;
    }

    // The Cholesky factor of the moments of group s' regressors under the selected pattern.
    STAGE const real* root_of(int s) {
        const int stride = 2 * wide, own = high[s + 1];
        real* lower = roots + word(s) * stride * stride;
        if (ready[s + 1]) return lower;
        // Over all periods the moments are the identity, so the shorter list will do.
        bool subtract = 2 * n_missing < periods;
        Axis times{subtract ? missing : missing + n_missing, subtract ? n_missing : periods - n_missing, across};
        real *upper = gram, *below = gram + wide * stride, *mine = factors + block(s);
        if (!ready[0]) multiply(factors, first(common, 1), times, factors, across, common, upper, stride);
        multiply(mine, first(own, 1), times, factors, across, common, below, stride);
        multiply(mine, first(own, 1), times, mine, across, own, below + wide, stride);
        FOR(i, common + own) FOR(j, i + 1) {
            real sum = gram[(i < common ? i : i - common + wide) * stride + (j < common ? j : j - common + wide)];
            lower[i * stride + j] = (subtract ? (i == j) - sum : sum) + (i == j) * RIDGE;
        }
        factorise(lower, common + own, stride, RIDGE / 2);
        ready[0] = ready[s + 1] = true;
        return lower;
    }

    // Turn `cross` into coefficients on orthonormalised regressors.
    STAGE void regress(bool move) {
        const Axis everyone = first(series, 1), always = first(periods, series);
        if (common > NARROW) multiply(values, everyone, always, factors, across, common, cross, across);
        else FOR(j, common) combine_rows(values, periods, series, factors + j, across, gains, cross + j, across);
        int present = 0;
        FOR(s, n_groups) present += high[s + 1] > 0;
        // Blocks of one pack lie next to each other, and a wider product loads the data less often.
        if (move && wide == PACK)
            multiply(values, everyone, always, factors + wide, across, present * wide, cross + wide, across);
        else FOR(s, present) multiply(
            values, move ? everyone : group(s, 1), always, factors + block(s), across, high[s + 1],
            cross + block(s), across
        );
        FOR(n, series) {
            if (patterns[n] < 0) continue;
            select_pattern(n);
            real* row = cross + order[n] * across;
            FOR(s, n_groups) {
                if (!high[s + 1] || (!move && s != groups[order[n]])) continue;
                SHORT FOR(j, common + high[s + 1]) work[j] = row[j < common ? j : j - common + block(s)];
                solve_lower(root_of(s), common + high[s + 1], 2 * wide, work);
                SHORT FOR(j, high[s + 1]) row[block(s) + j] = work[common + j];
            }
            SHORT FOR(j, common) row[j] = work[j];
        }
    }

    FN real price(int size) const { return scale * (periods + size) * wp::log(real(periods) * (size ? size : 1)); }

    STAGE void choose_ranks() {
        ranks[0] = common;
        FOR(s, n_groups) {
            Axis inside = group(s, 1);
            ranks[s + 1] = low[s + 1];
            if (low[s + 1] == high[s + 1]) continue;
            PACKS(c, high[s + 1]) {
                Pack sums = Pack();
                FOR(n, inside.count) {
                    Pack coefficients = pack(cross + word(inside.at[n]) * across + block(s) + c);
                    sums += coefficients * coefficients;
                }
                pack(work + c) = sums;
            }
            real cost = price(inside.count), extra = 0;
            for (int j = low[s + 1]; j < high[s + 1] && j < inside.count / 2; ++j)
                if ((extra += cost - work[j]) < 0) ranks[s + 1] = j + 1, extra = 0;
        }
        FOR(b, n_groups + 1) FOR(j, wide) active[b * wide + j] = j < ranks[b];
    }

    FN real explained(real* row, int b) const {
        Pack sums = Pack();
        PACKS(c, ranks[b]) sums += pack(row + b * wide + c) * pack(row + b * wide + c) * pack(active + b * wide + c);
        return total(sums);
    }

    // Return the PIC with the new groups.
    STAGE real reassign(bool move, int smallest) {
        FOR(i, series) {
            real *row = cross + word(i) * across, *left = residuals + word(i) * n_groups;
            real rest = squares[i] - explained(row, 0);
            int best = 0;
            FOR(s, n_groups) {
                real sum = high[s + 1] && (move || s == groups[i]) ? rest - explained(row, s + 1) : __builtin_inf();
                left[s] = sum < 0 ? 0 : sum;
                if (left[s] < left[best]) best = s;
            }
            gains[i] = left[groups[i]] - left[best];
            favourites[i] = gains[i] > 100 * RIDGE * squares[i] ? best : groups[i];
        }
        FOR(s, n_groups) {
            Axis inside = group(s, 1);
            int staying = 0;
            FOR(n, inside.count) staying += favourites[inside.at[n]] == s;
            for (; (staying < ranks[s + 1] || staying < smallest) && staying < inside.count; ++staying) {
                int held = -1;
                FOR(n, inside.count) {
                    int i = inside.at[n];
                    if (favourites[i] != s && (held < 0 || gains[i] < gains[held])) held = i;
                }
                favourites[held] = s;
            }
        }
        double sum = common * price(series);
        FOR(i, series) groups[i] = favourites[i], sum += residuals[word(i) * n_groups + groups[i]];
        list_members();
        FOR(s, n_groups) sum += ranks[s + 1] * price(group(s, 1).count);
        return sum / periods / series;
    }

    // `weights` are the loadings, with the coefficients of the spare factors in the columns past the rank.
    STAGE void find_loadings() {
        FOR(n, series) {
            word i = order[n];
            int s = groups[i], rank = ranks[s + 1];
            real *row = cross + i * across, *found = loadings + i * 2 * wide, *weight = weights + i * 2 * wide;
            PACKS(c, wide) {
                pack(weight + c) = c < common ? pack(row + c) : Pack();
                pack(weight + wide + c) = c < high[s + 1] ? pack(row + block(s) + c) : Pack();
            }
            if (patterns[n] >= 0) {
                SHORT FOR(j, common + rank) work[j] = weight[j < common ? j : j - common + wide];
                select_pattern(n), solve_upper(root_of(s), common + rank, 2 * wide, work);
                SHORT FOR(j, common + rank) weight[j < common ? j : j - common + wide] = work[j];
            }
            PACKS(c, wide) {
                pack(found + c) = pack(weight + c);
                pack(found + wide + c) = pack(weight + wide + c) * pack(active + block(s) + c);
            }
        }
    }

    // Leave in the common weights only what the groups' loadings cannot mimic.
    STAGE void separate_common() {
        const int stride = 2 * wide;
        FOR(s, n_groups) {
            Axis inside = group(s, stride);
            int rank = ranks[s + 1];
            multiply(loadings + wide, first(rank, 1), inside, loadings, stride, stride, gram, stride);
            FOR(j, rank) gram[j * stride + wide + j] = gram[j * stride + wide + j] * (1 + 8 * wide * EPS) + TINY;
            factorise(gram + wide, rank, stride, TINY);
            FOR(c, common) {
                FOR(j, rank) work[j] = gram[j * stride + c];
                solve_lower(gram + wide, rank, stride, work);
                solve_upper(gram + wide, rank, stride, work);
                FOR(n, inside.count) {
                    word at = word(inside.at[n]) * stride;
                    real sum = 0;
                    SHORT FOR(j, rank) sum += loadings[at + wide + j] * work[j];
                    weights[at + c] -= sum;
                }
            }
        }
    }

    // While `warming`, the common factors stay as they are.
    STAGE void improve(bool warming) {
        const Axis always = first(periods, series);
        const int moving = warming ? 0 : common;
        if (moving) separate_common();
        if (moving > NARROW) multiply(values, always, first(series, 1), weights, 2 * wide, common, improved, across);
        else FOR(j, moving)
            combine_columns(values, periods, series, weights + j, 2 * wide, gains, improved + j, across);
        if (warming) FOR(t, periods) PACKS(c, common)
            pack(improved + word(t) * across + c) = pack(factors + word(t) * across + c);
        FOR(s, n_groups) if (high[s + 1])
            multiply(values, always, group(s, 1), weights + wide, 2 * wide, high[s + 1], improved + block(s), across);
        // The data hold zeros where they are missing, so the imputed cells are added here.
        FOR(n, series) {
            if (patterns[n] < 0) continue;
            select_pattern(n);
            word i = order[n];
            const int s = groups[i], own = block(s), rank = ranks[s + 1], spares = high[s + 1];
            real *found = loadings + i * 2 * wide, *weight = weights + i * 2 * wide;
            FOR(m, n_missing) {
                real *from = factors + word(missing[m]) * across, *to = improved + word(missing[m]) * across;
                Pack terms = Pack();
                PACKS(c, common) terms += pack(from + c) * pack(found + c);
                PACKS(c, rank) terms += pack(from + own + c) * pack(found + wide + c);
                real fitted = total(terms);
                PACKS(c, moving) pack(to + c) += fitted * pack(weight + c);
                PACKS(c, spares) pack(to + own + c) += fitted * pack(weight + wide + c);
            }
        }
        real* old = factors;
        factors = improved, improved = old;
    }
};

static STAGE void run(const Args& args) {
    Candidate c;
    const word panel = args.panel.row[0][0], series = args.series, padded = args.periods, width = args.width;
    c.series = series, c.periods = args.lengths.row[0][panel], c.n_groups = args.n_groups, c.pattern = -1;
    c.wide = (width + PACK - 1) / PACK * PACK, c.across = (c.n_groups + 1) * c.wide;
    c.values = args.values.row[0] + panel * padded * series;
    c.observed = args.observed.row[0] ? args.observed.row[0] + panel * padded * series : nullptr;
    c.squares = args.squares.row[0] + panel * series;
    c.order = args.order.row[0] + panel * series, c.patterns = args.patterns.row[0] + panel * series;
    c.low = args.low.row[0], c.high = args.high.row[0], c.common = c.high[0], c.scale = args.scale.row[0][0];
    c.groups = args.groups.row[0], c.ranks = args.ranks.row[0], c.residuals = args.residuals.row[0];

    real* unused = reinterpret_cast<real*>((reinterpret_cast<word>(args.scratch.base) + 63) / 64 * 64);
    auto claim = [&](word count) { return (unused += count) - count; };
    auto claim_integers = [&](word count) { return reinterpret_cast<int*>(claim(count)); };
    const word square = 4 * c.wide * c.wide, longest = series + padded + c.wide;
    c.factors = claim(padded * c.across), c.improved = claim(padded * c.across), c.cross = claim(series * c.across);
    c.loadings = claim(series * 2 * c.wide), c.weights = claim(series * 2 * c.wide);
    c.roots = claim(c.n_groups * square), c.gram = claim(square), c.work = claim(c.across), c.active = claim(c.across);
    c.gains = claim(series);
    c.all = claim_integers(longest), c.members = claim_integers(series + 1), c.favourites = claim_integers(series);
    c.missing = claim_integers(padded), c.starts = claim_integers(c.n_groups + 1);
    c.ready = claim_integers(c.n_groups + 1);
    FOR(i, longest) c.all[i] = i;

    // Columns beyond a block's own are zero in every pack that is read.
    FOR(b, c.n_groups + 1) PACKS(j, c.high[b]) FOR(t, c.periods) {
        real* from = args.factors.row[0] + (b * padded + t) * width + j;
        const word at = word(t) * c.across + b * c.wide + j;
        pack(c.factors + at) = pack(c.improved + at) = Pack();
        if (j + PACK <= c.high[b]) pack(c.factors + at) = pack(from);
        else SHORT FOR(k, c.high[b] - j) c.factors[at + k] = from[k];
    }
    if (c.common <= NARROW) FOR(i, series) pack(c.cross + word(i) * c.across) = Pack();
    c.list_members();

    real pic = __builtin_nan("");
    for (int round = -args.warming;; ++round) {
        const bool move = args.move && round >= 0;
        const real previous = round > 0 ? pic : __builtin_nan("");
        c.orthonormalise();
        c.pattern = -1;
        c.regress(move);
        c.choose_ranks();
        pic = c.reassign(move, args.smallest.row[0][0]);
        c.find_loadings();
        const bool settled = wp::abs(pic - previous) < args.tol.row[0][0] * (pic + previous) / 2 || pic - pic != 0;
        const bool last = round >= 0 && (settled || round + 1 >= args.rounds);
        if (!last || args.improve) c.improve(round < 0);
        if (last) break;
    }

    args.pic.row[0][0] = pic;
    if (args.loadings.row[0]) FOR(i, 2 * series) FOR(j, width)
        args.loadings.row[0][i * width + j] = c.loadings[word(i) * c.wide + j];
    FOR(b, c.n_groups + 1) FOR(t, padded) PACKS(j, width) {
        Pack from = t < c.periods && j < c.high[b] ? pack(c.factors + word(t) * c.across + b * c.wide + j) : Pack();
        real* to = args.result.row[0] + (b * padded + t) * width + j;
        if (j + PACK <= width) pack(to) = from;
        else SHORT FOR(k, width - j) to[k] = from[k];
    }
}
#endif
