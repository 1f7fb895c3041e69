// Fix the rotation and the signs of the loadings; rotation.py is the reference. A group is the common factors or those
// of one block. One-sided Jacobi rotations (Hestenes 1958) make its loadings orthogonal under the weights 1 / noise.
#include "models/block/kernels/parameters.h"

constexpr int MOST_SWEEPS = 30;

struct Group {
    Span<const word> members;
    int size;
    Span<real> loadings;  // from the group's first column on

    FN real& loading(int member, int column) const { return loadings[members[member] * K + column]; }

    // Make two columns orthogonal, the weightier one first. Say whether they had to move.
    FN bool turn(int p, int q, Span<const real> noise) const {
        real first = 0, second = 0, mixed = 0;
        FOR(m, size) {
            const real weight = 1 / noise[members[m]], x = loading(m, p), y = loading(m, q);
            first += x * weight * x, second += y * weight * y, mixed += x * weight * y;
        }
        if (!(first < second || magnitude(mixed) > 8 * EPS * root(first * second))) return false;
        const real gap = first - second, spread = root(gap * gap + 4 * mixed * mixed);
        const real along = gap < 0 ? 2 * mixed : gap + spread, across = gap < 0 ? spread - gap : 2 * mixed;
        const real length = root(along * along + across * across);
        if (!(length > 0)) return false;
        FOR(m, size) {
            const real x = loading(m, p), y = loading(m, q);
            loading(m, p) = (along * x + across * y) / length, loading(m, q) = (along * y - across * x) / length;
        }
        return true;
    }
};

// Work on the tensor of loadings, a thread for each group.
ROUTINE void rotate(const Args& args) {
    const real tilt = root(EPS), step = tilt / real(larger(args.series - 1, 1));
    EACH(g, args.n_groups) {
        const Span<const word> about = args.groups + 4 * g;
        const Group group{args.members + about[0], int(about[1]), args.loadings + about[2]};
        const int factors = int(about[3]);
        bool moved = factors > 1;
        for (int sweep = 0; moved && sweep < MOST_SWEEPS; ++sweep) {
            moved = false;
            FOR(q, factors) FOR(p, q) moved |= group.turn(p, q, args.noise);
        }
        FOR(q, factors) {
            real sum = 0;  // Earlier series weigh a little more, which settles a sum of zero.
            FOR(m, group.size) sum += group.loading(m, q) * (1 + tilt - step * real(group.members[m]));
            if (sum < 0) FOR(m, group.size) group.loading(m, q) = -group.loading(m, q);
        }
    }
    sync();
}
