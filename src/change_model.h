/* One gene's levels and changes within types, by penalised least squares:
 * equations 16 and 18 of the model vignette. */
#ifndef URSM_CHANGE_MODEL_H
#define URSM_CHANGE_MODEL_H

#include <stddef.h>

#include "common_tiles.h"

/* A hypothesis has at most this many effects, */
#define MAX_EFFECTS 2
/* and each has a slope on at most this many tested variables. */
#define MAX_TESTED 30
#define MAX_PARAMETERS (MAX_TYPES + MAX_EFFECTS * MAX_TESTED)
/* The target of an effect: a type, every type alike, or all but one alike. */
#define ALL_TYPES (-1)
#define ALL_BUT(type) (-2 - (type))

/* What all genes share. Matrices have a row for each sample. */
typedef struct {
    int samples;
    int states;
    int types;
    int tested;
    int strata;
    int donors; /* 0, or else `strata`, whose levels are then random */
    int covariates;
    int programmes;
    const int *type;            /* of each state, from 0 */
    const double *amount;       /* x states: w, in reads */
    const double *x;            /* x tested: the variables under test */
    const int *stratum;         /* of each sample, from 0; each has a level */
    const double *covariate;    /* x covariates, independent of free levels */
    const int *programme_state; /* of each programme, from 0 */
    const double *score;        /* x programmes: z */
    /* Equation 17: v = counting / mu + common + sum of typed * share^2. */
    const double *counting;
    const double *common;
    const double *typed;    /* x states */
    double correlation;     /* rho: a donor's part of v beyond counting */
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
    double donor_weight;    /* kappa, on the weights of the donors' means */
} change_gene;

/* The scatter of some rows: those of the samples, or those of the donors. With
 * r the residuals and m = 1 - h, the rows that an effect rests on give sigma^2
 * as sum(u r^2) / sum(u m), on Satterthwaite's sum(u m)^2 / sum(u^2 m) degrees
 * of freedom. For an even u, as is taken without an effect, these are the usual
 * ones. */
typedef struct {
    double squares;       /* sum(r^2) */
    double df;            /* sum(m) */
    double local_squares; /* that sigma^2, times its degrees of freedom, */
    double local_df;      /* which are these */
} change_scatter;

/* A hypothesis, and its fit. */
typedef struct {
    int effects;
    int target[MAX_EFFECTS];      /* see ALL_TYPES */
    double value[MAX_PARAMETERS]; /* log levels, then effects' slopes */
    double objective;             /* squares + sigma^2 * penalty */
    double squares;               /* of the weighted residuals */
    double used_df;               /* the hat matrix's trace */
    double log_det;               /* of the normal equations */
    double variance[MAX_EFFECTS * MAX_TESTED]; /* of the slopes, over sigma^2 */
    /* Set by change_measure_scatter(). */
    change_scatter within;
    change_scatter between;
    double donor_part; /* of the effects' variance, what is not within donors */
} change_fit;

/* One thread's working memory. The caller sets the first four members.
 * change_donors.h explains the rows, and the terms of the donors. */
typedef struct {
    double *response;    /* the working response, on the log scale */
    double *root_weight; /* 1 / sqrt(v), less the donor's part of v, */
    double *of_donor;    /* which is this: rho B */
    double scale;        /* sigma^2, which weighs the priors */
    double *in_stratum;  /* root_weight, with unit length in each stratum */
    double *kept;        /* donors: the factor on each one's mean */
    double *term;        /* rows x states: g */
    double *term_root;   /* donors x states: r */
    double *spare;       /* rows */
    double *basis;       /* the weighted covariates, made orthonormal */
    double *sums;        /* one for each stratum */
    double *share;       /* x states: each one's part of the gene's reads */
    double *residual;    /* rows: weighted, and free of the covariates */
    double *slope;       /* rows x parameters: likewise */
    double *leverage;    /* rows: h, the hat matrix's diagonal */
    double *influence;   /* rows: u, the part of h that the effects add */
    double *factor;      /* of the normal equations */
    double *inverse;     /* and their inverse */
} change_work;

static inline size_t change_rows(const change_study *study) {
    return (size_t)study->samples + (size_t)study->donors;
}

static inline int change_parameters(const change_study *study,
                                    const change_fit *fit) {
    return study->states + fit->effects * study->tested;
}

size_t change_work_doubles(const change_study *study);

change_work change_work_in(const change_study *study, double *memory);

/* Prepares the projection for new weights. */
void change_reweigh(const change_study *study, const change_gene *gene,
                    change_work *work);

/* Improves fit->value by at most `steps` Gauss-Newton steps, and fills in the
 * rest of `fit`. `work` is left at the result. Returns 0 on a failure. */
int change_solve(const change_study *study, const change_gene *gene,
                 change_work *work, change_fit *fit, int steps);

#endif
