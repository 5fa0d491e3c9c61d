/* The passes over genes x groups that the model of expression is learnt with.
 * R/moments.R and R/denoiser-effects.R derive the formulas, and hold the
 * constants. Matrices are by column. */
#ifndef URSM_EXPRESSION_GENES_H
#define URSM_EXPRESSION_GENES_H

#include <stddef.h>

typedef struct {
    size_t genes;
    size_t groups;
    const double *estimate; /* of phi, by moments */
    const double *mean;     /* m, a cell's mean count */
    const double *cells;    /* n, for each group */
    double noise;           /* c */
    /* The squared prior coefficients of variation. */
    double gene_spread;
    double group_spread;
    double typical;     /* the trend before any is fitted */
    double least_trend; /* the floors of the trend, and of phi over its prior */
    double least_share;
} dispersion_problem;

/* `work` has a double for each entry. */
void shrink_dispersions(const dispersion_problem *problem, double *work,
                        double *dispersion);

/* For each gene and each of the `count` variances v, the sum over the columns
 * of log NB(o; mean e, dispersion v), less terms without v. `out` is genes x
 * count, and zeroed. */
void effect_likelihoods(const double *observed, const double *expected,
                        size_t genes, size_t columns, const double *variance,
                        size_t count, double *out, int threads);

/* The sums of .momentDispersions(). Matrices are genes x groups. */
typedef struct {
    size_t genes;
    size_t groups;
    const double *share;
    const double *count;
    const double *square;
    const double *by_size;
    const double *squared_size; /* a matrix if `by_gene`, else for each group */
    int by_gene;
    const double *left; /* 1 - h, for each group */
    double noise;
} moment_problem;

void moment_dispersions(const moment_problem *problem, double *estimate);

/* For each row of the entries x sizes matrix `mean`, the average of P(n > 0)
 * for negative binomial counts n whose means are `scale` times those. */
void mean_chances_of_any(const double *mean, const double *dispersion,
                         int entries, int sizes, double scale, double *chance);

#endif
