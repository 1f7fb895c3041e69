// All eigenvectors of a small symmetric matrix, by one thread: the cyclic method of Jacobi (Golub and Van Loan 2013,
// section 8.5). The matrix ends diagonal, and column k of `vectors` belongs to its k-th largest entry.

template <int K> FN void jacobi(real (&a)[K][K], real (&vectors)[K][K]) {
    FOR(i, K) FOR(j, K) vectors[i][j] = i == j;
    bool moved = true;
    for (int sweep = 0; moved && sweep < 30; ++sweep) {
        moved = false;
        FOR(q, K) FOR(p, q) {
            if (!(magnitude(a[p][q]) > EPS / 4 * root(magnitude(a[p][p])) * root(magnitude(a[q][q])))) continue;
            moved = true;
            const real ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
            const real tangent = (ratio < 0 ? -1 : 1) / (magnitude(ratio) + root(1 + ratio * ratio));
            const real cosine = 1 / root(1 + tangent * tangent), sine = tangent * cosine;
            auto rotate = [=](real& x, real& y) {
                const real before = x;
                x = cosine * x - sine * y, y = sine * before + cosine * y;
            };
            FOR(k, K) rotate(a[k][p], a[k][q]), rotate(vectors[k][p], vectors[k][q]);
            FOR(k, K) rotate(a[p][k], a[q][k]);
            a[p][q] = a[q][p] = 0;
        }
    }
    auto exchange = [](real& x, real& y) {
        const real before = x;
        x = y, y = before;
    };
    FOR(q, K) FOR(p, q) if (a[p][p] < a[q][q]) {
        exchange(a[p][p], a[q][q]);
        FOR(k, K) exchange(vectors[k][p], vectors[k][q]);
    }
}
