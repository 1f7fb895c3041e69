// The E-step on the Kalman route: the smoother's moments, summed as EM needs them (Shumway and Stoffer 1982).
// s is a period's state and f the next period's factors.
#include "models/dynamic/kernels/params.h"
#include "statespace/kalman/kernels/recursion.h"

// For all the team's members. The sums run over each one's own transitions.
struct Expectations {
    Row<M> previous[M];    // s s', the upper triangle
    Row<R> current[R];     // f f', likewise
    Row<M> with_score[R];  // The shocks' products with s are their covariance times this.

    // Copy out one member's. A barrier.
    ROUTINE void to_sums(int l, const Params& params, const TransitionSums& sums) const {
        const auto product = [&](int i, int j) { return lane(previous[smaller(i, j)][larger(i, j)], l); };
        EACH(cell, M * M) sums.previous[cell / M][cell % M] = product(cell / M, cell % M);
        EACH(cell, R * M) {
            const int i = cell / M, j = cell % M;
            real sum = 0;
            FOR(k, M) sum += params.transition[i][k] * product(k, j);
            FOR(k, R) sum += params.state_cov[i][k] * lane(with_score[k][j], l);
            sums.cross[i][j] = sum;
            if (j < R) sums.current[i][j] = lane(current[smaller(i, j)][larger(i, j)], l);
        }
        sync();
    }
};

struct Summer {
    Expectations& sums;
    Readings moments;
    W lengths;

    FN bool keeps() const { return true; }
    FN bool wants_covs() const { return true; }
    FN V with_intercept(V mean, int, int) const { return mean; }
    FN void predicted(const Recursion&, int) const {}
    FN void filtered(const Recursion&, int) const {}
    FN void smoothed(const Recursion& now, int t) const {
        const auto has_next = lengths > real(t + 1), has_previous = (t ? lengths : W()) > real(t);
        UPPER(i, j, M) {
            const V second = now.cov[i].pack(j) + now.mean[i] * now.mean.pack(j);
            sums.previous[i].pack(j) = pick(has_next, sums.previous[i].pack(j) + second, sums.previous[i].pack(j));
            if (i >= R || j >= R) continue;
            sums.current[i].pack(j) = pick(has_previous, sums.current[i].pack(j) + second, sums.current[i].pack(j));
            UNROLLED(l, STEP) if (j + l >= i && j + l < R) moments(packed(i, j + l), t) = entry_of(second, l);
        }
        // Past a panel's length, r and N are zero.
        ENTRIES(i, j, R, M) sums.with_score[i].pack(j) += now.later_score[i] * now.mean.pack(j) - now.weighted[i].pack(j);
        ACROSS(j, R) UNROLLED(l, STEP) if (j + l < R) moments(PAIRS + j + l, t) = now.mean[j + l];
    }
};

struct Smoother {
    Span<System> system;
    Span<Expectations> found;
    Span<Recursion> spare;
    Span<Period> kept;
    Readings readings;

    FN Smoother(Arena& arena, int periods)
        : system(arena.claim<System>(1)), found(arena.claim<Expectations>(1)), spare(arena.claim<Recursion>(!FITS_ON_CHIP)),
          kept(arena.claim<Period>(periods)), readings(arena, periods) {}

    // Overwrite the members' readings by the factors' packed second moments and their means, fill `found`, and return
    // the filter's log likelihood. A barrier.
    ROUTINE W run(const Matrix (&rows)[MEMBERS], W lengths, int periods) const {
        ON_CHIP(Recursion, recursion, spare);
        ON_CHIP(Expectations, sums, found);
        ENTRIES(i, j, M, M) sums.previous[i].pack(j) = V();
        ENTRIES(i, j, R, M) sums.with_score[i].pack(j) = V();
        ENTRIES(i, j, R, R) sums.current[i].pack(j) = V();
        const Summer summer{sums, readings.of(rows, periods), lengths};
        const W loglik = recursion.filter(system[0], summer.moments, periods, kept, summer);
        recursion.smooth(summer.moments, periods, kept, summer);
        summer.moments.hand_back(rows, periods);
        Expectations& out = found[0];
        UPPER(i, j, M) out.previous[i].pack(j) = sums.previous[i].pack(j);
        ENTRIES(i, j, R, M) out.with_score[i].pack(j) = sums.with_score[i].pack(j);
        UPPER(i, j, R) out.current[i].pack(j) = sums.current[i].pack(j);
        sync();
        return loglik;
    }
};
