// The climb to a maximum of the likelihood of model (3) of Frale (2008), from one start. `Structure.params` and
// `Blueprint.coefficients` are the reference for the way from a point to the system.
//
//   point   the loadings, each process's angles, and the idiosyncratic deviations
//   params  the loadings, autoregressions (processes, longest), variances (processes), autocovariances (processes, depth)
//   linear  (params + 1, coefficients): the system's coefficients are linear in the params and a one
//   spans   where each process's angles begin in the point, and then where the last end
#include "core/kernels/library/maximise.h"
#include "statespace/diffuse/kernels/backward.h"

// A number with its derivative with respect to one angle.
struct Dual {
    W value, slope;

    FN Dual operator+(Dual other) const { return Dual{value + other.value, slope + other.slope}; }
    FN Dual operator-(Dual other) const { return Dual{value - other.value, slope - other.slope}; }
    FN Dual operator*(Dual other) const { return Dual{value * other.value, slope * other.value + value * other.slope}; }
};

struct Work {
    Search search;
    Filter filter;
    int n_params;
    Span<W> params, by_params;
    Span<Dual> duals;

    FN Work(const Sizes& sizes, Arena& arena)
        : search(sizes.parameters, arena), filter(sizes, arena, true),
          n_params(sizes.n_loadings + sizes.processes * (sizes.longest + 1 + sizes.depth)), params(arena.claim<W>(n_params)),
          by_params(arena.claim<W>(n_params)), duals(arena.claim<Dual>(TEAM * (3 * sizes.depth + 1))) {}
};

// A stationary autoregression under unit shocks, by the recursion of Durbin and Levinson (Monahan 1984).
struct Process {
    Span<Dual> partial, coefficients, covariances;

    FN Process(Span<Dual> memory, int depth) : partial(memory), coefficients(memory + depth), covariances(memory + 2 * depth) {}

    ROUTINE void find(Span<W> angles, int order, int depth, int differentiated, real bound) const {
        const Dual one{splat<W>(1), W()};
        Dual left = one;
        ROLLED FOR(lag, order) {
            ROLLED FOR(l, MEMBERS) {
                lane(partial[lag].value, l) = bound * real(::sin(lane(angles[lag], l)));
                lane(partial[lag].slope, l) = lag == differentiated ? bound * real(::cos(lane(angles[lag], l))) : 0;
            }
            left = left * (one - partial[lag] * partial[lag]);
        }
        covariances[0] = left = Dual{real(1) / left.value, -left.slope / (left.value * left.value)};
        ROLLED FOR(lag, depth) {
            Dual following{W(), W()};
            ROLLED FOR(j, smaller(lag, order)) following = following + coefficients[j] * covariances[lag - j];
            if (lag < order) {
                const Dual last = coefficients[lag] = partial[lag];
                following = following + last * left, left = left * (one - last * last);
                ROLLED FOR(j, (lag + 1) / 2) {
                    const Dual near = coefficients[j], far = coefficients[lag - 1 - j];
                    coefficients[j] = near - last * far, coefficients[lag - 1 - j] = far - last * near;
                }
            }
            covariances[lag + 1] = following;
        }
    }
};

struct Likelihood {
    const Args& args;
    const Work& work;
    Backward filter;

    FN void read(const Args& one, int l) const { filter.read(one, one.panel[0], l); }
    FN void improve(Span<W>, W) const {}

    FN int order(int k) const { return int(args.spans[k + 1] - args.spans[k]); }
    // Positions of process k's params, and of its deviation in the point; an index has none.
    FN int autoregression(int k) const { return args.n_loadings + k * args.longest; }
    FN int variance(int k) const { return autoregression(args.processes) + k; }
    FN int autocovariances(int k) const { return variance(args.processes) + k * args.depth; }
    FN bool is_index(int k) const { return k < args.processes - args.series; }
    FN int deviation(int k) const { return args.parameters - args.processes + k; }

    FN Process process(Span<W> point, int k, int differentiated = -1) const {
        const Process found(work.duals + rank() * (3 * args.depth + 1), args.depth);
        found.find(point + args.spans[k], order(k), args.depth, differentiated, real(args.bound));
        return found;
    }

    FN void decode(Span<W> point) const {
        const Span<W> params = work.params;
        EACH(i, args.n_loadings) params[i] = point[i];
        EACH(k, args.processes) {
            const Process own = process(point, k);
            const W shocks = is_index(k) ? splat<W>(1) : point[deviation(k)] * point[deviation(k)] + real(args.floor);
            params[variance(k)] = shocks;
            FOR(lag, args.longest) params[autoregression(k) + lag] = lag < order(k) ? own.coefficients[lag].value : W();
            FOR(lag, args.depth) params[autocovariances(k) + lag] = own.covariances[lag].value * shocks;
        }
        sync();
        const int count = args.n_coefficients;
        EACH(j, count) {
            W sum = splat<W>(args.linear[word(work.n_params) * count + j]);
            FOR(i, work.n_params) sum += params[i] * args.linear[word(i) * count + j];
            filter.entries.coefficients[j] = sum;
        }
    }

    // Carry the gradient with respect to the system's coefficients back to the point.
    FN void differentiate(Span<W> point, Span<W> gradient) const {
        const Span<W> params = work.params, by = work.by_params;
        const int count = args.n_coefficients;
        EACH(i, work.n_params) {
            W sum = W();
            FOR(j, count) sum += filter.entries.gradient[j] * args.linear[word(i) * count + j];
            by[i] = sum;
            if (i < args.n_loadings) gradient[i] = sum;
        }
        sync();
        EACH(k, args.processes) {
            const W shocks = params[variance(k)];
            FOR(angle, order(k)) {
                const Process own = process(point, k, angle);
                W sum = W();
                FOR(lag, order(k)) sum += by[autoregression(k) + lag] * own.coefficients[lag].slope;
                FOR(lag, args.depth) sum += by[autocovariances(k) + lag] * own.covariances[lag].slope * shocks;
                gradient[args.spans[k] + angle] = sum;
            }
            if (is_index(k)) continue;
            const W through_covariances = dot(by + autocovariances(k), params + autocovariances(k), args.depth) / shocks;
            gradient[deviation(k)] = real(2) * point[deviation(k)] * (by[variance(k)] + through_covariances);
        }
        sync();
    }

    FN W operator()(Span<W> point, Span<W> gradient) const {
        decode(point);
        const W loglik = filter.score();
        differentiate(point, gradient);
        return loglik;
    }
};

FN void run(const Args& args, const Work& work) {
    maximise(args, work.search, Likelihood{args, work, work.filter.bound_to(args)});
}
