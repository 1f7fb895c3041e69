// The filter of Hamilton (1989) and the smoother of Kim (1994) for K regimes; chain.py has the reference.
//
//   transition  P     density   d_t, of period t's data in each regime, over the largest of them
//   predicted   P(s_t | y_1..t-1)     filtered  P(s_t | y_1..t)     surprise  P(s_t | y_1..T) / predicted
//
// Each thread takes a run of periods. The recursions are linear up to scale, so the product of diag(d_t) P over a
// run, its `transfer`, carries them across it (Hassan, Sarkka and Garcia-Fernandez 2021).
#include "core/kernels/library/logarithm.h"

constexpr real LEAST_PROBABILITY = sizeof(real) == 8 ? 1e-12 : 1e-6;

// The exponential of numbers up to zero. The C library would take a CPU's lanes one by one.
FN W decay(W x) {
#if MEMBERS == 1
    return exponential(x);
#else
    constexpr bool WIDE = sizeof(real) == 8;
    constexpr int DIGITS = WIDE ? 52 : 23, BIAS = WIDE ? 1023 : 127, TERMS = WIDE ? 13 : 7;
    constexpr real ROUNDER = 1.5 * double(1ll << DIGITS), LOWEST = WIDE ? -300 : -50;
    // x = n log 2 + rest. Adding ROUNDER leaves the whole number n in the last bits.
    const W rounded = x * real(1.4426950408889634) + ROUNDER, n = rounded - ROUNDER;
    const W rest = x - n * real(0.693359375) + n * real(2.121944400546905827679e-4);
    W series = splat(1);
    real factor = 1;
    UNROLLED(k, TERMS) factor *= TERMS - k, series = series * rest + factor;
    return pick(x < LOWEST, W(), series * (1 / factor) * W((Mask(rounded) + BIAS) << DIGITS));
#endif
}

struct Chain {
    int periods, series;
    // The caller sets these four: (regimes, regimes), then (regimes, series). A normaliser is log(2 pi variance).
    Span<W> transition, means, precisions, normalisers;
    // The stationary probabilities, and the inverse of I - P + 1, whose columns sum to them.
    Span<W> initial, inverse, spare, transfers;
    // (series, time) with NaN where missing, then (regimes, time). `surprise` first holds the densities.
    Span<W> data, filtered, smoothed, surprise;

    FN Chain(const Sizes& sizes, Arena& arena)
        : periods(sizes.periods), series(sizes.series), transition(arena.claim_shared<W>(K * K)),
          means(arena.claim_shared<W>(K * series)), precisions(arena.claim_shared<W>(K * series)),
          normalisers(arena.claim_shared<W>(K * series)), initial(arena.claim_shared<W>(K)),
          inverse(arena.claim_shared<W>(K * K)), spare(arena.claim_shared<W>(K * K)),
          transfers(arena.claim_shared<W>(TEAM > 1 ? TEAM * K * K : 0)), data(arena.claim_shared<W>(word(series) * periods)),
          filtered(arena.claim_shared<W>(K * periods)), smoothed(arena.claim_shared<W>(K * periods)),
          surprise(arena.claim_shared<W>(K * periods)) {}

    // Take a panel (time, series) into one lane.
    FN void read(Span<const real> panel, int l) const {
        if (series == 1) EACH(t, periods) lane(data[t], l) = panel[t];
        else EACH(cell, periods * series) lane(data[word(cell % series) * periods + cell / series], l) = panel[cell];
    }

    FN void set_variance(int cell, W variance) const {
        precisions[cell] = real(1) / variance, normalisers[cell] = quick_logarithm(real(6.283185307179586) * variance);
    }

    // Gauss-Jordan elimination needs no pivoting here, as every leading minor is positive.
    FN void find_stationary() const {
        EACH(cell, K * K) inverse[cell] = real(cell / K == cell % K) - transition[cell] + real(1);
        FOR(k, K) {
            EACH(cell, K * K) spare[cell] = inverse[cell];
            sync();
            const W pivot = real(1) / spare[k * K + k];
            EACH(cell, K * K) {
                const int i = cell / K, j = cell % K;
                const W top = j == k ? pivot : spare[k * K + j] * pivot;
                inverse[cell] = i == k ? top : (j == k ? W() : spare[cell]) - spare[i * K + k] * top;
            }
            sync();
        }
        EACH(j, K) {
            W sum = W();
            FOR(i, K) sum += inverse[i * K + j];
            initial[j] = larger(sum, splat<W>(LEAST_PROBABILITY * LEAST_PROBABILITY));
        }
    }

    // Returns this thread's share of the logarithms that were divided out.
    FN W find_densities() const {
        W peaks = W();
        EACH(t, periods) {
            W deviance[K] = {};
            FOR(i, series) {
                const W value = data[word(i) * periods + t];
                UNROLLED(k, K) {
                    const W error = value - means[k * series + i];
                    deviance[k] += pick(value == value, error * error * precisions[k * series + i] + normalisers[k * series + i], W());
                }
            }
            W least = deviance[0];
            UNROLLED(k, K) least = smaller(least, deviance[k]);
            UNROLLED(k, K) surprise[k * periods + t] = decay(real(0.5) * (least - deviance[k]));
            peaks -= real(0.5) * least;
        }
        return peaks;
    }

    // Overwrite x by x M or by M x, for a matrix whose entries lie `step` apart, and return the result's sum.
    template <bool FROM_LEFT> static FN W multiply(W (&x)[K], Span<W> matrix, int step = 1) {
        W product[K] = {}, sum = W();
        UNROLLED(i, K) UNROLLED(j, K) product[j] += x[i] * matrix[(FROM_LEFT ? i * K + j : j * K + i) * step];
        UNROLLED(j, K) sum += x[j] = product[j];
        return sum;
    }
    static FN void scale(W (&x)[K], W factor) { UNROLLED(k, K) x[k] *= factor; }

    // Turn `predicted` and `later`, given for the sample's two ends, into those for the ends of this thread's run.
    FN void cross_other_runs(int begin, int end, W (&predicted)[K], W (&later)[K]) const {
        const Span<W> own = transfers + rank();
        FOR(cell, K * K) own[cell * TEAM] = splat<W>(cell / K == cell % K);
        W sum = splat<W>(1);
        for (int t = begin; t < end; ++t) {
            const W factor = real(1) / sum;
            sum = W();
            FOR(i, K) {
                W row[K];
                UNROLLED(j, K) row[j] = own[(i * K + j) * TEAM] * factor * surprise[j * periods + t];
                sum += multiply<true>(row, transition);
                UNROLLED(j, K) own[(i * K + j) * TEAM] = row[j];
            }
        }
        sync();
        FOR(run, rank()) scale(predicted, real(1) / multiply<true>(predicted, transfers + run, TEAM));
        for (int run = TEAM - 1; run > rank(); --run) scale(later, real(1) / multiply<false>(later, transfers + run, TEAM));
    }

    // Returns the log likelihood. A barrier at both ends.
    FN W infer() const {
        sync();
        find_stationary();
        const W peaks = find_densities();
        sync();
        const int length = (periods + TEAM - 1) / TEAM, begin = smaller(rank() * length, periods);
        const int end = smaller(begin + length, periods);
        W now[K], later[K];
        UNROLLED(k, K) now[k] = initial[k], later[k] = splat<W>(1);
        if (TEAM > 1) cross_other_runs(begin, end, now, later);

        // A period's likelihood is at least the least probability, so the product of a few stays in range.
        constexpr int FACTORS = sizeof(real) == 8 ? 16 : 4;
        W logs = W(), product = splat<W>(1);
        for (int t = begin; t < end; ++t) {
            W density[K], sum = W();
            UNROLLED(k, K) density[k] = surprise[k * periods + t], sum += now[k] *= density[k];
            const W factor = real(1) / sum;
            UNROLLED(k, K) filtered[k * periods + t] = now[k] * factor, surprise[k * periods + t] = density[k] * factor;
            multiply<true>(now, transition), scale(now, factor), product *= sum;
            if (t % FACTORS == 0) logs += quick_logarithm(product), product = splat<W>(1);
        }
        W sum = W();
        UNROLLED(k, K) sum += now[k] * later[k];
        scale(later, real(1) / sum);
        for (int t = end - 1; t >= begin; --t) {
            multiply<false>(later, transition);
            UNROLLED(k, K) {
                smoothed[k * periods + t] = filtered[k * periods + t] * later[k];
                later[k] = surprise[k * periods + t] *= later[k];
            }
        }
        return team_sum(peaks + logs + quick_logarithm(product));
    }
};
