// From a panel to the square of its weighted regression of the future on the past. The stacked periods are
// never built: their cross products follow from one lagged product per lag and a few rows at either end.

constexpr int TILE = 4, SPAN = 64;

// A matrix in scratch memory.
struct View {
    Scratch base;
    word row_step, column_step;

    FN V& operator()(int i, int j) const { return base[i * row_step + j * column_step]; }
    FN View from(int i, int j) const { return View{base + (i * row_step + j * column_step), row_step, column_step}; }
    FN View transposed() const { return View{base, column_step, row_step}; }
};

FN int fewer(int a, int b) { return a < b ? a : b; }

// Multiply the first rows of a by those of b. Where a tile overhangs its matrix, it repeats the last row.
FN void multiply(View a, int a_rows, View b, int b_rows, int length, V (&out)[TILE][TILE]) {
    word left[TILE], right[TILE];
    FOR(i, TILE) left[i] = fewer(i, a_rows - 1) * a.row_step, right[i] = fewer(i, b_rows - 1) * b.row_step;
    V sum[TILE][TILE] = {};
    FOR(k, length) {
        V column[TILE];
#pragma unroll
        FOR(j, TILE) column[j] = b.base[right[j] + k * b.column_step];
#pragma unroll
        FOR(i, TILE) {
            V entry = a.base[left[i] + k * a.column_step];
#pragma unroll
            FOR(j, TILE) sum[i][j] += entry * column[j];
        }
    }
    FOR(i, TILE) FOR(j, TILE) out[i][j] = sum[i][j];
}

// Overwrite `count` rows x by x L^-T. With `factorise`, x is L itself, which becomes its Cholesky factor, and
// the result is the least share of a diagonal entry that the earlier columns leave.
FN V eliminate(View lower, int size, Scratch inverse, View x, int count, bool factorise) {
    V least = splat(1), sum[TILE][TILE];
    for (int j0 = 0; j0 < size; j0 += TILE) for (int i0 = factorise ? j0 : 0; i0 < count; i0 += TILE) {
        int rows = fewer(TILE, count - i0), columns = fewer(TILE, size - j0);
        multiply(x.from(i0, 0), rows, lower.from(j0, 0), columns, j0, sum);
        FOR(j, columns) for (int i = factorise && i0 == j0 ? j : 0; i < rows; ++i) {
            V& entry = x(i0 + i, j0 + j);
            V rest = entry - sum[i][j];
            FOR(k, j) rest -= x(i0 + i, j0 + k) * lower(j0 + j, j0 + k);
            if (factorise && i0 + i == j0 + j) {
                least = pick(rest > V(), smaller(least, rest / entry), V());
                inverse[j0 + j] = real(1) / root(rest);
            }
            entry = rest * inverse[j0 + j];
        }
    }
    return least;
}

// Fill the lower triangle of the stacked periods' cross products; the future's own only if it is `wanted`.
FN void cross_products(const Args& args, View x, View masked, View ends, View all, int wanted) {
    const int n = args.series, blocks = args.past + args.future, rows = args.periods - blocks + 1;
    V used = args.n_rows[0], sum[TILE][TILE];
    FOR(i, blocks * n) FOR(j, n) all(i, j) = V();
    // A span of periods stays in the fastest cache while every lag passes over it.
    for (int t0 = 0; t0 < rows; t0 += SPAN) for (int j0 = 0; j0 < n; j0 += TILE) {
        int length = fewer(SPAN, rows - t0), columns = fewer(TILE, n - j0);
        FOR(j, columns) FOR(t, length) masked(j, t) = pick(splat(real(t0 + t)) < used, x(j0 + j, t0 + t), V());
        for (int i0 = 0; i0 < n; i0 += TILE) for (int lag = i0 < j0; lag < blocks; ++lag) {
            int count = fewer(TILE, n - i0);
            multiply(x.from(i0, t0 + lag), count, masked, columns, length, sum);
            FOR(i, count) FOR(j, columns) all(lag * n + i0 + i, j0 + j) += sum[i][j];
        }
    }
    // Moving both blocks on by a period drops the first row and adds one after the last.
    FOR(a, blocks - 1) FOR(i, n) ends(0, a * n + i) = x(i, a), ends(1, a * n + i) = args.tail[a * n + i];
    FOR(i, (blocks - 1) * n) {
        V first = ends(0, i), last = ends(1, i);
        FOR(j, fewer(i + 1, wanted - n)) all(i + n, j + n) = all(i, j) - first * ends(0, j) + last * ends(1, j);
    }
}

FN void add_ridge(View matrix, int size, V ridge) {
    V trace = V();
    FOR(i, size) trace += matrix(i, i);
    FOR(i, size) matrix(i, i) += ridge * trace / real(size);
}

FN void run(const Args& args) {
    const int n = args.series, p = args.past * n, f = args.future * n;
    // Odd steps spread the rows over the cache's sets.
    View x{args.scratch, args.periods | 1, 1}, masked{x.from(n, 0).base, SPAN, 1};
    View ends{masked.from(TILE, 0).base, p + f, 1}, all{ends.from(2, 0).base, (p + f) | 1, 1};
    Scratch inverse = all.from(p + f, 0).base;
    FOR(t, args.periods) FOR(i, n) x(i, t) = args.values[word(t) * n + i];
    cross_products(args, x, masked, ends, all, args.cva ? p + f : p);

    View cross = all.from(p, 0), future = all.from(p, p);
    add_ridge(all, p, args.ridge[0]);
    V least = eliminate(all, p, inverse, all, p, true), scale = real(1) / args.n_rows[0], sum[TILE][TILE];
    eliminate(all, p, inverse, cross, f, false);
    if (args.cva) {
        add_ridge(future, f, args.ridge[0]);
        least = smaller(least, eliminate(future, f, inverse, future, f, true));
        eliminate(future, f, inverse, cross.transposed(), p, false);
        scale = splat(1);
    }
    args.pivot.set(0, least);
    FOR(i, p) FOR(j, i + 1) args.lower.set(word(i) * p + j, all(i, j));

    View columns = cross.transposed();
    for (int i0 = 0; i0 < p; i0 += TILE) for (int j0 = 0; j0 <= i0; j0 += TILE) {
        int rows = fewer(TILE, p - i0), count = fewer(TILE, p - j0);
        multiply(columns.from(i0, 0), rows, columns.from(j0, 0), count, f, sum);
        FOR(i, rows) FOR(j, count) all(i0 + i, j0 + j) = all(j0 + j, i0 + i) = sum[i][j] * scale;
    }
    FOR(i, p) FOR(j, p) args.square.set(word(i) * p + j, all(i, j));
}
