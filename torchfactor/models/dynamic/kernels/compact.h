// Routines after this file stay functions on CUDA, where pasting them in would overflow the registers. On a CPU they
// are compiled for size, which is quicker and suits loops over a few factors. Define ROUTINE as HOT to undo that.
#undef ROUTINE
#if ON_CUDA
#define HOT __device__ inline __attribute__((noinline))
#define ROUTINE HOT
#else
#define HOT inline __attribute__((noinline))
#define ROUTINE inline __attribute__((noinline, cold))
#endif
