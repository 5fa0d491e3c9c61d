/* The leverages of a gene's fit, and the scatter about it within and between
 * donors. */
#ifndef URSM_CHANGE_SCATTER_H
#define URSM_CHANGE_SCATTER_H

#include "change_model.h"

/* The degrees of freedom that the strata and covariates leave, at the fitted
 * counts `mean`. */
double change_free_df(const change_study *study, const change_work *work,
                      const double *mean);

/* Sets the fit's scatters and donor_part, work->leverage and work->influence,
 * for the fit that was solved last. This uses up the slopes, so it can be
 * called once for each solution. */
void change_measure_scatter(const change_study *study, change_work *work,
                            const double *mean, change_fit *fit);

/* After that: the part of a sample's variance, with its donor's, that the fit
 * takes up. */
double change_sample_leverage(const change_study *study,
                              const change_work *work, int sample);

#endif
