// The banded kernels have many short loops whose lengths are known only at run time. Unrolling them, and on CUDA
// pasting in every routine, gains nothing and multiplies the time to compile. A kernel includes this file first.

#if ON_CUDA
#define ROLLED _Pragma("unroll 1")
#undef ROUTINE
#define ROUTINE __device__ inline __attribute__((noinline))
#else
#define ROLLED _Pragma("clang loop vectorize(disable) interleave(disable) unroll(disable)")
#endif

#undef FOR
#undef UNROLLED
#undef EACH
#undef EACH_PACK
#define FOR(i, count) ROLLED for (int i = 0; i < (count); ++i)
#define UNROLLED(i, count) _Pragma("unroll") for (int i = 0; i < (count); ++i)
#define EACH(i, count) ROLLED for (int i = rank(); i < (count); i += TEAM)
#define EACH_PACK(i, count) ROLLED for (int i = rank() * LANES; i < (count); i += TEAM * LANES)
