// A team: the threads that work on one batch member together. Every kernel starts with this file.
//
// On CUDA a team is a block of TEAM threads. On a CPU it is one thread, whose SIMD lanes (packs.h) share out the
// work instead. All threads of a team must reach the same barriers, so a branch around one may depend only on
// values that are the same in every thread.

#if ON_CUDA
#define FN __device__ __forceinline__
#define ROUTINE __device__ inline
#define SHARED __shared__
#else
#define FN inline __attribute__((always_inline))
// For large functions: one copy compiles faster than one at each call.
#define ROUTINE inline __attribute__((noinline))
#define SHARED
#if defined(__clang__)
#pragma clang fp contract(fast)
#endif
#endif

typedef long long word;

// Every thread visits every index.
#define FOR(i, count) for (int i = 0; i < (count); ++i)
// The same with a count that is known at compile time, so that arrays indexed by it can stay in registers.
#define UNROLLED(i, count) _Pragma("unroll") FOR(i, count)
// The threads share out the indices. A thread gets the same ones in every such loop.
#define EACH(i, count) for (int i = rank(); i < (count); i += TEAM)

#if ON_CUDA
FN int rank() { return threadIdx.x; }
// Wait for the team. What any thread wrote before, all can read after.
FN void sync() { __syncthreads(); }

// Combine each of N values over the team, in a fixed order. Every thread gets the results. It is a barrier too.
template <class X, int N, class Combine> FN void team_reduce(X (&values)[N], Combine combine) {
    constexpr int WARPS = TEAM / 32;
    UNROLLED(k, N) UNROLLED(step, 5) values[k] = combine(values[k], __shfl_xor_sync(~0u, values[k], 16 >> step));
    if (WARPS > 1) {
        SHARED X partial[WARPS][N];
        if (rank() % 32 == 0) UNROLLED(k, N) partial[rank() / 32][k] = values[k];
        sync();
        UNROLLED(k, N) {
            values[k] = partial[0][k];
            UNROLLED(warp, WARPS - 1) values[k] = combine(values[k], partial[warp + 1][k]);
        }
    }
    sync();
}
#else
FN int rank() { return 0; }
FN void sync() {}
template <class X, int N, class Combine> FN void team_reduce(X (&)[N], Combine) {}
#endif

FN bool leader() { return rank() == 0; }

template <class X, int N> FN void team_sums(X (&values)[N]) { team_reduce(values, [](X a, X b) { return a + b; }); }

template <class X> FN X team_sum(X value) {
    X values[1] = {value};
    team_sums(values);
    return values[0];
}

// A NaN in any thread gives NaN in all.
template <class X> FN X team_max(X value) {
    X values[1] = {value};
    team_reduce(values, [](X a, X b) { return a != a || a > b ? a : b; });
    return values[0];
}

template <class X> FN X team_min(X value) { return -team_max(-value); }
FN bool team_any(bool flag) { return team_max(int(flag)) != 0; }
