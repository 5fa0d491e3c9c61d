/* What a block of fitted bulk samples says about the profiles. No genes x
 * samples x types array is formed. */
#ifndef URSM_LAPLACE_GENES_H
#define URSM_LAPLACE_GENES_H

#include "laplace_sample.h"

/* The posterior spread of w adds curvature * (E a) to the score of a gene with
 * profile row a, where E = w b' - V. The first term is the gap between the mode
 * and the mean of w, the second is its covariance V. Without them the profiles
 * would drift apart, to pull every sample towards the prior's mode. Writes E by
 * row. */
void spread_matrix(const bulk_model *model, const double *w,
                   const double *covariance, double *matrix);

typedef struct {
    int samples;
    sample_data data;     /* genes x samples */
    const double *w;      /* types x samples */
    const double *spread; /* types x types x samples, or NULL to omit it */
    double *score;        /* genes x types: the derivative in A */
    double *loss;         /* one for each tile */
    double *curvature;    /* genes x samples */
} bulk_block;

/* `memory` has TILE x types doubles for each thread. */
void bulk_genes(const bulk_model *model, const bulk_block *block,
                double *memory, int threads);

#endif
