// A member's many symmetric positive definite systems of size K, one for each thread and lane. Any other matrix gives NaN.
//
// With `packed`, the systems lie along the last axis of the lower triangles and of the right sides, and get the ridge of
// `ridged`. Otherwise they lie along the first axis of whole matrices, each with `columns` right sides.
#include "core/kernels/library/small.h"

FN void run(const Args& args) {
    const int systems = args.systems, columns = args.columns;
    EACH_PACK(first, systems) {
        const int count = smaller(LANES, systems - first);
        auto read = [&](Span<const real> from, int size, int entry) {
            if (args.packed) return load(from + word(entry) * systems, first, systems, 1);
            V value = splat(1);
            FOR(l, count) lane(value, l) = from[word(first + l) * size + entry];
            return value;
        };
        Cholesky<K> system;
        UNROLLED(i, K) UNROLLED(j, i + 1) system(i, j) = read(args.matrix, K * K, args.packed ? packed(i, j) : i * K + j);
        if (args.packed) system.add_ridge();
        system.factorise();
        FOR(column, columns) {
            V x[K];
            UNROLLED(i, K) x[i] = read(args.right, K * columns, i * columns + column);
            system.solve(x);
            UNROLLED(i, K) {
                if (args.packed) store(args.solution + word(i) * systems, first, systems, x[i]);
                else FOR(l, count) args.solution[(word(first + l) * K + i) * columns + column] = lane(x[i], l);
            }
        }
        if (args.logdet.given()) {
            LogSum<V> logs;
            system.add_logdet(logs);
            store(args.logdet, first, systems, logs.value());
        }
    }
}
