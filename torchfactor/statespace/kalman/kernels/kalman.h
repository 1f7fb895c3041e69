// The likelihood, filter and smoother of `StateSpace`; recursion.h has the method, and fused.py the arguments.
// Every state may be loaded on, and the transition is dense.
constexpr int R = M, D = M;
#include "statespace/kalman/kernels/cells.h"
#include "statespace/kalman/kernels/recursion.h"

enum { LOGLIK, FILTER, MEANS, SMOOTH };

struct Work {
    Span<System> system;
    Span<Recursion> spare;
    Span<Period> kept;
    Readings readings;
    Cells cells;
    Matrix loadings, terms, sums[MEMBERS];
    Span<real> noise;

    FN Work(const Sizes& sizes, Arena& arena)
        : system(arena.claim<System>(1)), spare(arena.claim<Recursion>(!FITS_ON_CHIP)),
          kept(arena.claim<Period>(sizes.mode >= MEANS ? sizes.periods : 1)), readings(arena, sizes.periods),
          cells(arena, sizes.periods, sizes.series), loadings(arena.matrix(M, sizes.series)),
          terms(arena.matrix(SUMS, sizes.series)), noise(arena.claim(padded(sizes.series))) {
        FOR(l, MEMBERS) sums[l] = arena.matrix(SUMS, sizes.periods);
    }
};

// One of the results, for each member. Spare lanes repeat the last member, and so write its numbers again.
struct Path {
    Span<real> of[MEMBERS];

    // Write a period's COUNT numbers.
    template <int COUNT, class Entry> FN void put(int t, Entry entry) const {
#if MEMBERS == 1
        EACH(cell, COUNT) of[0][word(t) * COUNT + cell] = entry(cell);
#else
        ROWS(part, padded(COUNT) / LANES) {
            V packs[LANES];
            UNROLLED(l, LANES) packs[l] = part * LANES + l < COUNT ? entry(part * LANES + l) : V();
            put_packs<COUNT>(t, part * LANES, packs);
        }
#endif
    }
#if MEMBERS > 1
    template <int COUNT> ROUTINE void put_packs(int t, int first, const V (&given)[LANES]) const {
        V packs[LANES];
        UNROLLED(l, LANES) packs[l] = given[l];
        turn_tile(packs);
        constexpr int REST = COUNT % LANES;
        if (REST == 0 || first + LANES <= COUNT) UNROLLED(l, LANES) store(of[l], word(t) * COUNT + first, packs[l]);
        else UNROLLED(l, LANES) store(of[l] + (word(t) * COUNT + first), 0, REST, packs[l]);
    }
#endif
    FN void put(int t, const Row<M>& mean) const { put<M>(t, [&](int j) { return mean[j]; }); }
    FN void put(int t, const Row<M> (&x)[M]) const { put<M * M>(t, [&](int cell) { return x[cell / M][cell % M]; }); }
    FN void put_symmetric(int t, const Row<M> (&x)[M]) const {
        put<M * M>(t, [&](int cell) { return x[smaller(cell / M, cell % M)][larger(cell / M, cell % M)]; });
    }
};

struct Writer {
    int mode, periods, intercept_periods;
    Path means, covs, other_means, other_covs;
    Span<const real> intercepts[MEMBERS];

    FN bool keeps() const { return mode >= MEANS; }
    FN bool wants_covs() const { return mode == SMOOTH; }
    FN V with_intercept(V mean, int t, int j) const {
        if (!intercept_periods) return mean;
        const word first = intercept_periods == 1 ? 0 : word(t) * M;
        V intercept;
        UNROLLED(l, LANES) lane(intercept, l) = MEMBERS > 1 ? intercepts[l % MEMBERS][first + j] : j + l < M ? intercepts[0][first + j + l] : 0;
        return mean + intercept;
    }
    FN void predicted(const Recursion& now, int t) const {
        if (mode == FILTER) other_means.put(t, now.mean), other_covs.put_symmetric(t, now.cov);
    }
    FN void filtered(const Recursion& now, int t) const {
        if (mode == FILTER) means.put(t, now.mean), covs.put_symmetric(t, now.cov);
    }
    // The next state's covariance with this one is (I - P N) T P, in which the first P is the predicted one.
    FN void smoothed(Recursion& now, int t) const {
        means.put(t, now.mean);
        if (mode != SMOOTH) return;
        covs.put_symmetric(t, now.cov);
        if (t + 1 == periods) return;
        sync();
        UPPER(i, j, M) set_symmetric(now.cov, i, j, now.dynamics.predicted(now.moved, i, j));
        sync();
        ENTRIES(i, j, M, M)
            now.moved[i].pack(j) = add_terms<M>(now.moved[i].pack(j), [&](int k) { return -now.cov[i][k] * now.weighted[k].pack(j); });
        sync();
        other_covs.put(t, now.moved);
    }
};

// Fill a member's readings, from its data or from sums that are given. Returns what the filter's likelihood lacks.
ROUTINE real prepare(const Args& args, const Work& work, Matrix sums) {
    const int periods = args.periods, series = args.series;
    if (!args.data.given()) {
        copy_in(sums, Strided{args.information, args.information_periods, args.information_periods > 1}, PAIRS, periods);
        copy_in(sums.from(PAIRS), Strided{args.signal, periods, 1}, R, periods);
        return to_readings(sums, periods);
    }
    work.cells.read(Panel{args.data, {}, {}, periods, series});
    EACH_PACK(i, series) store(work.noise, i, load(args.noise, i, series, 1));
    copy_in(work.loadings, Strided{args.design, 1, M}, M, series);
    return collapse(sums, work.cells, periods, work.loadings, work.noise, work.terms);
}

FN void run(const Args& args, const Work& work) {
    System& system = work.system[0];
    Writer writer{args.mode, args.periods, args.intercept_periods};
    Matrix sums[MEMBERS];
    real apart[MEMBERS];
    system.clear();
    _Pragma("unroll 1") FOR(l, MEMBERS) {
        const Args own = args.at(l);
        sums[l] = work.sums[smaller(l, args.n_members() - 1)];
        if (l < args.n_members()) apart[l] = prepare(own, work, sums[l]);
        system.set(l, rows_of(own.transition, M), rows_of(own.state_cov, M), own.initial_mean, own.initial_cov);
        writer.means.of[l] = own.means, writer.covs.of[l] = own.covs, writer.intercepts[l] = own.intercept;
        writer.other_means.of[l] = own.other_means, writer.other_covs.of[l] = own.other_covs;
    }
    const Readings readings = work.readings.of(sums, args.periods);
    ON_CHIP(Recursion, recursion, work.spare);
    const W loglik = recursion.filter(system, readings, args.periods, work.kept, writer);
    if (leader()) FOR(l, args.n_members()) args.at(l).loglik[0] = lane(loglik, l) + apart[l];
    if (args.mode >= MEANS) recursion.smooth(readings, args.periods, work.kept, writer);
}
