/* The E-step over a block of cells, at a cost of O(non-zeros + cells x nodes).
 *
 * One pass over a cell's non-zeros puts it on the nodes, where its mode is
 * found. Its scores are gathered on the nodes as if every gene were zero, and a
 * second pass corrects them at the non-zeros. */
#ifndef URSM_LAPLACE_CELLS_H
#define URSM_LAPLACE_CELLS_H

#include "input_packed.h"
#include "laplace_cell_model.h"

/* Cells of one type, which one thread works through. */
typedef struct {
    int type;
    int count;
    const int *cells;
} cell_task;

static inline double task_cells(const cell_task *tasks, int count) {
    double cells = 0.0;
    for (int t = 0; t < count; t++) {
        cells += tasks[t].count;
    }
    return cells;
}

typedef struct {
    int genes;
    const double *profile; /* genes x types */
    node_grid grid;
    cell_model model;
    const packed_cell *cells;
    /* For each cell: theta (3, read and written), the posterior variances of
     * kappa and tau / N (2), the log posterior at the mode, and what the
     * Laplace approximation adds to that. */
    double *theta;
    double *variance;
    double *peak;
    double *volume;
    /* Sums, genes x types, about x = log(N A). All NULL to fit cells only. */
    double *score;
    double *observed; /* information */
    double *expected;
    /* width x width x types: the information on nodes and hyperparameters, less
     * its gene diagonal, when each cell's theta follows its mode. */
    double *coupling;
    double *dispersion_score; /* by type */
} cell_block;

/* The most cells in a task. It is fixed, so that the order of summation does
 * not depend on the number of threads. */
#define TASK_CELLS 512

/* Bytes of working memory for each thread. */
size_t cell_step_bytes(int genes);

/* Splits the cells with a type (from 1) into tasks, largest first, and returns
 * their number. `order` has room for each cell, `tasks` for
 * types + count / TASK_CELLS. */
int cell_tasks(const int *type, int count, int types, int *order,
               cell_task *tasks);

void cell_step(const cell_block *block, const cell_task *tasks, int task_count,
               char *memory, int threads);

#endif
