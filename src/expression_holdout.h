/* Holding out molecules, and scoring a model on them. */
#ifndef URSM_EXPRESSION_HOLDOUT_H
#define URSM_EXPRESSION_HOLDOUT_H

#include "expression_model.h"
#include "input_packed.h"

/* Hides each of a cell's molecules with probability 1/4, and leaves in
 * `entries` the counts that are hidden, or else the others. A count is taken
 * as the nearest whole number of pieces of size `piece`, and at least one.
 *
 * The draws are a function of the cell's counts and the genes' keys. So they
 * are the same for both parts, and in any order of the cells and genes. */
void keep_part(cell_entries *entries, const int *gene_key, double piece,
               int hidden);

/* How much better than the shares b of `baseline` the posterior means predict a
 * cell's hidden molecules h: the sum of h log(0.99 p / b + 0.01), with p the
 * means given `seen` as shares of their sum. The model's dropout layer is left
 * out. `work` has two doubles for each gene. */
double holdout_gain(const expression_model *model, const expression_cell *cell,
                    const cell_entries *seen, const cell_entries *hidden,
                    const double *baseline, double *work);

#endif
