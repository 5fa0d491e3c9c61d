/* The bulk products and losses, on one tile of genes (see simd.h). */
#ifndef URSM_SIMD_BULK_H
#define URSM_SIMD_BULK_H

#include <math.h>

#include "simd.h"
#include "simd_math.h"

/* The loops below keep four vectors in flight. */
#define STRIDE ((size_t)LANES)

KERNEL void combine(const double *a, int columns, const double *w, double *v) {
    for (size_t i = 0; i < TILE; i += 4 * STRIDE) {
        vec s0 = splat(0.0);
        vec s1 = s0;
        vec s2 = s0;
        vec s3 = s0;
        for (size_t k = 0; k < (size_t)columns; k++) {
            const double *from = a + k * TILE + i;
            s0 += w[k] * load(from);
            s1 += w[k] * load(from + STRIDE);
            s2 += w[k] * load(from + 2 * STRIDE);
            s3 += w[k] * load(from + 3 * STRIDE);
        }
        store(v + i, s0);
        store(v + i + STRIDE, s1);
        store(v + i + 2 * STRIDE, s2);
        store(v + i + 3 * STRIDE, s3);
    }
}

INLINE double dot_tile(const double *a, const double *v) {
    vec s0 = splat(0.0);
    vec s1 = s0;
    vec s2 = s0;
    vec s3 = s0;
    for (size_t i = 0; i < TILE; i += 4 * STRIDE) {
        s0 += load(a + i) * load(v + i);
        s1 += load(a + i + STRIDE) * load(v + i + STRIDE);
        s2 += load(a + i + 2 * STRIDE) * load(v + i + 2 * STRIDE);
        s3 += load(a + i + 3 * STRIDE) * load(v + i + 3 * STRIDE);
    }
    return total((s0 + s1) + (s2 + s3));
}

KERNEL void project(const double *a, int columns, const double *v, double *w) {
    size_t k = 0;
    for (; k + 4 <= (size_t)columns; k += 4) {
        const double *from = a + k * TILE;
        vec s0 = splat(0.0);
        vec s1 = s0;
        vec s2 = s0;
        vec s3 = s0;
        for (size_t i = 0; i < TILE; i += STRIDE) {
            const vec x = load(v + i);
            s0 += x * load(from + i);
            s1 += x * load(from + TILE + i);
            s2 += x * load(from + 2 * TILE + i);
            s3 += x * load(from + 3 * TILE + i);
        }
        w[k] += total(s0);
        w[k + 1] += total(s1);
        w[k + 2] += total(s2);
        w[k + 3] += total(s3);
    }
    for (; k < (size_t)columns; k++) {
        w[k] += dot_tile(a + k * TILE, v);
    }
}

KERNEL void spread(double *a, int columns, const double *v, const double *w) {
    for (size_t i = 0; i < TILE; i += 4 * STRIDE) {
        const vec v0 = load(v + i);
        const vec v1 = load(v + i + STRIDE);
        const vec v2 = load(v + i + 2 * STRIDE);
        const vec v3 = load(v + i + 3 * STRIDE);
        for (size_t k = 0; k < (size_t)columns; k++) {
            double *to = a + k * TILE + i;
            const double scale = w[k];
            store(to, load(to) + scale * v0);
            store(to + STRIDE, load(to + STRIDE) + scale * v1);
            store(to + 2 * STRIDE, load(to + 2 * STRIDE) + scale * v2);
            store(to + 3 * STRIDE, load(to + 3 * STRIDE) + scale * v3);
        }
    }
}

KERNEL void add_product(double *v, const double *x, const double *y) {
    for (size_t i = 0; i < TILE; i += STRIDE) {
        store(v + i, load(v + i) + load(x + i) * load(y + i));
    }
}

KERNEL void scale_gap(double *v, const double *c, const double *x,
                      const double *y) {
    for (size_t i = 0; i < TILE; i += STRIDE) {
        store(v + i, load(c + i) * (load(x + i) - load(y + i)));
    }
}

KERNEL void gram(const double *a, int columns, const double *v, double *out) {
    double weighted[TILE] __attribute__((aligned(64)));
    for (int k = 0; k < columns; k++) {
        const double *column = a + (size_t)k * TILE;
        for (size_t i = 0; i < TILE; i += STRIDE) {
            store(weighted + i, load(column + i) * load(v + i));
        }
        project(column, columns - k, weighted,
                out + (size_t)k * (size_t)(columns + 1));
    }
}

KERNEL double loss(const double *y, const double *m, const double *size,
                   double df, double *score, double *curvature) {
    /* Keeps zero counts, and the zero means of padding, finite. */
    const double tiny = 1e-100;
    vec sum = splat(0.0);
    for (size_t i = 0; i < TILE; i += STRIDE) {
        const vec count = load(y + i);
        const vec mean = load(m + i) + tiny;
        const vec inverse = 1.0 / mean;
        const vec ratio = count * inverse;
        const vec surprise = count * vec_log(ratio + tiny);
        if (size == NULL) {
            sum += surprise + (mean - count);
            store(score + i, ratio - 1.0);
            store(curvature + i, ratio * inverse);
            continue;
        }
        const vec r = load(size + i);
        const vec damp = 1.0 / (mean + r);
        const vec half = surprise - (count + r) * vec_log((count + r) * damp);
        const vec stretch = 1.0 + larger(half, splat(0.0)) * (2.0 / df);
        const vec precision = (1.0 + 1.0 / df) / stretch * r * damp * inverse;
        sum += 0.5 * (df + 1.0) * vec_log(stretch);
        store(score + i, precision * (count - mean));
        store(curvature + i, precision);
    }
    return total(sum);
}

INLINE size_t entry(size_t row, size_t column) {
    return (row * (row + 1) / 2 + column) * TILE;
}

/* The factor is L D L', with 1 / D on the diagonal. A pivot that rounding has
 * eaten is raised, which only weakens the preconditioner. */
KERNEL void factor_genes(double *blocks, int types) {
    vec scaled[MAX_TYPES];
    for (size_t i = 0; i < TILE; i += STRIDE) {
        double *b = blocks + i;
        for (size_t row = 0; row < (size_t)types; row++) {
            const vec diagonal = load(b + entry(row, row));
            vec pivot = diagonal;
            for (size_t column = 0; column < row; column++) {
                vec x = load(b + entry(row, column));
                for (size_t k = 0; k < column; k++) {
                    x -= scaled[k] * load(b + entry(column, k));
                }
                const vec l = x * load(b + entry(column, column));
                scaled[column] = x;
                store(b + entry(row, column), l);
                pivot -= l * x;
            }
            pivot = larger(pivot, larger(1e-12 * diagonal, splat(1e-100)));
            store(b + entry(row, row), 1.0 / pivot);
        }
    }
}

KERNEL void solve_genes(const double *blocks, int types, double *x) {
    for (size_t row = 1; row < (size_t)types; row++) {
        for (size_t k = 0; k < row; k++) {
            const double *l = blocks + entry(row, k);
            for (size_t i = 0; i < TILE; i += STRIDE) {
                double *to = x + row * TILE + i;
                store(to, load(to) - load(l + i) * load(x + k * TILE + i));
            }
        }
    }
    for (size_t row = (size_t)types; row-- > 0;) {
        for (size_t i = 0; i < TILE; i += STRIDE) {
            double *to = x + row * TILE + i;
            vec sum = load(to) * load(blocks + entry(row, row) + i);
            for (size_t k = row + 1; k < (size_t)types; k++) {
                sum -=
                    load(blocks + entry(k, row) + i) * load(x + k * TILE + i);
            }
            store(to, sum);
        }
    }
}

/* With z the column k of the inverse of L, entry k is sum z^2 / D. */
KERNEL void invert_genes(const double *blocks, int types, double *x) {
    vec z[MAX_TYPES];
    for (size_t i = 0; i < TILE; i += STRIDE) {
        const double *b = blocks + i;
        for (size_t k = 0; k < (size_t)types; k++) {
            vec sum = load(b + entry(k, k));
            z[k] = splat(1.0);
            for (size_t row = k + 1; row < (size_t)types; row++) {
                vec value = splat(0.0);
                for (size_t c = k; c < row; c++) {
                    value -= z[c] * load(b + entry(row, c));
                }
                z[row] = value;
                sum += value * value * load(b + entry(row, row));
            }
            store(x + k * TILE + i, sum);
        }
    }
}

/* Coordinate descent on (x - goal)' H (x - goal) within the bounds. */
KERNEL void confine_genes(const double *blocks, int types, double low,
                          double high, double *x) {
    const int max_sweeps = 200;
    vec slope[MAX_TYPES];
    vec inverse[MAX_TYPES];
    for (size_t i = 0; i < TILE; i += STRIDE) {
        const double *b = blocks + i;
        for (size_t k = 0; k < (size_t)types; k++) {
            slope[k] = splat(0.0);
            inverse[k] = 1.0 / larger(load(b + entry(k, k)), splat(1e-100));
        }
        double moved = 1.0;
        for (int sweep = 0; sweep < max_sweeps && moved > 1e-8; sweep++) {
            vec squares = splat(0.0);
            for (size_t k = 0; k < (size_t)types; k++) {
                const vec old = load(x + k * TILE + i);
                vec now = larger(old - slope[k] * inverse[k], splat(low));
                now = if_less(now, splat(high), now, splat(high));
                store(x + k * TILE + i, now);
                const vec step = now - old;
                for (size_t c = 0; c < (size_t)types; c++) {
                    slope[c] +=
                        step * load(b + (c < k ? entry(k, c) : entry(c, k)));
                }
                squares += step * step;
            }
            moved = total(squares);
        }
    }
}

#endif
