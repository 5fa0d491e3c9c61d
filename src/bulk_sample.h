/* One bulk sample against fixed profiles.
 *
 * It finds the w > 0 that minimises loss(y, A w) - sum alpha log w. The scale
 * of w is free, so w is the number of reads from each type. Under the Poisson
 * loss this is the mode, in log w, of the paper's multinomial with its
 * Dirichlet prior, and it exists for alpha < 1 too. */
#ifndef URSM_BULK_SAMPLE_H
#define URSM_BULK_SAMPLE_H

#include "tiles.h"

typedef struct {
    int genes;
    int types;
    const double *profile; /* in tiles */
    const double *alpha;
    /* Each gene's negative binomial size, padded to whole tiles, and the
     * degrees of freedom of the tails. NULL for the Poisson loss. */
    const double *size;
    double df;
    double tolerance; /* on the gain that one more step would bring */
} bulk_model;

typedef struct {
    double *w;          /* types; read too, and started afresh unless > 0 */
    double *covariance; /* types x types */
    double peak;        /* minus the minimum */
    double volume;      /* the Laplace approximation's addition, in log w */
} sample_fit;

size_t bulk_sample_doubles(int types);

/* Returns 0 if the iterations ran out. */
int fit_sample(const bulk_model *model, const double *counts, sample_fit *fit,
               double *memory);

/* The loss of a tile of `counts` at w, with its score and curvature. */
double tile_loss(const bulk_model *model, size_t tile, const double *counts,
                 const double *w, double *score, double *curvature);

#endif
