/* The Gibbs chain of (omega, kappa, tau, S) for cells of one type. */
#ifndef URSM_GIBBS_CELLS_H
#define URSM_GIBBS_CELLS_H

#include <stddef.h>

#include "gibbs_sweeps.h"

/* What the chain holds for a gene in a cell. */
enum {
    GENE_DROPPED = 0, /* Y = 0, S = 0 */
    GENE_MISSED = 1,  /* Y = 0, S = 1 */
    GENE_COUNTED = 2  /* Y > 0, so S = 1 for good */
};

typedef struct {
    double mean;
    double precision;
} normal_prior;

typedef struct {
    int n_genes;
    int n_cells;
    const double *profile; /* genes: the type's column of A */
    const double *depth;   /* cells: R */
    const int *unit;       /* cells: names each one's random streams */
    normal_prior kappa;
    normal_prior tau;
} cells_model;

/* Updated in place. */
typedef struct {
    unsigned char *status; /* genes x cells */
    double *kappa;
    double *tau;
} cells_chain;

/* Sums over the kept sweeps, which start at zero, and the draws. Summed over
 * cells, (S - 1/2) psi - omega psi^2 / 2 is, in a gene's profile value a,
 * constant + linear a - quadratic a^2 / 2. */
typedef struct {
    double *dropout;   /* genes x cells: P(S = 0) given the rest */
    double *linear;    /* genes */
    double *quadratic; /* genes */
    double *constant;  /* one, for all genes */
    double *kappa;     /* draws x cells */
    double *tau;       /* draws x cells */
} cells_sums;

/* Doubles of working memory, filled with zeros, for each lane. */
size_t gibbs_cells_work(const cells_model *model);

/* Returns 0, or 1 if a chain left the finite numbers. */
int gibbs_cells_run(const cells_model *model, const gibbs_sweeps *sweeps,
                    const cells_chain *chain, const cells_sums *sums,
                    double *work, int threads);

#endif
