/* The M-step: a Newton step in all profiles and hyperparameters at once, by
 * conjugate gradients preconditioned with the gene blocks. One iteration is
 * about an EM step; the further ones follow the ridges. */
#ifndef URSM_LAPLACE_NEWTON_H
#define URSM_LAPLACE_NEWTON_H

#include "laplace_curvature.h"

typedef struct {
    const double *score; /* genes x types, in log A */
    double hyper_score[HYPERS];
    int on_simplex; /* whether each profile must keep its sum */
    int max_iterations;
    double tolerance; /* on the residual, relative to the first */
    double *step;     /* genes x types: dA / A */
    double hyper_step[HYPERS];
    double gain; /* that the quadratic model predicts */
    int iterations;
} newton_problem;

size_t newton_doubles(const curvature_input *input);

/* `memory` is zeroed. */
void newton_step(const curvature_input *input, newton_problem *problem,
                 double *memory);

#endif
