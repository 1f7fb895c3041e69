// The draws of random.py, bit for bit: uniform strictly inside (-1, 1).

FN void run(const Args& args) {
    typedef unsigned long long bits;
    const bits key = args.keys.row[0][0];
    real* __restrict draws = args.draws.row[0];
    FOR(j, args.count) {
        bits state = key + bits(j) * 0x9E3779B97F4A7C15ull;
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9ull;
        state = (state ^ state >> 27) * 0x94D049BB133111EBull;
        draws[j] = real(word(state ^ state >> 31) >> 11 | 1) * real(1.0 / 4503599627370496.0);
    }
}
