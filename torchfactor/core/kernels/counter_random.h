// The random numbers of core/counter_random.py (Salmon et al. 2011), made in double precision and then rounded.
//
//   key    names a stream; a `Key` gives one number, and `Keys` a pack
//   slot   the number's position in its stream
#include "core/kernels/library/logarithm.h"

typedef unsigned long long Key;

FN double from_bits(Key bits) { union { Key whole; double number; } both = {bits}; return both.number; }
FN Key to_bits(double number) { union { double number; Key whole; } both = {number}; return both.whole; }
FN real narrowed(double value) { return real(value); }
FN Key& lane(Key& key, int) { return key; }
#if LANES == 1
typedef Key Keys;
#else
typedef Key Keys __attribute__((vector_size(LANES * 8)));
typedef double Doubles __attribute__((vector_size(LANES * 8)));
FN Doubles from_bits(Keys bits) { return (Doubles)bits; }
FN Keys to_bits(Doubles numbers) { return (Keys)numbers; }
FN V narrowed(Doubles values) { return __builtin_convertvector(values, V); }
FN Key& lane(Keys& keys, int l) { return reinterpret_cast<Key*>(&keys)[l]; }
#endif

constexpr Key WEYL_STEP = 0x9E3779B97F4A7C15ull, BITS_OF_ONE = 0x3FF0000000000000ull;

template <class Bits> FN Bits branch(Bits key, word number) {
    key += Key(number) * WEYL_STEP;
    key = (key ^ (key >> 30)) * 0xBF58476D1CE4E5B9ull;
    key = (key ^ (key >> 27)) * 0x94D049BB133111EBull;
    return key ^ (key >> 31);
}

// Keys whose lanes give a slot of one stream and the slots that follow it.
FN Keys consecutive(Key key) {
    Keys keys;
    UNROLLED(l, LANES) lane(keys, l) = key + Key(2 * l) * WEYL_STEP;
    return keys;
}

template <class Bits> FN auto unit_interval(Bits key) { return (from_bits((key >> 12) | BITS_OF_ONE) - 1.0) + 0x1p-53; }

// The series of library/logarithm.h, in double precision whatever the type of `real`.
template <class X> FN X precise_logarithm(X value) {
    constexpr Key BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCDull;
    const auto moved = to_bits(value) + (BITS_OF_ONE - BITS_OF_ROOT_HALF);
    const X exponent = from_bits((moved >> 52) | 0x4330000000000000ull) - (0x1p52 + 1023);
    const X mantissa = from_bits((moved & 0x000FFFFFFFFFFFFFull) + BITS_OF_ROOT_HALF);
    const X ratio = (mantissa - 1.0) / (mantissa + 1.0), square = ratio * ratio;
    X series = X();
    UNROLLED(k, 10) series = series * square + 2.0 / (19 - 2 * k);
    return exponent * 0.6931471805599453 + ratio * series;
}

template <class Bits> FN auto uniform_at(Bits key, word slot) { return narrowed(unit_interval(branch(key, 2 * slot + 1))); }

// Box and Muller (1958), with the sine by its series.
template <class Bits> FN auto normal_at(Bits key, word slot) {
    const auto angle = (unit_interval(branch(key, 2 * slot + 2)) - 0.5) * 3.141592653589793, square = angle * angle;
    auto series = square * 0.0 + 1.0;
    UNROLLED(k, 10) series = 1.0 - series * (square * (1.0 / ((21 - 2 * k) * (20 - 2 * k))));
    const auto radius = -2.0 * precise_logarithm(unit_interval(branch(key, 2 * slot + 1)));
    return root(narrowed(radius)) * narrowed(angle * series);
}

// One attempt at a gamma variate (Marsaglia and Tsang 2000), from two slots. It is valid where the result is set.
FN Mask try_gamma(V shape, Keys key, word slot, V& variate) {
    const V normal = normal_at(key, slot), centre = shape - real(1.0 / 3);
    const V side = real(1) + normal / root(real(9) * centre), cube = side * side * side;
    variate = centre * cube;
    const V bound = normal * normal / real(2) + centre * (real(1) - cube + quick_logarithm(magnitude(cube)));
    return (cube > V()) & (quick_logarithm(uniform_at(key, slot + 1)) < bound);
}
