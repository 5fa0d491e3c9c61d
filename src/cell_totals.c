#include "cell_totals.h"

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

void add_cell(const packed_cell *cell, double depth, int genes, double *pooled,
              double *mean, double *histogram) {
    const double scale = 1.0 / depth;
    /* Integer tallies, in two banks, keep the commonest counts from queueing
     * on one floating-point sum. */
    enum { COMMON = 16 };
    int tally[2][COMMON] = {{0}};
    for (int e = 0; e < cell->word_count; e++) {
        const size_t gene = word_gene(cell->words[e], genes);
        const uint32_t value = word_value(cell->words[e]);
        pooled[gene] += value;
        mean[gene] += value * scale;
        if (value < COMMON) {
            tally[e & 1][value]++;
        } else {
            histogram[value] += 1.0;
        }
    }
    for (int value = 0; value < COMMON; value++) {
        histogram[value] += tally[0][value] + tally[1][value];
    }
    for (int e = 0; e < cell->pair_count; e++) {
        const double *pair = cell->pairs + 2 * (size_t)e;
        const size_t gene = pair_gene(pair, genes);
        pooled[gene] += pair[1];
        mean[gene] += pair[1] * scale;
        bin_other(pair[1], histogram);
    }
}
