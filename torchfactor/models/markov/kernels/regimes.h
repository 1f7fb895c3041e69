// The regimes' probabilities and the likelihood at given parameters, as `infer` in likelihood.py finds them.
#include "models/markov/kernels/chain.h"

struct Work {
    Chain chain;
    FN Work(const Sizes& sizes, Arena& arena) : chain(sizes, arena) {}
};

FN void run(const Args& args, const Work& work) {
    const Chain chain = work.chain;
    const int cells = K * args.series;
    FOR(l, MEMBERS) {
        const Args one = args.at(l);
        chain.read(one.data, l);
        EACH(cell, K * K) lane(chain.transition[cell], l) = one.transition[cell];
        EACH(cell, cells) lane(chain.means[cell], l) = one.means[cell], lane(chain.precisions[cell], l) = one.variances[cell];
    }
    EACH(cell, cells) chain.set_variance(cell, chain.precisions[cell]);
    const W loglik = chain.infer();
    FOR(l, args.n_members()) {
        const Args one = args.at(l);
        EACH(cell, args.periods * K) {
            const int place = cell % K * args.periods + cell / K;
            one.filtered[cell] = lane(chain.filtered[place], l), one.smoothed[cell] = lane(chain.smoothed[place], l);
        }
        if (leader()) one.loglik[0] = lane(loglik, l);
    }
}
