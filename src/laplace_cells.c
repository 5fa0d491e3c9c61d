#include "laplace_cells.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "common_cholesky.h"
#include "common_threads.h"
#include "simd.h"

/* One task's sums on the nodes. */
typedef struct {
    double zero_score[MAX_NODES];
    double information[MAX_NODES];
    double dispersion_score;
} node_sums;

typedef struct {
    double *weight; /* genes x 4 */
    double *slope;  /* genes x 4 */
    double *score;  /* genes x 4: on each gene's own nodes */
    double *coupling;
    uint8_t *node;
    double all[MAX_NODES];
    node_sums sums;
} task_work;

static size_t padded(int genes) {
    return ((size_t)genes + 63) / 64 * 64;
}

size_t cell_step_bytes(int genes) {
    return padded(genes) * (12 * sizeof(double) + 1) +
           sizeof(double) * MAX_NODES * MAX_NODES;
}

static void lay_out(task_work *work, char *memory, int genes) {
    const size_t n = padded(genes);
    work->weight = (double *)(void *)memory;
    work->slope = work->weight + 4 * n;
    work->score = work->slope + 4 * n;
    work->coupling = work->score + 4 * n;
    work->node = (uint8_t *)(work->coupling + (size_t)MAX_NODES * MAX_NODES);
}

static int larger_first(const void *left, const void *right) {
    const cell_task *a = left;
    const cell_task *b = right;
    if (a->count != b->count) {
        return b->count - a->count;
    }
    return a->cells < b->cells ? -1 : a->cells > b->cells;
}

int cell_tasks(const int *type, int count, int types, int *order,
               cell_task *tasks) {
    int task_count = 0;
    for (int k = 0; k < types; k++) {
        int members = 0;
        for (int l = 0; l < count; l++) {
            if (type[l] == k + 1) {
                order[members++] = l;
            }
        }
        for (int left = (members + TASK_CELLS - 1) / TASK_CELLS; left > 0;
             left--) {
            const cell_task task = {k, members / left, order};
            tasks[task_count++] = task;
            order += task.count;
            members -= task.count;
        }
    }
    qsort(tasks, (size_t)task_count, sizeof(cell_task), larger_first);
    return task_count;
}

static void begin_task(const cell_block *block, int type, task_work *work) {
    const size_t genes = (size_t)block->genes;
    const size_t width = (size_t)block->grid.width;
    node_weights(&block->grid, block->profile + (size_t)type * genes,
                 block->genes, block->genes, work->node, work->weight,
                 work->slope);
    double spans[MAX_NODES][4] = {{0.0}};
    for (size_t i = 0; i < genes; i++) {
        for (size_t c = 0; c < 4; c++) {
            spans[work->node[i]][c] += work->weight[4 * i + c];
        }
    }
    memset(work->all, 0, sizeof(work->all));
    for (size_t n = 0; n + 3 < width; n++) {
        for (size_t c = 0; c < 4; c++) {
            work->all[n + c] += spans[n][c];
        }
    }
    memset(&work->sums, 0, sizeof(work->sums));
    memset(work->score, 0, 4 * genes * sizeof(double));
    memset(work->coupling, 0, width * width * sizeof(double));
}

/* Interpolation error can leave the information of a cell with next to no
 * counts indefinite. Its diagonal then stands in. */
static void factor_information(const cell_model *model,
                               const cell_summary *summary, double factor[9]) {
    memcpy(factor, summary->information, 9 * sizeof(double));
    if (!cholesky_factor(factor, 3)) {
        const double least[3] = {model->precision[0], model->precision[1], 1.0};
        memset(factor, 0, 9 * sizeof(double));
        for (size_t p = 0; p < 3; p++) {
            factor[4 * p] = sqrt(fabs(summary->information[4 * p]) + least[p]);
        }
    }
}

/* Adds the cell's direct terms to the lower triangle of the coupling, and takes
 * away C H^-1 C', where C is the information between (nodes, hyperparameters)
 * and theta, and H that of theta. */
static void add_coupling(const cell_block *block, cell_summary *summary,
                         const double factor[9], double *coupling) {
    const size_t width = (size_t)block->grid.width;
    const size_t hyper = width - HYPERS;
    for (size_t p = 0; p < 3; p++) {
        double *cross = summary->gene_theta[p] + hyper;
        cross[0] = p == 0 ? -block->model.precision[0] : 0.0;
        cross[1] = p == 1 ? -block->model.precision[1] : 0.0;
        cross[2] = summary->theta_dispersion[p];
    }
    simd()->cell_downdate(summary->gene_theta, factor, (int)width, coupling);
    for (size_t n = 0; n < hyper; n++) {
        coupling[n * width + hyper + 2] += summary->gene_dispersion[n];
    }
    coupling[hyper * (width + 1)] += block->model.precision[0];
    coupling[(hyper + 1) * (width + 1)] += block->model.precision[1];
    coupling[(hyper + 2) * (width + 1)] += summary->dispersion_information;
}

static void add_scores(const cell_block *block, const packed_cell *counts,
                       const cell_summary *summary, task_work *work) {
    for (int n = 0; n < block->grid.width; n++) {
        work->sums.zero_score[n] += summary->zero_score[n];
        work->sums.information[n] += summary->gene_information[n];
    }
    work->sums.dispersion_score += summary->dispersion_score;
    simd()->cell_to_genes(counts, block->genes, work->node, summary,
                          work->score);
}

static void fit_cell(const cell_block *block, size_t l, task_work *work) {
    node_cell cell;
    cell_summary summary;
    cell.grid = &block->grid;
    cell.all = work->all;
    simd()->cell_to_nodes(block->cells + l, block->genes, work->node,
                          work->weight, &cell);
    for (int n = 0; n < block->grid.width; n++) {
        cell.count[n] *= block->model.per_count;
    }
    cell_mode(&block->model, &cell, block->theta + 3 * l, &summary);

    double factor[9];
    double covariance[9];
    factor_information(&block->model, &summary, factor);
    cholesky_invert(factor, 3, covariance);
    block->variance[2 * l] = covariance[0];
    block->variance[2 * l + 1] = covariance[4];
    block->peak[l] = summary.value;
    block->volume[l] =
        0.5 * log(block->model.precision[0] * block->model.precision[1]) -
        log(factor[0] * factor[4] * factor[8]);
    if (block->score != NULL) {
        add_scores(block, block->cells + l, &summary, work);
        add_coupling(block, &summary, factor, work->coupling);
    }
}

static void add_task(const cell_block *block, int type, const task_work *work) {
    const size_t genes = (size_t)block->genes;
    const size_t offset = (size_t)type * genes;
    for (size_t i = 0; i < genes; i++) {
        const double *weight = work->weight + 4 * i;
        const size_t node = work->node[i];
        double score[4];
        for (size_t c = 0; c < 4; c++) {
            score[c] = work->score[4 * i + c] + work->sums.zero_score[node + c];
        }
        block->score[offset + i] += dot4(weight, score);
        block->observed[offset + i] -= dot4(work->slope + 4 * i, score);
        block->expected[offset + i] +=
            dot4(weight, work->sums.information + node);
    }
    const size_t width = (size_t)block->grid.width;
    double *coupling = block->coupling + (size_t)type * width * width;
    for (size_t j = 0; j < width; j++) {
        for (size_t i = j; i < width; i++) {
            coupling[j * width + i] += work->coupling[j * width + i];
            coupling[i * width + j] = coupling[j * width + i];
        }
    }
    block->dispersion_score[type] += work->sums.dispersion_score;
}

void cell_step(const cell_block *block, const cell_task *tasks, int task_count,
               char *memory, int threads) {
    const size_t bytes = cell_step_bytes(block->genes);
    const double steps = 10.0 * task_cells(tasks, task_count) * block->genes;
    PARALLEL(threads, steps, for ordered schedule(dynamic))
    for (int t = 0; t < task_count; t++) {
        task_work work;
        lay_out(&work, memory + bytes * (size_t)thread_index(), block->genes);
        begin_task(block, tasks[t].type, &work);
        for (int c = 0; c < tasks[t].count; c++) {
            fit_cell(block, (size_t)tasks[t].cells[c], &work);
        }
        OMP(ordered)
        if (block->score != NULL) {
            add_task(block, tasks[t].type, &work);
        }
    }
}
