// One iteration of a grouped factor model; tensor.py is the reference, and explains the method.
//
// Candidates differ in their groups, ranks and missing cells, so they cannot share SIMD instructions. Each is
// taken alone, at its own size, and a vector holds eight factors instead. That suits CPUs only: GPUs run the
// tensor path.

#if defined(__CUDA_ARCH__) || defined(__CUDACC_RTC__)
FN void run(const Args&) {}
#else
#define STAGE __attribute__((noinline))

constexpr int PACK = 8;
constexpr real RIDGE = sizeof(real) == 8 ? 1e-10 : 1e-5;
typedef real Pack __attribute__((vector_size(PACK * sizeof(real)), aligned(sizeof(real))));

FN Pack& pack(real* at) { return *reinterpret_cast<Pack*>(at); }

// Positions along one axis of a matrix, and that axis' stride.
struct Axis {
    const int* at;
    int count;
    word stride;
};

// out[i][c] = the sum over k of left[i][k] right[k][c], for the listed i and k and the first `columns` c.
static STAGE void multiply(
    const real* left, Axis rows, Axis inner, real* right, word right_stride, int columns, real* out, word out_stride
) {
    for (int first = 0; first < rows.count; first += 8) {
        int row[8];
        const real* source[8];
        FOR(r, 8) {
            row[r] = rows.at[first + r < rows.count ? first + r : first];
            source[r] = left + row[r] * rows.stride;
        }
        for (int c = 0; c < columns; c += PACK) {
            Pack sums[8] = {};
            FOR(n, inner.count) {
                word k = inner.at[n];
                Pack factor = pack(right + k * right_stride + c);
                // The next rows: the hardware does not foresee strides as long as a panel's.
                __builtin_prefetch(source[7] + k * inner.stride + 8 * rows.stride, 0, 2);
                FOR(r, 8) sums[r] += source[r][k * inner.stride] * factor;
            }
            FOR(r, 8) pack(out + row[r] * out_stride + c) = sums[r];
        }
    }
}

static STAGE void factorise(real* matrix, int size, int stride) {
    FOR(i, size) FOR(j, i + 1) {
        real sum = matrix[i * stride + j];
        FOR(k, j) sum -= matrix[i * stride + k] * matrix[j * stride + k];
        // The diagonal keeps its inverse.
        matrix[i * stride + j] = j < i ? sum * matrix[j * stride + j] : 1 / wp::sqrt(sum < TINY ? TINY : sum);
    }
}

static STAGE void solve_lower(const real* lower, int size, int stride, real* x) {
    FOR(i, size) {
        real sum = x[i];
        FOR(k, i) sum -= lower[i * stride + k] * x[k];
        x[i] = sum * lower[i * stride + i];
    }
}

static STAGE void solve_upper(const real* lower, int size, int stride, real* x) {
    for (int i = size - 1; i >= 0; --i) {
        x[i] *= lower[i * stride + i];
        FOR(k, i) x[k] -= lower[i * stride + k] * x[i];
    }
}

struct Candidate {
    // A block is `wide` columns, padded to whole packs, and all blocks side by side are `across`.
    int series, periods, n_groups, wide, across, common, n_missing, pattern;
    const real *values, *observed, *squares;
    const word *order, *patterns, *low, *high;
    word *groups, *ranks;
    real *factors, *improved, *cross, *loadings, *weights, *residuals, *roots, *gram, *work, *gains;
    int *all, *members, *starts, *missing, *ready, *favourites;

    Axis first(int count, word stride) const { return {all, count, stride}; }
    Axis group(int s, word stride) const { return {members + starts[s], starts[s + 1] - starts[s], stride}; }
    int block(int s) const { return (s + 1) * wide; }

    STAGE void list_members() {
        int count = 0;
        FOR(s, n_groups) {
            starts[s] = count;
            FOR(i, series) members[count] = i, count += groups[i] == s;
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
        real* scales = work;  // Until a column's turn, the floor of its squares.
        FOR(c, across) scales[c] = 0;
        FOR(t, periods) for (int c = 0; c < across; c += PACK)
            pack(scales + c) += EPS * pack(factors + word(t) * across + c) * pack(factors + word(t) * across + c);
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
        FOR(t, periods) for (int c = 0; c < across; c += PACK) pack(factors + word(t) * across + c) *= pack(scales + c);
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
        Axis times = subtract ? Axis{missing, n_missing, across} : Axis{missing + n_missing, periods - n_missing, across};
        real *upper = gram, *below = gram + wide * stride, *mine = factors + block(s);
        if (!ready[0]) multiply(factors, first(common, 1), times, factors, across, common, upper, stride);
        multiply(mine, first(own, 1), times, factors, across, common, below, stride);
        multiply(mine, first(own, 1), times, mine, across, own, below + wide, stride);
        FOR(i, common + own) FOR(j, i + 1) {
            real sum = gram[(i < common ? i : i - common + wide) * stride + (j < common ? j : j - common + wide)];
            lower[i * stride + j] = (subtract ? (i == j) - sum : sum) + (i == j) * RIDGE;
        }
        factorise(lower, common + own, stride);
        ready[0] = ready[s + 1] = true;
        return lower;
    }

    // Turn `cross` into coefficients on orthonormalised regressors.
    STAGE void regress(bool move) {
        multiply(values, first(series, 1), first(periods, series), factors, across, common, cross, across);
        FOR(s, n_groups) multiply(
            values, move ? first(series, 1) : group(s, 1), first(periods, series), factors + block(s), across,
            high[s + 1], cross + block(s), across
        );
        FOR(n, series) {
            if (patterns[n] < 0) continue;
            select_pattern(n);
            real* row = cross + order[n] * across;
            FOR(s, n_groups) {
                if (!high[s + 1] || (!move && s != groups[order[n]])) continue;
                FOR(j, common) work[j] = row[j];
                FOR(j, high[s + 1]) work[common + j] = row[block(s) + j];
                solve_lower(root_of(s), common + high[s + 1], 2 * wide, work);
                FOR(j, high[s + 1]) row[block(s) + j] = work[common + j];
            }
            FOR(j, common) row[j] = work[j];
        }
    }

    STAGE void choose_ranks(real scale) {
        ranks[0] = common;
        FOR(s, n_groups) {
            Axis inside = group(s, 1);
            ranks[s + 1] = low[s + 1];
            if (low[s + 1] == high[s + 1]) continue;
            real price = scale * (periods + inside.count) * wp::log(real(periods) * inside.count), extra = 0;
            for (int j = low[s + 1]; j < high[s + 1] && j < inside.count / 2; ++j) {
                extra += price;
                FOR(n, inside.count) {
                    real coefficient = cross[word(inside.at[n]) * across + block(s) + j];
                    extra -= coefficient * coefficient;
                }
                if (extra < 0) ranks[s + 1] = j + 1, extra = 0;
            }
        }
    }

    // Return the residual squares in the new groups.
    STAGE real reassign(bool move, int smallest) {
        FOR(i, series) {
            real *row = cross + word(i) * across, *left = residuals + word(i) * n_groups, rest = squares[i];
            FOR(j, common) rest -= row[j] * row[j];
            int best = 0;
            FOR(s, n_groups) {
                real sum = __builtin_inf();
                if (high[s + 1] && (move || s == groups[i])) {
                    sum = rest;
                    FOR(j, ranks[s + 1]) sum -= row[block(s) + j] * row[block(s) + j];
                }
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
        double total = 0;
        FOR(i, series) groups[i] = favourites[i], total += residuals[word(i) * n_groups + groups[i]];
        list_members();
        return total;
    }

    // `weights` are the loadings, with the coefficients of the spare factors in the columns past the rank.
    STAGE void find_loadings() {
        FOR(n, series) {
            word i = order[n];
            int s = groups[i], rank = ranks[s + 1];
            real *row = cross + i * across, *found = loadings + i * 2 * wide, *weight = weights + i * 2 * wide;
            FOR(j, common) work[j] = row[j];
            FOR(j, rank) work[common + j] = row[block(s) + j];
            if (patterns[n] >= 0) select_pattern(n), solve_upper(root_of(s), common + rank, 2 * wide, work);
            for (int c = 0; c < 2 * wide; c += PACK) pack(found + c) = pack(weight + c) = Pack();
            FOR(j, common) found[j] = weight[j] = work[j];
            FOR(j, rank) found[wide + j] = weight[wide + j] = work[common + j];
            for (int j = rank; j < high[s + 1]; ++j) weight[wide + j] = row[block(s) + j];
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
            factorise(gram + wide, rank, stride);
            FOR(c, common) {
                FOR(j, rank) work[j] = gram[j * stride + c];
                solve_lower(gram + wide, rank, stride, work);
                solve_upper(gram + wide, rank, stride, work);
                FOR(n, inside.count) {
                    word at = word(inside.at[n]) * stride;
                    real sum = 0;
                    FOR(j, rank) sum += loadings[at + wide + j] * work[j];
                    weights[at + c] -= sum;
                }
            }
        }
    }

    STAGE void improve() {
        if (common) separate_common();
        multiply(values, first(periods, series), first(series, 1), weights, 2 * wide, common, improved, across);
        FOR(s, n_groups) multiply(
            values, first(periods, series), group(s, 1), weights + wide, 2 * wide, high[s + 1], improved + block(s), across
        );
        // The data hold zeros where they are missing, so the imputed cells are added here.
        FOR(n, series) {
            if (patterns[n] < 0) continue;
            select_pattern(n);
            word i = order[n];
            const int s = groups[i], own = block(s), rank = ranks[s + 1], spares = high[s + 1];
            real *found = loadings + i * 2 * wide, *weight = weights + i * 2 * wide;
            FOR(m, n_missing) {
                real *from = factors + word(missing[m]) * across, *to = improved + word(missing[m]) * across;
                real fitted = 0;
                FOR(j, common) fitted += from[j] * found[j];
                FOR(j, rank) fitted += from[own + j] * found[wide + j];
                for (int c = 0; c < common; c += PACK) pack(to + c) += fitted * pack(weight + c);
                for (int c = 0; c < spares; c += PACK) pack(to + own + c) += fitted * pack(weight + wide + c);
            }
        }
    }
};

static STAGE void run_member(const Args& args, int l) {
    Candidate c;
    const word panel = args.panel.row[l][0], series = args.series, padded = args.periods, width = args.width;
    c.series = series, c.periods = args.lengths.row[l][panel], c.n_groups = args.n_groups, c.pattern = -1;
    c.wide = (width + PACK - 1) / PACK * PACK, c.across = (c.n_groups + 1) * c.wide;
    c.values = args.values.row[l] + panel * padded * series;
    c.observed = args.observed.row[l] ? args.observed.row[l] + panel * padded * series : nullptr;
    c.squares = args.squares.row[l] + panel * series;
    c.order = args.order.row[l] + panel * series, c.patterns = args.patterns.row[l] + panel * series;
    c.low = args.low.row[l], c.high = args.high.row[l], c.common = c.high[0];
    c.groups = args.groups.row[l], c.ranks = args.ranks.row[l], c.residuals = args.residuals.row[l];

    real* unused = reinterpret_cast<real*>((reinterpret_cast<word>(args.scratch.base) + 63) / 64 * 64);
    auto claim = [&](word count) { return (unused += count) - count; };
    auto claim_integers = [&](word count) { return reinterpret_cast<int*>(claim(count)); };
    const word square = 4 * c.wide * c.wide, longest = series + padded + c.wide;
    c.factors = claim(padded * c.across), c.improved = claim(padded * c.across), c.cross = claim(series * c.across);
    c.loadings = claim(series * 2 * c.wide), c.weights = claim(series * 2 * c.wide);
    c.roots = claim(c.n_groups * square), c.gram = claim(square), c.work = claim(c.across), c.gains = claim(series);
    c.all = claim_integers(longest), c.members = claim_integers(series + 1), c.favourites = claim_integers(series);
    c.missing = claim_integers(padded), c.starts = claim_integers(c.n_groups + 1), c.ready = claim_integers(c.n_groups + 1);
    FOR(i, longest) c.all[i] = i;

    FOR(b, c.n_groups + 1) FOR(t, c.periods) {
        real *from = args.factors.row[l] + (b * padded + t) * width, *to = c.factors + word(t) * c.across + b * c.wide;
        if (c.high[b] == PACK && c.wide == PACK) pack(to) = pack(from);
        else FOR(j, c.wide) to[j] = j < c.high[b] ? from[j] : 0;
    }
    c.list_members();
    c.orthonormalise();
    c.regress(args.move);
    c.choose_ranks(args.scale.row[l][0]);
    args.total.row[l][0] = c.reassign(args.move, args.smallest.row[l][0]);
    c.find_loadings();
    if (args.improve) c.improve();
    else FOR(i, 2 * series) FOR(j, width) args.loadings.row[l][i * width + j] = c.loadings[word(i) * c.wide + j];
    FOR(b, c.n_groups + 1) FOR(t, padded) {
        real* from = (args.improve ? c.improved : c.factors) + word(t) * c.across + b * c.wide;
        real* to = args.result.row[l] + (b * padded + t) * width;
        const int filled = t < c.periods ? c.high[b] : 0;
        if (filled == PACK && width == PACK) pack(to) = pack(from);
        else FOR(j, width) to[j] = j < filled ? from[j] : 0;
    }
}

FN void run(const Args& args) {
    // Spare lanes repeat the last member.
    FOR(l, LANES) if (l == 0 || args.total.row[l] != args.total.row[l - 1]) run_member(args, l);
}
#endif
