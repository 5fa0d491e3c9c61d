/* The peak and the curvature of a bulk sample's posterior. They start the
 * Gibbs chain and shape its Metropolis moves. */
#ifndef URSM_GIBBS_BULK_MODE_H
#define URSM_GIBBS_BULK_MODE_H

#include <stddef.h>

typedef struct {
    int n_genes;
    int n_types;
    int n_samples;
    const double *profile; /* types x genes: A transposed; rows sum to 1 */
    const double *counts;  /* genes x samples: X */
    const double *alpha;   /* types */
} bulk_model;

/* The profile values of one gene, weighted by w and summed. */
static inline double bulk_mix(const bulk_model *model, int gene,
                              const double *w) {
    const double *a = model->profile + (size_t)gene * (size_t)model->n_types;
    double sum = 0.0;
    for (int k = 0; k < model->n_types; k++) {
        sum += a[k] * w[k];
    }
    return sum;
}

/* Doubles of working memory for each thread. */
size_t bulk_mode_work(const bulk_model *model);

/* Moves each column w of `mode` (types x samples, positive) to the maximum on
 * the simplex of sum X log(A w) + sum alpha log w. That is the posterior's peak
 * in log ratios, which lies inside the simplex for any alpha.
 *
 * `axes` (types x (types - 1) x samples) gets, for each sample, a matrix D such
 * that D D' is the inverse curvature there. Column d moves only the d + 2
 * largest types, so that a type near zero does not block the others' moves.
 *
 * `order` is working memory too, n_types for each thread. Returns 0, or 1 if a
 * result is not finite. */
int bulk_mode_run(const bulk_model *model, double *mode, double *axes,
                  double *work, int *order, int threads);

#endif
