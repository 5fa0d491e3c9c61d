/* Sums over cells that do not change between iterations. */
#ifndef URSM_INPUT_TOTALS_H
#define URSM_INPUT_TOTALS_H

#include "input_packed.h"

/* The histogram of non-zero values has a bin for each packed count, then
 * LOG_BINS on a grid in the log, between which other values are shared. */
#define LOG_BINS 3072
#define VALUE_BINS (PACKED_LIMIT + LOG_BINS)

double bin_value(int bin);

/* For each gene, with y its count and R the cell's depth, the sums over cells
 * of: y, y / R, y R, y^2, and 1 where y > 0. */
#define MOMENTS 5

void add_moments(const packed_cell *cell, double depth, int genes,
                 double *moments, double *histogram);

void add_counts(const packed_cell *cell, int genes, double *total);

#endif
