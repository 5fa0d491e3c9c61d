/* The passes over genes and over a cell's non-zeros. A gene's four nodes make
 * one short vector. */
#ifndef URSM_SIMD_PASSES_H
#define URSM_SIMD_PASSES_H

#include <math.h>

#include "simd.h"
#include "simd_math.h"

/* With t the distance of x from the middle of its four nodes, the weights split
 * into an even part, exact for 1 and cosh(t), and an odd part, exact for t and
 * sinh(t). */
KERNEL void weights_on_nodes(const node_grid *grid, const double *profile,
                             int count, int genes, uint8_t *node,
                             double *weight, double *slope) {
    const double near = 0.5 * NODE_STEP;
    const double even = 0.5 / (cosh(3 * near) - cosh(near));
    const double odd = 0.5 / (sinh(3 * near) - 3 * sinh(near));
    const quad by_cosh = {even, -even, -even, even};
    const quad by_sinh = {-odd, 3 * odd, -3 * odd, odd};
    const quad inner = {0.0, 0.5, 0.5, 0.0};
    const quad rise = {0.0, -0.5 / near, 0.5 / near, 0.0};
    const quad constant = inner - cosh(near) * by_cosh;
    const quad by_t = rise - sinh(near) / near * by_sinh;
    const double to_middle = exp(-near);
    const double last = grid->width - HYPERS - 4;
    for (int from = 0; from < count; from += LANES) {
        const int lanes = count - from < LANES ? count - from : LANES;
        vec level = splat(1.0);
        for (int lane = 0; lane < lanes; lane++) {
            level[lane] = profile[from + lane] * genes;
        }
        const vec x = vec_log(level);
        const vec place = larger(x / NODE_STEP - (grid->first + 1.0), splat(0));
        for (int lane = 0; lane < lanes; lane++) {
            const size_t i = (size_t)from + (size_t)lane;
            const int n = (int)(place[lane] < last ? place[lane] : last);
            const double t = x[lane] - grid->log_level[n + 1] - near;
            const double up = level[lane] / grid->level[n + 1] * to_middle;
            const double down = 1.0 / up;
            const double c = 0.5 * (up + down);
            const double s = 0.5 * (up - down);
            node[i] = (uint8_t)n;
            QUAD(weight + 4 * i) =
                constant + t * by_t + c * by_cosh + s * by_sinh;
            if (slope != NULL) {
                QUAD(slope + 4 * i) = by_t + s * by_cosh + c * by_sinh;
            }
        }
    }
}

KERNEL void cell_to_nodes(const packed_cell *counts, int genes,
                          const uint8_t *node, const double *weight,
                          node_cell *cell) {
    /* Sums by first node do not overlap, so no store waits for another. */
    double spans[MAX_NODES][8] __attribute__((aligned(64)));
    const size_t width = (size_t)cell->grid->width;
    const packed_cell in = *counts;
    memset(spans, 0, width * sizeof(spans[0]));
    for (int e = 0; e < in.word_count; e++) {
        const size_t gene = word_gene(in.words[e], genes);
        const double value = (int)word_value(in.words[e]);
        const quad w = CONST_QUAD(weight + 4 * gene);
        double *span = spans[node[gene]];
        QUAD(span) += w;
        QUAD(span + 4) += value * w;
    }
    for (int e = 0; e < in.pair_count; e++) {
        const double *pair = in.pairs + 2 * (size_t)e;
        const size_t gene = pair_gene(pair, genes);
        const quad w = CONST_QUAD(weight + 4 * gene);
        double *span = spans[node[gene]];
        QUAD(span) += w;
        QUAD(span + 4) += pair[1] * w;
    }
    for (size_t n = 0; n < width; n++) {
        double seen = 0.0;
        double count = 0.0;
        for (size_t c = 0; c < 4 && c <= n; c++) {
            seen += spans[n - c][c];
            count += spans[n - c][4 + c];
        }
        cell->seen[n] = seen;
        cell->count[n] = count;
    }
}

KERNEL void cell_to_genes(const packed_cell *counts, int genes,
                          const uint8_t *node, const cell_summary *summary,
                          double *score) {
    const packed_cell in = *counts;
    const double *seen = summary->seen_score;
    const double *count = summary->count_score;
    for (int e = 0; e < in.word_count; e++) {
        const size_t gene = word_gene(in.words[e], genes);
        const double value = (int)word_value(in.words[e]);
        const size_t n = node[gene];
        QUAD(score + 4 * gene) +=
            CONST_QUAD(seen + n) + value * CONST_QUAD(count + n);
    }
    for (int e = 0; e < in.pair_count; e++) {
        const double *pair = in.pairs + 2 * (size_t)e;
        const size_t gene = pair_gene(pair, genes);
        const size_t n = node[gene];
        QUAD(score + 4 * gene) +=
            CONST_QUAD(seen + n) + pair[1] * CONST_QUAD(count + n);
    }
}

KERNEL void tile_to_nodes(const double *values, const uint8_t *node,
                          const double *weight, double *spans) {
    for (size_t i = 0; i < TILE; i++) {
        QUAD(spans + 4 * (size_t)node[i]) +=
            values[i] * CONST_QUAD(weight + 4 * i);
    }
}

KERNEL void tile_from_nodes(double *values, const uint8_t *node,
                            const double *weight, const double *nodes) {
    for (size_t i = 0; i < TILE; i++) {
        const quad v = CONST_QUAD(weight + 4 * i) * CONST_QUAD(nodes + node[i]);
        values[i] += (v[0] + v[2]) + (v[1] + v[3]);
    }
}

#endif
