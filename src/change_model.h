/* One gene's levels and changes within types, by penalised least squares:
 * equations 16 and 18 of the model vignette. */
#ifndef URSM_CHANGE_MODEL_H
#define URSM_CHANGE_MODEL_H

#include <stddef.h>

#include "change_study.h"
#include "common_tiles.h"

/* A hypothesis has at most this many effects, */
#define MAX_EFFECTS 2
/* and each has a slope on at most this many tested variables. */
#define MAX_TESTED 30
#define MAX_PARAMETERS (MAX_TYPES + MAX_EFFECTS * MAX_TESTED)
/* The target of an effect: a type, every type alike, or all but one alike. */
#define ALL_TYPES (-1)
#define ALL_BUT(type) (-2 - (type))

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
