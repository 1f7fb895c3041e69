// The leading eigenpairs of a symmetric matrix, whatever their gaps: Householder's reduction to a tridiagonal
// matrix, bisection, and inverse iteration (Golub and Van Loan 2013, sections 8.3 and 8.4).

FN word row_start(int i) { return word(i) * (i + 1) / 2; }

// Reduce the packed lower triangle from its last row up. Row i keeps its reflector u, scaled so that the
// reflection is I - u u'. One sweep applies a reflection and multiplies by the next reflector, which halves
// the traffic to the cache.
FN void tridiagonalise(Scratch a, int n, Scratch diagonal, Scratch below, Scratch q, Scratch next) {
    Scratch last = a + row_start(n - 1);
    FOR(j, n) q[j] = V();
    for (int i = n - 1; i >= 1; --i) {
        Scratch u = a + row_start(i);
        if (i < n - 1) FOR(j, i + 1) u[j] -= last[i] * q[j] + q[i] * last[j];
        diagonal[i] = u[i];
        V squares = V();
        FOR(j, i) squares += u[j] * u[j];
        Mask needed = squares > splat(TINY);
        V norm = pick(u[i - 1] < V(), root(squares), -root(squares));
        V scale = pick(needed, real(1) / root(squares - norm * u[i - 1]), V());
        below[i] = pick(needed, norm, u[i - 1]);
        u[i - 1] -= norm;
        FOR(j, i) u[j] *= scale;

        FOR(j, i) {
            Scratch row = a + row_start(j);
            V last_j = last[j], q_j = q[j], u_j = u[j], even = V(), odd = V();
            int k = 0;
            for (; k + 1 < j; k += 2) {
                V x = row[k] - last_j * q[k] - q_j * last[k];
                V y = row[k + 1] - last_j * q[k + 1] - q_j * last[k + 1];
                row[k] = x, row[k + 1] = y;
                even += x * u[k], odd += y * u[k + 1];
                next[k] += x * u_j, next[k + 1] += y * u_j;
            }
            if (k < j) {
                V x = row[k] - last_j * q[k] - q_j * last[k];
                row[k] = x;
                even += x * u[k];
                next[k] += x * u_j;
            }
            row[j] -= real(2) * last_j * q_j;
            next[j] = even + odd + row[j] * u_j;
        }
        V half = V();
        FOR(j, i) half += u[j] * next[j];
        FOR(j, i) q[j] = next[j] - real(0.5) * half * u[j];
        last = u;
    }
    diagonal[0] = a[0] - real(2) * last[0] * q[0];
    below[0] = V();
}

// Find the eigenvalues ranked from `first` to `first + 3`; four at once hide the latency of division.
FN void bisect(Scratch diagonal, Scratch below, int n, int first, V bound, V (&found)[4]) {
    FOR(c, 4) found[c] = V();
    V step = bound;
    for (real width = 1; width > EPS / 2; width /= 2) {
        V pivot[4], above[4];
        FOR(c, 4) pivot[c] = splat(1), above[c] = V();
        FOR(i, n) {
            V square = below[i] * below[i] + TINY;
            FOR(c, 4) {
                pivot[c] = diagonal[i] - found[c] - square / pivot[c];
                above[c] += pick(pivot[c] >= V(), splat(1), V());
            }
        }
        step *= real(0.5);
        FOR(c, 4) found[c] += pick(above[c] > real(first + c), step, -step);
    }
}

// Overwrite x by the solution of (tridiagonal - shift) y = x, by elimination with row exchanges.
FN void solve_shifted(Scratch diagonal, Scratch below, int n, V shift, Scratch x, Scratch upper) {
    V a = diagonal[0] - shift, b = n > 1 ? below[1] : V();
    FOR(i, n) {
        bool inner = i + 1 < n;
        V c = inner ? below[i + 1] : V(), d = inner ? diagonal[i + 1] - shift : V();
        V e = i + 2 < n ? below[i + 2] : V(), top = x[i], bottom = inner ? x[i + 1] : V();
        Mask swap = magnitude(c) > magnitude(a);
        V pivot = pick(swap, c, a);
        V inverse = real(1) / pick(magnitude(pivot) < splat(EPS), splat(EPS), pivot);
        upper[2 * i] = pick(swap, d, b) * inverse;
        upper[2 * i + 1] = pick(swap, e, V()) * inverse;
        x[i] = pick(swap, bottom, top) * inverse;
        V lead = pick(swap, a, c);
        if (inner) x[i + 1] = pick(swap, top, bottom) - lead * x[i];
        a = pick(swap, b, d) - lead * upper[2 * i];
        b = pick(swap, V(), e) - lead * upper[2 * i + 1];
    }
    for (int i = n - 2; i >= 0; --i) x[i] -= upper[2 * i] * x[i + 1] + (i + 2 < n ? upper[2 * i + 1] * x[i + 2] : V());
}

FN void remove_component(Scratch x, Scratch direction, int n) {
    V dot = V();
    FOR(i, n) dot += direction[i] * x[i];
    FOR(i, n) x[i] -= dot * direction[i];
}

FN void run(const Args& args) {
    const int n = args.size, count = args.count;
    Scratch a = args.scratch, diagonal = a + row_start(n), below = diagonal + n, work = below + n;
    Scratch vectors = work + 2 * n;

    V scale = splat(TINY), poison = V();  // The poison is NaN for a matrix that is not finite, and else zero.
    FOR(i, n) FOR(j, i + 1) {
        V entry = a[row_start(i) + j] = args.matrix[word(i) * n + j];
        scale = larger(scale, magnitude(entry));
        poison += entry * real(0);
    }
    V shrink = real(1) / scale;
    for (word i = 0; i < row_start(n); ++i) a[i] *= shrink;
    tridiagonalise(a, n, diagonal, below, work, work + n);
    V bound = splat(EPS);
    FOR(i, n) bound = larger(bound, magnitude(diagonal[i]) + magnitude(below[i]) + (i + 1 < n ? magnitude(below[i + 1]) : V()));

    V values[4], shift = real(2) * bound;
    unsigned noise = 1;
    FOR(c, count) {
        if (c % 4 == 0) bisect(diagonal, below, n, c, bound, values);
        args.values.set(c, values[c % 4] * scale + poison);
        if (c >= args.n_vectors) continue;
        // Equal eigenvalues get distinct shifts, or inverse iteration would return to the earlier vector.
        shift = smaller(values[c % 4], shift - real(4) * EPS * bound);
        Scratch x = vectors + word(c) * n;
        FOR(i, n) x[i] = splat(real((noise = noise * 1664525u + 1013904223u) >> 8) / real(1 << 23) - real(1));
        FOR(round, 3) {
            solve_shifted(diagonal, below, n, shift, x, work);
            FOR(pass, round == 2 ? 2 : 1) FOR(earlier, c) remove_component(x, vectors + word(earlier) * n, n);
            V squares = V();
            FOR(i, n) squares += x[i] * x[i];
            V factor = real(1) / root(squares);
            FOR(i, n) x[i] *= factor;
        }
    }
    for (int i = 1; i < n; ++i) FOR(c, args.n_vectors) remove_component(vectors + word(c) * n, a + row_start(i), i);
    FOR(i, n) FOR(c, args.n_vectors) args.vectors.set(word(i) * args.n_vectors + c, vectors[word(c) * n + i] + poison);
}
