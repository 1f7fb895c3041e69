// The draws of `Streams` in random.py, bit for bit: SplitMix64 (Steele, Lea and Flood 2014) of a key and a position.
// They are uniform strictly inside (0, 1), or with `symmetric` inside (-1, 1).

FN void run(const Args& args) {
    typedef unsigned long long bits;
    constexpr bits GOLDEN = 0x9E3779B97F4A7C15ull;
    const bits first = bits(args.keys[0]) + (bits(unsigned(args.position_low)) + (bits(args.position_high) << 31) + 1) * GOLDEN;
    const Span<double> draws = args.draws;
    const double shift = args.symmetric ? 0 : 1, scale = args.symmetric ? 1 : 0.5;
    const int count = args.count;
    EACH(j, count) {
        bits state = first + bits(j) * GOLDEN;
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9ull;
        state = (state ^ state >> 27) * 0x94D049BB133111EBull;
        draws[j] = (double(word(state ^ state >> 31) >> 11 | 1) * 0x1p-52 + shift) * scale;
    }
}
