/* Sums over cells that do not change between iterations. */
#ifndef URSM_CELL_TOTALS_H
#define URSM_CELL_TOTALS_H

#include "packed.h"

/* The histogram of non-zero values has a bin for each packed count, then
 * LOG_BINS on a grid in the log, between which other values are shared. */
#define LOG_BINS 3072
#define VALUE_BINS (PACKED_LIMIT + LOG_BINS)

double bin_value(int bin);

/* Adds a cell's counts to `pooled`, its counts over its depth to `mean`, and
 * its values to `histogram`. */
void add_cell(const packed_cell *cell, double depth, int genes, double *pooled,
              double *mean, double *histogram);

#endif
