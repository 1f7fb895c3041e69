// Views of tensors, and the one allocator of scratch memory. The tests define CHECKED, and then every access is
// compared with its bounds.

template <class T> struct Span {
    T* first;
#if CHECKED
    word size;

    FN Span(T* given = nullptr, word count = 0) : first(given), size(count) {}
    FN T* address(word i, int count = 1) const {
        if (!first || i < 0 || i + count > size) out_of_bounds(i + count - 1, first ? size : 0);
        accessed(first + i);
        return first + i;
    }
    FN Span operator+(word i) const { return Span(first + i, size - i); }
    FN operator Span<const T>() const { return Span<const T>(first, size); }
#else
    FN Span(T* given = nullptr, word = 0) : first(given) {}
    FN T* address(word i, int = 1) const { return first + i; }
    FN Span operator+(word i) const { return Span(first + i); }
    FN operator Span<const T>() const { return Span<const T>(first); }
#endif
    FN T& operator[](word i) const { return *address(i); }
    // False for an argument that was given as None.
    FN bool given() const { return first != nullptr; }
};

// Rows that lie `stride` apart.
template <class T> struct Table {
    Span<T> cells;
    int stride;

    FN Span<T> operator[](int i) const { return cells + word(i) * stride; }
    FN Table from(int row, int column = 0) const { return Table{cells + (word(row) * stride + column), stride}; }
    FN operator Table<const T>() const { return Table<const T>{cells, stride}; }
};

typedef Table<real> Matrix;

template <class T> FN Table<T> rows_of(Span<T> cells, int stride) { return Table<T>{cells, stride}; }

// Round a length up to whole packs.
FN constexpr int padded(int count) { return (count + LANES - 1) / LANES * LANES; }

// A team's scratch. A kernel claims all of it in the constructor of its `Work`, which the launcher first runs
// without memory to learn the size. Claimed memory holds anything, the last member's numbers included.
struct Arena {
    char *memory, *on_chip;
    word used, chip_used, most;

    template <class T = real> FN Span<T> claim(word count) {
        T* first = reinterpret_cast<T*>(memory + used);
        used += (count * word(sizeof(T)) + 63) / 64 * 64;
        most = used > most ? used : most;
        return Span<T>(first, count);
    }
    // On CUDA, take from the block's shared memory while the kernel's `shared_bytes` last.
    template <class T = real> FN Span<T> claim_shared(word count) {
        const word bytes = (count * word(sizeof(T)) + 15) / 16 * 16;
        if (!ON_CUDA || chip_used + bytes > SHARED_BYTES) return claim<T>(count);
        chip_used += bytes;
        return Span<T>(reinterpret_cast<T*>(on_chip + (chip_used - bytes)), count);
    }
    // Each row is padded to whole packs.
    FN Matrix matrix(int rows, int columns) { return Matrix{claim(word(rows) * padded(columns)), padded(columns)}; }
    FN Matrix shared_matrix(int rows, int columns) {
        return Matrix{claim_shared(word(rows) * padded(columns)), padded(columns)};
    }
    // Stages that never need their memory at the same time can have the same: copy the arena before the first
    // stage's claims, and rewind to that copy before the second's.
    FN void rewind(const Arena& earlier) { used = earlier.used, chip_used = earlier.chip_used; }
};
