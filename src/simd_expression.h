/* The molecules behind amplified counts, for many entries at once: the vector
 * form of molecules_behind() in expression_model.c. */
#ifndef URSM_SIMD_EXPRESSION_H
#define URSM_SIMD_EXPRESSION_H

#include "simd.h"
#include "simd_math.h"

/* log(1 + x) / x, for x >= 0. The error of 1 + x cancels in the ratio. */
INLINE vec log1p_ratio(vec x) {
    const vec sum = 1.0 + larger(x, splat(1e-15));
    return vec_log(sum) / (sum - 1.0);
}

KERNEL void molecules(const double *mean, const double *dispersion,
                      double noise, double *count) {
    const vec one = splat(1.0);
    for (size_t i = 0; i < TILE; i += LANES) {
        const vec m = load(mean + i);
        const vec phi = load(dispersion + i);
        /* P(n > 0) = 1 - exp(-x), by its series where that would cancel. */
        const vec x = m * log1p_ratio(phi * m);
        const vec any =
            if_less(x, splat(1e-4), x * (1.0 - x * (0.5 - x * (1.0 / 6))),
                    1.0 - vec_exp(-x));
        const vec typical = m / any;
        const vec spread =
            larger(vec_log((1.0 + m * (1.0 + phi)) / typical), splat(0.0));
        const vec relative = noise / typical;
        const vec scatter = relative * log1p_ratio(relative);
        const vec trust = spread / (spread + scatter);
        const vec power =
            trust * (vec_log(load(count + i) / typical) + 0.5 * scatter);
        const vec below = vec_exp(if_less(power, splat(0.0), power, -power));
        const vec factor = if_less(power, splat(0.0), below, 1.0 / below);
        store(count + i, larger(typical * factor, one));
    }
}

#endif
