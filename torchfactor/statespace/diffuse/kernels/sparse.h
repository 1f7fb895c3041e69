// A sparse system (sparse.py) in a team's scratch, and the loops in which the threads share out its matrices.
// Numbers are of type W, so a CPU can take eight members side by side.

enum Part { TRANSITION, LOADINGS, EFFECTS, NOISE, ADDED, INITIAL, TRANSPOSED, PARTS };

// For short loops of unknown length, which unrolling would only make slower to compile and to run.
#define ROLLED _Pragma("nounroll")

// The columns of one row that a thread works on: one on CUDA, and all on a CPU.
struct Columns {
    int first, end;

    FN bool has(int column) const { return !ON_CUDA || column == first; }
};

#define IN_COLUMNS(l, own) for (int l = (own).first; l < (own).end; ++l)

template <class Body> FN void each_row(int rows, int width, Body body) {
    if (ON_CUDA) EACH(cell, rows * width) body(cell / width, Columns{cell % width, cell % width + 1});
    else FOR(i, rows) body(i, Columns{0, width});
}

// Whether `EACH` gives this index to this thread.
FN bool is_own(int index) { return index % TEAM == rank(); }

// In each column l, add up start(l) and weight(k) * row(k)[l] over the terms k. On a CPU several columns at a time stay
// in registers and share the weights: all of them, if their number is known at compile time.
template <class Start, class Weight, class Row>
FN void combine(Span<W> out, Columns own, Start start, int first, int end, Weight weight, Row row) {
    constexpr int BLOCK = STATES ? STATES + COLUMNS : 4;
    int l = own.first;
    for (; !ON_CUDA && l + BLOCK <= own.end; l += BLOCK) {
        W sums[BLOCK];
        UNROLLED(b, BLOCK) sums[b] = start(l + b);
        ROLLED for (int k = first; k < end; ++k) {
            const W factor = weight(k);
            const Span<W> from = row(k) + l;
            UNROLLED(b, BLOCK) sums[b] += factor * from[b];
        }
        UNROLLED(b, BLOCK) out[l + b] = sums[b];
    }
    for (; l < own.end; ++l) {
        W sum = start(l);
        ROLLED for (int k = first; k < end; ++k) sum += weight(k) * row(k)[l];
        out[l] = sum;
    }
}

FN W dot(Span<W> a, Span<W> b, int count) {
    W even = W(), odd = W();
    int k = 0;
    ROLLED for (; k + 1 < count; k += 2) even += a[k] * b[k], odd += a[k + 1] * b[k + 1];
    return k < count ? even + odd + a[k] * b[k] : even + odd;
}

// The entries, sorted by part and row; `_table` in fused.py packs their description.
struct Entries {
    int count, n_coefficients, n_drivers, most_rows;
    // The system's coefficients, and the gradient with respect to them.
    Span<W> coefficients, gradient;
    // For each entry, its value in the period at hand, and the gradient with respect to its coefficient.
    Span<W> values, slopes, drivers;
    Span<const word> table;
    bool all_rows = false;

    FN Entries(const Sizes& sizes, Arena& arena)
        : count(sizes.n_entries), n_coefficients(sizes.n_coefficients), n_drivers(sizes.n_drivers),
          most_rows(larger(sizes.states, sizes.rows)), coefficients(arena.claim<W>(n_coefficients)),
          gradient(arena.claim<W>(n_coefficients)), values(arena.claim_shared<W>(count)), slopes(arena.claim<W>(count)),
          drivers(arena.claim<W>(word(sizes.periods) * n_drivers)) {}

    FN int row(int e) const { return int(table[4 * e]); }
    FN int column(int e) const { return int(table[4 * e + 1]); }
    FN bool is_free(int e) const { return table[4 * e + 2] >= 0; }
    FN int first(int part, int row) const { return int(table[4 * count + part * most_rows + row]); }
    // The lists of entries: those that have each coefficient, and then three of driven ones, which are those of rows
    // that are no series, those that the filter needs, and the transposed ones.
    FN int list(int number) const { return first(PARTS, 1 + number); }
    FN int listed(int k) const { return int(table[k]); }

    FN W coefficient(int e) const { return is_free(e) ? coefficients[table[4 * e + 2]] : splat<W>(1); }
    FN W driver(int e, int t) const { return drivers[word(t) * n_drivers + table[4 * e + 3]]; }

    FN void reset() const {
        EACH(e, count) values[e] = coefficient(e), slopes[e] = W();
        sync();
    }
    FN void refresh(int t, bool transposed_too) const {
        const int begin = list(n_coefficients + !all_rows), end = list(n_coefficients + 2 + transposed_too);
        ROLLED for (int k = begin + rank(); k < end; k += TEAM)
            values[listed(k)] = coefficient(listed(k)) * driver(listed(k), t);
        sync();
    }
    FN void collect(int e, int t, W slope) const { slopes[e] += table[4 * e + 3] >= 0 ? slope * driver(e, t) : slope; }
    FN void sum_slopes() const {
        EACH(number, n_coefficients) {
            W sum = W();
            ROLLED for (int k = list(number); k < list(number + 1); ++k) sum += slopes[listed(k)];
            gradient[number] = sum;
        }
        sync();
    }

    // Multiply a vector by one sparse row.
    FN W along(int part, int i, Span<W> vector) const {
        W sum = W();
        ROLLED for (int e = first(part, i), end = first(part, i + 1); e < end; ++e) sum += values[e] * vector[column(e)];
        return sum;
    }
};

// Every thread visits the entries of rows [i, i + rows) of a part, or the threads share out the free ones.
#define IN_ROWS(e, part, i, rows) \
    ROLLED for (int e = entries.first(part, i), e##_end = entries.first(part, (i) + (rows)); e < e##_end; ++e)
#define EACH_FREE(e, part, i, rows) \
    ROLLED for (int e = entries.first(part, i) + rank(), e##_end = entries.first(part, (i) + (rows)); e < e##_end; e += TEAM) \
        if (entries.is_free(e))
