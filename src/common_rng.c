#include "common_rng.h"

rng_stream rng_open(uint64_t key) {
    rng_stream rng = {{0}, 0.0, 0};
    for (unsigned i = 0; i < 4U; i++) {
        rng.word[i] = rng_branch(key, i);
    }
    return rng;
}

/* Marsaglia's polar method, which gives two at a time. */
double rng_normal(rng_stream *rng) {
    if (rng->has_spare) {
        rng->has_spare = 0;
        return rng->spare_normal;
    }
    for (;;) {
        const double x = 2.0 * rng_uniform(rng) - 1.0;
        const double y = 2.0 * rng_uniform(rng) - 1.0;
        const double square = x * x + y * y;
        if (square < 1.0) {
            const double scale = sqrt(-2.0 * log(square) / square);
            rng->spare_normal = y * scale;
            rng->has_spare = 1;
            return x * scale;
        }
    }
}

/* Marsaglia and Tsang (2000), ACM Transactions on Mathematical Software 26,
 * 363. Below shape 1, Gamma(a) is Gamma(a + 1) U^(1 / a). */
double rng_log_gamma(rng_stream *rng, double shape) {
    if (!(shape > 0.0 && isfinite(shape))) {
        return NAN;
    }
    double shrink = 0.0;
    if (shape < 1.0) {
        shrink = rng_exponential(rng) / shape;
        shape += 1.0;
    }
    const double centre = shape - 1.0 / 3.0;
    const double spread = 1.0 / (3.0 * sqrt(centre));
    for (;;) {
        const double normal = rng_normal(rng);
        const double step = spread * normal;
        if (step <= -1.0) {
            continue;
        }
        /* The proposal is centre v, with v = (1 + step)^3. Keeping v - 1 apart
         * from the 1 saves the test from cancelling at a huge shape. */
        const double log_v = 3.0 * log1p(step);
        const double excess = step * (3.0 + step * (3.0 + step));
        if (rng_exponential(rng) >
            centre * (excess - log_v) - 0.5 * normal * normal) {
            return log(centre) + log_v - shrink;
        }
    }
}
