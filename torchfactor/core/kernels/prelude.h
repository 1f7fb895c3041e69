// What every kernel builds on. The launcher defines `real`, LANES and the kernel's own constants first.
//
// A kernel is written for one batch member, in numbers of type V. On CUDA a V is one number and each thread
// takes a member. On a CPU a V holds the same number of LANES members, so every operation is one SIMD
// instruction. Hence a kernel branches on data only through `pick` and `any`.

#if defined(__CUDA_ARCH__) || defined(__CUDACC_RTC__)
#define FN __device__ inline
#else
#define FN inline __attribute__((always_inline))
#pragma clang fp contract(fast)
#endif

#define FOR(i, count) for (int i = 0; i < (count); ++i)

typedef long long word;

#if LANES == 1
typedef real V;
typedef bool Mask;
FN real& lane(V& value, int) { return value; }
FN V splat(real value) { return value; }
FN V root(V value) { return wp::sqrt(value); }
FN bool any(Mask mask) { return mask; }
#else
typedef real V __attribute__((vector_size(LANES * sizeof(real)), aligned(sizeof(real))));
typedef decltype(V() < V()) Mask;
FN real& lane(V& value, int l) { return reinterpret_cast<real*>(&value)[l]; }
FN V splat(real value) { return V() + value; }
FN V root(V value) { return __builtin_elementwise_sqrt(value); }
FN bool any(Mask mask) { return __builtin_reduce_or(mask) != 0; }
#endif

FN V pick(Mask mask, V yes, V no) { return mask ? yes : no; }
// Both keep a NaN in their first argument, so that a broken member stays visibly broken.
FN V larger(V a, V b) { return pick(a < b, b, a); }
FN V smaller(V a, V b) { return pick(a > b, b, a); }
FN V magnitude(V a) { return larger(a, -a); }

FN V logarithm(V value) {
    FOR(l, LANES) lane(value, l) = wp::log(lane(value, l));
    return value;
}

FN V exponential(V value) {
    FOR(l, LANES) lane(value, l) = wp::exp(lane(value, l));
    return value;
}

// A sum of logarithms, kept as a product until that nears the end of the range: logarithms are slow.
struct LogSum {
    V sum = V(), product = splat(1);

    FN void add(V value) {
        product *= value;
        if (any((product > real(SAFE)) | (product < real(1 / SAFE)))) {
            sum += logarithm(product);
            product = splat(1);
        }
    }
    FN V total() const { return sum + logarithm(product); }
};

// One tensor's entries for the members at hand, by flat position within a member. Spare lanes repeat the
// last member.
template <typename T> struct Rows {
    T* row[LANES];

    FN void bind(word address, word stride, word first, word batch) {
        FOR(l, LANES) row[l] = reinterpret_cast<T*>(address) + (first + l < batch ? first + l : batch - 1) * stride;
    }
    FN V operator[](word i) const {
#if LANES == 1
        return real(row[0][i]);
#else
        V value;
        FOR(l, LANES) value[l] = real(row[l][i]);
        return value;
#endif
    }
    FN void set(word i, V value) const {
#if LANES == 1
        row[0][i] = T(value);
#else
        FOR(l, LANES) row[l][i] = T(value[l]);
#endif
    }
};

// Working memory of one thread. On CUDA the threads' entries interleave, so that their accesses coalesce.
struct Scratch {
    V* base;
    word threads;

#if defined(__CUDA_ARCH__)
    FN V& operator[](word i) const { return base[i * threads]; }
    FN Scratch operator+(word i) const { return Scratch{base + i * threads, threads}; }
    FN void bind(word address, word, word thread, word count) {
        base = reinterpret_cast<V*>(address) + thread;
        threads = count;
    }
#else
    FN V& operator[](word i) const { return base[i]; }
    FN Scratch operator+(word i) const { return Scratch{base + i, threads}; }
    FN void bind(word address, word size, word thread, word count) {
        base = reinterpret_cast<V*>(address) + thread * size;
        threads = count;
    }
#endif
};
