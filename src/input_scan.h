/* Reads a count matrix as R holds it, dense or in compressed columns, without
 * trusting its indices. */
#ifndef URSM_INPUT_SCAN_H
#define URSM_INPUT_SCAN_H

#include <stddef.h>

typedef struct {
    int rows;
    int columns;
    size_t entries;
    /* Exactly one of these holds the values. Sparse values are reals. */
    const double *reals;
    const int *integers;
    /* NULL if dense. Column j is entries start[j] to start[j + 1] - 1. */
    const int *start;
    const int *row;
} scan_matrix;

/* As `.largestLog` in R/input-scale.R. */
#define LARGEST_LOG 32.0

/* One element for each column scanned. */
typedef struct {
    double *total; /* sum of weight * value: NaN if any value is not finite */
    double *low;   /* the least value, or 0 if that is less */
    double *high;  /* the greatest value, or 0 if that is greater */
    /* How many values are not whole numbers. If any are, also how many are
     * positive, and how many of those are too large for a logarithm. */
    int *fractional;
    int *positive;
    int *large;
} scan_summary;

/* Output row `to[k]` takes input row `from[k]`. `slot` is the same map by
 * input row, with -1 for the rows that are not taken. */
typedef struct {
    int count;
    const int *from;
    const int *to;
    const int *slot;
    int out_rows;
} scan_selection;

/* Ordered, so that the worst over the columns is the same for any threads. */
typedef enum {
    SCAN_OK = 0,
    SCAN_UNSORTED_ROWS = 1,
    SCAN_BAD_ROW = 2,
    SCAN_BAD_START = 3
} scan_status;

/* Summarises `count` columns from `first` on. `weight` has one element a row.
 * A missing integer makes `low` negative. */
scan_status scan_columns(const scan_matrix *x, const double *weight, int first,
                         int count, int threads, const scan_summary *out);

/* Adds the selected rows of the given columns, numbered from 1, to the
 * out_rows x count matrix `out`. */
scan_status scan_gather(const scan_matrix *x, const scan_selection *selection,
                        const int *columns, int count, int threads,
                        double *out);

#endif
