// SQUAREM (Varadhan and Roland 2008, scheme S3) around an EM step, by the rules of core/accelerate.py.
//
//   change, curvature, length   r, v and minus alpha in the paper
//
// The parameters are a flat vector, which the step overwrites. A `Model` gives
//
//   cells, size     that vector, and its length in whole packs
//   encode(point)   write their coordinates, in which every point is valid; a barrier
//   decode(point)   set the parameters from coordinates; a barrier
//
// and a fit reads
//
//   if (args.first == 0) squarem.start(model); else squarem.resume(model, args.state);
//   while (iteration.going()) squarem.advance(model, iteration, step(model));
//   squarem.save(model, args.state);
//   squarem.finish(model, iteration);   // The model holds the best parameters so far.
//
// Every routine ends in a barrier, and all state is in scratch.
#include "core/kernels/library/iteration.h"

// Copy whole packs.
FN void copy_packs(Span<real> to, Span<const real> from, int count) {
    EACH_PACK(i, count) store(to, i, load(from, i));
    sync();
}

struct Squarem {
    static constexpr int CYCLE = 3, GROWTH = 4, NUMBERS = 8;
    int size;
    // `middle` holds the coordinates after a cycle's first step, and later the parameters after its second.
    // `numbers` holds the latest objectives, the oldest first, and the longest extrapolation allowed.
    Span<real> origin, middle, point, numbers;

    Squarem() = default;
    FN Squarem(Arena& arena, int count)
        : size(count), origin(arena.claim(count)), middle(arena.claim(count)), point(arena.claim(count)),
          numbers(arena.claim(NUMBERS)) {}

    template <class Model> FN void start(const Model& model) const {
        EACH(i, NUMBERS) numbers[i] = i < CYCLE ? not_a_number() : 1;
        EACH_PACK(i, size) store(middle, i, V());
        model.encode(origin);
    }

    // `state` has room for 3 * size + NUMBERS.
    template <class Model> FN void save(const Model& model, Span<real> state) const {
        copy_packs(state, model.cells, size), copy_packs(state + size, origin, size);
        copy_packs(state + 2 * size, middle, size), copy_packs(state + 3 * size, numbers, NUMBERS);
    }
    template <class Model> FN void resume(const Model& model, Span<const real> state) const {
        copy_packs(model.cells, state, size), copy_packs(origin, state + size, size);
        copy_packs(middle, state + 2 * size, size), copy_packs(numbers, state + 3 * size, NUMBERS);
    }

    // Record the step that has just overwritten the model, and choose the parameters to evaluate next. `objective`
    // belongs to the parameters before that step.
    template <class Model> ROUTINE void advance(const Model& model, Iteration& iteration, real objective) const {
        const int phase = iteration.n_iter % CYCLE;
        const real oldest = numbers[0], older = numbers[1], last = numbers[2];
        real max_step = numbers[CYCLE];
        model.encode(phase == 0 ? middle : phase == 1 ? point : origin);
        if (phase == 1) {
            V changes = V(), curvatures = V();
            EACH_PACK(i, size) {
                const V change = load(middle, i) - load(origin, i), curvature = load(point, i) - load(middle, i) - change;
                changes += change * change, curvatures += curvature * curvature;
            }
            const real ratio = root(total(changes) / total(curvatures)), wanted = ratio > 1 ? ratio : 1;
            const real length = smaller(wanted, max_step);
            EACH_PACK(i, size) {
                const V change = load(middle, i) - load(origin, i), curvature = load(point, i) - load(middle, i) - change;
                store(point, i, load(origin, i) + 2 * length * change + length * length * curvature);
            }
            copy_packs(middle, model.cells, size);
            model.decode(point);
            if (wanted >= max_step) max_step *= GROWTH;
        } else if (phase == 2) {
            V sum = V();
            EACH_PACK(i, size) sum += load(origin, i);
            if (!is_finite(objective + total(sum)) || !(objective >= last)) {
                copy_packs(model.cells, middle, size);
                model.encode(origin);
                objective = last, max_step = larger(max_step / (GROWTH * GROWTH), real(1));
            }
        }
        if (leader()) numbers[0] = older, numbers[1] = last, numbers[2] = objective, numbers[CYCLE] = max_step;
        // The change is measured over a cycle: a discarded extrapolation is not convergence.
        iteration.record(objective, relative_change(oldest, objective) / CYCLE);
        sync();
    }

    // Take back an extrapolation that has not been evaluated.
    template <class Model> FN void finish(const Model& model, const Iteration& iteration) const {
        if (iteration.n_iter % CYCLE == 2) copy_packs(model.cells, middle, size);
    }
};
