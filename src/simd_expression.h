/* The special functions of the model of expression, for TILE entries at once.
 */
#ifndef URSM_SIMD_EXPRESSION_H
#define URSM_SIMD_EXPRESSION_H

#include <math.h>

#include "simd.h"
#include "simd_math.h"

/* log(1 + x) / x, for x >= 0. The error of 1 + x cancels in the ratio. */
INLINE vec log1p_ratio(vec x) {
    const vec sum = 1.0 + larger(x, splat(1e-15));
    return vec_log(sum) / (sum - 1.0);
}

INLINE vec bounded_exp(vec x, double widest) {
    return vec_exp(-larger(-larger(x, splat(-widest)), splat(-widest)));
}

/* The last values take the same path, so no result depends on its place. */
KERNEL void exponentials(double *values, const double *scale, size_t count,
                         double widest) {
    size_t at = 0;
    for (; at + LANES <= count; at += LANES) {
        store(values + at,
              load(scale + at) * bounded_exp(load(values + at), widest));
    }
    for (; at < count; at++) {
        values[at] = scale[at] * bounded_exp(splat(values[at]), widest)[0];
    }
}

KERNEL void logarithms(double *values) {
    for (size_t i = 0; i < TILE; i += LANES) {
        store(values + i, vec_log(load(values + i)));
    }
}

/* P(n > 0) = 1 - exp(-x) with x = log(1 + phi m) / phi, by its series where
 * that would cancel. */
INLINE vec chance_of_any(vec m, vec phi) {
    const vec x = m * log1p_ratio(phi * m);
    return if_less(x, splat(1e-4), x * (1.0 - x * (0.5 - x * (1.0 / 6))),
                   1.0 - vec_exp(-x));
}

KERNEL void add_chance_of_any(const double *mean, const double *dispersion,
                              double *chance) {
    for (size_t i = 0; i < TILE; i += LANES) {
        store(chance + i,
              load(chance + i) +
                  chance_of_any(load(mean + i), load(dispersion + i)));
    }
}

/* Stirling's series is good to 1e-13 from here on. */
#define STIRLING_FROM 12

/* log Gamma(x) - log(2 pi) / 2 for x > 0. Up to `lifts` steps of
 * Gamma(x) = Gamma(x + 1) / x must take x to where the series holds. */
INLINE vec log_gamma(vec x, int lifts) {
    const vec from = splat(STIRLING_FROM);
    vec product = splat(1.0);
    for (int lift = 0; lift < lifts; lift++) {
        product = if_less(x, from, product * x, product);
        x = if_less(x, from, x + 1.0, x);
    }
    const vec inverse = 1.0 / x;
    const vec z = inverse * inverse;
    const vec series =
        1.0 / 12 - z * (1.0 / 360 - z * (1.0 / 1260 - z * (1.0 / 1680)));
    const vec lifted = (x - 0.5) * vec_log(x) - x + series * inverse;
    return lifts > 0 ? lifted - vec_log(product) : lifted;
}

/* The term is log(Gamma(o + r) v^o / Gamma(r)) - (o + r) log(1 + v e), with r
 * the inverse of v. */
KERNEL void effect_terms(const double *observed, const double *expected,
                         double variance, double *out) {
    const double r = 1.0 / variance;
    const double log_v = log(variance);
    const int lifts = r < STIRLING_FROM ? STIRLING_FROM - (int)r : 0;
    const vec at_zero = log_gamma(splat(r), lifts);
    for (size_t i = 0; i < TILE; i += LANES) {
        const vec o = load(observed + i);
        const vec term = (log_gamma(o + r, lifts) - at_zero) + o * log_v -
                         (o + r) * vec_log(1.0 + variance * load(expected + i));
        store(out + i, load(out + i) + term);
    }
}

/* The vector form of molecules_behind() in expression_model.c. */
KERNEL void molecules(const double *mean, const double *dispersion,
                      double noise, double *count) {
    const vec one = splat(1.0);
    for (size_t i = 0; i < TILE; i += LANES) {
        const vec m = load(mean + i);
        const vec phi = load(dispersion + i);
        const vec typical = m / chance_of_any(m, phi);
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
