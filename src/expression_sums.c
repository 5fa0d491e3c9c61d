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

/* unpack_cell() for the table's genes, with rows from 0 in place of genes. The
 * loops have no branch, since it could not be predicted. */
static cell_entries *rows_of(const molecule_block *block,
                             const factor_table *table, size_t cell) {
    cell_entries *entries = block->entries + thread_index();
    const packed_cell in = block->cells[cell];
    const int genes = block->genes;
    const int *row_of = table->row;
    const double scale = 1.0 / block->unit[cell];
    const int words = in.word_count < genes ? in.word_count : genes;
    int *rows = entries->gene;
    double *value = entries->value;
    size_t kept = 0;
    for (int e = 0; e < words; e++) {
        const int row = row_of[word_gene(in.words[e], genes)];
        rows[kept] = row - 1;
        value[kept] = scale * (int)word_value(in.words[e]);
        kept += row > 0;
    }
    for (int e = 0; e < in.pair_count && e < genes - words; e++) {
        const double *pair = in.pairs + 2 * (size_t)e;
        const int row = row_of[pair_gene(pair, genes)];
        rows[kept] = row - 1;
        value[kept] = scale * pair[1];
        kept += row > 0;
    }
    entries->count = (int)kept;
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
