/* Pages: the packed counts of a run of cells, as R holds them. */
#ifndef URSM_CALL_INPUT_PAGES_H
#define URSM_CALL_INPUT_PAGES_H

#include "call_args.h"
#include "input_packed.h"

/* Packs `count` columns from `first` (from 1) of a dgCMatrix or base matrix
 * into a page: a list of words, pairs, size (2 x cells) and depth. */
SEXP pack_page(SEXP counts, SEXP first, SEXP count, SEXP gene, SEXP genes,
               SEXP threads);

/* Gives the counts of a page's cell. Any thread may call it. */
typedef count_source (*page_column)(const void *context, int cell);

/* Packs `cells` cells into a page. `work` has a member for each thread. */
SEXP make_page(page_column column, const void *context, int cells,
               const pack_work *work, int team);

/* The `count` cells of a list of pages, and their depths unless that is NULL.
 */
const packed_cell *read_pages(SEXP pages, int count, double *depth);

/* Room for one unpacked cell in each thread. */
cell_entries *scratch_entries(int genes, int threads);

/* The page of those cells of `pages` whose `wanted` is 1. */
SEXP take_cells(SEXP pages, SEXP wanted);

/* The counts of those cells as a matrix. `row` has each gene's row, or 0. */
SEXP dense_cells(SEXP pages, SEXP wanted, SEXP row);

#define PAGE_ROUTINES(X)                                                       \
    X(pack_page, 6)                                                            \
    X(take_cells, 2)                                                           \
    X(dense_cells, 3)

#endif
