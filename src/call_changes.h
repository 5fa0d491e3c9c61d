/* Entry points for the model of changes. `study` is a list with the members
 * of change_study, and `genes` one with those of change_gene, with a column or
 * an entry for each gene (see change_model.h). Results have the same layout,
 * and are NaN where a fit failed or was not tried. */
#ifndef URSM_CALL_CHANGES_H
#define URSM_CALL_CHANGES_H

#include "call_args.h"

/* The next two describe each fit by its objective and logDet; by the squares,
 * df, localSquares and localDf of its change_scatter within donors; by those
 * between them, as donorSquares and so on; and by donorPart. Variances of
 * effects are over sigma^2. */

/* Each gene's pilot fit, with level and levelVariance (states), effect and
 * effectVariance (tested variables), scale and intercept. With `detail` also
 * mean, residual (on the log scale), weight and leverage (samples). The last
 * three count a donor's effects as noise. */
SEXP fit_pilots(SEXP study, SEXP genes, SEXP detail, SEXP threads);

/* Each gene's hypotheses (see change_gene.h), with the effect and variance of
 * the last effect, and firstEffect and firstVariance (hypotheses within tested
 * variables); and the gene's scale. */
SEXP fit_changes(SEXP study, SEXP genes, SEXP threads);

/* Samples x genes: the part of each count that comes from the states that
 * `chosen` flags with a one. See change_parts(). */
SEXP split_counts(SEXP study, SEXP genes, SEXP chosen, SEXP threads);

#define CHANGE_ROUTINES(X) X(fit_pilots, 4) X(fit_changes, 3) X(split_counts, 4)

#endif
