// Where a launch begins: each team takes members until none is left. Every kernel ends with this file, and
// `Launch.words` in teams.py lays out the words.

enum { BATCH, TEAMS, SCRATCH, SCRATCH_BYTES, QUEUE };

FN void enter(const word* words, int thread) {
    const int team = thread / TEAM;
#if ON_CUDA
    SHARED __align__(16) char on_chip[SHARED_BYTES + 16];
#else
    char* const on_chip = nullptr;
#endif
#if HAS_WORK
    Arena arena{reinterpret_cast<char*>(words[SCRATCH] + team * words[SCRATCH_BYTES]), on_chip, 0, 0, 0};
    Work work(Sizes(words), arena);
    if (words[BATCH] == 0) {  // Only the size of the scratch is wanted.
        if (leader() && words[QUEUE]) *reinterpret_cast<word*>(words[QUEUE]) = arena.most;
        return;
    }
#define RUN(member) run(Args(words, member), work)
#else
#define RUN(member) run(Args(words, member))
#endif

#if ON_CUDA
    for (word member = team; member < words[BATCH]; member += words[TEAMS]) RUN(member), sync();
#else
    // Members differ in their iterations, so a thread takes the next few whenever it is free.
    if (words[BATCH] == 0) return;
    const word grain = MEMBERS * (1 + words[BATCH] / (16 * MEMBERS * words[TEAMS]));
    for (word first; (first = __atomic_fetch_add(reinterpret_cast<word*>(words[QUEUE]), grain, __ATOMIC_RELAXED)) < words[BATCH];)
        for (word member = first; member < first + grain && member < words[BATCH]; member += MEMBERS) RUN(member);
#endif
}
