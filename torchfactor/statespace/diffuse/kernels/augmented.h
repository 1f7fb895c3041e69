// The augmented filter, smoother and score of `tensor.py`, visiting only the nonzero entries.
// Sizes are read at launch, so one compilation serves every model, unless STATES and COLUMNS fix them.

enum Part { TRANSITION, LOADINGS, EFFECTS, NOISE, ADDED, INITIAL, TRANSPOSED, PARTS };
enum Task { LIKELIHOOD, SCORE, SMOOTH, TRACE };

// For each position below `width`, add up start(position) and weight(k) * row(k)[position] over the terms k.
// Four positions at a time stay in registers and share the weights.
template <typename Start, typename Weight, typename Row>
FN void combine(Scratch out, int width, Start start, int first, int end, Weight weight, Row row) {
    int l = 0;
    for (; l + 4 <= width; l += 4) {
        V a = start(l), b = start(l + 1), c = start(l + 2), d = start(l + 3);
        for (int k = first; k < end; ++k) {
            V w = weight(k);
            Scratch from = row(k) + l;
            a += w * from[0], b += w * from[1], c += w * from[2], d += w * from[3];
        }
        out[l] = a, out[l + 1] = b, out[l + 2] = c, out[l + 3] = d;
    }
    for (; l < width; ++l) {
        V sum = start(l);
        for (int k = first; k < end; ++k) sum += weight(k) * row(k)[l];
        out[l] = sum;
    }
}

FN V dot(Scratch a, Scratch b, int count) {
    V even = V(), odd = V();
    int k = 0;
    for (; k + 1 < count; k += 2) even += a[k] * b[k], odd += a[k + 1] * b[k + 1];
    return k < count ? even + odd + a[k] * b[k] : even + odd;
}

// The entries, sorted by part and row. The table lists where each row starts, and then each entry's row,
// column, coefficient and driver.
struct Entries {
    const Args& args;
    const word* starts;
    const word* table;
    Scratch coefficients, values, gradient;

    FN int first(int part, int row) const { return int(starts[part * args.most_rows + row]); }
    FN int row(int e) const { return int(table[4 * e]); }
    FN int column(int e) const { return int(table[4 * e + 1]); }
    FN bool free(int e) const { return table[4 * e + 2] >= 0; }
    FN V driver(int e, int t) const { return args.drivers[word(t) * args.n_drivers + table[4 * e + 3]]; }
    FN bool driven(int e) const { return table[4 * e + 3] >= 0; }
    FN V at(int e, int t) const { return driven(e) ? coefficients[e] * driver(e, t) : coefficients[e]; }
    FN void refresh(int begin, int end, int t) const {
        for (int e = begin; e < end; ++e) if (driven(e)) values[e] = coefficients[e] * driver(e, t);
    }
    FN void collect(int e, int t, V slope) const {
        gradient[table[4 * e + 2]] += driven(e) ? slope * driver(e, t) : slope;
    }
};

#define IN_ROW(e, part, i) for (int e = entries.first(part, i), e##_end = entries.first(part, (i) + 1); e < e##_end; ++e)
#define IN_PART(e, part) for (int e = entries.first(part, 0), e##_end = entries.first(part + 1, 0); e < e##_end; ++e)

struct Pass {
    const Args& args;
    Entries entries;
    // The state [P | A] has m rows of m + c numbers. So has `later`, its counterpart in the backward pass.
    Scratch state, moved, cross, emphasis, echo, push, outputs, tape;

    FN int m() const { return STATES ? STATES : args.states; }
    FN int c() const { return COLUMNS ? COLUMNS : args.columns; }
    FN int w() const { return m() + c(); }

    // A period's place on the tape: the filtered state, then for each series its reach and its weight.
    FN Scratch filtered(int t) const {
        bool kept = args.task == SCORE || args.task == SMOOTH;
        return tape + word(kept ? t : 0) * (m() * w() + args.series * (w() + 1));
    }
    FN Scratch update(int t, int i) const { return filtered(t) + (m() * w() + i * (w() + 1)); }

    // Multiply a matrix like the state by one sparse row.
    FN void project(int part, int i, Scratch from, Scratch out) const {
        combine(out, w(), [](int) { return V(); }, entries.first(part, i), entries.first(part, i + 1),
                [&](int e) { return entries.values[e]; }, [&](int e) { return from + entries.column(e) * w(); });
    }

    FN V along(int part, int i, Scratch vector) const {
        V sum = V();
        IN_ROW(e, part, i) sum += entries.values[e] * vector[entries.column(e)];
        return sum;
    }

    // The two halves of [T P T' | T A].
    FN void move(int part, int t, Scratch from) const {
        entries.refresh(entries.first(part, 0), entries.first(part + 1, 0), t);
        FOR(i, m()) project(part, i, from, moved + i * w());
    }
    FN void settle(int part) const {
        FOR(i, m()) {
            FOR(l, i + 1) state[i * w() + l] = state[l * w() + i] = along(part, i, moved + l * w());
            FOR(l, c()) state[i * w() + m() + l] = moved[i * w() + m() + l];
        }
    }

    // Row i's covariance with the state, followed by its columns.
    FN void reach_of(int i, int t, Scratch from, Scratch out) const {
        entries.refresh(entries.first(LOADINGS, i), entries.first(LOADINGS, i + 1), t);
        project(LOADINGS, i, from, out);
        IN_ROW(e, EFFECTS, i) out[m() + entries.column(e)] += entries.at(e, t);
    }

    // Take in a period's observations. Each is corrected for those before it, and the state is then updated
    // for all of them in one sweep.
    FN void observe(int t, LogSum& logs, V& count) const {
        int end = 0;
        FOR(i, args.series) {
            Scratch reach = update(t, i);
            V value = args.data[word(t) * args.series + i];
            Mask seen = value == value;
            if (!any(seen)) {
                FOR(l, w() + 1) reach[l] = V();
                continue;
            }
            reach_of(i, t, state, reach);
            FOR(j, end) push[j] = -along(LOADINGS, i, update(t, j)) * update(t, j)[w()];
            if (end) combine(reach, w(), [&](int l) { return reach[l]; }, 0, end, [&](int j) { return push[j]; },
                             [&](int j) { return update(t, j); });
            reach[w() - 1] -= pick(seen, value, V());
            V variance = along(LOADINGS, i, reach);
            IN_ROW(e, NOISE, i) variance += entries.at(e, t);
            variance = pick(seen, pick(variance > V(), variance, root(splat(-1))), splat(1));
            V weight = reach[w()] = pick(seen, real(1) / variance, V());
            logs.add(variance);
            count += pick(seen, splat(1), V());
            FOR(a, c()) {
                V scaled = reach[m() + a] * weight;
                FOR(b, a + 1) cross[a * c() + b] += scaled * reach[m() + b];
            }
            end = i + 1;
        }
        FOR(r, m()) {
            Scratch before = state + r * w();
            FOR(j, end) push[j] = -update(t, j)[r] * update(t, j)[w()];
            combine(filtered(t) + r * w(), w(), [&](int l) { return before[l]; }, 0, end,
                    [&](int j) { return push[j]; }, [&](int j) { return update(t, j); });
        }
    }

    // Sweep the effects out of `cross` (Goodnight 1979). It then holds minus their covariance, minus their
    // estimates in the last row, and the sum of squares in the corner.
    FN void solve(LogSum& logs, V count) const {
        const int k = c() - 1, corner = c() * c() - 1;
        FOR(a, c()) FOR(b, a) cross[b * c() + a] = cross[a * c() + b];
        FOR(a, c()) echo[a] = cross[a * c() + a];
        FOR(a, c() * c()) emphasis[a] = V();
        V slack = root(splat(EPS)) * root(root(splat(EPS)));
        FOR(j, k) {
            V pivot = pick(cross[j * c() + j] > slack * echo[j], cross[j * c() + j], root(splat(-1)));
            V inverse = real(1) / pivot;
            FOR(a, c()) push[a] = cross[j * c() + a];
            FOR(a, c()) FOR(b, c()) cross[a * c() + b] -= push[a] * push[b] * inverse;
            FOR(a, c()) cross[a * c() + j] = cross[j * c() + a] = push[a] * inverse;
            cross[j * c() + j] = -inverse;
            if (j < args.integrated) logs.add(pivot);
            if (j + 1 == args.integrated) FOR(a, j + 1) FOR(b, j + 1) emphasis[a * c() + b] = -cross[a * c() + b];
        }
        V squares = larger(cross[corner], real(EPS) * echo[k] + real(TINY)), freedom = count - real(args.integrated);
        V scale = args.concentrated ? squares / freedom : splat(1);
        V spread = freedom * logarithm(real(6.283185307179586) * scale);
        args.loglik.set(0, real(-0.5) * (logs.total() + spread + squares / scale));
        args.squares.set(0, squares);
        cross[corner] = splat(-1);
        FOR(a, k) {
            args.effects.set(a, -cross[k * c() + a]);
            FOR(b, k) args.effect_cov.set(a * k + b, -cross[a * c() + b]);
        }
        FOR(a, c()) FOR(b, c()) emphasis[a * c() + b] += cross[k * c() + a] * cross[k * c() + b] / scale;
    }

    // Write period t's rows: filtered and given the effects, or smoothed.
    FN void report(int t, bool smoothed) const {
        const int k = c() - 1, rows = args.rows;
        FOR(i, rows) {
            Scratch reach = outputs + 2 * i * w(), shift = reach + w();
            word place = word(t) * rows + i;
            reach_of(i, t, filtered(t), reach);
            if (smoothed) {
                combine(shift, w(), [](int) { return V(); }, 0, m(), [&](int r) { return reach[r]; },
                        [&](int r) { return state + r * w(); });
                FOR(a, c()) reach[m() + a] += shift[m() + a];
                args.mean.set(place, -dot(cross + k * c(), reach + m(), c()));
                FOR(a, k) shift[m() + a] = dot(cross + a * c(), reach + m(), k);
            } else {
                FOR(a, c()) args.mean.set(place * c() + a, reach[m() + a]);
            }
            for (int j = args.joint ? 0 : i; j <= i; ++j) {
                Scratch other = outputs + 2 * j * w();
                V variance = along(LOADINGS, i, other);
                if (smoothed) variance -= dot(shift, other, w() - 1);
                args.variance.set(args.joint ? place * rows + j : place, variance);
                if (j < i) args.variance.set((word(t) * rows + j) * rows + i, variance);
            }
        }
    }

    FN void forward() const {
        LogSum logs;
        V count = V();
        FOR(a, c() * c()) cross[a] = V();
        FOR(a, m() * w()) state[a] = V();
        FOR(t, args.periods) {
            if (t) move(TRANSITION, t, filtered(t - 1)), settle(TRANSITION);
            IN_PART(e, (t ? ADDED : INITIAL)) state[entries.row(e) * w() + entries.column(e)] += entries.at(e, t);
            observe(t, logs, count);
            if (args.task != TRACE) continue;
            report(t, false);
            FOR(i, args.series) {
                word place = word(t) * args.series + i;
                V weight = update(t, i)[w()];
                args.weights.set(place, weight);
                FOR(a, c()) args.errors.set(place * c() + a, pick(weight != V(), update(t, i)[m() + a], V()));
            }
        }
        solve(logs, count);
    }

    // Add observation i's share to the gradients of its loadings, effects and noise.
    FN void differentiate(int t, int i, V curvature) const {
        IN_ROW(e, NOISE, i) if (entries.free(e)) entries.collect(e, t, real(0.5) * curvature);
        IN_ROW(e, EFFECTS, i) if (entries.free(e)) entries.collect(e, t, push[m() + entries.column(e)]);
        bool ready = false;
        IN_ROW(e, LOADINGS, i) if (entries.free(e)) {
            // The state just after this observation is the filtered one, with the later updates undone.
            if (!ready) for (int j = i + 1; j < args.series; ++j)
                echo[j] = dot(update(t, j), push, w()) * update(t, j)[w()];
            ready = true;
            int r = entries.column(e);
            V slope = dot(filtered(t) + r * w(), push, w()) - update(t, i)[r] * update(t, i)[w()];
            for (int j = i + 1; j < args.series; ++j) slope += update(t, j)[r] * echo[j];
            entries.collect(e, t, slope);
        }
    }

    FN void absorb(int t, int i, bool scoring) const {
        Scratch later = state, reach = update(t, i), error = reach + m();
        V weight = reach[w()];
        if (!any(weight != V())) return;
        entries.refresh(entries.first(LOADINGS, i), entries.first(LOADINGS, i + 1), t);
        combine(echo, w(), [](int) { return V(); }, 0, m(), [&](int r) { return reach[r]; },
                [&](int r) { return later + r * w(); });
        V curvature = dot(reach, echo, m());
        if (scoring) {
            FOR(r, m()) push[r] = dot(later + (r * w() + m()), error, c());
            FOR(a, c()) push[m() + a] = dot(emphasis + a * c(), error, c());
            curvature += dot(error, push + m(), c()) + real(2) * dot(error, echo + m(), c());
        } else {
            FOR(l, w()) push[l] = l < m() ? V() : reach[l];
        }
        curvature = (curvature * weight + real(scoring ? -1 : 1)) * weight;
        FOR(l, w()) push[l] = -(push[l] + echo[l]) * weight;
        if (scoring) differentiate(t, i, curvature);
        IN_ROW(e, LOADINGS, i) push[entries.column(e)] += real(0.5) * curvature * entries.values[e];
        IN_ROW(e, LOADINGS, i) {
            int r = entries.column(e);
            V loading = entries.values[e];
            FOR(l, w()) later[r * w() + l] += loading * push[l];
            FOR(l, m()) later[l * w() + r] += loading * push[l];
        }
    }

    FN void backward(bool scoring) const {
        Scratch later = state;
        FOR(a, m() * w()) later[a] = V();
        for (int t = args.periods - 1; t >= 0; --t) {
            if (!scoring) report(t, true);
            for (int i = args.series - 1; i >= 0; --i) absorb(t, i, scoring);
            if (scoring) IN_PART(e, (t ? ADDED : INITIAL)) if (entries.free(e)) {
                int column = entries.column(e);
                entries.collect(e, t, later[entries.row(e) * w() + column] * real(column < m() ? 0.5 : 1));
            }
            if (t == 0) break;
            move(TRANSPOSED, t, later);
            if (scoring) IN_PART(e, TRANSITION) if (entries.free(e)) {
                int r = entries.row(e);
                Scratch before = filtered(t - 1) + entries.column(e) * w();
                V slope = dot(later + (r * w() + m()), before + m(), c());
                FOR(l, m()) slope += moved[l * w() + r] * before[l];
                entries.collect(e, t, slope);
            }
            settle(TRANSPOSED);
        }
    }
};

FN void run(const Args& args) {
    word used = 0;
    auto claim = [&](word size) { return args.scratch + ((used += size) - size); };
    const word* starts = args.table.row[0];
    const int count = int(starts[PARTS * args.most_rows]), width = args.states + args.columns;
    const word* table = starts + PARTS * args.most_rows + 1;
    const Entries entries{args, starts, table, claim(count), claim(count), claim(args.n_coefficients)};
    const Pass pass{args, entries, claim(args.states * width), claim(args.states * width),
                    claim(args.columns * args.columns), claim(args.columns * args.columns),
                    claim(width + args.series), claim(width + args.series), claim(2 * args.rows * width), claim(0)};
    FOR(e, count)
        entries.values[e] = entries.coefficients[e] = entries.free(e) ? args.coefficients[table[4 * e + 2]] : splat(1);
    FOR(k, args.n_coefficients) entries.gradient[k] = V();
    pass.forward();
    if (args.task == SCORE || args.task == SMOOTH) pass.backward(args.task == SCORE);
    if (args.task == SCORE) FOR(k, args.n_coefficients) args.gradient.set(k, entries.gradient[k]);
}
