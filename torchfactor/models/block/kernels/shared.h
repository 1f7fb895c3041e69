// What the block model's kernels share. R is the number of common factors, and Q the most in any block.

constexpr int K = R + Q;

// The series sorted by block. Block number `count` holds those in no block, and has rank zero.
struct Blocks {
    const word *order, *edges, *ranks;
    int count;

    FN Blocks(const Args& args)
        : order(args.order.row[0]), edges(args.edges.row[0]), ranks(args.ranks.row[0]), count(args.n_blocks) {}
    FN int size(int block) const { return int(edges[block + 1] - edges[block]); }
};

// Products with a whole panel run one member at a time, with the vector along its rows, because that reads
// the data where they lie and lets a member that has finished drop out.
#if defined(__CUDA_ARCH__) || defined(__CUDACC_RTC__)
constexpr int WIDTH = 1;
typedef real Wide;
FN real total(Wide value) { return value; }
#else
constexpr int WIDTH = 64 / sizeof(real);
typedef real Wide __attribute__((vector_size(64), aligned(sizeof(real))));
FN real total(Wide value) {
    for (int half = WIDTH / 2; half; half /= 2) FOR(i, half) value[i] += value[i + half];
    return value[0];
}
#endif

FN Wide wide(const real* address) { return *reinterpret_cast<const Wide*>(address); }

// Compute path = X weights and back = X' path in one pass over X. All three hold one factor after another.
// Each turn takes four rows' dot products while adding the previous four, which are still in the first cache.
FN void round_trip(const real* x, int periods, int series, const real* weights, real* path, real* back) {
    FOR(i, R * series) back[i] = 0;
    for (int t = 0; t < periods + 4; t += 4) FOR(c, R) {
        const real *w = weights + word(c) * series, *ahead[4], *behind[4];
        real *sum = back + word(c) * series, *z = path + word(c) * periods, known[4], rest[4] = {};
        FOR(k, 4) {
            int next = t + k, last = next - 4;
            bool pending = last >= 0 && last < periods;
            ahead[k] = x + word(next < periods ? next : periods - 1) * series;
            behind[k] = pending ? x + word(last) * series : ahead[k];
            known[k] = pending ? z[last] : 0;
        }
        Wide dots[4] = {};
        int i = 0;
        for (; i + WIDTH <= series; i += WIDTH) {
            Wide weight = wide(w + i), added = wide(sum + i);
            FOR(k, 4) dots[k] += weight * wide(ahead[k] + i), added += known[k] * wide(behind[k] + i);
            *reinterpret_cast<Wide*>(sum + i) = added;
        }
        FOR(j, WIDTH - 1) if (i + j < series) {
            real added = sum[i + j];
            FOR(k, 4) rest[k] += w[i + j] * ahead[k][i + j], added += known[k] * behind[k][i + j];
            sum[i + j] = added;
        }
        FOR(k, 4) if (t + k < periods) z[t + k] = total(dots[k]) + rest[k];
    }
}
