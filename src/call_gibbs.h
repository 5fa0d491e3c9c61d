#ifndef URSM_CALL_GIBBS_H
#define URSM_CALL_GIBBS_H

#include "call_args.h"

/* A `key` is an integer vector that names a family of random streams. `sweeps`
 * is a list of key, first, count, burnIn and thin (see gibbs_sweeps.h). */

/* One draw for each tilt. */
SEXP gibbs_polya_gamma(SEXP tilt, SEXP key);
/* One draw for each pair of trials and chance. */
SEXP gibbs_binomial(SEXP trials, SEXP chance, SEXP key);

/* model: profile, depth, unit, and kappa and tau (each a mean and a standard
 * deviation). chain: status, kappa, tau. See gibbs_cells.h. */
SEXP gibbs_cells(SEXP model, SEXP chain, SEXP sweeps, SEXP threads);

/* model: profile (types x genes), counts, alpha, unit, axes and moves.
 * chain: fraction. See gibbs_bulk.h. */
SEXP gibbs_bulk(SEXP model, SEXP chain, SEXP sweeps, SEXP threads);

#define GIBBS_ROUTINES(X)                                                      \
    X(gibbs_polya_gamma, 2)                                                    \
    X(gibbs_binomial, 3)                                                       \
    X(gibbs_cells, 4)                                                          \
    X(gibbs_bulk, 4)

#endif
