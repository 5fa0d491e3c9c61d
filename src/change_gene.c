#include "change_gene.h"

#include <float.h>
#include <math.h>

#include "change_donors.h"
#include "change_scatter.h"

/* The first response is the logarithm of the count plus this. */
static const double START_COUNT = 0.5;
/* A fitted count stays above this, where a group or a pair has only zeros. */
static const double LEAST_MEAN = 0.01;
/* Anscombe's offset, which evens the variance of a negative binomial's
 * logarithm, in units of the count at which counting is half of the noise. */
static const double OFFSET = 0.5;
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
/* A hypothesis fits clearly better if it gains this much chi-square. */
static const double CLEAR_GAIN = 9.0;
/* Under this gain, a p-value of 0.05, it is not asked which types changed. */
static const double LEAST_GAIN = 3.84;
/* Both grow by about this for each further tested variable. */
static const double GAIN_PER_SLOPE = 1.5;

/* One of these gains, on the scale of the objective. */
static double needed_gain(const change_study *study, const change_work *work,
                          double gain) {
    return (gain + GAIN_PER_SLOPE * (study->tested - 1)) * work->scale;
}

/* Equation 17 for sample j, less its first term, at the shares in `work`. */
static double biological_variance(const change_study *study,
                                  const change_work *work, size_t j) {
    const size_t n = (size_t)study->samples;
    double variance = study->common[j];
    for (size_t k = 0; k < (size_t)study->states; k++) {
        const double share = work->share[k * n + j];
        variance += study->typed[k * n + j] * share * share;
    }
    return variance;
}

static void set_weights(const change_study *study, const change_gene *gene,
                        change_work *work, const double *mean) {
    for (size_t j = 0; j < (size_t)study->samples; j++) {
        const double biological = biological_variance(study, work, j);
        work->of_donor[j] = study->correlation * biological;
        work->root_weight[j] = 1.0 / sqrt(study->counting[j] / mean[j] +
                                          biological - work->of_donor[j]);
    }
    change_reweigh(study, gene, work);
}

/* log mu + log(1 + g (y - mu) / mu) / g, where g = mu / (mu + offset). That is
 * log y for large counts, and Poisson's log mu + (y - mu) / mu for small. */
static void set_response(const change_study *study, const change_gene *gene,
                         change_work *work, const double *mean) {
    for (size_t j = 0; j < (size_t)study->samples; j++) {
        const double biological =
            work->scale * biological_variance(study, work, j);
        const double counting = OFFSET * study->counting[j] / mean[j];
        const double g =
            fmax(biological / (biological + counting), DBL_EPSILON);
        work->response[j] =
            log(mean[j]) + log1p(g * (gene->counts[j] / mean[j] - 1.0)) / g;
    }
}

/* Moves `mean` to the fit. Returns the longest move, in standard deviations. */
static double update_mean(const change_study *study, const change_gene *gene,
                          change_work *work, double *mean) {
    double longest = 0.0;
    change_sample_residuals(study, gene, work, 0);
    for (int j = 0; j < study->samples; j++) {
        const double from = log(mean[j]);
        const double to = work->response[j] - work->spare[j];
        const double move = fmax(fmin(to - from, LONGEST_MOVE),
                                 fmax(-LONGEST_MOVE, log(LEAST_MEAN) - from));
        mean[j] *= exp(move);
        longest = fmax(longest, fabs(move) * work->root_weight[j]);
    }
    return longest / sqrt(work->scale);
}

/* Reweights until `mean`, the scale and `fit` agree. Returns 0 on a failure. */
static int settle(const change_study *study, const change_gene *gene,
                  change_work *work, change_fit *fit, double *mean) {
    for (int round = 0; round < REWEIGHTINGS; round++) {
        if (!change_solve(study, gene, work, fit, FEW_STEPS)) {
            return 0;
        }
        const double moved = update_mean(study, gene, work, mean);
        const double df =
            fmax(change_free_df(study, work, mean) - fit->used_df, 0.0);
        work->scale = fmax((gene->prior_df * gene->prior_scale + fit->squares) /
                               (gene->prior_df + df),
                           LEAST_SCALE);
        set_weights(study, gene, work, mean);
        set_response(study, gene, work, mean);
        if (round > 0 && moved < SETTLED_SDS) {
            break;
        }
    }
    return change_solve(study, gene, work, fit, MANY_STEPS);
}

int change_pilot(const change_study *study, const change_gene *gene,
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
    set_weights(study, gene, work, mean);
    if (!settle(study, gene, work, fit, mean)) {
        return 0;
    }
    change_measure_scatter(study, work, mean, fit);
    return 1;
}

int change_hypothesis_count(const change_study *study) {
    return FIRST_ALONE + 3 * study->types;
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
                          change_work *work, const double *mean,
                          change_fit *fit) {
    if (!change_solve(study, gene, work, fit, MANY_STEPS)) {
        fit->objective = NAN;
        return 0;
    }
    change_measure_scatter(study, work, mean, fit);
    return 1;
}

/* Starts an effect of `fit` at the first of `from`, or at zero without one. */
static void start_effect(const change_study *study, change_fit *fit, int effect,
                         const change_fit *from) {
    for (int c = 0; c < study->tested; c++) {
        fit->value[study->states + effect * study->tested + c] =
            from == NULL ? 0.0 : from->value[study->states + c];
    }
}

/* The fit of one effect on `target`, from the levels of `base` and the effect
 * of `from`. */
static change_fit fit_one(const change_study *study, const change_gene *gene,
                          change_work *work, const double *mean,
                          const change_fit *base, int target,
                          const change_fit *from) {
    change_fit fit = *base;
    fit.effects = 1;
    fit.target[0] = target;
    start_effect(study, &fit, 0, from);
    fit_hypothesis(study, gene, work, mean, &fit);
    return fit;
}

/* The fit of one effect on `type` and another on the rest. It starts from the
 * best of the fits that it includes, so it is no worse than any of them. */
static change_fit fit_both(const change_study *study, const change_gene *gene,
                           change_work *work, const double *mean,
                           const change_fit *fits, int type) {
    const change_fit *alone = fits + FIRST_ALONE + type;
    const change_fit *rest = alone + study->types;
    const change_fit *best = fits + ALL_ALIKE;
    best = alone->objective < best->objective ? alone : best;
    best = rest->objective < best->objective ? rest : best;
    change_fit fit = *best;
    fit.effects = 2;
    fit.target[0] = ALL_BUT(type);
    fit.target[1] = type;
    start_effect(study, &fit, 0, best == alone ? NULL : best);
    start_effect(study, &fit, 1, best == rest ? NULL : best);
    fit_hypothesis(study, gene, work, mean, &fit);
    return fit;
}

/* Fits no change and each type alone, from the levels of `start`, and returns
 * the type that fits best, or -1. `tried` flags the types that give enough of
 * the gene. */
static int fit_alone(const change_study *study, const change_gene *gene,
                     change_work *work, const double *mean,
                     const change_fit *start, change_fit *fits, int *tried) {
    change_fit *none = fits + NO_CHANGE;
    change_fit *alone = fits + FIRST_ALONE;
    double before[MAX_TYPES] = {0.0};
    double after[MAX_TYPES] = {0.0};
    type_shares(study, work, before);
    *none = *start;
    none->effects = 0;
    if (!fit_hypothesis(study, gene, work, mean, none)) {
        return -1;
    }
    type_shares(study, work, after);
    int leader = -1;
    for (int t = 0; t < study->types; t++) {
        tried[t] = fmax(before[t], after[t]) >= LEAST_SHARE;
        alone[t].objective = NAN;
        if (tried[t]) {
            /* Without an effect the levels bend, so `none` is no start. */
            alone[t] = fit_one(study, gene, work, mean, start, t, NULL);
        }
        if (isfinite(alone[t].objective) &&
            (leader < 0 || alone[t].objective < alone[leader].objective)) {
            leader = t;
        }
    }
    return leader;
}

int change_hypotheses(const change_study *study, const change_gene *gene,
                      change_work *work, double *mean, change_fit *fits) {
    change_fit *alike = fits + ALL_ALIKE;
    change_fit *alone = fits + FIRST_ALONE;
    change_fit *rest = alone + study->types;
    change_fit *both = rest + study->types;
    int tried[MAX_TYPES] = {0};
    for (int h = 0; h < change_hypothesis_count(study); h++) {
        fits[h].objective = NAN;
    }
    change_fit pilot;
    if (!change_pilot(study, gene, work, &pilot, mean)) {
        return 0;
    }
    *alike = pilot;
    int leader = fit_alone(study, gene, work, mean, &pilot, fits, tried);
    if (leader >= 0 &&
        alone[leader].objective <
            pilot.objective - needed_gain(study, work, CLEAR_GAIN)) {
        /* The pilot misfits, so the weights come from the leader instead. */
        change_fit best = alone[leader];
        if (!settle(study, gene, work, &best, mean)) {
            return 0;
        }
        leader = fit_alone(study, gene, work, mean, &best, fits, tried);
        fit_hypothesis(study, gene, work, mean, alike);
    }
    if (leader >= 0 && isfinite(alike->objective) &&
        fmin(alone[leader].objective, alike->objective) <
            fits[NO_CHANGE].objective - needed_gain(study, work, LEAST_GAIN)) {
        for (int t = 0; t < study->types; t++) {
            if (tried[t]) {
                rest[t] =
                    fit_one(study, gene, work, mean, alike, ALL_BUT(t), alike);
                both[t] = fit_both(study, gene, work, mean, fits, t);
            }
        }
    }
    return 1;
}
