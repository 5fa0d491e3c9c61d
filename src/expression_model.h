/* One gene in one cell, under the robust model of expression. The model
 * vignette derives these formulas, under "Each cell's expression".
 *
 * The cell's expression lambda is gamma with mean m and squared coefficient of
 * variation phi. The gene escapes the dropout layer with probability pi, and
 * then n ~ Poisson(lambda) of its molecules are seen. The count y, in
 * molecules, has mean n and variance c n, where c is 0 for UMIs. */
#ifndef URSM_EXPRESSION_MODEL_H
#define URSM_EXPRESSION_MODEL_H

#include <stddef.h>

#include "common_tiles.h"

/* What cells share. Matrices are genes x groups unless they say otherwise. */
typedef struct {
    int genes;
    int groups;
    int donors;
    int rank;
    int factor_genes;
    const double *share;
    const double *share_variance; /* its squared coefficient of variation */
    const double *dispersion;
    const double *donor_effect; /* genes x donors */
    const int *uses_donor;
    const int *factor_row;  /* gene -> factor gene from 1, or 0 */
    const double *loading;  /* rank x factor genes */
    const int *uses_factor; /* factor genes x groups */
    /* The links, factor genes x groups: the steepness b, and the mean of f that
     * it is divided by. Two NULLs stand for ones. */
    const double *link_steepness;
    const double *link_mean;
    double noise; /* c */
    /* The dropout layer, or three NULLs: the paper's A, the part of the share
     * that escapes the layer, and the dispersion that it leaves. */
    const double *layer_profile;
    const double *layer_kept;
    const double *layer_dispersion;
} expression_model;

/* One cell. Group and donor count from 0. */
typedef struct {
    size_t group;
    size_t donor;
    double size;         /* m = size x share x donor effect x factor effect */
    const double *score; /* rank */
    double kappa;        /* logit(pi) = kappa + tau A */
    double tau;
    double boost; /* the layer multiplies m by boost / layer_kept */
} expression_cell;

/* What is known of an entry before its count is seen. */
typedef struct {
    double mean;          /* m */
    double mean_variance; /* the squared relative error of m */
    double dispersion;    /* phi */
    double noise;         /* c */
    double lost;          /* 1 - pi */
} entry_prior;

typedef struct {
    double mean;
    double variance;
} entry_moments;

entry_prior expression_prior(const expression_model *model,
                             const expression_cell *cell, size_t gene);

/* The posterior of lambda, given y. */
entry_moments expression_posterior(const entry_prior *prior, double count);

/* The chance that no molecule is seen. */
double expression_zero(const entry_prior *prior);

/* The chance that the cell held a molecule although none was seen, if the assay
 * sees the share `capture` of them. */
double expression_dropout(const entry_prior *prior, double capture);

/* m without the factors or the layer. Genes differ unpredictably in
 * `uses_donor`, so a product stands in for a branch. */
static inline double plain_mean(const expression_model *model,
                                const expression_cell *cell, size_t gene) {
    const size_t genes = (size_t)model->genes;
    const size_t entry = cell->group * genes + gene;
    const double donor = model->donor_effect[cell->donor * genes + gene];
    const double applies = (model->uses_donor[entry] != 0) | (donor == 0.0);
    return cell->size * model->share[entry] *
           (applies * donor + (1.0 - applies));
}

/* Up to TILE of the genes that use the factors in a group, with their rows. */
typedef struct {
    int next; /* the first gene that has not been looked at */
    size_t count;
    int gene[TILE];
    int row[TILE];
} factor_tile;

/* Moves a tile, which starts zeroed, on to the next genes. Returns 0 if there
 * are none. Entries beyond `count` hold valid rows. */
int next_factor_tile(const expression_model *model, size_t group,
                     factor_tile *tile);

/* Each gene's mean m without the layer. A donor's effect of zero holds in every
 * group. The factors multiply by f over its mean, where f is 1 + eta, or
 * exp(b eta) where eta is negative. */
void expression_means(const expression_model *model,
                      const expression_cell *cell, double *mean);

#endif
