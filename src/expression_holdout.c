#include "expression_holdout.h"

#include "common_rng.h"
#include "common_vector.h"
#include "gibbs_binomial.h"
#include "simd.h"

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

/* Brings a tile of the `seen` entries, from the `first`, into `posterior`. */
static void add_counts(const expression_model *model, const double *mean,
                       const double *dispersion, const cell_entries *seen,
                       size_t first, double *posterior) {
    const size_t count = tile_genes(first / TILE, seen->count);
    const int *gene = seen->gene + first;
    double m[TILE];
    double phi[TILE];
    double n[TILE];
    for (size_t e = 0; e < TILE; e++) {
        const int usable = e < count && mean[gene[e]] > 0.0;
        m[e] = usable ? mean[gene[e]] : 1.0;
        phi[e] = usable ? dispersion[gene[e]] : 1.0;
        n[e] = usable ? seen->value[first + e] : 1.0;
    }
    if (model->noise > 0.0) {
        simd()->molecules(m, phi, model->noise, n);
    }
    for (size_t e = 0; e < count; e++) {
        posterior[gene[e]] = mean[gene[e]] > 0.0
                                 ? posterior[gene[e]] * (1.0 + phi[e] * n[e])
                                 : seen->value[first + e];
    }
}

double holdout_gain(const expression_model *model, const expression_cell *cell,
                    const cell_entries *seen, const cell_entries *hidden,
                    const double *baseline, double *work) {
    const size_t genes = (size_t)model->genes;
    const double *dispersion = model->dispersion + cell->group * genes;
    /* The posterior mean is m (1 + phi n) / (1 + phi m), or y where m is 0. */
    double *mean = work + genes;
    expression_means(model, cell, mean);
    OMP(simd)
    for (size_t gene = 0; gene < genes; gene++) {
        work[gene] = mean[gene] / (1.0 + dispersion[gene] * mean[gene]);
    }
    for (size_t first = 0; first < (size_t)seen->count; first += TILE) {
        add_counts(model, mean, dispersion, seen, first, work);
    }
    const double total = sum_of(work, genes);
    double gain = 0.0;
    for (size_t first = 0; total > 0.0 && first < (size_t)hidden->count;
         first += TILE) {
        const size_t count = tile_genes(first / TILE, hidden->count);
        const int *gene = hidden->gene + first;
        double ratio[TILE];
        for (size_t e = 0; e < TILE; e++) {
            const double plain =
                e < count ? work[gene[e]] / (total * baseline[gene[e]]) : 1.0;
            ratio[e] = (1.0 - baseline_share) * plain + baseline_share;
        }
        simd()->logarithms(ratio);
        gain += inner_product(hidden->value + first, ratio, count);
    }
    return gain;
}
