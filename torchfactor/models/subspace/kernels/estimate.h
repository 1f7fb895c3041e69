// The subspace estimate (Kapetanios 2002) of a panel whose missing cells count as zero, in two stages that can also
// run apart: the weights, if `singular_values` are asked for, and the system, if `factors` are.
// weights.py and system.py are the reference.
#include "core/kernels/library/calls.h"
#include "models/subspace/kernels/lanczos.h"
#include "models/subspace/kernels/series_side.h"
#include "models/subspace/kernels/system.h"
#include "models/subspace/kernels/time_side.h"

struct Work {
    Regression<TIME_SIDE> regression;
    Lanczos lanczos;
    System system;
    Impacts impacts;

    FN Work(const Sizes& s, Arena& arena)
        : regression(s, arena), lanczos(arena, Regression<TIME_SIDE>::side(s), s.count), system(s, arena), impacts(s, arena, s.kept) {}
};

// Without a ridge, a factor's mean square is its singular value. Returns whether the past fits the future perfectly.
FN bool find_weights(const Args& args, const Work& work, int length) {
    const Eigen& eigen = work.regression.eigen;
    const Solved found = work.regression.solve(length, Penalty{args.ridge[0], true}, args.cva ? CANONICAL_IF_POSSIBLE : IDENTITY);
    if (!work.lanczos.solve(eigen, found.size, args.count)) eigen.solve(found.size, args.count, args.count);
    FOR(c, args.count) {
        const real square = eigen.values[c] * above_rounding(eigen.values[c], eigen.values[0]);
        const real singular = root(found.canonical ? square : square / found.rows);
        scale_row(eigen.vectors[c], found.size, root(singular * found.rows));
        if (leader()) args.singular_values[c] = singular;
    }
    if (leader()) args.canonical[0] = found.canonical, args.equals_pca[0] = found.equals_pca;
    sync();
    work.regression.expand(found, work.system.weights, eigen.vectors);
    return found.equals_pca;
}

// Weights that interpolate predict nothing, so A carries the last principal components forward instead.
FN void write_next_state(const Args& args, const System& system, int length, bool equals_pca) {
    const int m = args.count, steps = equals_pca ? args.future : 0;
    const Span<real> state = system.normal[0];
    EACH(c, m) args.next_state[c] = system.path[c][length - steps];
    FOR(step, steps) {
        EACH(c, m) state[c] = args.next_state[c];
        sync();
        EACH(c, m) {
            real sum = 0;
            FOR(k, m) sum += system.transition[k][c] * state[k];
            args.next_state[c] = sum;
        }
        sync();
    }
}

// Whether a high power of A vanishes. It spoils `transition`.
FN bool is_stable(const System& system, int m) {
    real largest = 1;
    for (int squarings = 0; squarings < 24 && largest * m >= real(1e-3); ++squarings) {
        combine_rows(system.normal, system.transition, system.transition, m, m, m);
        V most = V();
        FOR(c, m) EACH_PACK(k, m) {
            const V entry = load(system.normal[c], k);
            store(system.transition[c], k, entry);
            most = larger(most + entry * real(0), magnitude(entry));
        }
        largest = greatest(most);
    }
    return largest < real(1e-3);
}

FN void run(const Args& args, const Work& work) {
    const Stacked& x = work.regression.x;
    const System& system = work.system;
    const int length = int(args.lengths[0]), m = args.count;
    x.read(Panel{args.data, args.mean, args.scale, length, args.series});
    bool equals_pca;
    if (args.singular_values.given()) {
        equals_pca = find_weights(args, work, length);
    } else {
        equals_pca = args.equals_pca[0];
        copy_in(system.weights, plain(rows_of(args.weights, x.regressors())), m, x.regressors());
    }
    if (args.factors.given()) {
        system.find_loadings(x, length);
        system.choose_signs(x, length);
        system.find_transition(x, length);
        copy_out(args.factors, transposed(system.path), length, m);
        EACH(cell, (args.periods - length) * m) args.factors[word(length) * m + cell] = 0;
        copy_out(args.loadings, transposed(system.loadings), args.series, m);
        copy_out(args.transition, transposed(system.transition), m, m);
        if (args.kept) work.impacts.write(args.impacts, x, system, x.rows(length));
        write_next_state(args, system, length, equals_pca);
        const bool stable = is_stable(system, m);
        if (leader()) args.stable[0] = stable;
    }
    copy_out(args.weights, plain(system.weights), m, x.regressors());
}
