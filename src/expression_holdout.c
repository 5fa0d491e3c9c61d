#include "expression_holdout.h"

#include <math.h>

#include "binomial.h"
#include "rng.h"

/* A piece is hidden if two random bits are set, so one word serves this many.
 */
static const uint64_t pieces_in_word = 32;
static const double hidden_share = 0.25;
/* The baseline's part in a prediction, so that a zero is not fatal. */
static const double baseline_share = 0.01;

static inline uint64_t whole_pieces(double pieces) {
    const double rounded = pieces + 0.5;
    const double least = rounded > 1.0 ? rounded : 1.0;
    return (uint64_t)(int64_t)(least < BINOMIAL_MAX_TRIALS
                                   ? least
                                   : BINOMIAL_MAX_TRIALS);
}

static inline double hidden_pieces(uint64_t bits, uint64_t pieces) {
    if (pieces > pieces_in_word) {
        rng_stream rng = rng_open(bits);
        return binomial_draw(&rng, (double)pieces, hidden_share);
    }
    const uint64_t used = (UINT64_C(1) << pieces) - 1U;
    return __builtin_popcountll(bits & (bits >> pieces_in_word) & used);
}

void keep_part(cell_entries *entries, const int *gene_key, double piece,
               int hidden) {
    const cell_entries all = *entries;
    const double per_count = 1.0 / piece;
    uint64_t cell_key = 0;
    for (int e = 0; e < all.count; e++) {
        cell_key += rng_branch((uint64_t)gene_key[all.gene[e]],
                               whole_pieces(all.value[e] * per_count));
    }
    int kept = 0;
    for (int e = 0; e < all.count; e++) {
        const uint64_t pieces = whole_pieces(all.value[e] * per_count);
        const double total = (double)(int64_t)pieces;
        const double drawn = hidden_pieces(
            rng_branch(cell_key, (uint64_t)gene_key[all.gene[e]]), pieces);
        const double part = hidden ? drawn : total - drawn;
        all.gene[kept] = all.gene[e];
        all.value[kept] = all.value[e] / total * part;
        kept += part > 0.0;
    }
    entries->count = kept;
}

double holdout_gain(const expression_model *model, const expression_cell *cell,
                    const cell_entries *seen, const cell_entries *hidden,
                    const double *baseline, double *work) {
    const size_t genes = (size_t)model->genes;
    const double *dispersion = model->dispersion + cell->group * genes;
    for (size_t gene = 0; gene < genes; gene++) {
        const double mean = expression_mean(model, cell, gene);
        work[gene] = mean / (1.0 + dispersion[gene] * mean);
    }
    for (int e = 0; e < seen->count; e++) {
        const size_t gene = (size_t)seen->gene[e];
        const entry_prior prior = expression_prior(model, cell, gene);
        work[gene] = expression_posterior(&prior, seen->value[e]).mean;
    }
    double total = 0.0;
    for (size_t gene = 0; gene < genes; gene++) {
        total += work[gene];
    }
    double gain = 0.0;
    for (int e = 0; e < hidden->count && total > 0.0; e++) {
        const size_t gene = (size_t)hidden->gene[e];
        const double ratio = work[gene] / total / baseline[gene];
        gain += hidden->value[e] *
                log((1.0 - baseline_share) * ratio + baseline_share);
    }
    return gain;
}
