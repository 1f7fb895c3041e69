// BFGS by the rules of core/maximise.py, for a `SearchKernel`. A member is one start of one panel. The threads of a
// team share out the parameters, and a CPU takes eight members side by side. No lane may affect another, even in its
// rounding, because timing decides which members meet.
//
// Source: Nocedal and Wright (2006, section 6.1).
//   point    x     move    s, from the point to the next trial     change  y, the fall in the gradient
//   inverse  H     bent    H y                                     slope   the gradient at the trial
#include "core/kernels/library/iteration.h"

constexpr real SUFFICIENT_GAIN = 1e-4, LONGEST_MOVE = 0.5;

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

    // Judge the trial in the lanes that are `going`, accept it in those that are `fresh`, and plan the next. Returns
    // the gain that the next promises.
    FN W step(W going, W fresh, W tried, W& value) const {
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
        const auto enough = (gained >= SUFFICIENT_GAIN * magnitude(promised)) & is_finite(tried + sums[3]);
        const auto good = ((going > W()) & enough) | (fresh > W());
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

    // Call `copy(in a lane, in the member's tensor)` for each number of the state.
    template <class Copy> FN void exchange(const Args& one, int l, Copy copy) const {
        EACH(i, size) {
            copy(lane(point[i], l), one.point[i]), copy(lane(gradient[i], l), one.gradient[i]);
            copy(lane(move[i], l), one.move[i]);
        }
        EACH(cell, size * size) copy(lane(inverse[cell], l), one.inverse[cell]);
    }
};

// The members that a team climbs. Starts differ widely in their steps, so a lane that is free does not wait for the
// others: it takes the next member from the queue of entry.h.
struct Queue {
    const Args& args;
    int taken = 0;

    FN word next() {
        if (taken < args.n_members()) return args.member + taken++;
#if MEMBERS > 1
        constexpr int BATCH = 0, QUEUE = 4;  // as in entry.h
        const word member = __atomic_fetch_add(reinterpret_cast<word*>(args.words[QUEUE]), 1, __ATOMIC_RELAXED);
        if (member < args.words[BATCH]) return member;
#endif
        return -1;
    }
};

// Climb for one launch. The function has these members, all of which end with a barrier:
//   read(one, l)              take a member's data into lane l
//   operator()(point, slope)  return the value, and write the gradient
//   improve(point, lanes)     after an evaluation, better the point in some lanes; a start gets `warm_up` such steps
template <class Function> FN void maximise(const Args& args, const Search search, const Function& function, int warm_up = 0) {
    Iteration iterations[MEMBERS];
    word members[MEMBERS];
    Queue queue{args};
    // `waiting` counts the evaluations that come before a lane's first step.
    W value = W(), waiting = W();
    const auto read = [&](const Args& one, int l) {
        search.exchange(one, l, [](real& own, real stored) { own = stored; });
        lane(value, l) = one.value[0], function.read(one, l);
    };
    FOR(l, MEMBERS) members[l] = -1;
    for (bool opening = true, more = true;; opening = false) {
        W busy = W();
        _Pragma("nounroll") FOR(l, MEMBERS) {
            while (more && members[l] < 0 && (more = (members[l] = queue.next()) >= 0)) {
                const Args one(args.words, members[l]);
                iterations[l] = Iteration(one);
                if (iterations[l].ended()) members[l] = -1;
                else read(one, l), lane(waiting, l) = args.first == 0 ? warm_up + 1 : 0;
            }
            lane(busy, l) = members[l] >= 0;
        }
        if (!any(busy > W())) return;
        // Leftovers in a spare lane could be subnormal, which is slow.
        if (MEMBERS > 1 && opening) _Pragma("nounroll") FOR(l, MEMBERS) if (members[l] < 0) read(Args(args.words, members[0]), l);

        EACH(i, search.size) search.trial[i] = search.point[i] + search.move[i];
        sync();
        const W tried = function(search.trial, search.slope);
        const W going = pick(waiting == W(), busy, W()), fresh = pick(waiting == splat<W>(1), busy, W());
        const W promise = search.step(going, fresh, tried, value);
        if (any(waiting > real(1))) function.improve(search.point, pick(waiting > real(1), busy, W()));
        waiting = larger(waiting - real(1), W());

        _Pragma("nounroll") FOR(l, MEMBERS) {
            if (lane(going, l) > 0) iterations[l].record(lane(value, l), lane(promise, l));
            if (members[l] < 0 || lane(waiting, l) > 0 || iterations[l].going()) continue;
            const Args one(args.words, members[l]);
            search.exchange(one, l, [](real own, real& stored) { stored = own; });
            if (leader()) one.value[0] = lane(value, l);
            iterations[l].save(), members[l] = -1;
        }
    }
}
