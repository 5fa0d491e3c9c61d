/* The vector operations that several kernels' inner loops share. */
#ifndef URSM_COMMON_VECTOR_H
#define URSM_COMMON_VECTOR_H

#include <stddef.h>

#include "common_threads.h"

/* to += scale * from */
static inline void add_multiple(double *restrict to, double scale,
                                const double *restrict from, size_t length) {
    OMP(simd)
    for (size_t e = 0; e < length; e++) {
        to[e] += scale * from[e];
    }
}

/* Four sums run side by side, in an order that no compiler may change. */
static inline double inner_product(const double *x, const double *y,
                                   size_t length) {
    double sums[4] = {0.0};
    size_t e = 0;
    for (; e + 4 <= length; e += 4) {
        sums[0] += x[e] * y[e];
        sums[1] += x[e + 1] * y[e + 1];
        sums[2] += x[e + 2] * y[e + 2];
        sums[3] += x[e + 3] * y[e + 3];
    }
    for (; e < length; e++) {
        sums[0] += x[e] * y[e];
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

static inline double sum_of(const double *x, size_t length) {
    double sums[4] = {0.0};
    size_t e = 0;
    for (; e + 4 <= length; e += 4) {
        sums[0] += x[e];
        sums[1] += x[e + 1];
        sums[2] += x[e + 2];
        sums[3] += x[e + 3];
    }
    for (; e < length; e++) {
        sums[0] += x[e];
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

/* Unlike fmin() and fmax(), these compile to one instruction. A NaN in x is
 * passed on. */
static inline double at_least(double x, double low) {
    return x < low ? low : x;
}

static inline double at_most(double x, double high) {
    return x > high ? high : x;
}

#endif
