/* Splits each gene's log ratios r into a factor f that the types share, of
 * variance `spread`, and a rest r - f for each, of variance `own_spread`. Both
 * are Student-t, and rounds of reweighted least squares find the split. */
#ifndef URSM_ROBUST_PRIOR_H
#define URSM_ROBUST_PRIOR_H

#include <stddef.h>

/* Matrices are genes x types, by column. */
typedef struct {
    size_t genes;
    size_t types;
    const double *ratio;
    const double *own_spread;
    double spread;
    double df;
    /* The log prior's slope; its precision in a gene, diag(own) - u u' with u
     * the gene's row of `low_rank`; and each gene's value. */
    double *score;
    double *own;
    double *low_rank;
    double *value;
} ratio_prior;

void split_ratios(const ratio_prior *prior, int threads);

#endif
