// The augmented filter (de Jong 1991), one observation at a time (Koopman and Durbin 2000). tensor.py has the reference.
// Sizes are read at launch, so one compilation serves every model, unless STATES and COLUMNS fix them.
//
//   state    [P | A]     m rows of w = m + c numbers: the covariance, and a mean for each effect and the constant
//   joined   z' [P | A]  an observation's covariance with the state, with its errors v in the place of z' A
//   weight   1 / F       gain  -P z / F     cross  the sum of v v' / F
#include "statespace/diffuse/kernels/sparse.h"

struct Solution {
    W loglik, squares;
};

// As `LogSum`, but a lane's rounding does not depend on the other lanes.
struct LogDeterminant {
    W sum = W(), product = splat<W>(1);

    FN void add(W value) {
        product *= value;
        const auto extreme = (product > SAFE) | (product < 1 / SAFE);
        if (any(extreme)) sum += pick(extreme, logarithm(product), W()), product = pick(extreme, splat<W>(1), product);
    }
    FN W value() const { return sum + logarithm(product); }
};

struct Filter {
    int periods, series, states, columns, integrated, concentrated;
    // How far apart the periods lie on the tape: zero if only the latest is kept.
    word stride;
    Span<W> first_row, second_row, third_row, state, moved;
    Entries entries;
    // `effect_moments` are the second moments by which the likelihood weighs the columns.
    Span<W> gains, cross, effect_moments, data, tape;

    FN Filter(const Sizes& sizes, Arena& arena, bool kept)
        : periods(sizes.periods), series(sizes.series), states(sizes.states), columns(sizes.columns), integrated(0),
          concentrated(0), stride(kept * per_period()), first_row(arena.claim_shared<W>(w() + series)),
          second_row(arena.claim_shared<W>(w() + series)), third_row(arena.claim_shared<W>(w())),
          state(arena.claim_shared<W>(m() * w())), moved(arena.claim_shared<W>(m() * w())), entries(sizes, arena),
          gains(arena.claim_shared<W>(series * m())), cross(arena.claim_shared<W>(c() * c())),
          effect_moments(arena.claim_shared<W>(c() * c())), data(arena.claim<W>(word(periods) * series)),
          tape(arena.claim<W>(per_period() * (kept ? periods : 1))) {}

    FN int m() const { return STATES ? STATES : states; }
    FN int c() const { return COLUMNS ? COLUMNS : columns; }
    FN int w() const { return m() + c(); }

    // A period's place on the tape: the filtered state, then for each series `joined` and its weight.
    FN word per_period() const { return m() * w() + word(series) * (w() + 1); }
    FN Span<W> filtered(int t) const { return tape + t * stride; }
    FN Span<W> joined(int t, int i) const { return filtered(t) + (m() * w() + i * (w() + 1)); }

    FN Filter bound_to(const Args& args, bool all_rows = false) const {
        Filter copy = *this;
        copy.entries.table = args.table, copy.entries.all_rows = all_rows;
        copy.integrated = args.integrated, copy.concentrated = args.concentrated;
        return copy;
    }

    // Take the data and drivers of the panel that lies so many on into one lane. Ends with a barrier.
    FN void read(const Args& one, word panel, int l) const {
        const int cells = periods * series, driven = periods * entries.n_drivers;
        const Span<const real> own_data = one.data + panel * cells, own_drivers = one.drivers + panel * driven;
        EACH(cell, cells) lane(data[cell], l) = own_data[cell];
        EACH(cell, driven) lane(entries.drivers[cell], l) = own_drivers[cell];
        sync();
    }

    // Multiply a matrix like the state by one sparse row.
    FN void project(int part, int i, Span<W> from, Span<W> out, Columns own) const {
        combine(out, own, [](int) { return W(); }, entries.first(part, i), entries.first(part, i + 1),
                [&](int e) { return entries.values[e]; }, [&](int e) { return from + entries.column(e) * w(); });
    }

    // Row i's covariance with the state, followed by its columns.
    FN void join(int i, Span<W> from, Span<W> out, Columns own) const {
        project(LOADINGS, i, from, out, own);
        IN_ROWS(e, EFFECTS, i, 1) if (own.has(m() + entries.column(e))) out[m() + entries.column(e)] += entries.values[e];
    }

    // The two halves of [T P T' | T A]: into `moved`, and from there into `state`.
    FN void multiply_left(int part, Span<W> from) const {
        each_row(m(), w(), [&](int i, Columns own) { project(part, i, from, moved + i * w(), own); });
        sync();
    }
    FN void multiply_right(int part) const {
        each_row(m(), w(), [&](int i, Columns own) {
            for (int l = own.first; l < smaller(own.end, i + 1); ++l)
                state[i * w() + l] = state[l * w() + i] = entries.along(part, i, moved + l * w());
            for (int l = larger(own.first, m()); l < own.end; ++l) state[i * w() + l] = moved[i * w() + l];
        });
        sync();
    }

    // Take in a period's observations. Each is corrected for those before it, and the state is then updated for all
    // of them in one sweep.
    FN void observe(int t, LogDeterminant& logs, W& count) const {
        const Span<W> shares = first_row;
        const auto earlier = [&](int j) { return joined(t, j); };
        int end = 0;
        FOR(i, series) {
            const Span<W> row = joined(t, i), gain = gains + i * m();
            const W value = data[word(t) * series + i];
            const auto seen = value == value;
            if (!any(seen)) {
                EACH(l, w() + 1) row[l] = W();
                EACH(r, m()) gain[r] = W();
                sync();
                continue;
            }
            EACH(j, end) shares[j] = entries.along(LOADINGS, i, gains + j * m());
            sync();
            each_row(1, w(), [&](int, Columns own) {
                join(i, state, row, own);
                if (end) combine(row, own, [&](int l) { return row[l]; }, 0, end, [&](int j) { return shares[j]; }, earlier);
                if (own.has(w() - 1)) row[w() - 1] -= pick(seen, value, W());
            });
            sync();
            W variance = entries.along(LOADINGS, i, row);
            IN_ROWS(e, NOISE, i, 1) variance += entries.values[e];
            variance = pick(seen, pick(variance > W(), variance, splat<W>(not_a_number())), splat<W>(1));
            const W weight = pick(seen, real(1) / variance, W());
            logs.add(variance), count += pick(seen, splat<W>(1), W());
            if (leader()) row[w()] = weight;
            EACH(r, m()) gain[r] = -weight * row[r];
            each_row(c(), c(), [&](int a, Columns own) {
                const W scaled = row[m() + a] * weight;
                for (int b = own.first; b < smaller(own.end, a + 1); ++b) cross[a * c() + b] += scaled * row[m() + b];
            });
            sync();
            end = i + 1;
        }
        each_row(m(), w(), [&](int r, Columns own) {
            combine(filtered(t) + r * w(), own, [&](int l) { return state[r * w() + l]; }, 0, end,
                    [&](int j) { return gains[j * m() + r]; }, earlier);
        });
        sync();
    }

    // Sweep the effects out of `cross` (Goodnight 1979). It then holds minus their covariance, and in its last row
    // minus their estimates and minus one.
    FN Solution solve(LogDeterminant& logs, W count) const {
        const int k = c() - 1, corner = c() * c() - 1;
        const Span<W> original = first_row, pivot_row = second_row;
        EACH(a, c()) {
            FOR(b, a) cross[b * c() + a] = cross[a * c() + b];
            original[a] = cross[a * c() + a];
        }
        sync();
        const real slack = root(EPS) * root(root(EPS));
        FOR(j, k) {
            EACH(a, c()) pivot_row[a] = cross[j * c() + a];
            sync();
            const W pivot = pick(pivot_row[j] > slack * original[j], pivot_row[j], splat<W>(not_a_number()));
            const W inverse = real(1) / pivot;
            each_row(c(), c(), [&](int a, Columns own) {
                IN_COLUMNS(b, own) {
                    const W left = a == j ? splat<W>(-1) : pivot_row[a], top = b == j ? splat<W>(-1) : pivot_row[b];
                    const W swept = cross[a * c() + b] = (a == j || b == j ? W() : cross[a * c() + b]) - left * top * inverse;
                    if (j + 1 == integrated && a <= j && b <= j) effect_moments[a * c() + b] = -swept;
                }
            });
            sync();
            if (j < integrated) logs.add(pivot);
        }
        const W squares = larger(cross[corner], EPS * original[k] + TINY), freedom = count - real(integrated);
        const W scale = concentrated ? squares / freedom : splat<W>(1);
        sync();
        if (leader()) cross[corner] = splat<W>(-1);
        sync();
        each_row(c(), c(), [&](int a, Columns own) {
            IN_COLUMNS(b, own) effect_moments[a * c() + b] += cross[k * c() + a] * cross[k * c() + b] / scale;
        });
        sync();
        const W spread = freedom * logarithm(real(6.283185307179586) * scale);
        return Solution{real(-0.5) * (logs.value() + spread + squares / scale), squares};
    }

    // Filter at `entries.coefficients`, calling `visit(t)` after each period. Both end with a barrier.
    template <class Visit> FN Solution forward(Visit visit) const {
        LogDeterminant logs;
        W count = W();
        EACH(a, c() * c()) cross[a] = effect_moments[a] = W();
        EACH(a, m() * w()) state[a] = W();
        sync();
        entries.reset();
        FOR(t, periods) {
            entries.refresh(t, false);
            if (t) multiply_left(TRANSITION, filtered(t - 1)), multiply_right(TRANSITION);
            // Entries may share a place, so one thread takes all that go there.
            IN_ROWS(e, (t ? ADDED : INITIAL), 0, m()) {
                const int place = entries.row(e) * w() + entries.column(e);
                if (is_own(place)) state[place] += entries.values[e];
            }
            sync();
            observe(t, logs, count);
            visit(t);
        }
        return solve(logs, count);
    }
    FN Solution forward() const { return forward([](int) {}); }
};
