// Enough of CUDA to run a kernel's CUDA form on a CPU. Each thread of a block is a fiber, and they take turns at
// barriers, upwards in one block and downwards in the next, so that a missing barrier shows whichever way it leans.
// ThreadSanitizer is told that the fibers are threads, and that only barriers order them.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#if defined(__SANITIZE_THREAD__)
#include <sanitizer/tsan_interface.h>
#endif

#define CHECKED 1
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __align__(bytes) __attribute__((aligned(bytes)))
#define threadIdx (block::index())
#define UNWATCHED __attribute__((noinline, no_sanitize("thread", "address", "undefined")))

namespace torchfactor { inline void enter(const long long* words, int thread); }

namespace block {
constexpr int MOST = 1024, STACK = 1 << 20;
struct Fiber { void *resume[5], *sanitizer; bool started; long barriers; } static fibers[MOST + 1];  // The last is the host.
struct Index { unsigned x; };
static int size, current = MOST, turn, finished, first_thread;
static bool downwards;
static const long long* arguments;
static char* stacks;
static char fault[200];
static long long exchanged[2][MOST];

UNWATCHED static Index index() { return Index{unsigned(current)}; }
UNWATCHED static void begin();

UNWATCHED static void jump(int to) {
#if defined(__SANITIZE_THREAD__)
    __tsan_switch_to_fiber(fibers[to].sanitizer, __tsan_switch_to_fiber_no_sync);
#endif
    current = to;
    if (fibers[to].started) __builtin_longjmp(fibers[to].resume, 1);
    fibers[to].started = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks + long(to) * (STACK + 320), context.uc_stack.ss_size = STACK;
    makecontext(&context, begin, 0);
    setcontext(&context);
}

UNWATCHED static void pass_to(int to) { if (!__builtin_setjmp(fibers[current].resume)) jump(to); }
UNWATCHED static int next() { return turn = (turn + 1) % size, downwards ? size - 1 - turn : turn; }

UNWATCHED static void fail(const char* text, long long a = 0, long long b = 0) {
    snprintf(fault, sizeof fault, text, a, b);
    if (current == MOST) puts(fault), exit(3);
    jump(MOST);
}

// Let every other thread reach the same place. Returns which of two slots this meeting uses.
UNWATCHED static int meet(bool orders_memory) {
    if (finished) fail("some threads wait at a barrier that others never reach");
    const int slot = fibers[current].barriers++ % 2;
#if defined(__SANITIZE_THREAD__)
    if (orders_memory) __tsan_release(exchanged[slot]);
#endif
    pass_to(next());
#if defined(__SANITIZE_THREAD__)
    if (orders_memory) __tsan_acquire(exchanged[slot]);
#endif
    return slot;
}

UNWATCHED static long long exchange(long long bits, int mask) {
    exchanged[fibers[current].barriers % 2][current] = bits;
    const int slot = meet(false);
    return exchanged[slot][current ^ mask];
}

UNWATCHED static void begin() {
    torchfactor::enter(arguments, first_thread + current);
    if (finished != turn) fail("some threads wait at a barrier that others never reach");
#if defined(__SANITIZE_THREAD__)
    __tsan_release(&finished);
#endif
    jump(++finished == size ? MOST : next());
}
}  // namespace block

inline void __syncthreads() { block::meet(true); }

template <class X> X __shfl_xor_sync(unsigned, X value, int mask) {
    long long bits = 0;
    memcpy(&bits, &value, sizeof value);
    bits = block::exchange(bits, mask);
    memcpy(&value, &bits, sizeof value);
    return value;
}

inline void out_of_bounds(long long index, long long size) { block::fail("index %lld is out of bounds for %lld numbers", index, size); }

// Note the order in which each thread visits one tensor. A visit coalesces if a neighbouring thread's visit of the
// same number lies next to it.
namespace watch {
constexpr int KEPT = 4096;
static const char *first, *end, *visits[block::MOST][KEPT];
static int counts[block::MOST];

UNWATCHED static void note(const void* address) {
    const char* byte = static_cast<const char*>(address);
    if (byte < end && counts[block::current] < KEPT) visits[block::current][counts[block::current]++] = byte;
}
static bool beside(int thread, int other, int k) { return k < counts[other] && labs(visits[thread][k] - visits[other][k]) <= 16; }
}  // namespace watch

inline void accessed(const void* address) { if (watch::first && address >= watch::first) watch::note(address); }

// Start watching some memory, and count the visits to what was watched before: all of them, and those that coalesce.
extern "C" void watch_memory(const char* first, long long bytes, long long* found) {
    for (int thread = 0; thread < block::size; ++thread) for (int k = 0; k < watch::counts[thread]; ++k)
        ++found[0], found[1] += watch::beside(thread, thread ^ 1, k);
    memset(watch::counts, 0, sizeof watch::counts);
    watch::first = first, watch::end = first + bytes;
}

// Returns what went wrong, or an empty text.
extern "C" UNWATCHED const char* launch(const long long* words, int blocks, int threads) {
    using namespace block;
    if (!stacks) stacks = static_cast<char*>(malloc(long(threads) * (STACK + 320)));
    arguments = words, size = threads, fault[0] = 0, fibers[MOST].started = true;
    for (int number = 0; number < blocks && !fault[0]; ++number) {
        for (int i = 0; i < size; ++i) fibers[i].started = false, fibers[i].barriers = 0;
#if defined(__SANITIZE_THREAD__)
        fibers[MOST].sanitizer = __tsan_get_current_fiber();
        for (int i = 0; i < size; ++i) fibers[i].sanitizer = __tsan_create_fiber(0);
#endif
        downwards = number % 2, first_thread = number * size, finished = 0, turn = -1;
        pass_to(next());
#if defined(__SANITIZE_THREAD__)
        __tsan_acquire(&finished);
        for (int i = 0; i < size; ++i) __tsan_destroy_fiber(fibers[i].sanitizer);
#endif
    }
    return fault;
}
