// The climb to a maximum of the likelihood over rho, from one start. search.py has the reference.
#include "core/kernels/library/maximise.h"
#include "models/disaggregation/kernels/rho.h"

struct Work {
    Search search;
    Filter filter;

    FN Work(const Sizes& sizes, Arena& arena) : search(sizes.parameters, arena), filter(sizes, arena, true) {}
};

struct Likelihood {
    const Args& args;
    Backward filter;

    FN void read(const Args& one, int l) const { filter.read(one, one.panel[0], l); }
    FN void improve(Span<W>, W) const {}
    FN W operator()(Span<W> point, Span<W> gradient) const {
        const Rho rho(args, point[0]);
        rho.set(filter.entries.coefficients);
        const W loglik = filter.score();
        if (leader()) gradient[0] = rho.derivative(filter.entries.coefficients, filter.entries.gradient);
        sync();
        return loglik;
    }
};

FN void run(const Args& args, const Work& work) { maximise(args, work.search, Likelihood{args, work.filter.bound_to(args)}); }
