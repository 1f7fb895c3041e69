// One chain of the hierarchical factor model (Ng, Moench and Potter 2008) in a team's scratch; see state.py.
//
// Each variable, a series or a factor, is `loadings . window + error`, with an autoregressive error.
//
//   K, S, Q    the most factors of a node, lags of loadings and autoregressive order
//   window     a node's factors at lags S to 0, the oldest first
//   span       the periods from a variable's `first` to its `last`
//   filter     filter[r][a] weighs the error at lag a, to make period r of the span standard normal; r = Q serves on
//   Omega      the precision of a variable's errors; Omega(t, t - d) is toeplitz[|d|] away from the span's ends
//
// Passes over the data run along time. Draws of parameters run along the variables, so their tables have a column
// for each. The last variable is the empty one, which pads the nodes.
#include "core/kernels/counter_random.h"
#include "core/kernels/library/small.h"
#include "statespace/banded/kernels/sampler.h"

constexpr int WINDOW = (S + 1) * K, BAND = (S + Q + 1) * K, REACH = S + 2 * Q + 1, MARGIN = padded(S + Q + 1);
constexpr int EDGES = 1, GAPS = 2;  // as in state.py
constexpr int ACCEPT_SLOT = 0, GAMMA_SLOT = 1, SHEAR_SLOT = 3, RESCALE_SLOT = 4, AR_SLOT = 10;  // as in equation.py
constexpr int LOADING_SLOT = AR_SLOT + Q, TIME_SLOT = LOADING_SLOT + WINDOW;
// A sum over one variable's periods is shared by eight lanes, or by eight threads that each keep a part.
constexpr int SHARE = 8, PARTS = SHARE / LANES;

// Loops over a model's dimensions. Unrolling those of a large model would take minutes.
constexpr int UNROLLING = BAND <= 16 && Q <= 4 ? 64 : 1;
#define SMALL(i, count) _Pragma("unroll UNROLLING") FOR(i, count)

typedef BandedDraw<BAND, V> PathDraw;
typedef BandedDraw<Q + 1, real> GapDraw;

struct Work {
    const int rows, columns, path_problems, gap_problems;
    // A row for each variable, with margins of zeros. `observed` is zero in gaps, and set only for series with some.
    Matrix values, observed;
    // A column for each variable.
    Matrix loadings, ar, free, loading_var, filters, toeplitz, responses, sums, moments, starts;
    Span<real> variance, density, evidence, first, last, owner;
    Span<Key> keys;
    Table<bool> regular;  // (variables, packs of periods): no gap and no end of the span is within reach
    // For the nodes of a group; see paths.h and equation.h.
    Matrix steady, windows, systems;
    Span<real> products;
    Span<V> path_factors;
    Span<real> gap_factors;

    FN Work(const Sizes& sizes, Arena& arena)
        : rows(sizes.rows), columns(sizes.columns), path_problems(ON_CUDA ? smaller(sizes.widest, TEAM) : 1),
          gap_problems(smaller(sizes.series, TEAM)), values(arena.matrix(rows, columns + 2 * MARGIN)),
          observed(arena.matrix(sizes.most_missing ? sizes.series : 0, columns + 2 * MARGIN)),
          loadings(arena.shared_matrix(WINDOW, rows)), ar(arena.matrix(Q, rows)), free(arena.matrix(WINDOW + Q, rows)),
          loading_var(arena.matrix(S + 1, rows)), filters(arena.matrix(triangle(Q + 1), rows)),
          toeplitz(arena.matrix(Q + 1, rows)), responses(arena.shared_matrix(REACH * K, rows)),
          sums(arena.matrix(larger(WINDOW, triangle(Q + 1)) * PARTS, rows)), moments(arena.matrix(triangle(BAND), rows)),
          starts(arena.matrix(Q * BAND, rows)), variance(arena.claim(padded(rows))), density(arena.claim(padded(rows))),
          evidence(arena.claim(padded(rows))), first(arena.claim(padded(rows))), last(arena.claim(padded(rows))),
          owner(arena.claim(padded(rows))), keys(arena.claim<Key>(padded(rows))),
          regular{arena.claim<bool>(word(padded(columns) / LANES) * rows), padded(columns) / LANES},
          steady(arena.matrix(sizes.widest, K * BAND)), windows(arena.matrix(sizes.widest * BAND, columns)),
          systems(arena.matrix(sizes.widest * K * (BAND + 2), columns)),
          products(arena.claim(word(sizes.widest) * columns * K * BAND)),
          path_factors(arena.claim<V>(PathDraw::numbers(padded(columns) * K) * path_problems)),
          gap_factors(arena.claim((GapDraw::numbers(sizes.most_missing) + sizes.most_missing) * gap_problems)) {}

    FN Keys keys_at(int row, int sweep) const {
        Keys found;
        UNROLLED(l, LANES) lane(found, l) = keys[row + l];
        return branch(found, sweep);
    }
};

struct Prior {
    real loading_mean, loading_var, ar_mean, ar_var, dof, scale, loading_dof, lag_decay;

    FN Prior(Span<const real> given)
        : loading_mean(given[0]), loading_var(given[1]), ar_mean(given[2]), ar_var(given[3]), dof(given[4]), scale(given[5]),
          loading_dof(given[6]), lag_decay(given[7]) {}
    FN real mean_of(int w) const { return w >= S * K ? loading_mean : 0; }
};

// Nodes that step together, by their places in the plan.
struct Group {
    int begin, end, sweep;

    FN int size() const { return end - begin; }
    template <class X> FN auto owns(X owner) const { return (owner >= real(begin)) & (owner < real(end)); }
};

// A line of the plan: the rows of a node's factors and of its parent's, and where its children are listed.
struct Node {
    Span<const word> line, children;

    FN Node(const Args& args, int place) : line(args.plan + place * (2 * K + 2)), children(args.children + line[2 * K]) {}
    FN int own(int j) const { return int(line[j]); }
    FN int above(int j) const { return int(line[K + j]); }
    FN int n_children() const { return int(line[2 * K + 1]); }
    FN int child(int i) const { return int(children[i]); }
};

// A row of `values` or `observed`.
struct Series {
    Span<real> cells;

    FN V operator()(int t) const { return load(cells, t + MARGIN); }
    FN real& operator[](int t) const { return cells[t + MARGIN]; }
    // Ask for what lies a few rows on, since a large panel outgrows a CPU's cache.
    FN void look_ahead(int t) const { prefetch(cells, t + 512); }
    FN void set(int t, V value) const { store(cells, t + MARGIN, value); }
};

// The paths of a node's factors, or of its parent's.
struct Paths {
    Series factor[K];

    FN Paths(const Work& work, const Node& node, bool parent = false) {
        SMALL(j, K) factor[j] = Series{work.values[parent ? node.above(j) : node.own(j)]};
    }
    FN V window(int t, int w) const { return factor[w % K](t - S + w / K); }
    FN V explain(const real (&loadings)[WINDOW], int t) const {
        V sum = V();
        SMALL(w, WINDOW) sum += loadings[w] * window(t, w);
        return sum;
    }
    FN real explain_one(const real (&loadings)[WINDOW], int t) const {
        real sum = 0;
        SMALL(w, WINDOW) sum += loadings[w] * factor[w % K][t - S + w / K];
        return sum;
    }
};

// One variable's equation.
struct Equation {
    real loadings[WINDOW], filter[triangle(Q + 1)], toeplitz[Q + 1], first, last;

    FN Equation(const Work& work, int row) : first(work.first[row]), last(work.last[row]) {
        SMALL(w, WINDOW) loadings[w] = work.loadings[w][row];
        SMALL(k, triangle(Q + 1)) filter[k] = work.filters[k][row];
        SMALL(d, Q + 1) toeplitz[d] = work.toeplitz[d][row];
    }

    // The weight of the error at lag a in the whitened error of these periods; zero off the span.
    template <class X> FN X tap(X time, int a) const {
        X found = pick(time >= first + Q, splat<X>(filter[packed(Q, a)]), X());
        SMALL(r, Q) if (r >= a) found = pick(time == first + r, splat<X>(filter[packed(r, a)]), found);
        return pick(time <= last, found, X());
    }
    // Omega(time, time - distance)
    template <class X> FN X precision(X time, int distance) const {
        X sum = X();
        SMALL(a, Q + 1) if (a + distance >= 0 && a + distance <= Q)
            sum += tap(time + real(a), a) * tap(time + real(a), a + distance);
        return sum;
    }
    FN real steady(int distance) const { return toeplitz[distance < 0 ? -distance : distance]; }
    FN bool is_steady(int t) const { return t >= first + Q && t + LANES - 1 + Q <= last; }

    // Omega times a series, in the pack of periods from t.
    template <class Values> FN V weigh(Values series, int t) const {
        V sum = V();
        if (is_steady(t)) SMALL(k, 2 * Q + 1) sum += steady(k - Q) * series(t + Q - k);
        else SMALL(k, 2 * Q + 1) sum += precision(positions(t), k - Q) * series(t + Q - k);
        return sum;
    }
};
