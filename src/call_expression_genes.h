/* The entry points of expression_genes.h. */
#ifndef URSM_CALL_EXPRESSION_GENES_H
#define URSM_CALL_EXPRESSION_GENES_H

#include "call_args.h"

/* `problem` is a list with the members of a dispersion_problem. */
SEXP shrunk_dispersions(SEXP problem);

SEXP effect_likelihood(SEXP observed, SEXP expected, SEXP variances,
                       SEXP threads);

/* `problem` is a list with the members of a moment_problem. */
SEXP dispersions_by_moments(SEXP problem);

SEXP chances_of_any(SEXP means, SEXP dispersions, SEXP scale);

#define GENE_ROUTINES(X)                                                       \
    X(dispersions_by_moments, 1)                                               \
    X(chances_of_any, 3) X(shrunk_dispersions, 1) X(effect_likelihood, 4)

#endif
