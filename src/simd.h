/* The vectorised hot loops. They are written once, in the simd_*.h files, and
 * compiled for each instruction set by a simd_*.c file; the best one that the
 * processor has is chosen when the package loads. */
#ifndef URSM_SIMD_H
#define URSM_SIMD_H

#include "common_tiles.h"
#include "input_packed.h"
#include "laplace_cell_model.h"

/* MinGW does not align the stack for AVX, so Windows keeps the baseline. */
#if defined(__x86_64__) && !defined(_WIN32)
#define SIMD_X86 1
#endif

/* The steepest link (see expression_link.h). Where eta is -3/4, as in cells
 * that lack a gene, it is 400 times below the mean. */
#define LINK_STEEPEST 8

typedef struct {
    const char *name;

    /* Cells: see laplace_nodes.h, laplace_cell_model.h and laplace_cells.h. */
    void (*node_weights)(const node_grid *grid, const double *profile,
                         int count, int genes, uint8_t *node, double *weight,
                         double *slope);
    void (*cell_to_nodes)(const packed_cell *counts, int genes,
                          const uint8_t *node, const double *weight,
                          node_cell *cell);
    void (*cell_to_genes)(const packed_cell *counts, int genes,
                          const uint8_t *node, const cell_summary *summary,
                          double *score);
    void (*cell_evaluate)(const cell_model *model, const node_cell *cell,
                          const double theta[3], cell_slope *slope);
    void (*cell_summarise)(const cell_model *model, const node_cell *cell,
                           const double theta[3], cell_summary *summary);
    /* Lower triangle of coupling -= C (L L')^-1 C'. Overwrites C. */
    void (*cell_downdate)(double cross[3][MAX_NODES], const double factor[9],
                          int width, double *coupling);
    /* A tile's values times their weights, summed by first node; and the
     * reverse, which adds the interpolated `nodes` to the values. */
    void (*tile_to_nodes)(const double *values, const uint8_t *node,
                          const double *weight, double *spans);
    void (*tile_from_nodes)(double *values, const uint8_t *node,
                            const double *weight, const double *nodes);

    /* Bulk, on one tile `a` of `columns` columns; v has TILE entries. */
    /* v = a w */
    void (*combine)(const double *a, int columns, const double *w, double *v);
    /* w += a' v */
    void (*project)(const double *a, int columns, const double *v, double *w);
    /* a += v w' */
    void (*spread)(double *a, int columns, const double *v, const double *w);
    /* v += x y, entry by entry */
    void (*add_product)(double *v, const double *x, const double *y);
    /* v = c (x - y), entry by entry */
    void (*scale_gap)(double *v, const double *c, const double *x,
                      const double *y);
    /* Lower triangle of gram += a' diag(v) a. */
    void (*gram)(const double *a, int columns, const double *v, double *gram);
    /* The loss of counts y at means m, minus its derivative (score) and its
     * curvature. With `size` NULL the loss is half the Poisson deviance; else
     * it is a Student-t loss on the negative binomial deviance. */
    double (*loss)(const double *y, const double *m, const double *size,
                   double df, double *score, double *curvature);
    /* Cholesky factors of one matrix for each gene, stored as the columns of a
     * lower triangle, row after row; and the solution of their systems. */
    void (*factor_genes)(double *blocks, int types);
    void (*solve_genes)(const double *blocks, int types, double *x);
    /* x = the diagonals of their inverses. */
    void (*invert_genes)(const double *blocks, int types, double *x);
    /* Moves x to the nearest point within bounds, as the unfactored blocks
     * measure distance. */
    void (*confine_genes)(const double *blocks, int types, double low,
                          double high, double *x);

    /* Replaces TILE positive values by their logarithms. */
    void (*logarithms)(double *values);
    /* Replaces `count` values x by scale exp(x), with |x| held to `widest`,
     * which is at most 100. */
    void (*exponentials)(double *values, const double *scale, size_t count,
                         double widest);

    /* Factors. The `gene` of an entry is its column in a matrix of `rank` rows.
     * out += loading[, gene] value, summed over the entries; and the reverse,
     * sums[, gene] += value score. */
    void (*gather_entries)(const cell_entries *entries, const double *loading,
                           size_t rank, double *out);
    void (*scatter_entries)(const cell_entries *entries, const double *score,
                            size_t rank, double *sums);
    /* For TILE columns: 1 + eta if eta = loading' score > 0, and otherwise
     * exp(steepness eta). */
    void (*factor_effects)(const double *loading, size_t rank,
                           const int *column, const double *score,
                           const double *steepness, double *effect);
    /* Takes TILE means, and their effects at a steepness of one. Adds the means
     * to the first TILE of `sums`, and to each further one their products with
     * the effects at the steepness 1 to LINK_STEEPEST. */
    void (*add_link_means)(const double *mean, const double *effect,
                           double *sums);
    /* Adds the terms of effect_likelihoods() for TILE entries to `out`. */
    void (*effect_terms)(const double *observed, const double *expected,
                         double variance, double *out);
    /* chance += P(n > 0), for TILE negative binomial counts n. */
    void (*add_chance_of_any)(const double *mean, const double *dispersion,
                              double *chance);
    /* Replaces TILE counts y > 0 by the posterior means of their molecules, for
     * m > 0 and c > 0 (see expression_model.h). */
    void (*molecules)(const double *mean, const double *dispersion,
                      double noise, double *count);
} simd_kernels;

extern const simd_kernels simd_baseline;
#ifdef SIMD_X86
extern const simd_kernels simd_avx2;
extern const simd_kernels simd_avx512;
#endif

#define MAX_VARIANTS 3

/* Lists the variants that this processor runs, best last; returns how many. */
int simd_variants(const simd_kernels *variants[MAX_VARIANTS]);

/* NULL selects the best. Not to be called while kernels run. */
void simd_select(const simd_kernels *variant);

const simd_kernels *simd(void);

#endif
