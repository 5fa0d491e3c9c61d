/* One cell on the nodes, with S summed out.
 *
 * The unknowns are theta = (kappa, tau / N, log(u / N)). At a node of level
 * s = N A, a gene is observed with log odds psi = kappa + (tau / N) s, and then
 * has a negative binomial count of mean mu = (u / N) s. Dispersion zero is the
 * paper's model. */
#ifndef URSM_LAPLACE_CELL_MODEL_H
#define URSM_LAPLACE_CELL_MODEL_H

#include "laplace_nodes.h"

typedef struct {
    int dropout;    /* 0: every gene is observed, and theta[0..1] are idle */
    double mean[2]; /* normal priors of kappa and tau / N */
    double precision[2];
    double dispersion;
    double
        per_count; /* molecules for each count: below 1 for amplified reads */
    /* The information on the dispersion at large counts, over that of a
     * normal with the same variance. */
    double tail_information;
} cell_model;

/* The weight on each node of: all genes, the non-zeros, and their counts. */
typedef struct {
    const node_grid *grid;
    const double *all;
    double seen[MAX_NODES];
    double count[MAX_NODES];
} node_cell;

/* The log likelihood at one theta. Matrices are 3 x 3, lower triangle. */
typedef struct {
    double value;
    double gradient[3];
    double complete[9]; /* minus the Hessian, had S been seen */
    double missing[9];  /* what not seeing S takes from that */
} cell_slope;

/* What a cell at its mode gives the M-step. Scores are derivatives in x, and
 * information is the expected one. */
typedef struct {
    double value;
    double information[9];
    double dispersion_score;
    double dispersion_information;
    double theta_dispersion[3];
    double zero_score[MAX_NODES];
    /* A count y > 0 adds seen_score + y count_score to zero_score. */
    double seen_score[MAX_NODES];
    double count_score[MAX_NODES];
    double gene_information[MAX_NODES];
    double gene_dispersion[MAX_NODES];
    double gene_theta[3][MAX_NODES];
} cell_summary;

/* Moves theta to the posterior mode, from a fresh start if it is not finite,
 * and summarises the cell there. The summary's value and information include
 * the prior. */
void cell_mode(const cell_model *model, const node_cell *cell, double theta[3],
               cell_summary *summary);

#endif
