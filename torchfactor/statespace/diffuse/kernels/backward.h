// The backward pass of the augmented filter, for the smoother (de Jong 1991) or for the score, which is the filter's
// derivative in reverse. tensor.py has the reference, and filter.h the rest of the notation.
//
//   adjoint    [N | R] when smoothing. When scoring, twice the gradient with respect to P, then that with respect to A
//   increment  b, and curvature c: an observation adds z b' + b z' + c z z' to the square part, and z b' to the rest
#include "statespace/diffuse/kernels/filter.h"

struct Backward : Filter {
    FN Backward(const Filter& filter) : Filter(filter) {}

    // Add observation i's share to the gradients of its loadings, effects and noise.
    FN void differentiate(int t, int i, Span<W> increment, W curvature) const {
        EACH_FREE(e, NOISE, i, 1) entries.collect(e, t, real(0.5) * curvature);
        EACH_FREE(e, EFFECTS, i, 1) entries.collect(e, t, increment[m() + entries.column(e)]);
        bool wanted = false;
        IN_ROWS(e, LOADINGS, i, 1) wanted |= entries.is_free(e);
        if (!wanted) return;
        // The state just after this observation is the filtered one, with the later updates undone.
        const Span<W> undone = first_row;
        for (int j = i + 1 + rank(); j < series; j += TEAM) undone[j] = dot(joined(t, j), increment, w()) * joined(t, j)[w()];
        sync();
        EACH_FREE(e, LOADINGS, i, 1) {
            const int r = entries.column(e);
            W slope = dot(filtered(t) + r * w(), increment, w()) - joined(t, i)[r] * joined(t, i)[w()];
            ROLLED for (int j = i + 1; j < series; ++j) slope += joined(t, j)[r] * undone[j];
            entries.collect(e, t, slope);
        }
    }

    // Step back over one observation.
    FN void absorb(int t, int i, bool scoring) const {
        const Span<W> adjoint = state, row = joined(t, i), error = row + m();
        const Span<W> projected = first_row, direct = second_row, increment = third_row;
        const W weight = row[w()];
        if (!any(weight != W())) return;
        each_row(1, w(), [&](int, Columns own) {
            combine(projected, own, [](int) { return W(); }, 0, m(), [&](int r) { return row[r]; },
                    [&](int r) { return adjoint + r * w(); });
        });
        if (scoring) EACH(l, w()) direct[l] = dot(l < m() ? adjoint + (l * w() + m()) : effect_moments + (l - m()) * c(), error, c());
        else EACH(l, w()) direct[l] = l < m() ? W() : row[l];
        sync();
        W curvature = dot(row, projected, m());
        if (scoring) curvature += dot(error, direct + m(), c()) + real(2) * dot(error, projected + m(), c());
        curvature = (curvature * weight + real(scoring ? -1 : 1)) * weight;
        EACH(l, w()) increment[l] = -(direct[l] + projected[l]) * weight;
        sync();
        if (scoring) differentiate(t, i, increment, curvature);

        // With b + c z / 2 in the place of b, two terms are left. Each thread keeps to its own entries of that vector.
        const Span<W> half = second_row;
        EACH(l, w()) half[l] = increment[l];
        IN_ROWS(e, LOADINGS, i, 1) if (is_own(entries.column(e))) half[entries.column(e)] += real(0.5) * curvature * entries.values[e];
        IN_ROWS(e, LOADINGS, i, 1) {
            const W loading = entries.values[e];
            const Span<W> across = adjoint + entries.column(e) * w();
            EACH(l, w()) across[l] += loading * half[l];
        }
        sync();
        IN_ROWS(e, LOADINGS, i, 1) {
            const W loading = entries.values[e];
            const Span<W> down = adjoint + entries.column(e);
            EACH(l, m()) down[l * w()] += loading * half[l];
        }
        sync();
    }

    // Run after `forward`, calling `visit(t)` before each period. With `scoring`, `entries.gradient` gets the score.
    template <class Visit> FN void backward(bool scoring, Visit visit) const {
        const Span<W> adjoint = state;
        EACH(a, m() * w()) adjoint[a] = W();
        for (int t = periods - 1; t >= 0; --t) {
            entries.refresh(t, true);
            visit(t);
            for (int i = series - 1; i >= 0; --i) absorb(t, i, scoring);
            if (scoring) EACH_FREE(e, (t ? ADDED : INITIAL), 0, m()) {
                const int column = entries.column(e);
                entries.collect(e, t, adjoint[entries.row(e) * w() + column] * real(column < m() ? 0.5 : 1));
            }
            if (t == 0) break;
            multiply_left(TRANSPOSED, adjoint);
            if (scoring) EACH_FREE(e, TRANSITION, 0, m()) {
                const int r = entries.row(e);
                const Span<W> before = filtered(t - 1) + entries.column(e) * w();
                W slope = dot(adjoint + (r * w() + m()), before + m(), c());
                FOR(l, m()) slope += moved[l * w() + r] * before[l];
                entries.collect(e, t, slope);
            }
            sync();
            multiply_right(TRANSPOSED);
        }
        sync();
        if (scoring) entries.sum_slopes();
    }

    // Return the log likelihood at `entries.coefficients`, and leave its gradient in `entries.gradient`.
    FN W score() const {
        const W loglik = forward().loglik;
        backward(true, [](int) {});
        return loglik;
    }
};
