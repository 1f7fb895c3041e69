// Dense linear algebra on matrices in scratch memory. This file comes just before core/kernels/eigen.h.

constexpr int TILE = 4;

struct View {
    Scratch base;
    word row_step, column_step;

    FN V& operator()(int i, int j) const { return base[i * row_step + j * column_step]; }
    FN View from(int i, int j) const { return View{base + (i * row_step + j * column_step), row_step, column_step}; }
    FN View transposed() const { return View{base, column_step, row_step}; }
    // The memory of a matrix with a row step of its width, read and written like a kernel's argument.
    FN V operator[](word i) const { return base[i]; }
    FN void set(word i, V value) const { base[i] = value; }
};

// Take a matrix from the front of the free memory.
FN View claim(Scratch& free, int rows, int width) {
    View matrix{free, width, 1};
    free = free + word(rows) * width;
    return matrix;
}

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

// out = a b'. Of a `symmetric` product, only the tiles that reach the lower triangle are written.
FN void product(View a, int a_rows, View b, int b_rows, int length, View out, bool symmetric) {
    V sum[TILE][TILE];
    for (int i0 = 0; i0 < a_rows; i0 += TILE) for (int j0 = 0; j0 < (symmetric ? i0 + 1 : b_rows); j0 += TILE) {
        int rows = fewer(TILE, a_rows - i0), columns = fewer(TILE, b_rows - j0);
        multiply(a.from(i0, 0), rows, b.from(j0, 0), columns, length, sum);
        FOR(i, rows) FOR(j, columns) out(i0 + i, j0 + j) = sum[i][j];
    }
}

// A Cholesky factor L, and the inverses of its diagonal.
struct Triangle {
    View lower;
    Scratch inverse;
    int size;
};

// Overwrite `count` rows x by x L^-T. With `own`, x is the matrix that is becoming L, and the result is the
// least share of a diagonal entry that the earlier columns leave.
FN V forward(Triangle l, View x, int count, bool own = false) {
    V least = splat(1), sum[TILE][TILE];
    for (int j0 = 0; j0 < l.size; j0 += TILE) for (int i0 = own ? j0 : 0; i0 < count; i0 += TILE) {
        int rows = fewer(TILE, count - i0), columns = fewer(TILE, l.size - j0);
        multiply(x.from(i0, 0), rows, l.lower.from(j0, 0), columns, j0, sum);
        FOR(j, columns) for (int i = own && i0 == j0 ? j : 0; i < rows; ++i) {
            V& entry = x(i0 + i, j0 + j);
            V rest = entry - sum[i][j];
            FOR(k, j) rest -= x(i0 + i, j0 + k) * l.lower(j0 + j, j0 + k);
            if (own && i0 + i == j0 + j) {
                least = pick(rest > V(), smaller(least, rest / entry), V());
                l.inverse[j0 + j] = real(1) / root(rest);
            }
            entry = rest * l.inverse[j0 + j];
        }
    }
    return least;
}

FN V factorise(Triangle l) { return forward(l, l.lower, l.size, true); }

// Overwrite `count` rows x by x L^-1.
FN void backward(Triangle l, View x, int count) {
    for (int j = l.size - 1; j >= 0; --j) FOR(i, count) {
        V solved = x(i, j) *= l.inverse[j];
        FOR(k, j) x(i, k) -= solved * l.lower(j, k);
    }
}

// With these arguments, the eigenvalue kernel that follows becomes an overload of `run` on scratch memory.
struct EigenArgs {
    View matrix, values, vectors;
    int size, count, n_vectors;
    Scratch scratch;
};
#define Args EigenArgs
