#include "change_gene.h"

#include <math.h>

/* The first response is the logarithm of the count plus this. */
static const double START_COUNT = 0.5;
/* A fitted count stays above this, where a group or a pair has only zeros. */
static const double LEAST_MEAN = 0.01;
/* Below this fitted count a zero is certain, and is no degree of freedom. */
static const double COUNTED_MEAN = 0.05;
/* A count is drawn in to this many standard deviations, plus one read. */
static const double OUTLIER_SDS = 3.0;
/* Keeps the normal equations regular for a gene without noise. */
static const double LEAST_SCALE = 1e-4;
/* Reweighting stops when no fitted count moves by more standard deviations. */
static const double SETTLED_SDS = 0.1;
/* No fitted count's logarithm moves further in one reweighting. */
static const double LONGEST_MOVE = 2.0;
static const int REWEIGHTINGS = 12;
/* Gauss-Newton steps between two reweightings, and for a hypothesis. */
static const int FEW_STEPS = 2;
static const int MANY_STEPS = 20;
/* A type that gives less of the gene's reads cannot account for a change. */
static const double LEAST_SHARE = 0.005;
/* A hypothesis is worth a closer look if it gains this much chi-square. */
static const double CLEAR_GAIN = 9.0;

/* Equation 18, at the shares in `work`. */
static void set_weights(const change_study *study, change_work *work,
                        const double *mean) {
    const size_t n = (size_t)study->samples;
    for (size_t j = 0; j < n; j++) {
        double variance = study->counting[j] / mean[j] + study->common[j];
        for (size_t k = 0; k < (size_t)study->states; k++) {
            const double share = work->share[k * n + j];
            variance += study->typed[k * n + j] * share * share;
        }
        work->root_weight[j] = 1.0 / sqrt(variance);
    }
    change_reweigh(study, work);
}

/* log mu + (y - mu) / mu, with an outlying y drawn in. */
static void set_response(const change_study *study, const change_gene *gene,
                         change_work *work, const double *mean) {
    const double reach = OUTLIER_SDS * sqrt(work->scale);
    for (int j = 0; j < study->samples; j++) {
        const double limit = reach / work->root_weight[j] + 1.0 / mean[j];
        const double residual = gene->counts[j] / mean[j] - 1.0;
        work->response[j] = log(mean[j]) + fmax(fmin(residual, limit), -limit);
    }
}

/* Moves `mean` to the fit. Returns the longest move, in standard deviations. */
static double update_mean(const change_study *study, const change_work *work,
                          double *mean) {
    double longest = 0.0;
    for (int j = 0; j < study->samples; j++) {
        const double from = log(mean[j]);
        const double to =
            work->response[j] - work->residual[j] / work->root_weight[j];
        const double move = fmax(fmin(to - from, LONGEST_MOVE),
                                 fmax(-LONGEST_MOVE, log(LEAST_MEAN) - from));
        mean[j] *= exp(move);
        longest = fmax(longest, fabs(move) * work->root_weight[j]);
    }
    return longest / sqrt(work->scale);
}

static double free_df(const change_study *study, const change_work *work,
                      const double *mean) {
    double df = 0.0;
    for (int j = 0; j < study->samples; j++) {
        if (mean[j] > COUNTED_MEAN) {
            df += 1.0 - change_covariate_leverage(study, work, j);
        }
    }
    return df;
}

/* Reweights until `mean`, the scale and `fit` agree. Returns 0 on a failure. */
static int settle(const change_study *study, const change_gene *gene,
                  change_work *work, change_fit *fit, double *mean) {
    for (int round = 0; round < REWEIGHTINGS; round++) {
        if (!change_solve(study, gene, work, fit, FEW_STEPS)) {
            return 0;
        }
        const double moved = update_mean(study, work, mean);
        const double df = fmax(free_df(study, work, mean) - fit->used_df, 0.0);
        work->scale = fmax((gene->prior_df * gene->prior_scale + fit->squares) /
                               (gene->prior_df + df),
                           LEAST_SCALE);
        set_weights(study, work, mean);
        set_response(study, gene, work, mean);
        if (round > 0 && moved < SETTLED_SDS) {
            break;
        }
    }
    return change_solve(study, gene, work, fit, MANY_STEPS);
}

double change_pilot(const change_study *study, const change_gene *gene,
                    change_work *work, change_fit *fit, double *mean) {
    const size_t n = (size_t)study->samples;
    const size_t states = (size_t)study->states;
    *fit = (change_fit){.effects = 1, .target = {ALL_TYPES}};
    for (size_t k = 0; k < states; k++) {
        fit->value[k] = gene->centre[k];
        for (size_t j = 0; j < n; j++) {
            work->share[k * n + j] = 1.0 / (double)states;
        }
    }
    for (size_t j = 0; j < n; j++) {
        mean[j] = gene->counts[j] + START_COUNT;
        work->response[j] = log(mean[j]);
    }
    work->scale = gene->prior_scale;
    set_weights(study, work, mean);
    if (!settle(study, gene, work, fit, mean)) {
        return NAN;
    }
    return fmax(free_df(study, work, mean) - fit->used_df, 0.0);
}

int change_hypothesis_count(const change_study *study) {
    return FIRST_ALONE + 2 * study->types;
}

/* Each type's mean share of the gene's reads, at the fit in `work`. */
static void type_shares(const change_study *study, const change_work *work,
                        double *share) {
    const size_t n = (size_t)study->samples;
    for (size_t k = 0; k < (size_t)study->states; k++) {
        for (size_t j = 0; j < n; j++) {
            share[study->type[k]] += work->share[k * n + j] / (double)n;
        }
    }
}

/* Fits a hypothesis from the values that it holds. Returns 0 on a failure. */
static int fit_hypothesis(const change_study *study, const change_gene *gene,
                          change_work *work, change_fit *fit) {
    if (!change_solve(study, gene, work, fit, MANY_STEPS)) {
        fit->objective = NAN;
        return 0;
    }
    change_local_scatter(study, work, fit);
    return 1;
}

/* The fit of `base` with one more effect, on `type`. */
static change_fit extend(const change_study *study, const change_gene *gene,
                         change_work *work, const change_fit *base, int type) {
    change_fit fit = *base;
    fit.target[fit.effects] = type;
    fit.value[study->states + fit.effects] = 0.0;
    fit.effects++;
    fit_hypothesis(study, gene, work, &fit);
    return fit;
}

/* Fits no change and each type alone, from the levels of `start`, and returns
 * the leader. `tried` flags the types that give enough of the gene. */
static int fit_alone(const change_study *study, const change_gene *gene,
                     change_work *work, const change_fit *start,
                     change_fit *fits, int *tried) {
    change_fit *none = fits + NO_CHANGE;
    change_fit *alone = fits + FIRST_ALONE;
    double before[MAX_TYPES] = {0.0};
    double after[MAX_TYPES] = {0.0};
    type_shares(study, work, before);
    *none = *start;
    none->effects = 0;
    if (!fit_hypothesis(study, gene, work, none)) {
        return -1;
    }
    type_shares(study, work, after);
    /* Without an effect the levels bend to a change, so they start afresh. */
    change_fit base = *start;
    base.effects = 0;
    int leader = -1;
    for (int t = 0; t < study->types; t++) {
        tried[t] = fmax(before[t], after[t]) >= LEAST_SHARE;
        alone[t].objective = NAN;
        if (tried[t]) {
            alone[t] = extend(study, gene, work, &base, t);
        }
        if (isfinite(alone[t].objective) &&
            (leader < 0 || alone[t].objective < alone[leader].objective)) {
            leader = t;
        }
    }
    return leader;
}

double change_hypotheses(const change_study *study, const change_gene *gene,
                         change_work *work, double *mean, change_fit *fits,
                         int *leader) {
    change_fit *alike = fits + ALL_ALIKE;
    change_fit *alone = fits + FIRST_ALONE;
    change_fit *beside = alone + study->types;
    int tried[MAX_TYPES] = {0};
    for (int h = 0; h < change_hypothesis_count(study); h++) {
        fits[h].objective = NAN;
    }
    change_fit pilot;
    *leader = -1;
    if (isnan(change_pilot(study, gene, work, &pilot, mean))) {
        return NAN;
    }
    *alike = pilot;
    change_local_scatter(study, work, alike);
    *leader = fit_alone(study, gene, work, &pilot, fits, tried);
    const double clear = CLEAR_GAIN * work->scale;
    if (*leader >= 0 && alone[*leader].objective < pilot.objective - clear) {
        /* The pilot misfits, so the weights come from the leader instead. */
        change_fit best = alone[*leader];
        if (!settle(study, gene, work, &best, mean)) {
            *leader = -1;
            return NAN;
        }
        *leader = fit_alone(study, gene, work, &best, fits, tried);
        fit_hypothesis(study, gene, work, alike);
    }
    if (*leader >= 0 &&
        alone[*leader].objective < fits[NO_CHANGE].objective - clear) {
        for (int t = 0; t < study->types; t++) {
            if (tried[t] && t != *leader) {
                beside[t] = extend(study, gene, work, alone + *leader, t);
            }
        }
    }
    return free_df(study, work, mean);
}
