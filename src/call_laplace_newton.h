/* The entry points of the M-step. */
#ifndef URSM_CALL_LAPLACE_NEWTON_H
#define URSM_CALL_LAPLACE_NEWTON_H

#include "call_args.h"

/* `system` is a list of profile, score, diagonal, onSimplex, trust, iterations
 * and tolerance; and optionally lowRank; coupling, hyperScore and hyperFree;
 * weight, w and covariance; tied; workspace. See laplace_curvature.h and
 * laplace_newton.h. */
SEXP solve_newton(SEXP system, SEXP threads);

/* For the same system's gene blocks: their solutions for `score`, and if asked
 * the diagonals of their inverses. */
SEXP invert_blocks(SEXP system, SEXP with_variance, SEXP threads);

#define NEWTON_ROUTINES(X) X(solve_newton, 2) X(invert_blocks, 3)

#endif
