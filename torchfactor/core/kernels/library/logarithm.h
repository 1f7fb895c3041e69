// The logarithm of a pack of positive, normal numbers. C's library takes a CPU's lanes one at a time, so there it is
// the series of 2 atanh((m - 1) / (m + 1)) for a mantissa m near one.

#if LANES == 1
FN V quick_logarithm(V value) { return logarithm(value); }
#else
FN V quick_logarithm(V value) {
    constexpr int BITS = sizeof(real) == 8 ? 52 : 23, TERMS = sizeof(real) == 8 ? 10 : 5;
    const Mask lowest = (Mask)splat(real(0.7071067811865476)), exponent = ((Mask)value - lowest) >> BITS;
    const V mantissa = (V)((Mask)value - (exponent << BITS));
    const V ratio = (mantissa - real(1)) / (mantissa + real(1)), square = ratio * ratio;
    V series = V();
    UNROLLED(k, TERMS) series = series * square + real(2) / (2 * (TERMS - k) - 1);
    // The last term keeps a NaN or an infinity from looking like a number.
    return __builtin_convertvector(exponent, V) * real(0.6931471805599453) + ratio * series + (value - value);
}
#endif
