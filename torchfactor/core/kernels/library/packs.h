// Packs: LANES numbers that a CPU handles in one SIMD instruction. On CUDA a pack is one number.
//
//   V   a pack along the data, such as neighbouring series
//   W   one number of each of the MEMBERS batch members that a team takes at once
//
// Code that holds packs branches on data through `pick` and `any`.

#if LANES == 1
typedef real V;
#else
typedef real V __attribute__((vector_size(LANES * sizeof(real))));
#endif
#if MEMBERS == 1
typedef real W;
#else
typedef V W;
#endif
typedef decltype(V() < V()) Mask;

// The threads share out the packs of a row; `i` is the position of a pack's first number.
#define EACH_PACK(i, count) for (int i = rank() * LANES; i < (count); i += TEAM * LANES)

FN real& lane(real& value, int) { return value; }
FN real lane(const real& value, int) { return value; }
FN real lane_sum(real value) { return value; }
FN real lane_max(real value) { return value; }
FN bool any(bool flag) { return flag; }
#if defined(__clang__) && !ON_CUDA
FN double root(double value) { return __builtin_elementwise_sqrt(value); }
FN float root(float value) { return __builtin_elementwise_sqrt(value); }
#else
FN double root(double value) { return ::sqrt(value); }
FN float root(float value) { return ::sqrtf(value); }
#endif
FN double logarithm(double value) { return ::log(value); }
FN float logarithm(float value) { return ::logf(value); }
FN double exponential(double value) { return ::exp(value); }
FN float exponential(float value) { return ::expf(value); }

// Subtracting zero costs nothing, where adding it would have to mind the sign of zero.
template <class X = V> FN X splat(real value) { return value - X(); }
template <class Flags, class X> FN X pick(Flags flags, X yes, X no) { return flags ? yes : no; }
// Both keep a NaN in their first argument, so that a broken member stays visibly broken.
template <class X> FN X larger(X a, X b) { return a < b ? b : a; }
template <class X> FN X smaller(X a, X b) { return a > b ? b : a; }
template <class X> FN X magnitude(X a) { return larger(a, -a); }
template <class X> FN auto is_finite(X a) { return a - a == X(); }
FN real not_a_number() { return root(real(-1)); }

#if LANES == 1
FN V positions(int i) { return real(i); }
FN V load(Span<const real> row, word i) { return row[i]; }
FN void store(Span<real> row, word i, V value) { row[i] = value; }
FN V load(Span<const real> row, int i, int count, real rest = 0) { return i < count ? row[i] : rest; }
FN void store(Span<real> row, int i, int count, V value) { if (i < count) row[i] = value; }
FN void prefetch(Span<const real>, word) {}
#else
typedef real Unaligned __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real))));

FN real& lane(V& value, int l) { return reinterpret_cast<real*>(&value)[l]; }
FN real lane(const V& value, int l) { return value[l]; }
FN real lane_sum(V v) {
    v += __builtin_shufflevector(v, v, 4, 5, 6, 7, 0, 1, 2, 3);
    v += __builtin_shufflevector(v, v, 2, 3, 0, 1, 6, 7, 4, 5);
    return v[0] + v[1];
}
FN real lane_max(V v) {
    real most = v[0];
    UNROLLED(l, LANES) most = most != most || most > v[l] ? most : v[l];
    return most;
}
#if defined(__clang__)
FN bool any(Mask flags) { return __builtin_reduce_or(flags) != 0; }
FN V root(V value) { return __builtin_elementwise_sqrt(value); }
#else
FN bool any(Mask flags) { return lane_sum(pick(flags, splat(1), V())) > 0; }
FN V root(V value) { FOR(l, LANES) value[l] = root(value[l]); return value; }
#endif
FN V logarithm(V value) { FOR(l, LANES) value[l] = logarithm(value[l]); return value; }
FN V exponential(V value) { FOR(l, LANES) value[l] = exponential(value[l]); return value; }

// The positions i, i + 1, ... as numbers, to compare with a length.
FN V positions(int i) { return V{0, 1, 2, 3, 4, 5, 6, 7} + real(i); }
FN V load(Span<const real> row, word i) { return *reinterpret_cast<const Unaligned*>(row.address(i, LANES)); }
FN void store(Span<real> row, word i, V value) { *reinterpret_cast<Unaligned*>(row.address(i, LANES)) = value; }
// For rows of `count` numbers without padding, such as a tensor's.
FN V load(Span<const real> row, int i, int count, real rest = 0) {
    if (i + LANES <= count) return load(row, word(i));
    V value = splat(rest);
    UNROLLED(l, LANES - 1) if (i + l < count) value[l] = row[i + l];
    return value;
}
FN void store(Span<real> row, int i, int count, V value) {
    if (i + LANES <= count) return store(row, word(i), value);
    UNROLLED(l, LANES - 1) if (i + l < count) row[i + l] = value[l];
}
FN void prefetch(Span<const real> row, word i) { __builtin_prefetch(row.first + i); }
#endif

// Over all lanes and threads. Both are barriers.
FN real total(V value) { return team_sum(lane_sum(value)); }
FN real greatest(V value) { return team_max(lane_max(value)); }

// A sum of logarithms, kept as a product until that nears the end of the range: logarithms are slow.
template <class X = V> struct LogSum {
    X sum = X(), product = splat<X>(1);

    FN void add(X value) {
        product *= value;
        if (any((product > SAFE) | (product < 1 / SAFE))) sum += logarithm(product), product = splat<X>(1);
    }
    FN X value() const { return sum + logarithm(product); }
};
