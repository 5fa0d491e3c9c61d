/* The passes over the non-zeros that the model of expression is learnt from.
 * Each costs O(non-zeros), times the rank where there are factors, and sums in
 * an order that does not depend on the threads. */
#ifndef URSM_EXPRESSION_SUMS_H
#define URSM_EXPRESSION_SUMS_H

#include "input_packed.h"
#include "laplace_cells.h"

/* A block of cells, in tasks of one group each. A count divided by its cell's
 * `unit` is y, in molecules. */
typedef struct {
    int genes;
    const packed_cell *cells;
    const double *unit;
    const cell_task *tasks;
    int task_count;
    int threads;
    cell_entries *entries; /* for each thread */
} molecule_block;

/* With s a cell's molecules and D its donor's effect, the sums of y, y^2,
 * y s D, y D, and the number of non-zeros. */
#define MOLECULE_MOMENTS 5

/* Adds the first `moments` of those to `sums` (moments x genes x groups), where
 * `moments` is 1 or all. `donor` counts from 1, and `work` has moments x genes
 * doubles for each thread. */
void sum_molecules_by_group(const molecule_block *block, int moments,
                            const double *size, const int *donor,
                            const double *donor_effect, double *work,
                            double *sums);

/* Loadings u on some of the genes, with a weight t for each gene and group. */
typedef struct {
    int rank;
    int rows;
    const int *row;        /* gene -> row from 1, or 0 */
    const double *loading; /* rank x rows */
    const double *weight;  /* rows x groups */
} factor_table;

/* For each cell, the sum over genes of t y u. `out` is rank x cells, zeroed. */
void project_on_loadings(const molecule_block *block, const factor_table *table,
                         double *out);

/* With z the cells' scores, adds each gene's sum of t y z to `cross` (rank x
 * rows), and each group's sum of t y u'z to `agreement` (rows x groups). `work`
 * has rank x rows doubles for each thread. */
void cross_with_scores(const molecule_block *block, const factor_table *table,
                       const double *score, double *work, double *cross,
                       double *agreement);

#endif
