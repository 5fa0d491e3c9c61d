/* Entry points that the model of expression is learnt with. `cells` is a record
 * of R/moments.R for the cells in `pages`, and `table` a list of
 * row, loading and weight (see expression_sums.h). Cells of group 0 are
 * skipped. */
#ifndef URSM_CALL_EXPRESSION_TRAINING_H
#define URSM_CALL_EXPRESSION_TRAINING_H

#include "call_args.h"

/* A list of `moments`: the sums of expression_sums.h for each of `groups`, all
 * of them or only the first. `donor_effect` is genes x donors. */
SEXP sum_molecules(SEXP pages, SEXP cells, SEXP groups, SEXP donor_effect,
                   SEXP all, SEXP threads);

/* A list of `projection`, rank x cells. */
SEXP project_cells(SEXP pages, SEXP cells, SEXP table, SEXP threads);

/* A list of `cross` and `agreement`, for the scores in `cells`. */
SEXP cross_cells(SEXP pages, SEXP cells, SEXP table, SEXP threads);

/* A list of `links`: the sums of expression_link.h, as a matrix with a column
 * for each factor gene in each group. */
SEXP sum_links(SEXP pages, SEXP cells, SEXP model, SEXP threads);

/* Takes and gives lists with the members of a loading_problem. */
SEXP solve_loadings(SEXP problem, SEXP threads);

/* A page with the hidden or the other molecules of each cell whose `piece` is
 * positive (see expression_holdout.h). */
SEXP hold_out(SEXP pages, SEXP piece, SEXP gene_key, SEXP hidden, SEXP threads);

#define TRAINING_ROUTINES(X)                                                   \
    X(sum_molecules, 6)                                                        \
    X(project_cells, 4)                                                        \
    X(cross_cells, 4) X(sum_links, 4) X(solve_loadings, 2) X(hold_out, 5)

#endif
