/* Entry points for the model of changes. `study` is a list with the members
 * of change_study, and `genes` one with those of change_gene, with a column or
 * an entry for each gene (see change_model.h). Results have the same layout,
 * and are NaN where a fit failed or was not tried. */
#ifndef URSM_CALL_CHANGES_H
#define URSM_CALL_CHANGES_H

#include "call_args.h"

/* Each gene's pilot fit: level and levelVariance (states), effect,
 * effectVariance, squares, df, scale and intercept. With `detail` also mean,
 * residual (on the log scale), weight and leverage (samples). */
SEXP fit_pilots(SEXP study, SEXP genes, SEXP detail, SEXP threads);

/* Each gene's hypotheses (see change_gene.h): objective, logDet, squares and
 * df, localSquares and localDf; effect and variance of the last effect;
 * firstEffect and firstVariance; and the gene's scale. */
SEXP fit_changes(SEXP study, SEXP genes, SEXP threads);

/* Samples x genes: the part of each count that comes from the states that
 * `chosen` flags with a one. See change_parts(). */
SEXP split_counts(SEXP study, SEXP genes, SEXP chosen, SEXP threads);

#define CHANGE_ROUTINES(X) X(fit_pilots, 4) X(fit_changes, 3) X(split_counts, 4)

#endif
