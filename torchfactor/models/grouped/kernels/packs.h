// Small dense algebra on packs of eight numbers, for CPUs.

#if !defined(__CUDA_ARCH__) && !defined(__CUDACC_RTC__)
#define STAGE __attribute__((noinline))
// For loops so short that setting up SIMD costs more than it saves.
#define SHORT _Pragma("clang loop vectorize(disable) unroll(disable)")
#define PACKS(c, count) SHORT for (int c = 0; c < (count); c += PACK)

constexpr int PACK = 8;
typedef real Pack __attribute__((vector_size(PACK * sizeof(real)), aligned(sizeof(real))));

FN Pack& pack(real* at) { return *reinterpret_cast<Pack*>(at); }
FN Pack pack(const real* at) { return *reinterpret_cast<const Pack*>(at); }

FN real total(Pack a) {
    auto half = __builtin_shufflevector(a, a, 0, 1, 2, 3) + __builtin_shufflevector(a, a, 4, 5, 6, 7);
    return (half[0] + half[2]) + (half[1] + half[3]);
}

// Positions along one axis of a matrix, and that axis' stride.
struct Axis {
    const int* at;
    int count;
    word stride;
};

// Eight rows by WIDE packs of a product, kept in registers.
template <int WIDE> static STAGE void tile(
    const real* left, Axis rows, Axis inner, const real* right, word right_stride, real* out, word out_stride
) {
    word row[8];
    const real* source[8];
    FOR(r, 8) row[r] = rows.at[r < rows.count ? r : 0], source[r] = left + row[r] * rows.stride;
    Pack sums[8][WIDE] = {};
    FOR(n, inner.count) {
        const word k = inner.at[n];
        Pack factors[WIDE];
        FOR(w, WIDE) factors[w] = pack(right + k * right_stride + w * PACK);
        // The next rows: the hardware does not foresee strides as long as a panel's.
        __builtin_prefetch(source[7] + k * inner.stride + 8 * rows.stride, 0, 2);
        FOR(r, 8) FOR(w, WIDE) sums[r][w] += source[r][k * inner.stride] * factors[w];
    }
    FOR(r, 8) FOR(w, WIDE) pack(out + row[r] * out_stride + w * PACK) = sums[r][w];
}

// out[i][c] = the sum over k of left[i][k] right[k][c], for the listed i and k and the first `columns` c.
static STAGE void multiply(
    const real* left, Axis rows, Axis inner, const real* right, word right_stride, int columns,
    real* out, word out_stride
) {
    for (; rows.count > 0; rows.at += 8, rows.count -= 8) {
        for (int c = 0; c < columns;) {
            const int packs = (columns - c + PACK - 1) / PACK, wide = packs == 3 ? 3 : packs > 1 ? 2 : 1;
            const auto run_tile = wide == 3 ? tile<3> : wide == 2 ? tile<2> : tile<1>;
            run_tile(left, rows, inner, right + c, right_stride, out + c, out_stride);
            c += wide * PACK;
        }
    }
}

// The next two serve one or two columns, for which `multiply` would waste most of each pack.

// out[i] = the sum over t of matrix[t][i] x[t]; `sums` is working memory of one row.
static STAGE void combine_rows(
    const real* matrix, int rows, int columns, const real* x, word x_stride, real* sums, real* out, word out_stride
) {
    FOR(i, columns) sums[i] = 0;
    for (int first = 0; first < rows; first += 4) {
        const real* row[4];
        real weight[4];
        FOR(r, 4) {
            word t = first + r < rows ? first + r : first;
            row[r] = matrix + t * columns, weight[r] = first + r < rows ? x[t * x_stride] : 0;
        }
        int i = 0;
        for (; i + PACK <= columns; i += PACK) {
            Pack sum = pack(sums + i);
            FOR(r, 4) sum += weight[r] * pack(row[r] + i);
            pack(sums + i) = sum;
        }
        for (; i < columns; ++i) FOR(r, 4) sums[i] += weight[r] * row[r][i];
    }
    FOR(i, columns) out[i * out_stride] = sums[i];
}

// out[t] = the sum over i of matrix[t][i] x[i]; `dense` is working memory of one row.
static STAGE void combine_columns(
    const real* matrix, int rows, int columns, const real* x, word x_stride, real* dense, real* out, word out_stride
) {
    FOR(i, columns) dense[i] = x[i * x_stride];
    FOR(t, rows) {
        const real* row = matrix + word(t) * columns;
        Pack sums = Pack();
        int i = 0;
        for (; i + PACK <= columns; i += PACK) sums += pack(row + i) * pack(dense + i);
        real sum = total(sums);
        SHORT for (; i < columns; ++i) sum += row[i] * dense[i];
        out[t * out_stride] = sum;
    }
}

// Cholesky's factor in place; a pivot that rounding takes below `floor` is raised to it.
static STAGE void factorise(real* matrix, int size, int stride, real floor) {
    FOR(i, size) FOR(j, i + 1) {
        real sum = matrix[i * stride + j];
        SHORT FOR(k, j) sum -= matrix[i * stride + k] * matrix[j * stride + k];
        // The diagonal keeps its inverse.
        matrix[i * stride + j] = j < i ? sum * matrix[j * stride + j] : 1 / wp::sqrt(sum < floor ? floor : sum);
    }
}

static STAGE void solve_lower(const real* lower, int size, int stride, real* x) {
    FOR(i, size) {
        real sum = x[i];
        SHORT FOR(k, i) sum -= lower[i * stride + k] * x[k];
        x[i] = sum * lower[i * stride + i];
    }
}

static STAGE void solve_upper(const real* lower, int size, int stride, real* x) {
    for (int i = size - 1; i >= 0; --i) {
        x[i] *= lower[i * stride + i];
        SHORT FOR(k, i) x[k] -= lower[i * stride + k] * x[i];
    }
}
#endif
