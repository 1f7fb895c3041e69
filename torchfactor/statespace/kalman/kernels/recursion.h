// The Kalman filter and de Jong's smoother, taking a period's readings (readings.h) one at a time (Koopman and Durbin
// 2000; Durbin and Koopman 2012, chapters 4 and 6). Neither inverts a matrix, so all covariances may be singular.
//
// The state has M entries, and the readings load on the first R. The transition's first D rows are dense and the
// others shift the state down by D, as in a companion form. Shocks reach the first D entries.
//
//   mean, cov     a, P      of the state
//   loads         Z'        of one reading
//   error         v         its prediction error
//   precision     1 / F     of that error
//   gain          K         P Z' / F
//   score         r         weighted sum of the later errors
//   score_var     N         its variance
#include "statespace/kalman/kernels/readings.h"
#include "statespace/kalman/kernels/rows.h"

struct Dynamics {
    Row<M> transition[D];
    Row<D> transposed[M], state_cov[D];

    // A pack of T x, of T' x, of row T' and of row T.
    FN V forward(const Row<M> (&x)[M], int i, int j) const {
        return i >= D ? x[i - D].pack(j) : add_terms<M>(V(), [&](int k) { return transition[i][k] * x[k].pack(j); });
    }
    FN V backward(const Row<M> (&x)[M], int i, int j) const {
        return add_terms<D>(i + D < M ? x[i + D].pack(j) : V(), [&](int k) { return transition[k][i] * x[k].pack(j); });
    }
    FN V forward(const Row<M>& row, int j) const {
        const V lagged = D < M ? row.shifted<-D>(j) : V();
        return j >= D ? lagged : add_terms<M>(lagged, [&](int k) { return row[k] * transposed[k].pack(j); });
    }
    FN V backward(const Row<M>& row, int j) const {
        return add_terms<D>(D < M ? row.shifted<D>(j) : V(), [&](int k) { return row[k] * transition[k].pack(j); });
    }
    // A pack of T P T' + Q, given T P.
    FN V predicted(const Row<M> (&moved)[M], int i, int j) const {
        return i < D && j < D ? forward(moved[i], j) + state_cov[i].pack(j) : forward(moved[i], j);
    }
};

// The team's members' parameters, in scratch.
struct System {
    Dynamics dynamics;
    Row<M> initial_mean, initial_cov[M];

    // Clear the padding before the members are set. A barrier.
    FN void clear() {
        if (STEP > 1) FOR(i, int(sizeof(System) / sizeof(V))) reinterpret_cast<V*>(this)[i] = V();
        sync();
    }
    ROUTINE void set(int l, Table<const real> transition, Table<const real> state_cov, Span<const real> mean, Span<const real> cov) {
        EACH(cell, D * M) {
            const int i = cell / M, j = cell % M;
            lane(dynamics.transition[i][j], l) = lane(dynamics.transposed[j][i], l) = transition[i][j];
            if (j < D) lane(dynamics.state_cov[i][j], l) = state_cov[larger(i, j)][smaller(i, j)];
        }
        EACH(i, M) lane(initial_mean[i], l) = mean[i];
        EACH(cell, M * M) lane(initial_cov[cell / M][cell % M], l) = cov[larger(cell / M, cell % M) * M + smaller(cell / M, cell % M)];
        sync();
    }
};

// What the smoother needs of each period of the filter.
struct Period {
    Row<M> mean, gain[R];
    V covs[MEMBERS > 1 ? triangle(M) : M * sizeof(Row<M>) / sizeof(V)];
    W precision[R], scaled_error[R];

    FN V& cov(int i, int j) { return covs[MEMBERS > 1 ? packed(i, j) : i * (sizeof(Row<M>) / sizeof(V)) + j / STEP]; }
};

// A sum of logarithms of numbers above one. Unlike `LogSum`, a lane's rounding does not depend on the other lanes.
struct LogDeterminant {
    W sum = W(), product = splat<W>(1);

    static ROUTINE W logs_of_large(W values) {
        W logs = W();
        FOR(l, MEMBERS) if (lane(values, l) > SAFE) lane(logs, l) = logarithm(lane(values, l));
        return logs;
    }
    FN void add(W value) {
        product *= value;
        if (any(product > SAFE)) sum += logs_of_large(product), product = pick(product > SAFE, splat<W>(1), product);
    }
    FN W value() const { return sum + logarithm(product); }
};

// The recursion's working matrices. Declare them with ON_CHIP.
struct Recursion {
    static constexpr int BETWEEN_SYMMETRISING = 8;
    Dynamics dynamics;
    Row<M> mean, cov[M], moved[M], reach, next;
    Row<M> score, later_score, score_var[M], weighted[M], pulled[M];
    Row<R> loads;

    // Return the readings' log likelihood, less its constant. `kept` may be left out if no smoother follows. The
    // visitor's `predicted(t)` and `filtered(t)` may read `mean` and `cov`, and `intercept(t, j)` gives a pack.
    template <class Visitor> FN W filter(const System& system, Readings readings, int periods, Span<Period> kept, const Visitor& visitor) {
        ENTRIES(i, j, D, M) dynamics.transition[i].pack(j) = system.dynamics.transition[i].pack(j);
        ENTRIES(i, j, M, D) dynamics.transposed[i].pack(j) = system.dynamics.transposed[i].pack(j);
        ENTRIES(i, j, D, D) dynamics.state_cov[i].pack(j) = system.dynamics.state_cov[i].pack(j);
        ENTRIES(i, j, M, M) cov[i].pack(j) = system.initial_cov[i].pack(j);
        ACROSS(j, M) mean.pack(j) = system.initial_mean.pack(j);
        sync();
        LogDeterminant logdet;
        W squares = W();
        FOR(t, periods) {
            Period& period = kept[visitor.keeps() ? t : 0];
            visitor.predicted(*this, t);
            ROWS(i, R) {
                const auto load_on = [&](int k) { return readings.load_on(k, i, t); };
                ACROSS(j, M) reach.pack(j) = add_terms<R>(V(), [&](int k) { return load_on(k) * cov[k].pack(j); }, i);
                const W error = add_terms<R>(readings(PAIRS + i, t), [&](int k) { return -load_on(k) * mean[k]; }, i);
                sync();
                const W one = splat<W>(1), variance = larger(add_terms<R>(one, [&](int k) { return load_on(k) * reach[k]; }, i), one);
                const W precision = one / variance;
                UPPER(a, j, M) set_symmetric(cov, a, j, cov[a].pack(j) - reach[a] * (reach.pack(j) * precision));
                ACROSS(j, M) {
                    const V gain = reach.pack(j) * precision;
                    mean.pack(j) += gain * error, period.gain[i].pack(j) = gain;
                }
                if (leader()) period.precision[i] = precision, period.scaled_error[i] = error * precision;
                logdet.add(variance), squares += error * (error * precision);
                sync();
            }
            visitor.filtered(*this, t);
            UPPER(i, j, M) period.cov(i, j) = cov[i].pack(j);
            ENTRIES(i, j, M, M) moved[i].pack(j) = dynamics.forward(cov, i, j);
            ACROSS(j, M) period.mean.pack(j) = mean.pack(j), next.pack(j) = visitor.with_intercept(dynamics.forward(mean, j), t, j);
            sync();
            UPPER(i, j, M) set_symmetric(cov, i, j, dynamics.predicted(moved, i, j));
            ACROSS(j, M) mean.pack(j) = next.pack(j);
            sync();
            if (MEMBERS == 1 && t % BETWEEN_SYMMETRISING == 0) restore_symmetry(cov);
        }
        return real(-0.5) * (logdet.value() + squares);
    }

    // Run back from the filtered moments. The visitor's `smoothed(t)` finds the smoothed `mean`, and if it `wants_covs()`
    // the smoothed `cov` too, with `moved` = T P, `weighted` = N T P and `later_score` = r of the next state. It may
    // overwrite the period's readings, and `cov` after a barrier.
    template <class Visitor> FN void smooth(Readings readings, int periods, Span<Period> kept, const Visitor& visitor) {
        const bool covs = visitor.wants_covs();
        ENTRIES(i, j, M, M) score_var[i].pack(j) = V();
        ACROSS(j, M) score.pack(j) = V();
        for (int t = periods - 1; t >= 0; --t) {
            Period& period = kept[t];
            UPPER(i, j, M) set_symmetric(cov, i, j, period.cov(i, j));
            ACROSS(j, M) later_score.pack(j) = score.pack(j);
            sync();
            ACROSS(j, M) score.pack(j) = dynamics.backward(later_score, j);
            if (covs) ENTRIES(i, j, M, M) moved[i].pack(j) = dynamics.forward(cov, i, j);
            if (covs) ENTRIES(i, j, M, M) pulled[i].pack(j) = dynamics.backward(score_var, i, j);
            sync();
            ACROSS(j, M) mean.pack(j) = add_terms<M>(period.mean.pack(j), [&](int k) { return score[k] * cov[k].pack(j); });
            if (covs) ENTRIES(i, j, M, M)
                weighted[i].pack(j) = add_terms<M>(V(), [&](int k) { return score_var[i][k] * moved[k].pack(j); });
            sync();
            if (covs) {
                UPPER(i, j, M)
                    set_symmetric(cov, i, j, add_terms<M>(cov[i].pack(j), [&](int k) { return -moved[k][i] * weighted[k].pack(j); }));
                UPPER(i, j, M) set_symmetric(score_var, i, j, dynamics.backward(pulled[i], j));
                sync();
                if (MEMBERS == 1 && t % BETWEEN_SYMMETRISING == 0) restore_symmetry(score_var);
            }
            ROWS(back, R) take_in(readings, period, t, R - 1 - back, covs);
            visitor.smoothed(*this, t);
            sync();
        }
    }

    // With L = I - K Z, set r to Z' v / F + L' r, and N to Z' Z / F + L' N L.
    FN void take_in(Readings readings, const Period& period, int t, int i, bool covs) {
        const Row<M>& gain = period.gain[i];
        const auto loaded = [&](int j, int count) { return j + count > i && j < R; };
        ACROSS(j, R) loads.pack(j) = gathered(j, [&](int k) { return loaded(k, 1) ? readings.load_on(k, i, t) : W(); });
        if (covs) ACROSS(j, M) reach.pack(j) = add_terms<M>(V(), [&](int k) { return gain[k] * score_var[k].pack(j); });
        const W step = add_terms<M>(period.scaled_error[i], [&](int k) { return -gain[k] * score[k]; });
        sync();
        ACROSS(j, R) if (loaded(j, STEP)) score.pack(j) += loads.pack(j) * step;
        if (covs) {
            const W curvature = add_terms<M>(period.precision[i], [&](int k) { return gain[k] * reach[k]; });
            UPPER(a, j, M) if (loaded(a, 1) || loaded(j, STEP)) {
                V entry = score_var[a].pack(j);
                if (loaded(j, STEP)) entry -= reach[a] * loads.pack(j);
                if (loaded(a, 1)) entry -= loads[a] * (loaded(j, STEP) ? reach.pack(j) - curvature * loads.pack(j) : reach.pack(j));
                set_symmetric(score_var, a, j, entry);
            }
        }
        sync();
    }
};

// Declare `name`, a Type that the team works on together: in a CPU's registers or stack, and on CUDA in shared memory
// unless the state is too large for that. `spare` is a Span of one such object in scratch.
#if ON_CUDA
constexpr bool FITS_ON_CHIP = M * M * sizeof(real) <= 20 * 20 * 8;  // A dozen such matrices fit 48 KB.
#define ON_CHIP(Type, name, spare) \
    SHARED real name##_cells[FITS_ON_CHIP ? sizeof(Type) / sizeof(real) : 1]; \
    Type& name = FITS_ON_CHIP ? *reinterpret_cast<Type*>(name##_cells) : spare[0]
#else
constexpr bool FITS_ON_CHIP = true;
#define ON_CHIP(Type, name, spare) Type name
#endif
