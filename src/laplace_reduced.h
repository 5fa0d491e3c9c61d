/* The Newton step of laplace_newton.h where there are only cells.
 *
 * The curvature is then D + B Q B' for each type, with D diagonal. So every
 * residual of the conjugate gradients is U r, and every direction D^-1 U x,
 * where U = (B, score, profile) has a column for each node and two more. The
 * same iterations are run on those coefficients, with G = U' D^-1 U giving the
 * inner products. That takes two passes over the genes, however many iterations
 * there are. */
#ifndef URSM_LAPLACE_REDUCED_H
#define URSM_LAPLACE_REDUCED_H

#include "laplace_newton.h"

int reduced_applies(const curvature_input *input);

size_t reduced_doubles(const curvature_input *input);

/* `memory` is zeroed. */
void reduced_step(const curvature_input *input, newton_problem *problem,
                  double *memory);

#endif
