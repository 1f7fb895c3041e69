// One pass of the augmented filter at given coefficients, and what tensor.py derives from it: the likelihood, the
// score, the smoothed rows, or the trace of the filter. filter.h has the notation.
#include "statespace/diffuse/kernels/backward.h"

enum Task { LIKELIHOOD, SCORE, SMOOTH, TRACE };

struct Work {
    Filter filter;
    // For each row, `joined`, and what the later data add to it.
    Span<W> rows, shifts;

    FN Work(const Sizes& sizes, Arena& arena)
        : filter(sizes, arena, sizes.task == SCORE || sizes.task == SMOOTH), rows(arena.claim<W>(sizes.rows * filter.w())),
          shifts(arena.claim<W>(sizes.rows * filter.w())) {}
};

// One tensor of each of the members at hand. Spare lanes repeat the last member, and so write what it writes.
struct Output {
    Span<real> of[MEMBERS];

    template <class Choice> FN Output(const Args& args, Choice choice) { UNROLLED(l, MEMBERS) of[l] = choice(args.at(l)); }
    FN void set(word i, W value) const { UNROLLED(l, MEMBERS) of[l][i] = lane(value, l); }
};

#define OUTPUT(name) const Output name(args, [](const Args& one) { return one.name; })

// Write period t's rows: filtered and given the effects, or smoothed.
FN void report(const Filter& f, const Work& work, int rows, bool joint, bool smoothed, int t, const Output& mean,
               const Output& variance) {
    const int m = f.m(), c = f.c(), w = f.w(), k = c - 1;
    const Span<W> joined = work.rows, shifts = work.shifts;
    each_row(rows, w, [&](int i, Columns own) { f.join(i, f.filtered(t), joined + i * w, own); });
    sync();
    if (smoothed) each_row(rows, w, [&](int i, Columns own) {
        combine(shifts + i * w, own, [](int) { return W(); }, 0, m, [&](int r) { return joined[i * w + r]; },
                [&](int r) { return f.state + r * w; });
    });
    sync();
    EACH(i, rows) {
        const Span<W> columns = joined + (i * w + m), shift = shifts + (i * w + m);
        const word place = word(t) * rows + i;
        if (smoothed) {
            FOR(a, c) columns[a] += shift[a];
            mean.set(place, -dot(f.cross + k * c, columns, c));
            FOR(a, k) shift[a] = dot(f.cross + a * c, columns, k);
        } else FOR(a, c) mean.set(place * c + a, columns[a]);
    }
    sync();
    EACH(i, rows) for (int j = joint ? 0 : i; j <= i; ++j) {
        const word place = word(t) * rows + i;
        W covariance = f.entries.along(LOADINGS, i, joined + j * w);
        if (smoothed) covariance -= dot(shifts + i * w, joined + j * w, w - 1);
        variance.set(joint ? place * rows + j : place, covariance);
        if (j < i) variance.set((word(t) * rows + j) * rows + i, covariance);
    }
    sync();
}

FN void run(const Args& args, const Work& work) {
    const Backward f = work.filter.bound_to(args, args.task == SMOOTH || args.task == TRACE);
    const int task = args.task, rows = args.rows, joint = args.joint, m = f.m(), c = f.c(), k = c - 1;
    FOR(l, MEMBERS) EACH(i, args.n_coefficients) lane(f.entries.coefficients[i], l) = args.at(l).coefficients[i];
    ROLLED FOR(l, MEMBERS) f.read(args.at(l), 0, l);
    OUTPUT(mean);
    OUTPUT(variance);
    const Solution solution = f.forward([&](int t) {
        if (task != TRACE) return;
        FOR(l, args.n_members()) EACH(i, f.series) {
            const Args one = args.at(l);
            const word place = word(t) * f.series + i;
            const real weight = one.weights[place] = lane(f.joined(t, i)[f.w()], l);
            FOR(a, c) one.errors[place * c + a] = weight != 0 ? lane(f.joined(t, i)[m + a], l) : 0;
        }
        report(f, work, rows, joint, false, t, mean, variance);
    });
    if (task == SCORE || task == SMOOTH) f.backward(task == SCORE, [&](int t) {
        if (task == SMOOTH) report(f, work, rows, joint, true, t, mean, variance);
    });

    FOR(l, args.n_members()) {
        const Args one = args.at(l);
        if (leader()) one.loglik[0] = lane(solution.loglik, l), one.squares[0] = lane(solution.squares, l);
        EACH(a, k) one.effects[a] = -lane(f.cross[k * c + a], l);
        EACH(cell, k * k) one.effect_cov[cell] = -lane(f.cross[cell / k * c + cell % k], l);
        if (task == SCORE) EACH(i, args.n_coefficients) one.gradient[i] = lane(f.entries.gradient[i], l);
    }
}
