#include "input_totals.h"

#include <math.h>

static const double lowest_log = -16.0;
static const double bins_per_log = 64.0;

double bin_value(int bin) {
    return bin < PACKED_LIMIT
               ? bin
               : exp(lowest_log + (bin - PACKED_LIMIT) / bins_per_log);
}

/* Shares a value between its two bins so that their mean is the value. */
static void bin_other(double value, double *histogram) {
    const double place = (log(value) - lowest_log) * bins_per_log;
    const int bin = PACKED_LIMIT + (int)fmin(fmax(place, 0.0), LOG_BINS - 2);
    const double low = bin_value(bin);
    const double share = (value - low) / (bin_value(bin + 1) - low);
    const double upper = fmin(fmax(share, 0.0), 1.0);
    histogram[bin] += 1.0 - upper;
    histogram[bin + 1] += upper;
}

static inline void add_value(double value, double depth, double inverse,
                             double *moments) {
    moments[0] += value;
    moments[1] += value * inverse;
    moments[2] += value * depth;
    moments[3] += value * value;
    moments[4] += 1.0;
}

void add_moments(const packed_cell *cell, double depth, int genes,
                 double *moments, double *histogram) {
    const double inverse = 1.0 / depth;
    const packed_cell in = *cell;
    /* Integer tallies keep the commonest counts from queueing on one
     * floating-point sum. */
    enum { COMMON = 16 };
    int tally[COMMON] = {0};
    for (int e = 0; e < in.word_count; e++) {
        const uint32_t value = word_value(in.words[e]);
        add_value(value, depth, inverse,
                  moments + MOMENTS * word_gene(in.words[e], genes));
        if (value < COMMON) {
            tally[value]++;
        } else {
            histogram[value] += 1.0;
        }
    }
    for (int value = 0; value < COMMON; value++) {
        histogram[value] += tally[value];
    }
    for (int e = 0; e < in.pair_count; e++) {
        const double *pair = in.pairs + 2 * (size_t)e;
        add_value(pair[1], depth, inverse,
                  moments + MOMENTS * pair_gene(pair, genes));
        bin_other(pair[1], histogram);
    }
}

void add_counts(const packed_cell *cell, int genes, double *total) {
    for (int e = 0; e < cell->word_count; e++) {
        total[word_gene(cell->words[e], genes)] += word_value(cell->words[e]);
    }
    for (int e = 0; e < cell->pair_count; e++) {
        const double *pair = cell->pairs + 2 * (size_t)e;
        total[pair_gene(pair, genes)] += pair[1];
    }
}
