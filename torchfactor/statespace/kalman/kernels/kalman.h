// Kalman filter and de Jong's smoother on collapsed observations; collapsed.py defines the arguments.
// The state has M entries. Observations load on the first R. The transition's first D rows are dense, and the
// others shift the state down by D, as in a companion form; shocks reach the first D entries only.
// What meets a product along the series has time as its last axis: information, signal, and the moments for EM.

constexpr int LOGLIK = 0, FILTER = 1, MEANS = 2, SUMS = 3, SMOOTH = 4;
// What the backward pass needs of each period.
constexpr int MEAN = 0, COV = M, GAIN = COV + M * (M + 1) / 2, INFO = GAIN + R * M, SCORE = INFO + R * R, KEPT = SCORE + R;

struct Dynamics {
    V transition[D][M], shock[D][D];

    // out = T in, for the columns of an M x N matrix.
    template <int N> FN void forward(const V (&in)[M][N], V (&out)[M][N]) const {
        FOR(i, D) {
            FOR(j, N) out[i][j] = V();
            FOR(k, M) FOR(j, N) out[i][j] += transition[i][k] * in[k][j];
        }
        FOR(i, M - D) FOR(j, N) out[D + i][j] = in[i][j];
    }
    // out = T' in
    template <int N> FN void backward(const V (&in)[M][N], V (&out)[M][N]) const {
        FOR(i, M) {
            FOR(j, N) out[i][j] = i + D < M ? in[i + D][j] : V();
            FOR(k, D) FOR(j, N) out[i][j] += transition[k][i] * in[k][j];
        }
    }
    // next = T P T' + Q, given moved = T P.
    FN void predict(const V (&moved)[M][M], V (&next)[M][M]) const {
        FOR(i, M) FOR(j, i + 1) {
            V sum = i < D ? shock[i][j] : V();
            if (j < D) FOR(k, M) sum += moved[i][k] * transition[j][k];
            else sum = moved[i][j - D];
            next[i][j] = next[j][i] = sum;
        }
    }
};

// Overwrite a matrix's strict lower triangle by L of L diag(pivot) L'. Pivots stay above `least`.
FN void decompose(V (&a)[R][R], const V (&least)[R], V (&pivot)[R], V (&inverse)[R]) {
    FOR(j, R) {
        pivot[j] = larger(a[j][j], least[j]);
        inverse[j] = real(1) / pivot[j];
        for (int i = R - 1; i > j; --i) {
            V ratio = a[i][j] * inverse[j];
            for (int k = j + 1; k <= i; ++k) a[i][k] -= ratio * a[k][j];
            a[i][j] = ratio;
        }
    }
}

template <int N, int K> FN void put(const Rows<real>& rows, word period, const V (&matrix)[N][K]) {
    const real* from = reinterpret_cast<const real*>(matrix);
    FOR(l, LANES) {
        real* __restrict to = rows.row[l] + period * (N * K);
        FOR(i, N * K) to[i] = from[i * LANES + l];
    }
}

FN void filter(const Args& args, const Dynamics& dynamics) {
    V mean[M][1], cov[M][M], moved[M][M], next[M][1], unit[R][R], weight[R], noise[R], quadratic = V();
    LogSum logdet;
    FOR(i, M) mean[i][0] = args.initial_mean[i];
    FOR(i, M) FOR(j, M) cov[i][j] = args.initial_cov[i * M + j];

    FOR(t, args.periods) {
        if (args.mode == FILTER) put(args.other_means, t, mean), put(args.other_covs, t, cov);
        // With C = U diag(weight) U', the period's data are R independent readings of U' state. A singular
        // C gives some of them next to no weight, so it is never inverted.
        V least[R];
        if (t < args.information_periods) {
            FOR(i, R) FOR(j, i + 1) unit[i][j] = args.information[word(i * (i + 1) / 2 + j) * args.information_periods + t];
            FOR(i, R) least[i] = unit[i][i] * (R * EPS) + TINY, unit[i][i] += least[i];
            decompose(unit, least, weight, noise);
        }
        V reading[R], error[R], reach[R][M], spread[R][R], pivot[R], precision[R];
        FOR(i, R) {
            reading[i] = args.signal[word(i) * args.periods + t];
            FOR(k, i) reading[i] -= unit[i][k] * reading[k];
            quadratic -= reading[i] * reading[i] * noise[i];
            error[i] = reading[i] * noise[i] - mean[i][0];
            FOR(j, M) reach[i][j] = cov[i][j];
            for (int k = i + 1; k < R; ++k) {
                error[i] -= unit[k][i] * mean[k][0];
                FOR(j, M) reach[i][j] += unit[k][i] * cov[k][j];
            }
            FOR(j, i + 1) {
                spread[i][j] = reach[i][j] + (i == j ? noise[i] : V());
                for (int k = j + 1; k < R; ++k) spread[i][j] += reach[i][k] * unit[k][j];
            }
        }
        decompose(spread, noise, pivot, precision);

        V loads[R][R];  // Rows that make the prediction errors independent.
        FOR(i, R) {
            FOR(j, R) loads[i][j] = j > i ? unit[j][i] : splat(i == j);
            FOR(k, i) {
                error[i] -= spread[i][k] * error[k];
                FOR(j, R) loads[i][j] -= spread[i][k] * loads[k][j];
                FOR(j, M) reach[i][j] -= spread[i][k] * reach[k][j];
            }
            logdet.add(pivot[i] * weight[i]);
            quadratic += error[i] * error[i] * precision[i];
            FOR(j, M) {
                V gain = reach[i][j] * precision[i];
                mean[j][0] += gain * error[i];
                FOR(k, j + 1) cov[j][k] -= gain * reach[i][k];
            }
        }
        FOR(i, M) FOR(j, i) cov[j][i] = cov[i][j];

        if (args.mode == FILTER) put(args.means, t, mean), put(args.covs, t, cov);
        if (args.mode >= MEANS) {
            Scratch kept = args.scratch + word(t) * KEPT;
            FOR(i, M) kept[MEAN + i] = mean[i][0];
            FOR(i, M) FOR(j, i + 1) kept[COV + i * (i + 1) / 2 + j] = cov[i][j];
            FOR(i, R) {
                V gain[M] = {}, info[R] = {}, score = V();
                FOR(k, R) {
                    V scaled = loads[k][i] * precision[k];
                    FOR(j, M) gain[j] += scaled * reach[k][j];
                    FOR(j, R) info[j] += scaled * loads[k][j];
                    score += scaled * error[k];
                }
                FOR(j, M) kept[GAIN + i * M + j] = gain[j];
                FOR(j, R) kept[INFO + i * R + j] = info[j];
                kept[SCORE + i] = score;
            }
        }

        dynamics.forward(mean, next);
        FOR(i, M) mean[i][0] = next[i][0];
        if (args.intercept_periods) FOR(i, M) mean[i][0] += args.intercept[word(t < args.intercept_periods ? t : 0) * M + i];
        dynamics.forward(cov, moved);
        dynamics.predict(moved, cov);
    }
    args.loglik.set(0, real(-0.5) * (logdet.total() + quadratic));
}

// Durbin and Koopman (2012), eqs. 4.44 and 4.106, written from the filtered moments.
FN void smooth(const Args& args, const Dynamics& dynamics) {
    V r[M][1] = {}, N[M][M] = {}, previous[M][M] = {}, current[D][D] = {}, surprise[D][M] = {};
    V length = args.mode == SUMS ? args.lengths[0] : V();

    for (int t = args.periods - 1; t >= 0; --t) {
        Scratch kept = args.scratch + word(t) * KEPT;
        V cov[M][M], gain[R][M], mean[M][1], pulled[M][1];
        FOR(i, M) FOR(j, i + 1) cov[i][j] = cov[j][i] = kept[COV + i * (i + 1) / 2 + j];
        FOR(i, R) FOR(j, M) gain[i][j] = kept[GAIN + i * M + j];
        dynamics.backward(r, pulled);
        FOR(i, M) {
            mean[i][0] = kept[MEAN + i];
            FOR(k, M) mean[i][0] += cov[i][k] * pulled[k][0];
        }
        if (args.mode == SUMS) FOR(i, R) args.means.set(word(i) * args.periods + t, mean[i][0]);
        else put(args.means, t, mean);

        if (args.mode > MEANS) {
            V moved[M][M], weighted[M][M] = {}, smoothed[M][M];
            dynamics.forward(cov, moved);
            FOR(i, M) FOR(k, M) FOR(j, M) weighted[i][j] += N[i][k] * moved[k][j];
            FOR(i, M) FOR(j, i + 1) {
                V sum = cov[i][j];
                FOR(k, M) sum -= moved[k][i] * weighted[k][j];
                smoothed[i][j] = smoothed[j][i] = sum;
            }
            if (args.mode == SUMS) {
                FOR(i, M) FOR(j, i + 1) smoothed[i][j] += mean[i][0] * mean[j][0];
                FOR(i, R) FOR(j, i + 1) args.covs.set(word(i * (i + 1) / 2 + j) * args.periods + t, smoothed[i][j]);
                FOR(i, M) FOR(j, i + 1) previous[i][j] += pick(length > real(t + 1), smoothed[i][j], V());
                if (t > 0) FOR(i, D) FOR(j, i + 1) current[i][j] += pick(length > real(t), smoothed[i][j], V());
                // Past a panel's length, r and N are zero.
                FOR(i, D) FOR(j, M) surprise[i][j] += r[i][0] * mean[j][0] - weighted[i][j];
            } else {
                put(args.covs, t, smoothed);
                if (t + 1 < args.periods) {
                    dynamics.predict(moved, smoothed);
                    FOR(i, M) FOR(k, M) FOR(j, M) moved[i][j] -= smoothed[i][k] * weighted[k][j];
                    put(args.other_covs, t, moved);
                }
            }

            dynamics.backward(N, moved);
            FOR(i, M) FOR(j, M) weighted[i][j] = moved[j][i];
            dynamics.backward(weighted, N);
            V rows[R][M];
            FOR(i, R) FOR(j, M) {
                rows[i][j] = N[i][j];
                FOR(k, M) rows[i][j] -= gain[i][k] * N[k][j];
            }
            FOR(i, R) FOR(j, M) {
                if (j < i) continue;
                V sum = rows[i][j];
                if (j < R) {
                    sum += kept[INFO + i * R + j];
                    FOR(k, M) sum -= rows[i][k] * gain[j][k];
                }
                N[i][j] = N[j][i] = sum;
            }
        }
        FOR(i, M) r[i][0] = pulled[i][0];
        FOR(i, R) {
            r[i][0] += kept[SCORE + i];
            FOR(k, M) r[i][0] -= gain[i][k] * pulled[k][0];
        }
    }
    if (args.mode != SUMS) return;

    // The next state is T state + shock, and the shock's moments with the state are Q times `surprise`.
    V cross[D][M] = {};
    FOR(i, M) FOR(j, i) previous[j][i] = previous[i][j];
    FOR(i, D) FOR(j, i) current[j][i] = current[i][j];
    FOR(i, D) FOR(j, M) {
        FOR(k, M) cross[i][j] += dynamics.transition[i][k] * previous[k][j];
        FOR(k, D) cross[i][j] += dynamics.shock[i][k] * surprise[k][j];
    }
    put(args.previous, 0, previous), put(args.cross, 0, cross), put(args.current, 0, current);
}

FN void run(const Args& args) {
    Dynamics dynamics;
    FOR(i, D) FOR(j, M) dynamics.transition[i][j] = args.transition[i * M + j];
    FOR(i, D) FOR(j, D) dynamics.shock[i][j] = args.state_cov[i * D + j];
    filter(args, dynamics);
    if (args.mode >= MEANS) smooth(args, dynamics);
}
