/* One spot against fixed profiles.
 *
 * Its counts are Poisson about (1 - sum e) A w + (A e) sum w, where each column
 * of A sums to one, and e has the shares of ambient RNA that come from each
 * type. The genes without counts enter the likelihood only through their sum,
 * so they are made one gene, and fit_sample() takes time in proportion to the
 * others. */
#ifndef URSM_LAPLACE_SPOT_H
#define URSM_LAPLACE_SPOT_H

#include "input_packed.h"
#include "laplace_sample.h"

typedef struct {
    int genes;
    int types;
    const double *profile;  /* A', types x genes */
    const double *contrast; /* each gene's weight in `residual` */
    double tolerance;
} spot_model;

/* The spot's own parameters, one for each type. */
typedef struct {
    const double *alpha;
    const double *ambient; /* e */
} spot_prior;

typedef struct {
    sample_fit mode;
    /* The log probability of each molecule given the others, summed. */
    double held_out;
    /* The sum of contrast y (y - 2 m), for counts y with the means m. */
    double residual;
} spot_fit;

/* The scratch space for a spot of this many non-zero counts. */
size_t spot_doubles(int types, int entries);

/* Returns 0 if the iterations ran out. */
int fit_spot(const spot_model *model, const cell_entries *counts,
             spot_prior prior, spot_fit *fit, double *memory);

#endif
