#ifndef URSM_CALL_INPUT_H
#define URSM_CALL_INPUT_H

#include "call_args.h"

/* `counts` is a base matrix, or the slots Dim, p, i and x of a dgCMatrix as a
 * named list. Both routines return a list whose `status` is a scan_status. */

/* Summarises `count` columns, after skipping `skip`: see scan_summary. */
SEXP input_scan(SEXP counts, SEXP weight, SEXP skip, SEXP count, SEXP threads);

/* The dense `block` of the given columns. Row i is added to row target[i] of
 * the block, or to none if that is 0. */
SEXP input_gather(SEXP counts, SEXP target, SEXP out_rows, SEXP columns,
                  SEXP threads);

#define INPUT_ROUTINES(X) X(input_scan, 5) X(input_gather, 5)

#endif
