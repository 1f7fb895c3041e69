// Dense linear algebra by a whole team, on matrices of any size (Golub and Van Loan 2013, chapters 1, 4 and 5).
//
// Threads and lanes run along a matrix's rows, so that reads coalesce. A `Matrix` comes from `Arena::matrix`, and the
// padding of its rows must be zero; these routines keep it so. Each expects its input to be visible to the team, and
// ends in a barrier.

// A left factor, which is read one number at a time, and so may have any layout.
struct Strided {
    Span<const real> cells;
    int down, across;

    FN real operator()(int i, int j) const { return cells[word(i) * down + word(j) * across]; }
};

FN Strided plain(Table<const real> matrix) { return Strided{matrix.cells, matrix.stride, 1}; }
FN Strided transposed(Table<const real> matrix) { return Strided{matrix.cells, 1, matrix.stride}; }

FN void fill(Span<real> values, int count, real value) {
    EACH_PACK(i, count) store(values, i, count, splat(value));
    sync();
}

// Of rows with padding, which must be zero in one of them and finite in the other.
FN real dot(Span<const real> a, Span<const real> b, int count) {
    V sum = V();
    EACH_PACK(i, count) sum += load(a, i) * load(b, i);
    return total(sum);
}

// Copy (rows, columns) numbers into a matrix, and clear its padding.
ROUTINE void copy_in(Matrix to, Strided from, int rows, int columns) {
    if (from.across == 1 && !ON_CUDA) {
        FOR(i, rows) EACH_PACK(j, columns) store(to[i], j, load(from.cells + word(i) * from.down, j, columns));
    } else if (!ON_CUDA) {
        FOR(i, rows) {
            if (columns) store(to[i], padded(columns) - LANES, V());
            FOR(j, columns) to[i][j] = from(i, j);
        }
    } else if (from.across == 1) {
        EACH(cell, rows * columns) to[cell / columns][cell % columns] = from(cell / columns, cell % columns);
    } else {
        EACH(cell, rows * columns) to[cell % rows][cell / rows] = from(cell % rows, cell / rows);
    }
    sync();
}

// Copy (rows, columns) numbers into a tensor, whose rows have no padding.
FN void copy_out(Span<real> to, Strided from, int rows, int columns) {
    if (ON_CUDA) EACH(cell, rows * columns) to[cell] = from(cell / columns, cell % columns);
    else FOR(i, rows) FOR(j, columns) to[word(i) * columns + j] = from(i, j);
    sync();
}

// With LOWER, tiles above the diagonal are left alone.
enum Product { SET, ADD, SUBTRACT, SET_LOWER, ADD_LOWER };

// out (rows, columns) = left (rows, depth) x right (depth, columns), in tiles of TALL rows and WIDE packs.
template <int TALL = 6, int WIDE = 2>
ROUTINE void multiply(Matrix out, Strided left, Table<const real> right, int rows, int columns, int depth, Product kind = SET) {
    const int last_pack = padded(columns) - LANES, across = (columns + WIDE * LANES - 1) / (WIDE * LANES);
    EACH(tile, (rows + TALL - 1) / TALL * across) {
        const int top = tile / across * TALL, first = tile % across * WIDE * LANES;
        if (kind >= SET_LOWER && first >= top + TALL) continue;
        // A tile at the edge repeats its last row or pack, which is cheaper than a branch in the loop.
        int row[TALL], column[WIDE];
        UNROLLED(a, TALL) row[a] = smaller(top + a, rows - 1);
        UNROLLED(b, WIDE) column[b] = smaller(first + b * LANES, last_pack);
        V sums[TALL][WIDE] = {};
        FOR(k, depth) {
            V packs[WIDE];
            UNROLLED(b, WIDE) packs[b] = load(right[k], column[b]);
            UNROLLED(a, TALL) UNROLLED(b, WIDE) sums[a][b] += left(row[a], k) * packs[b];
        }
        UNROLLED(a, TALL) UNROLLED(b, WIDE) if (top + a < rows && first + b * LANES <= last_pack) {
            const V before = kind == SET || kind == SET_LOWER ? V() : load(out[row[a]], column[b]);
            store(out[row[a]], column[b], kind == SUBTRACT ? before - sums[a][b] : before + sums[a][b]);
        }
    }
    sync();
}

// out (columns, columns) = x' x
ROUTINE void gram(Matrix out, Table<const real> x, int rows, int columns) {
    const int deep = ON_CUDA ? rows : 128;  // So many rows stay in a CPU's cache.
    for (int top = 0; top < rows; top += deep)
        multiply(out, transposed(x.from(top)), x.from(top), columns, columns, smaller(deep, rows - top), top ? ADD_LOWER : SET_LOWER);
    FOR(i, columns) for (int j = i + 1 + rank(); j < padded(columns); j += TEAM) out[i][j] = j < columns ? out[j][i] : 0;
    sync();
}

// Overwrite a symmetric matrix by the upper triangular U of U' U, and return its log determinant. A matrix that is
// not positive definite gives NaN.
ROUTINE real cholesky(Matrix a, int size) {
    LogSum<real> logs;
    FOR(i, size) {
        const int first = i / LANES * LANES;
        EACH_PACK(offset, size - first) {
            V sum = load(a[i], first + offset);
            FOR(k, i) sum -= a[k][i] * load(a[k], first + offset);
            store(a[i], first + offset, sum);
        }
        sync();
        const real pivot = a[i][i], scale = 1 / root(pivot > 0 ? pivot : real(-1));
        logs.add(pivot > 0 ? pivot : scale);
        sync();
        EACH_PACK(j, size) store(a[i], j, pick((positions(j) >= real(i)) & (positions(j) < real(size)), load(a[i], j) * scale, V()));
        sync();
    }
    return logs.value();
}

// Overwrite x (size, columns) by inverse(U') x, or by inverse(U) x. The two in this order solve U' U y = x.
ROUTINE void solve_lower(Table<const real> upper, Matrix x, int size, int columns) {
    EACH_PACK(j, columns) FOR(i, size) {
        V sum = load(x[i], j);
        FOR(k, i) sum -= upper[k][i] * load(x[k], j);
        store(x[i], j, sum * (1 / upper[i][i]));
    }
    sync();
}

ROUTINE void solve_upper(Table<const real> upper, Matrix x, int size, int columns) {
    EACH_PACK(j, columns) for (int i = size - 1; i >= 0; --i) {
        V sum = load(x[i], j);
        for (int k = i + 1; k < size; ++k) sum -= upper[i][k] * load(x[k], j);
        store(x[i], j, sum * (1 / upper[i][i]));
    }
    sync();
}

// Make the rows orthonormal in their order, by modified Gram-Schmidt. Two passes leave them so to rounding, however
// close they were. A row of zeros stays one.
ROUTINE void orthonormalise_rows(Matrix x, int rows, int columns, int passes = 2) {
    FOR(i, rows) {
        FOR(pass, passes) FOR(k, i) {
            const real along = dot(x[k], x[i], columns);
            EACH_PACK(j, columns) store(x[i], j, load(x[i], j) - along * load(x[k], j));
        }
        const real squares = dot(x[i], x[i], columns), scale = squares == 0 ? 0 : 1 / root(squares);
        EACH_PACK(j, columns) store(x[i], j, load(x[i], j) * scale);
    }
    sync();
}
