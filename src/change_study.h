/* What the model of changes and its donors' effects both work on: the samples,
 * one gene's data, and a thread's working memory. */
#ifndef URSM_CHANGE_STUDY_H
#define URSM_CHANGE_STUDY_H

#include <stddef.h>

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

#endif
