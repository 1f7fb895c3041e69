// `solve_banded` of smoother.py, which defines the layout of a band; front.h has the method.
#include "statespace/banded/kernels/rolled.h"

#include "statespace/banded/kernels/front.h"

struct Work {
    Front front;
    Span<int> first;
    Matrix active;

    FN Work(const Sizes& sizes, Arena& arena)
        : front(arena, sizes.periods * sizes.size, sizes.depth * sizes.size), first(arena.claim<int>(sizes.periods * sizes.size)),
          active(arena.matrix(front.slots, sizes.columns)) {}
};

FN void run(const Args& args, const Work& work) {
    const Front& front = work.front;
    const int size = args.size, depth = args.depth, rows = args.periods * size, block = size * size;
    const auto reach = [&](int t) { return smaller(smaller(t, depth - 1), args.reach.given() ? int(args.reach[t]) : depth); };
    EACH(i, rows) work.first[i] = (i / size - reach(i / size)) * size;
    sync();
    front.arrange(work.first, rows);
    front.clear(rows);
    EACH(i, rows) {
        const int t = i / size, a = i % size;
        FOR(lag, reach(t) + 1) FOR(b, lag ? size : a + 1)
            front(i, (t - lag) * size + b) = args.blocks[(word(t) * depth + lag) * block + a * size + b];
    }
    sync();
    front.factorise(rows);
    const real logdet = front.logdet(rows, args.periods * args.negative);
    if (leader()) args.logdet[0] = logdet;
    front.solve(args.right, args.solution, rows, args.columns, work.active);
    front.invert(rows);
    EACH(i, rows) {
        const int t = i / size, a = i % size, lags = reach(t);
        FOR(lag, depth) FOR(b, size) {
            const int j = (t - lag) * size + b;
            args.inverse[(word(t) * depth + lag) * block + a * size + b] = lag > lags ? 0 : front(larger(i, j), smaller(i, j));
        }
    }
}
