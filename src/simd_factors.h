/* A cell's entries against the factors' loadings and scores. The rank is worked
 * through in runs of QUADS quads, then in single quads, then one by one, so
 * that a run's sums or scores stay in registers. */
#ifndef URSM_SIMD_FACTORS_H
#define URSM_SIMD_FACTORS_H

#include "simd.h"
#include "simd_math.h"

#define QUADS ((size_t)4)

INLINE void gather_run(const cell_entries *entries, const double *loading,
                       size_t rank, double *out) {
    const cell_entries in = *entries;
    quad a = {0.0};
    quad b = {0.0};
    quad c = {0.0};
    quad d = {0.0};
    for (int e = 0; e < in.count; e++) {
        const double *column = loading + rank * (size_t)in.gene[e];
        a += in.value[e] * CONST_QUAD(column);
        b += in.value[e] * CONST_QUAD(column + 4);
        c += in.value[e] * CONST_QUAD(column + 8);
        d += in.value[e] * CONST_QUAD(column + 12);
    }
    QUAD(out) += a;
    QUAD(out + 4) += b;
    QUAD(out + 8) += c;
    QUAD(out + 12) += d;
}

/* Odd and even entries have their own sums, so neither waits for the other. */
INLINE void gather_quad(const cell_entries *entries, const double *loading,
                        size_t rank, double *out) {
    const cell_entries in = *entries;
    quad even = {0.0};
    quad odd = {0.0};
    int e = 0;
    for (; e + 1 < in.count; e += 2) {
        even += in.value[e] * CONST_QUAD(loading + rank * (size_t)in.gene[e]);
        odd += in.value[e + 1] *
               CONST_QUAD(loading + rank * (size_t)in.gene[e + 1]);
    }
    if (e < in.count) {
        even += in.value[e] * CONST_QUAD(loading + rank * (size_t)in.gene[e]);
    }
    QUAD(out) += even + odd;
}

KERNEL void gather_entries(const cell_entries *entries, const double *loading,
                           size_t rank, double *out) {
    size_t f = 0;
    for (; f + 4 * QUADS <= rank; f += 4 * QUADS) {
        gather_run(entries, loading + f, rank, out + f);
    }
    for (; f + 4 <= rank; f += 4) {
        gather_quad(entries, loading + f, rank, out + f);
    }
    for (; f < rank; f++) {
        double sum = 0.0;
        for (int e = 0; e < entries->count; e++) {
            sum += entries->value[e] *
                   loading[rank * (size_t)entries->gene[e] + f];
        }
        out[f] += sum;
    }
}

INLINE void scatter_run(const cell_entries *entries, const double *score,
                        size_t rank, double *sums) {
    const cell_entries in = *entries;
    const quad a = CONST_QUAD(score);
    const quad b = CONST_QUAD(score + 4);
    const quad c = CONST_QUAD(score + 8);
    const quad d = CONST_QUAD(score + 12);
    for (int e = 0; e < in.count; e++) {
        double *column = sums + rank * (size_t)in.gene[e];
        const double value = in.value[e];
        QUAD(column) += value * a;
        QUAD(column + 4) += value * b;
        QUAD(column + 8) += value * c;
        QUAD(column + 12) += value * d;
    }
}

KERNEL void scatter_entries(const cell_entries *entries, const double *score,
                            size_t rank, double *sums) {
    const cell_entries in = *entries;
    size_t f = 0;
    for (; f + 4 * QUADS <= rank; f += 4 * QUADS) {
        scatter_run(entries, score + f, rank, sums + f);
    }
    for (; f + 4 <= rank; f += 4) {
        const quad part = CONST_QUAD(score + f);
        for (int e = 0; e < in.count; e++) {
            QUAD(sums + rank * (size_t)in.gene[e] + f) += in.value[e] * part;
        }
    }
    for (; f < rank; f++) {
        for (int e = 0; e < in.count; e++) {
            sums[rank * (size_t)in.gene[e] + f] += in.value[e] * score[f];
        }
    }
}

KERNEL void factor_effects(const double *loading, size_t rank,
                           const int *column, const double *score,
                           const double *steepness, double *effect) {
    for (size_t i = 0; i < TILE; i++) {
        const double *own = loading + rank * (size_t)column[i];
        quad sums = {0.0};
        size_t f = 0;
        for (; f + 4 <= rank; f += 4) {
            sums += CONST_QUAD(own + f) * CONST_QUAD(score + f);
        }
        double eta = (sums[0] + sums[2]) + (sums[1] + sums[3]);
        for (; f < rank; f++) {
            eta += own[f] * score[f];
        }
        effect[i] = eta;
    }
    const vec zero = splat(0.0);
    for (size_t i = 0; i < TILE; i += LANES) {
        const vec eta = load(effect + i);
        const vec shrunk =
            vec_exp(load(steepness + i) * if_less(eta, zero, eta, zero));
        store(effect + i, if_less(eta, zero, shrunk, 1.0 + eta));
    }
}

/* Where the effect is below one, each step of steepness multiplies by it. */
KERNEL void add_link_means(const double *mean, const double *effect,
                           double *sums) {
    const vec one = splat(1.0);
    for (size_t i = 0; i < TILE; i += LANES) {
        const vec first = load(effect + i);
        const vec step = if_less(first, one, first, one);
        store(sums + i, load(sums + i) + load(mean + i));
        vec term = load(mean + i) * first;
        for (size_t b = 1; b <= LINK_STEEPEST; b++) {
            store(sums + b * TILE + i, load(sums + b * TILE + i) + term);
            term *= step;
        }
    }
}

#endif
