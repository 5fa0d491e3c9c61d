/* Entry points that evaluate a model of expression. `model` and `cells` are the
 * records of R/moments.R. */
#ifndef URSM_CALL_EXPRESSION_H
#define URSM_CALL_EXPRESSION_H

#include "call_args.h"
#include "expression_model.h"

expression_model read_expression_model(SEXP list);

/* A cell of group 0 comes back with size 0, and must be skipped. */
const expression_cell *
read_expression_cells(SEXP list, const expression_model *model, int count);

/* One value for each entry of `counts`, a matrix in molecules whose rows are
 * the model's genes `gene` and whose columns are `cells`. `value` is 1 for the
 * dropout probability, 2 for the posterior mean, 3 for its standard deviation
 * and 4 for the prior chance of a zero. Cells of group 0 get zeros. */
SEXP expression_values(SEXP model, SEXP cells, SEXP gene, SEXP counts,
                       SEXP value, SEXP capture);

/* Each cell's gain on its hidden molecules (see expression_holdout.h) over the
 * column `label` of `baseline`. `seen` and `hidden` are lists of pages. Cells
 * of group or label 0 get zero. */
SEXP score_holdout(SEXP model, SEXP cells, SEXP seen, SEXP hidden,
                   SEXP baseline, SEXP label, SEXP threads);

/* The sums of expression_expected.h. `basis` has genes and weight, and `kinds`
 * has group and donor. It gives `projection`, or, if `kinds` also has a score,
 * `cross` and `agreement`. */
SEXP expected_sums(SEXP model, SEXP basis, SEXP loading, SEXP kinds,
                   SEXP threads);

#define EXPRESSION_ROUTINES(X)                                                 \
    X(expression_values, 6) X(score_holdout, 7) X(expected_sums, 5)

#endif
