/* Entry points for samples and spots. `model` is a list of profile, alpha,
 * tolerance, and for the robust loss size (genes x samples) and df (see
 * laplace_sample.h). */
#ifndef URSM_CALL_LAPLACE_SAMPLES_H
#define URSM_CALL_LAPLACE_SAMPLES_H

#include "call_args.h"

/* Fits each column of `counts`, from the matching column of `start`. */
SEXP fit_samples(SEXP counts, SEXP model, SEXP start, SEXP threads);

/* The score of the profiles, and the loss and its curvature, at `w`. With
 * `covariance`, the score allows for the posterior spread of w. */
SEXP score_samples(SEXP counts, SEXP model, SEXP w, SEXP covariance,
                   SEXP threads);

/* The `weight` and `response` (a covariance) of weigh_sample() at each `w`. */
SEXP weigh_samples(SEXP counts, SEXP model, SEXP w, SEXP threads);

/* Fits the spots in `pages` (see laplace_spot.h). Its `model` is a list of
 * profile, contrast and tolerance, and `own` of alpha, ambient and the start w,
 * each types x spots. */
SEXP fit_spots(SEXP pages, SEXP model, SEXP own, SEXP threads);

/* A list of score, own, lowRank and value: see robust_prior.h. */
SEXP factor_prior(SEXP ratio, SEXP spread, SEXP own_spread, SEXP df,
                  SEXP threads);

#define BULK_ROUTINES(X)                                                       \
    X(factor_prior, 5)                                                         \
    X(fit_samples, 4) X(fit_spots, 4) X(score_samples, 5) X(weigh_samples, 4)

#endif
