// A program that replays a launch which sanitize.py wrote to its standard input. Each tensor, and the scratch, is an
// allocation of exactly its size.

static long long next_word() {
    long long value;
    if (fread(&value, sizeof value, 1, stdin) != 1) exit(2);
    return value;
}

static void run_teams(const long long* words, int teams) {
    if (!ON_CUDA) return torchfactor::enter(words, 0);
    const char* fault = launch(words, teams, TEAM);
    if (*fault) puts(fault), exit(3);
}

static long long allocate(long long bytes) {
    void* memory = nullptr;
    if (posix_memalign(&memory, 64, bytes)) exit(2);
    return reinterpret_cast<long long>(memset(memory, 0xFF, bytes));
}

int main() {
    using namespace torchfactor;
    long long words[256], bytes = 0, queue = 0;
    for (int i = 0, count = next_word(); i < count; ++i) words[i] = next_word();
    for (int left = next_word(); left; --left) {
        const long long place = next_word(), size = next_word();
        words[place] = allocate(size);
        if (fread(reinterpret_cast<void*>(words[place]), 1, size, stdin) != size_t(size)) exit(2);
    }
    const long long batch = words[BATCH];
    words[BATCH] = 0, words[TEAMS] = 1, words[QUEUE] = reinterpret_cast<long long>(&bytes);
    run_teams(words, 1);
    // With three members, one team takes a second one, in scratch that the first has used.
    const int teams = ON_CUDA && batch > 1 ? 2 : 1;
    words[BATCH] = batch, words[TEAMS] = teams, words[QUEUE] = reinterpret_cast<long long>(&queue);
    words[SCRATCH] = allocate(teams * bytes), words[SCRATCH_BYTES] = bytes;
    run_teams(words, teams);
}
