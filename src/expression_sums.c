#include "expression_sums.h"

#include <string.h>

#include "common_threads.h"
#include "common_vector.h"
#include "simd.h"

static cell_entries *entries_of(const molecule_block *block, size_t cell) {
    cell_entries *entries = block->entries + thread_index();
    unpack_cell(block->cells + cell, block->genes, block->unit[cell], entries);
    return entries;
}

static void add_cell_moments(const cell_entries *entries, double size,
                             const double *effect, double *sums) {
    for (int e = 0; e < entries->count; e++) {
        const size_t gene = (size_t)entries->gene[e];
        const double y = entries->value[e];
        const double weighted = y * effect[gene];
        double *own = sums + MOLECULE_MOMENTS * gene;
        own[0] += y;
        own[1] += y * y;
        own[2] += weighted * size;
        own[3] += weighted;
        own[4] += 1.0;
    }
}

/* The rough cost of `terms` sums over the non-zeros, for threads_for(). */
static double block_steps(const molecule_block *block, int terms) {
    return 0.2 * task_cells(block->tasks, block->task_count) * block->genes *
           (terms + 4);
}

void sum_molecules_by_group(const molecule_block *block, int moments,
                            const double *size, const int *donor,
                            const double *donor_effect, double *work,
                            double *sums) {
    const size_t genes = (size_t)block->genes;
    const size_t length = (size_t)moments * genes;
    const double steps = block_steps(block, moments);
    PARALLEL(block->threads, steps, for ordered schedule(dynamic))
    for (int t = 0; t < block->task_count; t++) {
        const cell_task task = block->tasks[t];
        double *own = work + length * (size_t)thread_index();
        memset(own, 0, length * sizeof(double));
        for (int c = 0; c < task.count; c++) {
            const size_t l = (size_t)task.cells[c];
            const cell_entries *entries = entries_of(block, l);
            if (moments == MOLECULE_MOMENTS) {
                add_cell_moments(entries, size[l],
                                 donor_effect + genes * (size_t)(donor[l] - 1),
                                 own);
            } else {
                for (int e = 0; e < entries->count; e++) {
                    own[entries->gene[e]] += entries->value[e];
                }
            }
        }
        OMP(ordered)
        add_multiple(sums + length * (size_t)task.type, 1.0, own, length);
    }
}

/* A cell's entries on the table's genes, with rows from 0 in place of genes.
 * The loop has no branch, since it could not be predicted. */
static cell_entries *rows_of(const molecule_block *block,
                             const factor_table *table, size_t cell) {
    cell_entries *entries = entries_of(block, cell);
    const int count = entries->count;
    int kept = 0;
    for (int e = 0; e < count; e++) {
        const int row = table->row[entries->gene[e]];
        entries->gene[kept] = row - 1;
        entries->value[kept] = entries->value[e];
        kept += row > 0;
    }
    entries->count = kept;
    return entries;
}

void project_on_loadings(const molecule_block *block, const factor_table *table,
                         double *out) {
    const size_t rank = (size_t)table->rank;
    const double steps = block_steps(block, table->rank);
    PARALLEL(block->threads, steps, for schedule(dynamic))
    for (int t = 0; t < block->task_count; t++) {
        const cell_task task = block->tasks[t];
        const double *weight =
            table->weight + (size_t)task.type * (size_t)table->rows;
        for (int c = 0; c < task.count; c++) {
            const size_t l = (size_t)task.cells[c];
            const cell_entries *entries = rows_of(block, table, l);
            for (int e = 0; e < entries->count; e++) {
                entries->value[e] *= weight[entries->gene[e]];
            }
            simd()->gather_entries(entries, table->loading, rank,
                                   out + rank * l);
        }
    }
}

/* Adds one task's sums of y z, which are `own`, to those of the block. */
static void add_cross(const factor_table *table, size_t group,
                      const double *own, double *cross, double *agreement) {
    const size_t rank = (size_t)table->rank;
    const size_t rows = (size_t)table->rows;
    for (size_t row = 0; row < rows; row++) {
        const double weight = table->weight[group * rows + row];
        const double along =
            inner_product(table->loading + rank * row, own + rank * row, rank);
        agreement[group * rows + row] += weight * along;
        add_multiple(cross + rank * row, weight, own + rank * row, rank);
    }
}

void cross_with_scores(const molecule_block *block, const factor_table *table,
                       const double *score, double *work, double *cross,
                       double *agreement) {
    const size_t rank = (size_t)table->rank;
    const size_t length = rank * (size_t)table->rows;
    const double steps = block_steps(block, table->rank);
    PARALLEL(block->threads, steps, for ordered schedule(dynamic))
    for (int t = 0; t < block->task_count; t++) {
        const cell_task task = block->tasks[t];
        double *own = work + length * (size_t)thread_index();
        memset(own, 0, length * sizeof(double));
        for (int c = 0; c < task.count; c++) {
            const size_t l = (size_t)task.cells[c];
            simd()->scatter_entries(rows_of(block, table, l), score + rank * l,
                                    rank, own);
        }
        OMP(ordered)
        add_cross(table, (size_t)task.type, own, cross, agreement);
    }
}
