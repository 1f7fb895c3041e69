// The random numbers of `core/counter_random.py`. They are made in double precision and then rounded.

#if LANES == 1
typedef unsigned long long Key;
typedef double Wide;
FN unsigned long long& key_lane(Key& key, int) { return key; }
FN V narrowed(Wide value) { return real(value); }
FN Wide widened(V value) { return value; }
#else
typedef unsigned long long Key __attribute__((vector_size(LANES * 8), aligned(8)));
typedef double Wide __attribute__((vector_size(LANES * 8), aligned(8)));
FN unsigned long long& key_lane(Key& key, int l) { return reinterpret_cast<unsigned long long*>(&key)[l]; }
FN V narrowed(Wide value) { return __builtin_convertvector(value, V); }
FN Wide widened(V value) { return __builtin_convertvector(value, Wide); }
#endif

union Bits {
    Key whole;
    Wide number;
};

constexpr unsigned long long WEYL_STEP = 0x9E3779B97F4A7C15ull, BITS_OF_ONE = 0x3FF0000000000000ull;

FN Key branch(Key key, Key number) {
    key += number * WEYL_STEP;
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ull;
    key = (key ^ (key >> 27)) * 0x94D049BB133111EBull;
    return key ^ (key >> 31);
}

FN Key branch_at(Key key, word number) { return branch(key, Key() + (unsigned long long)number); }

FN Wide unit_interval(Key key) {
    Bits bits;
    bits.whole = (key >> 12) | BITS_OF_ONE;
    return (bits.number - 1.0) + 0x1p-53;
}

// The logarithm of a positive number in arithmetic alone: the library's takes the lanes one at a time.
FN Wide wide_log(Wide value) {
    constexpr unsigned long long BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCDull;
    Bits mantissa, exponent;
    mantissa.number = value;
    const Key moved = mantissa.whole + (BITS_OF_ONE - BITS_OF_ROOT_HALF);
    exponent.whole = (moved >> 52) | 0x4330000000000000ull;
    mantissa.whole = (moved & 0x000FFFFFFFFFFFFFull) + BITS_OF_ROOT_HALF;
    const Wide ratio = (mantissa.number - 1.0) / (mantissa.number + 1.0), square = ratio * ratio;
    Wide series = Wide();
#pragma unroll
    for (int n = 19; n > 0; n -= 2) series = series * square + 2.0 / n;
    return (exponent.number - (0x1p52 + 1023)) * 0.6931471805599453 + ratio * series;
}

// The product with zero keeps a NaN.
FN V quick_log(V value) { return narrowed(wide_log(widened(value))) + value * real(0); }

FN V uniform_at(Key key, word slot) { return narrowed(unit_interval(branch_at(key, 2 * slot + 1))); }

FN V normal_at(Key key, word slot) {
    const Wide angle = (unit_interval(branch_at(key, 2 * slot + 2)) - 0.5) * 3.141592653589793;
    const Wide square = angle * angle;
    Wide series = Wide() + 1.0;
#pragma unroll
    for (int n = 21; n > 1; n -= 2) series = 1.0 - series * (square * (1.0 / (n * (n - 1))));
    const Wide radius = -2.0 * wide_log(unit_interval(branch_at(key, 2 * slot + 1)));
    return root(narrowed(radius)) * narrowed(angle * series);
}

FN Mask try_gamma(V shape, V normal, V uniform, V& variate) {
    const V centre = shape - real(1.0 / 3), side = real(1) + normal / root(real(9) * centre);
    const V cube = side * side * side;
    variate = centre * cube;
    const V bound = normal * normal / real(2) + centre * (real(1) - cube + quick_log(magnitude(cube)));
    return (cube > V()) & (quick_log(uniform) < bound);
}
