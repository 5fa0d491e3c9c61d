/* Single-cell counts in the compact form that each iteration reads.
 *
 * A whole count below PACKED_LIMIT shares one 32-bit word with its gene. Any
 * other value goes to a list of (gene, value) pairs. Zeros are not stored. */
#ifndef URSM_INPUT_PACKED_H
#define URSM_INPUT_PACKED_H

#include <stddef.h>
#include <stdint.h>

#define PACKED_BITS 11
#define PACKED_LIMIT (1 << PACKED_BITS)
#define PACKED_GENES (1 << 20)

typedef struct {
    const uint32_t *words;
    const double *pairs;
    int word_count;
    int pair_count;
} packed_cell;

/* Both stay inside [0, genes) whatever the data, which may come from a file. */
static inline size_t word_gene(uint32_t word, int genes) {
    const uint32_t gene = word >> PACKED_BITS;
    return gene < (uint32_t)genes ? gene : 0;
}

static inline size_t pair_gene(const double *pair, int genes) {
    return pair[0] >= 0.0 && pair[0] < genes ? (size_t)pair[0] : 0;
}

static inline uint32_t word_value(uint32_t word) {
    return word & (PACKED_LIMIT - 1);
}

/* Room for one cell's non-zeros: `genes` of each array. */
typedef struct {
    int count;
    int *gene;
    double *value;
} cell_entries;

/* Lists a cell's non-zeros, with their values divided by `unit`. */
void unpack_cell(const packed_cell *cell, int genes, double unit,
                 cell_entries *entries);

/* One column of a count matrix: compressed by column if `start` is set, else
 * dense. One of `real` and `whole` holds the values. */
typedef struct {
    int column;
    int rows;
    int genes;
    const int *gene; /* row -> gene from 1, or below 1 to leave the row out */
    int merges;      /* whether several rows share a gene */
    const int *start;
    const int *row;
    const double *real;
    const int *whole;
} count_source;

/* One thread's memory for merging rows: `genes` zeros and as many ints. */
typedef struct {
    double *total;
    int *seen;
} pack_work;

/* Counts a column's words and pairs into `size`, and returns its total. */
double pack_measure(const count_source *source, pack_work work, int size[2]);

void pack_fill(const count_source *source, pack_work work, uint32_t *words,
               double *pairs);

#endif
