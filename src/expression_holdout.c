#include "expression_holdout.h"

#include <math.h>

#include "binomial.h"
#include "rng.h"

/* Two random bits decide a piece, so one word serves this many. */
static const double pieces_in_word = 32.0;
static const double hidden_share = 0.25;
/* The baseline's part in a prediction, so that a zero is not fatal. */
static const double baseline_share = 0.01;

static double whole_pieces(double value, double piece) {
    const double pieces = floor(value / piece + 0.5);
    if (!(pieces > 1.0)) {
        return 1.0;
    }
    return pieces < BINOMIAL_MAX_TRIALS ? pieces : BINOMIAL_MAX_TRIALS;
}

static double hidden_pieces(uint64_t bits, double pieces) {
    if (pieces > pieces_in_word) {
        rng_stream rng = rng_open(bits);
        return binomial_draw(&rng, pieces, hidden_share);
    }
    int hidden = 0;
    for (int left = (int)pieces; left > 0; left--, bits >>= 2U) {
        hidden += (bits & 3U) == 0;
    }
    return hidden;
}

void keep_part(cell_entries *entries, const int *gene_key, double piece,
               int hidden) {
    uint64_t cell_key = 0;
    for (int e = 0; e < entries->count; e++) {
        cell_key +=
            rng_branch((uint64_t)gene_key[entries->gene[e]],
                       (uint64_t)whole_pieces(entries->value[e], piece));
    }
    for (int e = 0; e < entries->count; e++) {
        const double pieces = whole_pieces(entries->value[e], piece);
        const double drawn = hidden_pieces(
            rng_branch(cell_key, (uint64_t)gene_key[entries->gene[e]]), pieces);
        entries->value[e] =
            entries->value[e] / pieces * (hidden ? drawn : pieces - drawn);
    }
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
