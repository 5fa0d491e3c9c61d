/* The two things that are done for each gene: its pilot fit, and the fits of
 * the hypotheses about it. */
#ifndef URSM_CHANGE_GENE_H
#define URSM_CHANGE_GENE_H

#include "change_model.h"

/* Fits the counts with one effect on all types alike, by reweighting. It leaves
 * the fitted counts in `mean`, and in `work` the response, weights and scale
 * that belong to them. Returns 0 on a failure. */
int change_pilot(const change_study *study, const change_gene *gene,
                 change_work *work, change_fit *fit, double *mean);

/* The hypotheses, in order: no change; all types alike; each type alone; for
 * each type, the rest alike; for each type, both it and the rest, with an
 * effect each. */
enum { NO_CHANGE, ALL_ALIKE, FIRST_ALONE };

int change_hypothesis_count(const change_study *study);

/* Fits them all. One that is not tried, or fails, has a NaN objective. Returns
 * 0 if none can be trusted. `mean` is working memory. */
int change_hypotheses(const change_study *study, const change_gene *gene,
                      change_work *work, double *mean, change_fit *fits);

#endif
