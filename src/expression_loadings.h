/* The genes' step of the factor analysis: a ridge regression for each gene.
 *
 * With W the gene's information for each molecule of group k, and Q the sum of
 * s E(z z') over that group's cells, the loadings have the precision
 * H = P + sum_k W_k Q_k, where P is that of their prior, and the mean H^-1 b
 * for the score b. */
#ifndef URSM_EXPRESSION_LOADINGS_H
#define URSM_EXPRESSION_LOADINGS_H

#include <stddef.h>

typedef struct {
    int rank;
    int rows;
    int groups;
    const double *score;       /* rank x rows: b */
    const double *information; /* rows x groups: W */
    const double *expected;    /* rank x rank x groups: Q */
    const double *scatter;     /* the same without the variance of z: R */
    const double *precision;   /* rank: the diagonal of P */
    /* Results, zeroed. They stay so for a gene whose H is not definite. */
    double *loading;  /* rank x rows */
    double *variance; /* rank x rows: the diagonal of H^-1 */
    double *freedom;  /* rows x groups: W_k trace(H^-1 R_k) */
} loading_problem;

/* `work` has 2 rank^2 doubles for each thread. */
void solve_gene_loadings(const loading_problem *problem, double *work,
                         int threads);

#endif
