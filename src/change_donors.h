/* Strata, and the donors' random effects: equation 23 of the model vignette.
 *
 * A weighted column has a row for each sample, with its departure from its
 * stratum's mean, and then a row for each donor, with that mean. A donor's
 * effect in a state adds g g' to the covariance of its rows. These terms are
 * taken out in turn, each by I - g g' / (r (1 + r)) with r = sqrt(1 + g'g). The
 * rows are then independent, with the variance sigma^2. */
#ifndef URSM_CHANGE_DONORS_H
#define URSM_CHANGE_DONORS_H

#include "change_study.h"

/* Prepares the next three for new weights, at the shares in `work`. */
void change_weigh_strata(const change_study *study, const change_gene *gene,
                         change_work *work);

/* Turns the samples' weighted values into a column of independent rows. */
void change_to_rows(const change_study *study, change_work *work,
                    double *column);

/* For an estimate that is the inner product of `column` with the rows: its
 * variance, over sigma^2, from the samples' departures from their donors. */
double change_within_variance(const change_study *study, change_work *work,
                              const double *column);

/* work->spare becomes each sample's residual on the log scale: all of it if
 * `whole`, and otherwise what the best prediction of its donor's effects
 * leaves. */
void change_sample_residuals(const change_study *study, const change_gene *gene,
                             change_work *work, int whole);

#endif
