// The leading eigenpairs of a symmetric matrix, of which the lower triangle is read; library/eigen.h has the method.
#include "core/kernels/library/eigen.h"

struct Work {
    Eigen eigen;

    FN Work(const Sizes& sizes, Arena& arena) : eigen(arena, sizes.size, sizes.count) {}
};

FN void run(const Args& args, const Work& work) {
    const Eigen& eigen = work.eigen;
    const int n = args.size;
    copy_in(eigen.matrix, plain(rows_of(args.matrix, n)), n, n);
    FOR(i, n) EACH(j, i) eigen.matrix[j][i] = eigen.matrix[i][j];
    sync();
    eigen.solve(n, args.count, args.n_vectors);
    EACH(c, args.count) args.values[c] = eigen.values[c];
    copy_out(args.vectors, transposed(eigen.vectors), n, args.n_vectors);
}
