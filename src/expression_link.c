#include "expression_link.h"

#include <string.h>

#include "common_threads.h"
#include "common_vector.h"

static void add_observed(const expression_model *model,
                         const expression_cell *cell,
                         const cell_entries *entries, double *sums) {
    const size_t rank = (size_t)model->rank;
    const int *uses =
        model->uses_factor + cell->group * (size_t)model->factor_genes;
    for (int e = 0; e < entries->count; e++) {
        const int row = model->factor_row[entries->gene[e]] - 1;
        if (row >= 0 && uses[row]) {
            const double eta = inner_product(
                model->loading + rank * (size_t)row, cell->score, rank);
            double *own = sums + LINK_SUMS * (size_t)row;
            own[LINK_COUNT] += entries->value[e];
            own[LINK_FALL] += entries->value[e] * (eta < 0.0 ? eta : 0.0);
        }
    }
}

static void add_expected(const expression_model *model,
                         const expression_cell *cells, const cell_task *task,
                         const factor_tile *tile, double *sums) {
    double total[(1 + LINK_STEEPEST) * TILE] = {0.0};
    double mean[TILE] = {0.0};
    double effect[TILE];
    double ones[TILE];
    for (size_t i = 0; i < TILE; i++) {
        ones[i] = 1.0;
    }
    for (int c = 0; c < task->count; c++) {
        const expression_cell *cell = cells + task->cells[c];
        simd()->factor_effects(model->loading, (size_t)model->rank, tile->row,
                               cell->score, ones, effect);
        for (size_t i = 0; i < tile->count; i++) {
            mean[i] = plain_mean(model, cell, (size_t)tile->gene[i]);
        }
        simd()->add_link_means(mean, effect, total);
    }
    for (size_t i = 0; i < tile->count; i++) {
        double *own = sums + LINK_SUMS * (size_t)tile->row[i];
        for (size_t b = 0; b <= LINK_STEEPEST; b++) {
            own[LINK_PLAIN + b] = total[b * TILE + i];
        }
    }
}

void sum_links_by_group(const molecule_block *block,
                        const expression_model *model,
                        const expression_cell *cells, double *work,
                        double *sums) {
    const size_t length = LINK_SUMS * (size_t)model->factor_genes;
    const double steps = 0.2 * task_cells(block->tasks, block->task_count) *
                         model->factor_genes * (model->rank + LINK_STEEPEST);
    PARALLEL(block->threads, steps, for ordered schedule(dynamic))
    for (int t = 0; t < block->task_count; t++) {
        const cell_task task = block->tasks[t];
        double *own = work + length * (size_t)thread_index();
        cell_entries *entries = block->entries + thread_index();
        memset(own, 0, length * sizeof(double));
        for (int c = 0; c < task.count; c++) {
            const size_t l = (size_t)task.cells[c];
            unpack_cell(block->cells + l, block->genes, block->unit[l],
                        entries);
            add_observed(model, cells + l, entries, own);
        }
        factor_tile tile = {0};
        while (next_factor_tile(model, (size_t)task.type, &tile)) {
            add_expected(model, cells, &task, &tile, own);
        }
        OMP(ordered)
        add_multiple(sums + length * (size_t)task.type, 1.0, own, length);
    }
}
