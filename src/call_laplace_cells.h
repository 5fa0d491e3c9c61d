/* Entry points for single cells. */
#ifndef URSM_CALL_LAPLACE_CELLS_H
#define URSM_CALL_LAPLACE_CELLS_H

#include "call_args.h"

/* Sums a list of pages by type, and by groups nested in the types. `dims` holds
 * the numbers of genes, types and groups; there may be no groups. */
SEXP sum_cells(SEXP pages, SEXP type, SEXP group, SEXP dims, SEXP threads);

/* The E-step on a list of pages. With `sums` false it only fits the cells. */
SEXP step_cells(SEXP pages, SEXP type, SEXP theta, SEXP profile, SEXP model,
                SEXP sums, SEXP threads);

/* Returns the usable kernel variants, the current one first, and then selects
 * `name` unless it is NULL. */
SEXP kernel_variants(SEXP name);

#define CELL_ROUTINES(X) X(sum_cells, 5) X(step_cells, 7) X(kernel_variants, 1)

#endif
