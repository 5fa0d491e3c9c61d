/* The one vector operation that several kernels' inner loops share. */
#ifndef URSM_ADD_MULTIPLE_H
#define URSM_ADD_MULTIPLE_H

#include <stddef.h>

#include "threads.h"

/* to += scale * from */
static inline void add_multiple(double *restrict to, double scale,
                                const double *restrict from, size_t length) {
    OMP(simd)
    for (size_t e = 0; e < length; e++) {
        to[e] += scale * from[e];
    }
}

#endif
