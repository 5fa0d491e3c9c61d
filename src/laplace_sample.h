/* One bulk sample against fixed profiles.
 *
 * It finds the w > 0 that minimises loss(y, A w) - sum alpha log w. The scale
 * of w is free, so w is the number of reads from each type. Under the Poisson
 * loss this is the mode, in log w, of the paper's multinomial with its
 * Dirichlet prior, and it exists for alpha < 1 too. */
#ifndef URSM_LAPLACE_SAMPLE_H
#define URSM_LAPLACE_SAMPLE_H

#include "common_tiles.h"

typedef struct {
    int genes;
    int types;
    const double *profile; /* in tiles */
    const double *alpha;
    const int *fixed; /* NULL, or flags the types whose w stays as given */
    double df;        /* of the robust loss's tails */
    double tolerance; /* on the gain that one more step would bring */
} bulk_model;

/* One sample's counts, and for the robust loss the negative binomial size of
 * each. `size` is NULL for the Poisson loss. The `background`, unless it is
 * NULL, is one number, which is added to the mean of every count. */
typedef struct {
    const double *counts;
    const double *size;
    const double *background;
} sample_data;

/* Sample j of genes x samples matrices. */
static inline sample_data sample_at(sample_data all, int genes, size_t j) {
    const size_t offset = j * (size_t)genes;
    const sample_data one = {
        all.counts + offset, all.size != NULL ? all.size + offset : NULL,
        all.background != NULL ? all.background + j : NULL};
    return one;
}

typedef struct {
    double *w;          /* types; read too, and started afresh unless > 0 */
    double *covariance; /* types x types */
    double peak;        /* minus the minimum */
    double volume;      /* the Laplace approximation's addition, in log w */
} sample_fit;

size_t bulk_sample_doubles(int types);

/* Returns 0 if the iterations ran out. */
int fit_sample(const bulk_model *model, sample_data data, sample_fit *fit,
               double *memory);

/* The Poisson loss's curvature y / m^2 for each gene, as the M-step uses it,
 * and the covariance of w that goes with it. Where y < m it is raised by sqrt(m
 * / y): a Newton step from above would otherwise overshoot. */
void weigh_sample(const bulk_model *model, sample_data data, sample_fit *fit,
                  double *weight, double *memory);

/* The loss of a tile at w, with its score and curvature. */
double tile_loss(const bulk_model *model, size_t tile, sample_data data,
                 const double *w, double *score, double *curvature);

#endif
