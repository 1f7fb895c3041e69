// A whole fit of the dynamic model with white errors at one frequency: the starting regressions, EM and the last
// smoothing (Doz, Giannone and Reichlin 2012; Banbura and Modugno 2014). em.py is the reference, and has the notation.
//
// There are R factors and M states. The smoother takes all the team's members at once. Between its runs, each member's
// M-step and next collapse follow one another, so that a panel comes from outer memory once an iteration.
constexpr int D = R;
#include "models/dynamic/kernels/compact.h"
#include "models/dynamic/kernels/params.h"
#undef ROUTINE
#define ROUTINE HOT
#include "models/dynamic/kernels/expectations.h"
#include "statespace/kalman/kernels/cells.h"

struct Member {
    Cells cells;
    Params params;
    Squarem squarem;
    Matrix rows;  // (SUMS, periods) the readings before the smoother, and the factors' moments after it

    Member() = default;
    FN Member(const Sizes& sizes, Arena& arena)
        : cells(arena, sizes.periods, sizes.series), params(arena, sizes.series, R, M, false), squarem(arena, params.size),
          rows(arena.matrix(SUMS, sizes.periods)) {}
};

struct Work {
    Smoother smoother;
    TransitionSums sums;
    Matrix terms;  // (SUMS, series)
    Member members[MEMBERS];

    FN Work(const Sizes& sizes, Arena& arena)
        : smoother(arena, sizes.periods), sums(arena, R, M), terms(arena.matrix(SUMS, sizes.series)) {
        _Pragma("unroll 1") FOR(l, MEMBERS) if (l == 0 || l < sizes.slots) members[l] = Member(sizes, arena);
        const int count = smaller(sizes.slots, MEMBERS);
        if (count > 1) _Pragma("unroll 1") FOR(l, count) members[l].cells.precede(members[(l + 1) % count].cells);
    }
};

// Regress each series on the factors, whose moments are in `rows`. `free` (R, series) is one where a loading may
// differ from zero. A variance stays above the floor, and above the share `least` of its series' mean square.
ROUTINE void update_series(const Member& member, Matrix normal, Span<const real> free, int length, real least) {
    const Cells& cells = member.cells;
    const Params& params = member.params;
    const int series = cells.series;
    cells.sum_over_periods(normal, member.rows, length);
    EACH_PACK(n, series) {
        if (free.given()) _Pragma("unroll 1") FOR(i, R) {
            const V allowed = load(free + i * series, n, series);
            store(normal[PAIRS + i], n, load(normal[PAIRS + i], n) * allowed);
            _Pragma("unroll 1") FOR(j, R) store(normal[packed(i, j)], n, load(normal[packed(i, j)], n) * allowed);
        }
        V inverse[R];
        const V explained = whiten(normal, n, 8 * R * EPS, inverse), squares = load(cells.squares, n);
        FACTORS(back) {
            const int i = R - 1 - back;
            V sum = load(normal[PAIRS + i], n);
            FACTORS(k) if (k > i) sum -= load(normal[packed(k, i)], n) * load(params.loadings[k], n);
            store(params.loadings[i], n, sum * inverse[i]);
        }
        const V noise = larger(larger(squares - explained, least * squares) / load(cells.counts, n), load(params.floor, n));
        store(params.noise, n, pick(positions(n) < real(series), noise, splat(1)));
    }
    sync();
}

// As `start` in em.py.
FN void regress_on_factors(const Args& args, const Member& member, const Work& work) {
    const int length = int(args.lengths[0]), lags = M / R;
    const Span<const real> free = args.free_transition;
    const Matrix paths = member.rows.from(PAIRS);
    copy_in(paths, Strided{args.factors, 1, R}, R, args.periods);
    EACH_PACK(t, args.periods) FOR(i, R) FOR(j, i + 1) store(member.rows[packed(i, j)], t, load(paths[i], t) * load(paths[j], t));
    member.params.clear();
    update_series(member, work.terms, args.free_loadings, length, 0.01);

    // Entry a of the stacked factors is factor a % R at lag a / R.
    EACH(cell, (M + R) * (M + R)) {
        const int a = cell / (M + R), b = cell % (M + R), gap = b / R - a / R;
        if (b < a) continue;
        const Span<const real> later = paths[a % R] + gap, earlier = paths[b % R];
        const auto sum = [&](int from, int to) {
            V products = V();
            for (int t = from; t < to; t += LANES) products += load(later, t, to) * load(earlier, t, to);
            return lane_sum(products);
        };
        const int first = lags - b / R, last = length - b / R;
        const real complete = sum(first, last);
        if (b < R) work.sums.current[a][b] = work.sums.current[b][a] = complete;
        else if (a < R) work.sums.cross[a][b - R] = complete;
        else work.sums.previous[a - R][b - R] = work.sums.previous[b - R][a - R] = complete;
        if (b >= M) continue;
        const bool linked = !free.given() || free[a % R * M + b % R] != 0;
        const real autocovariance = linked ? (sum(0, first) + complete + sum(last, length - gap)) / length : 0;
        args.initial_cov[a * M + b] = args.initial_cov[b * M + a] = autocovariance;
    }
    sync();
    work.sums.update_dynamics(member.params, free, real(length - lags));
    // Factors beyond the data's rank become noise that nothing loads on.
    EACH(a, M) {
        args.initial_mean[a] = 0;
        if (args.initial_cov[a * M + a] != 0) continue;
        args.initial_cov[a * M + a] = 1;
        if (a < R) member.params.state_cov[a][a] += 1;
    }
    sync();
}

// Read a member's panel, and find the parameters to go on from.
FN void begin(const Args& args, const Member& member, const Work& work) {
    const Params& params = member.params;
    const Cells& cells = member.cells;
    cells.read(Panel{args.data, args.mean, args.scale, args.periods, args.series});
    EACH_PACK(n, args.series)
        store(params.floor, n, real(args.floor_share) * load(cells.squares, n) / larger(load(cells.counts, n), splat(1)));
    sync();
    if (args.first > 0) return member.squarem.resume(params, args.state);
    if (args.factors.given()) {
        regress_on_factors(args, member, work);
    } else {
        params.read(args.loadings, args.noise, {}, args.transition, args.state_cov);
        EACH_PACK(n, args.series) store(params.noise, n, larger(load(params.noise, n), load(params.floor, n)));
        sync();
    }
    member.squarem.start(params);
}

FN void deliver(const Args& args, const Member& member, real loglik) {
    const Params& params = member.params;
    params.write(args.loadings, args.noise, {}, args.transition, args.state_cov);
    EACH(i, args.series) args.floored[i] = params.noise[i] <= params.floor[i];
    if (leader()) args.loglik[0] = loglik;
    copy_out(args.moments, plain(member.rows), SUMS, args.periods);
}

enum Stage { ITERATING, LAST_SMOOTHING, DONE };

// Where a member stands. Every thread holds its own copy.
struct Progress {
    Iteration iteration;
    Stage stage;
    int length;
    real apart;  // what the filter's log likelihood lacks
};

// Ready a member for the smoother's next run, or put it aside until the next launch.
FN void prepare(const Args& args, const Member& member, const Work& work, Progress& own) {
    if (!own.iteration.going()) {
        own.iteration.save();
        own.stage = own.iteration.ended() ? LAST_SMOOTHING : DONE;
        if (own.stage == DONE) return member.squarem.save(member.params, args.state);
        if (args.accelerate) member.squarem.finish(member.params, own.iteration);
    }
    own.apart = collapse(member.rows, member.cells, own.length, member.params.loadings, member.params.noise, work.terms);
}

// Smooth all members that are not done, and return their log likelihoods. Idle lanes repeat the member `busy`.
FN W smooth(const Args& args, const Work& work, const Progress (&progress)[MEMBERS], int busy) {
    Matrix rows[MEMBERS];
    W lengths, apart;
    int periods = 0;
    _Pragma("unroll 1") FOR(l, MEMBERS) {
        const int source = MEMBERS == 1 ? 0 : progress[l].stage == DONE ? busy : l;
        const Params& params = work.members[source].params;
        const Args own = args.at(source);
        work.smoother.system[0].set(l, params.transition, params.state_cov, own.initial_mean, own.initial_cov);
        rows[l] = work.members[source].rows;
        lane(lengths, l) = real(progress[source].length), lane(apart, l) = progress[source].apart;
        periods = larger(periods, progress[source].stage == ITERATING ? progress[source].length : args.periods);
    }
    return work.smoother.run(rows, lengths, periods) + apart;
}

FN void run(const Args& args, const Work& work) {
    Progress progress[MEMBERS];
    work.smoother.system[0].clear();
    _Pragma("unroll 1") FOR(l, MEMBERS) {
        const Args own = args.at(l);
        progress[l] = Progress{Iteration(own), ITERATING, int(own.lengths[0])};
        if (l >= args.n_members() || progress[l].iteration.ended()) progress[l].stage = DONE;
        else begin(own, work.members[l], work), prepare(own, work.members[l], work, progress[l]);
    }
    while (true) {
        int busy = -1;
        FOR(l, MEMBERS) if (progress[l].stage != DONE) busy = l;
        if (busy < 0) return;
        const W logliks = smooth(args, work, progress, busy);
        _Pragma("unroll 1") FOR(l, MEMBERS) {
            Progress& own = progress[l];
            const Member& member = work.members[l];
            if (own.stage == LAST_SMOOTHING) deliver(args.at(l), member, lane(logliks, l)), own.stage = DONE;
            if (own.stage == DONE) continue;
            work.smoother.found[0].to_sums(l, member.params, work.sums);
            work.sums.update_dynamics(member.params, args.free_transition, real(own.length - 1));
            update_series(member, work.terms, args.free_loadings, own.length, 0);
            if (args.accelerate) member.squarem.advance(member.params, own.iteration, lane(logliks, l));
            else own.iteration.record(lane(logliks, l));
            prepare(args.at(l), member, work, own);
        }
    }
}
