// The parameters of em.py in scratch, their coordinates for SQUAREM, and the M-step of the factors' VAR
// (Shumway and Stoffer 1982). There are r factors, and m = r * lags states.
#include "core/kernels/library/dense.h"
#include "core/kernels/library/logarithm.h"
#include "core/kernels/library/small.h"
#include "core/kernels/library/squarem.h"

constexpr real MAX_PERSISTENCE = 0.999;  // as in series.py

// Views of one flat vector. Its rows are padded to a CPU's packs on CUDA too, so that the state of a fit has the same
// layout on both. The padding is one in `noise` and zero elsewhere, and an M-step must keep it so.
struct Params {
    int series, factors, states, size;
    bool autoregressive;
    Span<real> cells;
    Matrix loadings;                // (r, series)
    Span<real> noise, persistence;  // (series); the second only with AR(1) errors
    Matrix transition, state_cov;   // (r, m) and (r, r)
    Span<real> floor;               // (series) the least noise

    static FN int whole(int count) { return (count + 7) / 8 * 8; }

    Params() = default;
    FN Params(Arena& arena, int n, int r, int m, bool ar1)
        : series(n), factors(r), states(m), size((r + 1 + ar1) * whole(n) + r * (whole(m) + whole(r))),
          autoregressive(ar1), cells(arena.claim(size)), loadings{cells, whole(n)}, noise(cells + r * whole(n)),
          persistence(noise + whole(n)), transition{persistence + ar1 * whole(n), whole(m)},
          state_cov{transition.cells + r * whole(m), whole(r)}, floor(arena.claim(padded(n))) {}

    // Set the padding, and all else with it. A barrier.
    FN void clear() const { fill(cells, size, 0), fill(noise, whole(series), 1); }

    // From and to one member's tensors of `Params` in problem.py. All are barriers.
    FN void read_floor(Span<const real> given) const {
        EACH_PACK(i, series) store(floor, i, load(given, i, series, 1));
        sync();
    }
    ROUTINE void read(Span<const real> given_loadings, Span<const real> given_noise, Span<const real> given_persistence,
                      Span<const real> given_transition, Span<const real> given_cov) const {
        clear();
        EACH_PACK(i, series) {
            store(noise, i, load(given_noise, i, series, 1));
            if (autoregressive) store(persistence, i, load(given_persistence, i, series));
        }
        copy_in(loadings, Strided{given_loadings, 1, factors}, factors, series);
        copy_in(transition, Strided{given_transition, states, 1}, factors, states);
        copy_in(state_cov, Strided{given_cov, factors, 1}, factors, factors);
    }
    ROUTINE void write(Span<real> to_loadings, Span<real> to_noise, Span<real> to_persistence, Span<real> to_transition,
                       Span<real> to_cov) const {
        EACH_PACK(i, series) {
            store(to_noise, i, series, load(noise, i));
            if (autoregressive) store(to_persistence, i, series, load(persistence, i));
        }
        copy_out(to_loadings, transposed(loadings), series, factors);
        copy_out(to_transition, plain(transition), factors, states);
        copy_out(to_cov, plain(state_cov), factors, factors);
    }

    // The coordinates have the logarithm of the noise, and the Cholesky factor of the shocks' covariance.
    ROUTINE void encode(Span<real> point) const {
        copy_packs(point, cells, size);
        EACH_PACK(i, whole(series)) store(point + factors * whole(series), i, quick_logarithm(load(noise, i)));
        cholesky(factor_in(point), factors);
    }
    ROUTINE void decode(Span<real> point) const {
        copy_packs(cells, point, size);
        EACH_PACK(i, whole(series)) {
            store(noise, i, i < series ? larger(exponential(load(noise, i)), load(floor, i)) : splat(1));
            if (!autoregressive) continue;
            store(persistence, i, smaller(larger(load(persistence, i), splat(-MAX_PERSISTENCE)), splat(MAX_PERSISTENCE)));
        }
        const Matrix upper = factor_in(point);
        EACH(cell, factors * factors) {
            real sum = 0;
            FOR(k, factors) sum += upper[k][cell / factors] * upper[k][cell % factors];
            state_cov[cell / factors][cell % factors] = sum;
        }
        sync();
    }
    FN Matrix factor_in(Span<real> point) const { return Matrix{point + (size - factors * whole(factors)), whole(factors)}; }
};

// Expected products summed over the transitions from a state s to the next factors f. Fill all entries of the
// three matrices, and pass a barrier; their padding may hold anything.
struct TransitionSums {
    Matrix previous, cross, current;  // s s' (m, m), f s' (r, m) and f f' (r, r)
    Matrix normal, solution;

    TransitionSums() = default;
    FN TransitionSums(Arena& arena, int r, int m)
        : previous(arena.matrix(m, m)), cross(arena.matrix(r, m)), current(arena.matrix(r, r)), normal(arena.matrix(m, m)),
          solution(arena.matrix(m, r)) {}

    // As `update_dynamics` in em.py. `free` (r, m) is `Restrictions.transition`, or not given. The blocks' VARs
    // share no regressors, so one block diagonal system holds all their normal equations. A barrier.
    ROUTINE void update_dynamics(const Params& params, Span<const real> free, real moves) const {
        const int r = params.factors, m = params.states;
        const auto allowed = [=](int i, int j) { return !free.given() || free[i * m + j] != 0; };
        FOR(i, m) {
            EACH(j, padded(m)) {
                const bool linked = j < m && (!free.given() || (allowed(i % r, j) && allowed(j % r, i)));
                normal[i][j] = !linked ? real(i == j) : i == j ? ridged(previous[i][j], m) : previous[i][j];
            }
            EACH(j, padded(r)) solution[i][j] = j < r && allowed(j, i) ? cross[j][i] : 0;
        }
        sync();
        cholesky(normal, m);
        solve_lower(normal, solution, m, r), solve_upper(normal, solution, m, r);
        FOR(i, r) {
            EACH(j, padded(m)) params.transition[i][j] = j < m ? solution[j][i] : 0;
            EACH(j, padded(r)) {
                real shock = 0;
                if (j < r && allowed(i, j)) {
                    const int a = larger(i, j), b = smaller(i, j);
                    FOR(k, m) shock += solution[k][a] * cross[b][k] + solution[k][b] * cross[a][k];
                    shock = current[a][b] - shock / 2;
                    if (i == j) shock += current[i][i] * real(sizeof(real) == 8 ? 1e-10 : 1e-4);
                }
                params.state_cov[i][j] = shock / moves;
            }
        }
        sync();
    }
};
