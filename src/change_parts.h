/* Each state's part of a gene's reads in each sample: equation 22 of the model
 * vignette. */
#ifndef URSM_CHANGE_PARTS_H
#define URSM_CHANGE_PARTS_H

#include "change_model.h"

/* The study as one gene sees it: with the amounts w exp(L z), which are written
 * to `amount` (samples x states). */
change_study change_with_programmes(const change_study *study,
                                    const change_gene *gene, double *amount);

/* The gene's log factor on all states: the weighted mean of the response in
 * `work`, less the logarithm of what the levels of `fit` give without effects.
 */
double change_intercept(const change_study *study, const change_work *work,
                        const change_fit *fit);

/* Writes the part of each sample's count that the `chosen` states give. The
 * gene's centre is taken as its log levels. */
void change_parts(const change_study *study, const change_gene *gene,
                  change_work *work, const double *chosen, double *part);

#endif
