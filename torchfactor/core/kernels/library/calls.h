// For a kernel that calls routines from many places. NVIDIA's compiler would paste each one in, which can take it minutes
// and overflow the registers, so they stay functions on CUDA too. This file comes before any that defines a routine.
#if ON_CUDA
#undef ROUTINE
#define ROUTINE __device__ inline __attribute__((noinline))
#endif
