/* The Gibbs chain of (Z, W) for bulk samples: reads are allocated to types,
 * and the proportions drawn from the Dirichlet that the allocation gives.
 *
 * The more alike the profiles, the more slowly those two steps move W. So
 * sweeps start with Metropolis moves on W with Z summed out, which leave the
 * same posterior unchanged and do not slow down with the likeness. */
#ifndef URSM_GIBBS_BULK_H
#define URSM_GIBBS_BULK_H

#include <stddef.h>

#include "gibbs_sweeps.h"

typedef struct {
    int n_genes;
    int n_types;
    int n_samples;
    const double *profile; /* types x genes: A transposed; rows sum to 1 */
    const double *counts;  /* genes x samples: X */
    const double *alpha;   /* types */
} bulk_model;

typedef struct {
    double *fraction;   /* types x samples: W, updated in place */
    const int *unit;    /* samples: names each one's random streams */
    const double *axes; /* types x (types - 1) x samples: the moves */
    double moves;       /* for each sweep; 0.25 is one in every fourth */
} bulk_chain;

/* Sums over the kept sweeps, which start at zero, and the draws. */
typedef struct {
    double *reads;    /* types x genes: E(Z | W), summed over samples */
    double *log_sum;  /* types: E(log W | Z), summed over samples */
    double *constant; /* one: E(Z log W | Z), summed over everything */
    double *fraction; /* draws x types x samples */
} bulk_sums;

/* Doubles of working memory, filled with zeros, for each lane. */
size_t gibbs_bulk_work(const bulk_model *model);

/* Returns 0, or 1 if a chain left the finite numbers. */
int gibbs_bulk_run(const bulk_model *model, const gibbs_sweeps *sweeps,
                   const bulk_chain *chain, const bulk_sums *sums, double *work,
                   int threads);

#endif
