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

/* The scalars of the conjugate gradients. A residual r has the size r' P r,
 * where P is the preconditioner. */
typedef struct {
    newton_problem *problem;
    double size;
    double goal;
    double keep; /* the share of the last direction in the next */
    int convex;  /* whether the curvature along that direction was positive */
} conjugate_search;

conjugate_search search_begin(newton_problem *problem, double size);
int search_continues(const conjugate_search *search);

/* How far to move along a direction d, given `bend` = d' H d. Without positive
 * curvature that is 0, to keep the step so far, or at first 1, which is the
 * preconditioner's own step. */
double search_length(conjugate_search *search, double bend);

/* Records a move, which left a residual of the given size. */
void search_moved(conjugate_search *search, double length, double size);

size_t newton_doubles(const curvature_input *input);

/* `memory` is zeroed. */
void newton_step(const curvature_input *input, newton_problem *problem,
                 double *memory);

#endif
