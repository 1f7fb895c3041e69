// From the free parameter to rho, and on to the system's coefficients, as in system.py (Frale 2008, section 2).
#include "statespace/diffuse/kernels/backward.h"

enum { RHO, VARIANCE, STATIONARY_VARIANCE, PAST_SUM, PAST_TREND };

struct Rho {
    W value, slope;

    FN Rho(const Args& args, W point) : value(point), slope(point) {
        const real middle = real(args.high + args.low) / 2, reach = real(args.high - args.low) / 2;
        FOR(l, MEMBERS)
            lane(value, l) = middle + reach * real(::sin(lane(point, l))), lane(slope, l) = reach * real(::cos(lane(point, l)));
    }

    FN void set(Span<W> coefficients) const {
        if (!leader()) return;
        const W gap = real(1) - value;
        coefficients[RHO] = value, coefficients[VARIANCE] = splat<W>(1);
        coefficients[STATIONARY_VARIANCE] = real(1) / (gap * (real(1) + value));
        coefficients[PAST_SUM] = real(1) / gap, coefficients[PAST_TREND] = (gap - value) / (gap * gap);
    }

    // Turn a gradient with respect to the coefficients into one with respect to the free parameter.
    FN W derivative(Span<W> coefficients, Span<W> gradient) const {
        const W variance = coefficients[STATIONARY_VARIANCE], sum = coefficients[PAST_SUM];
        const W curved = gradient[STATIONARY_VARIANCE] * variance * variance - gradient[PAST_TREND] * sum * sum * sum;
        return slope * (gradient[RHO] + gradient[PAST_SUM] * sum * sum + real(2) * value * curved);
    }
};
