/* What the sums of expression_sums.h would be if each count y were its mean m
 * without factors. Cells of one group and donor, a "kind", have the same m / s,
 * so these cost O(kinds x factor genes x rank). */
#ifndef URSM_EXPRESSION_EXPECTED_H
#define URSM_EXPRESSION_EXPECTED_H

#include "expression_model.h"

typedef struct {
    const expression_model *model;
    size_t rank;
    size_t rows;
    const int *gene;       /* row -> gene from 1 */
    const double *loading; /* u: rank x rows */
    const double *weight;  /* t: rows x groups */
    size_t kinds;
    const expression_cell *kind; /* each of size one */
    int threads;
} expected_problem;

/* Each kind's sum over genes of t u m / s. `out` is rank x kinds, zeroed. */
void project_expected(const expected_problem *problem, double *out);

/* With a kind's `score` its cells' sum of s z: each gene's sum of t m z in
 * `cross` (rank x rows), and of t m u'z in `agreement` (rows x groups). Both
 * are zeroed. */
void cross_expected(const expected_problem *problem, double *cross,
                    double *agreement);

#endif
