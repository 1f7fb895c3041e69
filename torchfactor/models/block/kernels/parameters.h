// The block model's parameters in scratch memory, and its restricted maximisation (Cicconi 2008, section 3).
//
//   R       common factors
//   P       a series' loadings on the core: the common factors, and its blocks in all groupings but the last
//   Q       its loadings on its leaf, which is its block in the last grouping
//   slot    a series' place in the kernel's own order; spare slots hold empty series
//   noise   the idiosyncratic variances
//
// A factor that a block lacks has zero loadings. Its posterior is then its prior, so they stay zero.
#include "core/kernels/library/dense.h"
#include "models/block/kernels/algebra.h"

constexpr int K = P + Q;
constexpr real MOST_SHRINKAGE = 4;  // as in stopping.py

struct Parameters {
    int slots, size;
    Matrix loadings;  // (K, slots), followed by the noise; `cells` holds both
    Span<real> cells, noise, squares, counts, per_count, floor, deviation, per_deviation;

    FN Parameters(Arena& arena, int count)
        : slots(count), size((K + 1) * slots), loadings(arena.shared_matrix(K + 1, slots)), cells(loadings.cells),
          noise(loadings[K]), squares(arena.claim(slots)), counts(arena.claim(slots)), per_count(arena.claim(slots)),
          floor(arena.claim(slots)), deviation(arena.claim(slots)), per_deviation(arena.claim(slots)) {}

    // Read what stays fixed, and return the number of observed cells.
    FN real describe(const Args& args) const {
        EACH_PACK(s, slots) {
            UNROLLED(k, K) at(loadings[k], s) = V();
            at(noise, s) = splat(1), at(squares, s) = at(counts, s) = V();
        }
        sync();
        EACH(i, args.series) squares[args.slot_of[i]] = args.squares[i], counts[args.slot_of[i]] = args.counts[i];
        sync();
        V observed = V();
        EACH_PACK(s, slots) {
            observed += at(counts, s);
            at(per_count, s) = real(1) / larger(at(counts, s), splat(1));
            at(floor, s) = pick(at(counts, s) > V(), real(args.floor) * at(squares, s) * at(per_count, s), splat(1));
            at(deviation, s) = root(at(squares, s) * at(per_count, s));
            at(per_deviation, s) = pick(at(deviation, s) > V(), real(1) / at(deviation, s), V());
        }
        return total(observed);
    }

    ROUTINE void read(const Args& args) const {
        EACH(i, args.series) {
            const word s = args.slot_of[i];
            UNROLLED(k, K) loadings[k][s] = args.loadings[word(i) * K + k];
            noise[s] = args.noise[i];
        }
        sync();
    }

    FN void write(const Args& args) const {
        EACH(i, args.series) {
            const word s = args.slot_of[i];
            UNROLLED(k, K) args.loadings[word(i) * K + k] = loadings[k][s];
            args.noise[i] = noise[s];
        }
        sync();
    }

    // The coordinates for SQUAREM, as in stopping.py.
    FN void encode(Span<real> point) const {
        const Parameters own = *this;
        EACH_PACK(s, own.slots) {
            const V unit = at(own.per_deviation, s);
            UNROLLED(k, K) at(point, k * own.slots + s) = at(own.loadings[k], s) * unit;
            at(point, K * own.slots + s) = at(own.noise, s) * unit * unit;
        }
        sync();
    }

    FN void decode(Span<real> point) const {
        const Parameters own = *this;
        EACH_PACK(s, own.slots) {
            const V unit = at(own.deviation, s), least = larger(at(own.noise, s) / MOST_SHRINKAGE, at(own.floor, s));
            UNROLLED(k, K) at(own.loadings[k], s) = at(point, k * own.slots + s) * unit;
            at(own.noise, s) = larger(at(point, K * own.slots + s) * unit * unit, least);
        }
        sync();
    }

    // Take the result of regressing a pack of series on their factors, whose products with the data are given.
    FN void update(int s, const V (&coefficients)[K], const V (&products)[K]) const {
        V residual = at(squares, s);
        UNROLLED(k, K) residual -= coefficients[k] * products[k], at(loadings[k], s) = coefficients[k];
        at(noise, s) = larger(residual * at(per_count, s), at(floor, s));
    }
};
