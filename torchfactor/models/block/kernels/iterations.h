// The iterations of one panel and their stopping rule, for both ERM kernels; stopping.py is the reference.
// A path is an estimate of the common factors, one in each row, with zeros after the last period.
#include "core/kernels/library/squarem.h"
#include "models/block/kernels/rotation.h"

enum { BOTH, ANGLE, LIKELIHOOD };  // as RULES in stopping.py

// The angle of erm.py. It comes from the paths' difference, which keeps small angles exact.
FN real angle(Matrix before, Matrix after, int periods) {
    Cholesky<R, real> old, now;
    real mixed[R][R], moved[triangle(R)], inverse[triangle(R)];
    FOR(c, R) FOR(d, R) {
        V packs[4] = {};
        EACH_PACK(t, periods) {
            const V a = at(before[c], t), b = at(after[c], t), x = at(before[d], t), y = at(after[d], t);
            packs[0] += a * x, packs[1] += b * y, packs[2] += (b - a) * x, packs[3] += (b - a) * (y - x);
        }
        real sums[4];
        totals(packs, sums);
        old(c, d) = sums[0], now(c, d) = sums[1], mixed[c][d] = sums[2], moved[packed(c, d)] = sums[3];
    }
    old.add_ridge(), old.factorise(), now.add_ridge(), now.factorise(), now.invert(inverse);
    FOR(c, R) old.forward(mixed[c]);
    real squared_sine = 0;
    FOR(c, R) FOR(d, R) {
        real residual = moved[packed(c, d)];
        FOR(k, R) residual -= mixed[c][k] * mixed[d][k];
        squared_sine += inverse[packed(c, d)] * residual;
    }
    return real(::asin(double(root(smaller(larger(squared_sine, real(0)), real(1))))));
}

// On CUDA, the addresses of a kernel's scratch would fill a third of the registers, so they go to shared memory. A barrier.
template <class Work> FN const Work& off_registers(const Work& work) {
    if (!ON_CUDA) return work;
    SHARED word room[sizeof(Work) / sizeof(word) + 1];
    if (leader()) *reinterpret_cast<Work*>(room) = work;
    sync();
    return *reinterpret_cast<const Work*>(room);
}

struct Paths {
    Matrix before, after;

    FN Paths(Arena& arena, int rows) : before(arena.shared_matrix(R, rows)), after(arena.shared_matrix(R, rows)) {}

    FN void clear() const { fill(before.cells, R * before.stride, 0), fill(after.cells, R * after.stride, 0); }
    FN void read(const Args& args) const { copy_in(before, transposed(rows_of(args.factors, R)), R, args.periods); }
};

// `step(path, last)` finds the path and returns -2 log likelihood less its constant. It updates the parameters, unless it
// is the last, which writes the block factors instead. It ends in a barrier.
template <class Step>
FN void iterate(const Args& args, Iteration& iteration, const Parameters& parameters, const Squarem& squarem, Paths paths,
                real cells, Step step) {
    constexpr real LOG_TWO_PI = real(1.8378770664093455);
    const bool accelerated = args.stopping == BOTH;
    if (accelerated && args.first == 0) squarem.start(parameters);
    else if (accelerated) squarem.resume(parameters, args.cycle);
    for (;;) {
        const bool last = !iteration.going();
        if (last) {
            iteration.save();
            if (accelerated && iteration.ended()) squarem.finish(parameters, iteration);
            else if (accelerated) squarem.save(parameters, args.cycle);
            parameters.write(args);
            if (!iteration.ended()) break;
            if (args.rotate) rotate(args), parameters.read(args);
        }
        const real loglik = -(LOG_TWO_PI * cells + step(paths.after, last)) / 2;
        if (last) {
            if (leader()) args.loglik[0] = loglik;
            paths.before = paths.after;
            break;
        }
        real objective = loglik, gain = 0;
        if (accelerated) {
            Iteration silent = iteration;  // SQUAREM would record by its own rule.
            silent.trace = Span<real>();
            const real oldest = squarem.numbers[0];
            squarem.advance(parameters, silent, loglik);
            objective = silent.objective, gain = (objective - oldest) / (Squarem::CYCLE * cells * real(args.flat));
        }
        real change = 0;
        if (objective == loglik) {  // A discarded extrapolation leaves the path where it was.
            const Matrix older = paths.before;
            paths.before = paths.after, paths.after = older;
            if (args.stopping == LIKELIHOOD) change = relative_change(iteration.objective, loglik);
            else change = angle(older, paths.before, args.periods);
        }
        if (accelerated) {
            // Nothing is extrapolated until the angle has settled. A spare number of SQUAREM's, at first 1, says so.
            const Span<real> max_step = squarem.numbers + Squarem::CYCLE, waiting = max_step + 1;
            if (leader() && waiting[0]) max_step[0] = 1, waiting[0] = !(change < iteration.tol);
            sync();
        }
        iteration.record(objective, accelerated ? larger(gain, change) : change);
    }
    copy_out(args.factors, transposed(paths.before), args.periods, R);
}
