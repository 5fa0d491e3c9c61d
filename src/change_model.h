/* One gene's levels and changes within types, by penalised least squares:
 * equations 16 and 18 of the model vignette. */
#ifndef URSM_CHANGE_MODEL_H
#define URSM_CHANGE_MODEL_H

#include <stddef.h>

#include "common_tiles.h"

/* A hypothesis has at most this many effects. */
#define MAX_EFFECTS 2
/* The target of an effect: a type, every type alike, or all but one alike. */
#define ALL_TYPES (-1)
#define ALL_BUT(type) (-2 - (type))

/* What all genes share. Matrices have a row for each sample. */
typedef struct {
    int samples;
    int states;
    int types;
    int strata;
    int covariates;
    int programmes;
    const int *type;         /* of each state, from 0 */
    const double *amount;    /* x states: w, in reads */
    const double *x;         /* the variable under test */
    const int *stratum;      /* of each sample, from 0; each has a free level */
    const double *covariate; /* x covariates, independent of the strata */
    const int *programme_state; /* of each programme, from 0 */
    const double *score;        /* x programmes: z */
    /* Equation 17: v = counting / mu + common + sum of typed * share^2. */
    const double *counting;
    const double *common;
    const double *typed;    /* x states */
    double effect_variance; /* of an effect's prior */
} change_study;

/* One gene's data and priors. */
typedef struct {
    const double *counts;
    const double *centre;   /* the prior mean of each state's log level */
    const double *variance; /* and its prior variance */
    const double *loading;  /* L: on each programme */
    double prior_scale;     /* the prior of sigma^2: its centre, */
    double prior_df;        /* and its degrees of freedom */
} change_gene;

/* A hypothesis, and its fit. */
typedef struct {
    int effects;
    int target[MAX_EFFECTS];               /* see ALL_TYPES */
    double value[MAX_TYPES + MAX_EFFECTS]; /* the log levels, then effects */
    double objective;                      /* squares + sigma^2 * penalty */
    double squares;                        /* of the weighted residuals */
    double used_df;                        /* the hat matrix's trace */
    double log_det;                        /* of the normal equations */
    double variance[MAX_EFFECTS];          /* of the effects, over sigma^2 */
    double local_squares;                  /* these two are set by */
    double local_df;                       /* change_local_scatter() */
} change_fit;

/* One thread's working memory. The caller sets the first three members. */
typedef struct {
    double *response;    /* the working response, on the log scale */
    double *root_weight; /* 1 / sqrt(v) */
    double scale;        /* sigma^2, which weighs the priors */
    double *in_stratum;  /* root_weight, with unit length in each stratum */
    double *basis;       /* the weighted covariates, made orthonormal */
    double *sums;        /* one for each stratum */
    double *share;       /* x states: each one's part of the gene's reads */
    double *residual;    /* weighted, and free of strata and covariates */
    double *slope;       /* x parameters: likewise */
    double *leverage;    /* h, the hat matrix's diagonal */
    double *influence;   /* u, the part of h that the effects add */
    double *factor;      /* of the normal equations */
    double *inverse;     /* and their inverse */
} change_work;

size_t change_work_doubles(const change_study *study);

change_work change_work_in(const change_study *study, double *memory);

/* Prepares the projection for new weights. */
void change_reweigh(const change_study *study, change_work *work);

/* Improves fit->value by at most `steps` Gauss-Newton steps, and fills in the
 * rest of `fit`. `work` is left at the result. Returns 0 on a failure. */
int change_solve(const change_study *study, const change_gene *gene,
                 change_work *work, change_fit *fit, int steps);

/* A sample's leverage from the strata and covariates. */
double change_covariate_leverage(const change_study *study,
                                 const change_work *work, int sample);

/* Sets work->leverage and work->influence for the fit that was solved last.
 * This uses up the slopes, so it can be called once for each solution. */
void change_set_leverages(const change_study *study, change_work *work,
                          const change_fit *fit);

/* The scatter of the samples that an effect rests on, likewise. With r the
 * residuals and m = 1 - h, sigma^2 is estimated as sum(u r^2) / sum(u m), on
 * Satterthwaite's sum(u m)^2 / sum(u^2 m) degrees of freedom. For an even u,
 * as is taken without an effect, these are the usual ones. */
void change_local_scatter(const change_study *study, change_work *work,
                          change_fit *fit);

#endif
