#include "expression_model.h"

#include <math.h>

#include "common_vector.h"
#include "simd.h"

static inline double link_value(const double *values, size_t entry) {
    return values != NULL ? values[entry] : 1.0;
}

static inline double factor_effect(const expression_model *model,
                                   const expression_cell *cell, size_t gene) {
    if (model->factor_row[gene] == 0) {
        return 1.0;
    }
    const size_t row = (size_t)model->factor_row[gene] - 1;
    const size_t entry = cell->group * (size_t)model->factor_genes + row;
    if (!model->uses_factor[entry]) {
        return 1.0;
    }
    const double *loading = model->loading + row * (size_t)model->rank;
    const double eta = inner_product(loading, cell->score, (size_t)model->rank);
    const double steepness = link_value(model->link_steepness, entry);
    return (eta > 0.0 ? 1.0 + eta : exp(steepness * eta)) /
           link_value(model->link_mean, entry);
}

int next_factor_tile(const expression_model *model, size_t group,
                     factor_tile *tile) {
    const int *uses = model->uses_factor + group * (size_t)model->factor_genes;
    size_t count = 0;
    int gene = tile->next;
    for (; gene < model->genes && count < TILE; gene++) {
        const int has_row = model->factor_row[gene] > 0;
        const int row = model->factor_row[gene] - has_row;
        tile->gene[count] = gene;
        tile->row[count] = row;
        count += (size_t)(has_row & (uses[row] != 0));
    }
    tile->next = gene;
    tile->count = count;
    return count > 0;
}

/* Multiplies by factor_effect(), a tile at a time. */
static void apply_factors(const expression_model *model,
                          const expression_cell *cell, double *mean) {
    const size_t first = cell->group * (size_t)model->factor_genes;
    factor_tile tile = {0};
    double steepness[TILE];
    double effect[TILE];
    while (next_factor_tile(model, cell->group, &tile)) {
        for (size_t i = 0; i < TILE; i++) {
            steepness[i] =
                link_value(model->link_steepness, first + (size_t)tile.row[i]);
        }
        simd()->factor_effects(model->loading, (size_t)model->rank, tile.row,
                               cell->score, steepness, effect);
        for (size_t i = 0; i < tile.count; i++) {
            mean[tile.gene[i]] *=
                effect[i] /
                link_value(model->link_mean, first + (size_t)tile.row[i]);
        }
    }
}

void expression_means(const expression_model *model,
                      const expression_cell *cell, double *mean) {
    const expression_model fixed = *model;
    const expression_cell own = *cell;
    OMP(simd)
    for (size_t gene = 0; gene < (size_t)fixed.genes; gene++) {
        mean[gene] = plain_mean(&fixed, &own, gene);
    }
    if (model->rank > 0 && model->factor_genes > 0) {
        apply_factors(model, cell, mean);
    }
}

entry_prior expression_prior(const expression_model *model,
                             const expression_cell *cell, size_t gene) {
    const size_t entry = cell->group * (size_t)model->genes + gene;
    entry_prior prior = {plain_mean(model, cell, gene) *
                             factor_effect(model, cell, gene),
                         model->share_variance[entry], model->dispersion[entry],
                         model->noise, 0.0};
    if (model->layer_profile != NULL) {
        prior.mean *= cell->boost / model->layer_kept[entry];
        prior.dispersion = model->layer_dispersion[entry];
        prior.lost =
            1.0 /
            (1.0 + exp(cell->kappa + cell->tau * model->layer_profile[entry]));
    }
    return prior;
}

/* log P(n = 0) = -log(1 + phi m) / phi, for a negative binomial n. */
static double log_zero(double mean, double dispersion) {
    return dispersion > 0.0 ? -log1p(dispersion * mean) / dispersion : -mean;
}

double expression_zero(const entry_prior *prior) {
    return prior->lost +
           (1.0 - prior->lost) * exp(log_zero(prior->mean, prior->dispersion));
}

/* The chance that a zero is the dropout layer's doing. */
static double lost_given_zero(const entry_prior *prior) {
    return prior->lost > 0.0 ? prior->lost / expression_zero(prior) : 0.0;
}

/* The cell holds no molecule with probability P(n = 0) at the mean m / capture,
 * and that implies a zero. Dividing by the chance of a zero gives the rest. */
double expression_dropout(const entry_prior *prior, double capture) {
    const double log_empty = log_zero(prior->mean / capture, prior->dispersion);
    const double log_unseen = prior->lost > 0.0
                                  ? log(expression_zero(prior))
                                  : log_zero(prior->mean, prior->dispersion);
    return log_empty < log_unseen ? -expm1(log_empty - log_unseen) : 0.0;
}

/* The molecules behind a count y > 0. Among the cells that have any, n is taken
 * as log-normal with its own mean and variance, and so is y given n. The
 * estimate is then a power of y, which one great count cannot run away with. */
static entry_moments molecules_behind(const entry_prior *prior, double count) {
    entry_moments n = {count, 0.0};
    if (prior->noise > 0.0) {
        const double m = prior->mean;
        const double mean = m / -expm1(log_zero(m, prior->dispersion));
        /* The variances of log n, and of log y given n. */
        const double spread =
            fmax(log((1.0 + m * (1.0 + prior->dispersion)) / mean), 0.0);
        const double noise = log1p(prior->noise / mean);
        const double trust = spread / (spread + noise);
        n.mean = fmax(
            mean * pow(count / mean, trust) * exp(0.5 * trust * noise), 1.0);
        n.variance = n.mean * n.mean * expm1(trust * noise);
    }
    return n;
}

/* Given n, lambda is gamma with mean w m (1 + phi n), where w = 1 / (1 + phi m)
 * is the weight left to m, and variance phi w m times that. The error of m adds
 * its own part. A zero may also be the layer's, and then says nothing. */
entry_moments expression_posterior(const entry_prior *prior, double count) {
    const double m = prior->mean;
    const double phi = prior->dispersion;
    entry_moments lambda = {count, count};
    if (!(m > 0.0)) {
        /* The gene is silent in the donor, so a count speaks for itself. */
        return lambda;
    }
    const entry_moments none = {0.0, 0.0};
    const entry_moments n = count > 0.0 ? molecules_behind(prior, count) : none;
    const double borrowed = m / (1.0 + phi * m);
    const double own = phi * borrowed;
    lambda.mean = borrowed + own * n.mean;
    const double by_mean = lambda.mean * (1.0 - own);
    lambda.variance = own * lambda.mean + own * own * n.variance +
                      by_mean * by_mean * prior->mean_variance;
    if (!(count > 0.0) && prior->lost > 0.0) {
        const double lost = lost_given_zero(prior);
        const double gap = m - lambda.mean;
        lambda.variance = (1.0 - lost) * (lambda.variance + lost * gap * gap) +
                          lost * m * m * (phi + prior->mean_variance);
        lambda.mean += lost * gap;
    }
    return lambda;
}
