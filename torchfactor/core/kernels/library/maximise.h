// BFGS by the rules of core/maximise.py, for a `SearchKernel`. A member is one start of one panel. The threads of a
// team share out the parameters, and a CPU takes eight members side by side.
//
// Source: Nocedal and Wright (2006, section 6.1).
//   point    x     move    s, from the point to the next trial     change  y, the fall in the gradient
//   inverse  H     bent    H y                                     slope   the gradient at the trial
#include "core/kernels/library/iteration.h"

constexpr real SUFFICIENT_GAIN = 1e-4, LONGEST_MOVE = 0.5;

// Copy the members' rows into lanes and back. `row(args)` picks a member's row.
template <class Row> FN void read_members(const Args& args, Span<W> to, int count, Row row) {
    FOR(l, MEMBERS) {
        const auto from = row(args.at(l));
        EACH(i, count) lane(to[i], l) = from[i];
    }
}
template <class Row> FN void write_members(const Args& args, Span<W> from, int count, Row row) {
    FOR(l, args.n_members()) {
        const Span<real> to = row(args.at(l));
        EACH(i, count) to[i] = lane(from[i], l);
    }
}

struct Search {
    int size;
    Span<W> point, gradient, move, trial, slope, bent, inverse;

    FN Search(int n, Arena& arena)
        : size(n), point(arena.claim_shared<W>(n)), gradient(arena.claim_shared<W>(n)), move(arena.claim_shared<W>(n)),
          trial(arena.claim_shared<W>(n)), slope(arena.claim_shared<W>(n)), bent(arena.claim_shared<W>(n)),
          inverse(arena.claim<W>(word(n) * n)) {}

    // Put H times the slope into `bent`, and return what shortens that to the longest move.
    FN W newton_step() const {
        W longest = W();
        EACH(i, size) {
            W sum = W();
            FOR(j, size) sum += inverse[word(j) * size + i] * slope[j];
            bent[i] = sum, longest = larger(magnitude(sum), longest);
        }
        return real(1) / larger(team_max(longest) / LONGEST_MOVE, splat<W>(1));
    }

    FN void begin() const {
        const W shortening = newton_step();
        EACH(i, size) gradient[i] = slope[i], move[i] = bent[i] * shortening;
    }

    // Judge the trial in the lanes that are `going`, and plan the next. Returns the gain that the next promises.
    FN W step(W going, W tried, W& value) const {
        W sums[4] = {};
        EACH(i, size) {
            W sum = W();
            FOR(j, size) sum += inverse[word(j) * size + i] * (gradient[j] - slope[j]);
            const W change = gradient[i] - slope[i];
            bent[i] = sum;
            sums[0] += gradient[i] * move[i], sums[1] += change * move[i], sums[2] += change * sum, sums[3] += slope[i];
        }
        team_sums(sums);
        const W promised = sums[0], curvature = sums[1], gained = tried - value;
        const auto good = (going > W()) & (gained >= SUFFICIENT_GAIN * magnitude(promised)) & is_finite(tried + sums[3]);
        const auto curved = good & (curvature > real(1e-6) * promised), timid = good & (promised > W());

        // Where the function curves downwards, eq. 6.17. Elsewhere the estimate was too timid along the move. Both
        // add u s' + s u' to H, and u takes the place of `bent`.
        const W stretch = (real(1) + sums[2] / curvature) / real(2);
        EACH(i, size) bent[i] = pick(curved, (stretch * move[i] - bent[i]) / curvature, pick(timid, move[i] / promised, W()));
        sync();
        FOR(j, size) EACH(i, size) inverse[word(j) * size + i] += bent[j] * move[i] + move[j] * bent[i];
        sync();

        // After a poor trial, aim at the top of the parabola through what is known.
        const W shortening = newton_step(), top = promised / (real(2) * (promised - gained));
        const W shrink = pick(going > W(), pick(top > real(0.1), smaller(top, splat<W>(0.5)), splat<W>(0.1)), splat<W>(1));
        W promise = W();
        EACH(i, size) {
            point[i] = pick(good, trial[i], point[i]), gradient[i] = pick(good, slope[i], gradient[i]);
            move[i] = pick(good, bent[i] * shortening, shrink * move[i]);
            promise += gradient[i] * move[i];
        }
        value = pick(good, tried, value);
        return magnitude(team_sum(promise));
    }

    template <class Copy> FN void copy_state(Copy copy) const {
        copy(point, size, [](const Args& one) { return one.point; });
        copy(gradient, size, [](const Args& one) { return one.gradient; });
        copy(move, size, [](const Args& one) { return one.move; });
        copy(inverse, size * size, [](const Args& one) { return one.inverse; });
    }
};

// Climb for one launch. `function.prepare()` reads the data, `function.improve(point)` may better a start, and
// `function(point, gradient)` returns the value. All three end with a barrier.
template <class Function> FN void maximise(const Args& args, const Search search, const Function& function) {
    Iteration iterations[MEMBERS];
    W value = W();
    bool ended = true, fresh = args.first == 0;
    FOR(l, MEMBERS) {
        const Args one = args.at(l);
        lane(value, l) = one.value[0];
        iterations[l] = Iteration(one), ended &= iterations[l].ended();
    }
    if (ended) return;
    search.copy_state([&](Span<W> to, int count, auto row) { read_members(args, to, count, row); });
    function.prepare();
    if (fresh) function.improve(search.point);

    for (;; fresh = false) {
        W going = W();
        FOR(l, MEMBERS) lane(going, l) = iterations[l].going();
        if (!fresh && !any(going > W())) break;
        EACH(i, search.size) search.trial[i] = fresh ? search.point[i] : search.point[i] + search.move[i];
        sync();
        const W tried = function(search.trial, search.slope);
        if (fresh) {
            value = tried, search.begin();
            continue;
        }
        const W promise = search.step(going, tried, value);
        FOR(l, MEMBERS) if (iterations[l].going()) iterations[l].record(lane(value, l), lane(promise, l));
    }
    sync();
    search.copy_state([&](Span<W> from, int count, auto row) { write_members(args, from, count, row); });
    FOR(l, MEMBERS) if (l < args.n_members()) {
        iterations[l].save();
        if (leader()) args.at(l).value[0] = lane(value, l);
    }
}
