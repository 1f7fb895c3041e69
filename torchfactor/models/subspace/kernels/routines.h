// These kernels call the library's routines from dozens of places. NVIDIA's compiler would paste each one in, which
// takes it minutes, so they stay functions on CUDA too. This file comes before any that defines a routine.
#if ON_CUDA
#undef ROUTINE
#define ROUTINE __device__ inline __attribute__((noinline))
#endif
