// One member's progress through an iterative fit, by the rules of core/loop.py. `iterate.py` launches it in rounds:
//
//   Iteration iteration(args);
//   if (iteration.ended()) return;              // in an earlier launch
//   ... start if `args.first` is 0, and otherwise read the state that the last launch wrote ...
//   while (iteration.going()) iteration.record(step(...));
//   iteration.save();
//   ... write the state, and the results too if iteration.ended() ...
//
// Every thread of the team holds its own copy, and must record the same numbers.

enum { OK = 0, MAX_ITER = 1, NUMERICAL_FAILURE = 6 };  // as in core/status.py

FN real relative_change(real old, real now) {
    return magnitude(now - old) / larger((magnitude(now) + magnitude(old)) / 2, TINY * TINY);
}

struct Iteration {
    Span<word> progress;
    Span<real> latest, trace;
    int first, until, max_iter, n_iter, status;
    real tol, objective, change;
    bool begun;

    Iteration() = default;
    // A barrier. As a template, it lets kernels that do not iterate share headers with those that do.
    template <class Arguments> FN Iteration(const Arguments& args)
        : progress(args.progress), latest(args.latest), trace(args.trace), first(args.first),
          until(args.first + args.steps), max_iter(args.max_iter), n_iter(0), status(MAX_ITER), tol(real(args.tol)),
          objective(not_a_number()), change(not_a_number()), begun(args.first > 0) {
        if (begun) n_iter = int(progress[0]), status = int(progress[1]), objective = latest[0], change = latest[1];
        sync();
    }
    FN bool ended() const { return begun && (status != MAX_ITER || n_iter >= max_iter); }
    FN bool going() const { return status == MAX_ITER && n_iter < until && n_iter < max_iter; }

    // Count a step, whose change is the objective's relative change unless another is given.
    FN void record(real now) { record(now, relative_change(objective, now)); }
    FN void record(real now, real distance) {
        objective = now, change = distance;
        status = !is_finite(now) ? NUMERICAL_FAILURE : change < tol ? OK : MAX_ITER;
        if (leader() && trace.given()) trace[2 * (n_iter - first)] = objective, trace[2 * (n_iter - first) + 1] = change;
        ++n_iter;
    }
    FN void save() {
        begun = true;
        if (leader()) progress[0] = n_iter, progress[1] = status, latest[0] = objective, latest[1] = change;
    }
};
