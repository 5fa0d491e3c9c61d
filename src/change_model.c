#include "change_model.h"

#include <math.h>
#include <string.h>

#include "common_cholesky.h"
#include "common_vector.h"

/* A fit stops when a step would gain less than this, in units of chi-square. */
static const double SMALL_GAIN = 0.01;
/* No logarithm moves further in one step. */
static const double LONGEST_STEP = 2.0;
/* A step is halved at most this often. */
static const int HALVINGS = 6;

size_t change_work_doubles(const change_study *study) {
    const size_t most = (size_t)study->states + MAX_EFFECTS;
    const size_t columns =
        6 + (size_t)study->covariates + (size_t)study->states + most;
    return columns * (size_t)study->samples + (size_t)study->strata +
           2 * most * most;
}

change_work change_work_in(const change_study *study, double *memory) {
    const size_t n = (size_t)study->samples;
    const size_t most = (size_t)study->states + MAX_EFFECTS;
    change_work work = {0};
    work.response = memory;
    work.root_weight = work.response + n;
    work.in_stratum = work.root_weight + n;
    work.residual = work.in_stratum + n;
    work.leverage = work.residual + n;
    work.influence = work.leverage + n;
    work.basis = work.influence + n;
    work.share = work.basis + n * (size_t)study->covariates;
    work.slope = work.share + n * (size_t)study->states;
    work.sums = work.slope + n * most;
    work.factor = work.sums + study->strata;
    work.inverse = work.factor + most * most;
    return work;
}

/* Separate sums, in a fixed order, let the compiler use vectors. */
static double dot(const double *a, const double *b, size_t n) {
    enum { LANES = 4 };
    double sum[LANES] = {0.0};
    size_t j = 0;
    for (; j + LANES <= n; j += LANES) {
        sum[0] += a[j] * b[j];
        sum[1] += a[j + 1] * b[j + 1];
        sum[2] += a[j + 2] * b[j + 2];
        sum[3] += a[j + 3] * b[j + 3];
    }
    for (; j < n; j++) {
        sum[0] += a[j] * b[j];
    }
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
}

/* work->sums becomes the sum of a * b in each stratum. */
static void sum_strata(const change_study *study, change_work *work,
                       const double *a, const double *b) {
    if (study->strata == 1) {
        work->sums[0] = dot(a, b, (size_t)study->samples);
        return;
    }
    memset(work->sums, 0, (size_t)study->strata * sizeof(double));
    for (int j = 0; j < study->samples; j++) {
        work->sums[study->stratum[j]] += a[j] * b[j];
    }
}

/* Takes the strata and the first `covariates` out of a weighted column. Strata
 * are orthogonal, so a paired design costs no more than a simple one. */
static void project(const change_study *study, change_work *work,
                    int covariates, double *column) {
    const size_t n = (size_t)study->samples;
    sum_strata(study, work, work->in_stratum, column);
    for (size_t j = 0; j < n; j++) {
        column[j] -= work->in_stratum[j] * work->sums[study->stratum[j]];
    }
    for (size_t c = 0; c < (size_t)covariates; c++) {
        const double *unit = work->basis + c * n;
        add_multiple(column, -dot(unit, column, n), unit, n);
    }
}

void change_reweigh(const change_study *study, change_work *work) {
    const size_t n = (size_t)study->samples;
    sum_strata(study, work, work->root_weight, work->root_weight);
    for (size_t j = 0; j < n; j++) {
        work->in_stratum[j] =
            work->root_weight[j] / sqrt(work->sums[study->stratum[j]]);
    }
    for (int c = 0; c < study->covariates; c++) {
        double *column = work->basis + (size_t)c * n;
        for (size_t j = 0; j < n; j++) {
            column[j] =
                work->root_weight[j] * study->covariate[(size_t)c * n + j];
        }
        project(study, work, c, column);
        const double length = sqrt(dot(column, column, n));
        for (size_t j = 0; j < n; j++) {
            column[j] /= length;
        }
    }
}

static int is_changed(const change_study *study, int target, int state) {
    const int type = study->type[state];
    return target >= 0 ? target == type : target != ALL_BUT(type);
}

/* A parameter's prior precision, times sigma^2. */
static double ridge(const change_study *study, const change_gene *gene,
                    const change_work *work, int parameter) {
    return work->scale / (parameter < study->states ? gene->variance[parameter]
                                                    : study->effect_variance);
}

/* A parameter's distance from its prior mean. */
static double departure(const change_study *study, const change_gene *gene,
                        const change_fit *fit, int parameter) {
    return fit->value[parameter] -
           (parameter < study->states ? gene->centre[parameter] : 0.0);
}

/* work->share becomes each state's reads: level * amount * exp(effect * x). */
static void expect_reads(const change_study *study, change_work *work,
                         const change_fit *fit) {
    const size_t n = (size_t)study->samples;
    for (size_t k = 0; k < (size_t)study->states; k++) {
        const double level = exp(fit->value[k]);
        for (size_t j = 0; j < n; j++) {
            work->share[k * n + j] = level * study->amount[k * n + j];
        }
    }
    double *fold = work->residual;
    for (int e = 0; e < fit->effects; e++) {
        for (size_t j = 0; j < n; j++) {
            fold[j] = exp(fit->value[study->states + e] * study->x[j]);
        }
        for (int k = 0; k < study->states; k++) {
            if (is_changed(study, fit->target[e], k)) {
                for (size_t j = 0; j < n; j++) {
                    work->share[(size_t)k * n + j] *= fold[j];
                }
            }
        }
    }
}

/* Sets the shares, the residuals and the objective for fit->value. */
static void evaluate(const change_study *study, const change_gene *gene,
                     change_work *work, change_fit *fit) {
    const size_t n = (size_t)study->samples;
    const size_t states = (size_t)study->states;
    expect_reads(study, work, fit);
    for (size_t j = 0; j < n; j++) {
        double total = 0.0;
        for (size_t k = 0; k < states; k++) {
            total += work->share[k * n + j];
        }
        const double per_read = 1.0 / total;
        for (size_t k = 0; k < states; k++) {
            work->share[k * n + j] *= per_read;
        }
        work->residual[j] =
            work->root_weight[j] * (work->response[j] - log(total));
    }
    project(study, work, study->covariates, work->residual);
    fit->squares = dot(work->residual, work->residual, n);
    fit->objective = fit->squares;
    for (int p = 0; p < study->states + fit->effects; p++) {
        const double away = departure(study, gene, fit, p);
        fit->objective += ridge(study, gene, work, p) * away * away;
    }
}

/* The slope of log mu is a state's share for its level, and x times the changed
 * states' share for an effect. */
static void set_slopes(const change_study *study, change_work *work,
                       const change_fit *fit) {
    const size_t n = (size_t)study->samples;
    for (size_t k = 0; k < (size_t)study->states; k++) {
        for (size_t j = 0; j < n; j++) {
            work->slope[k * n + j] =
                work->root_weight[j] * work->share[k * n + j];
        }
    }
    for (int e = 0; e < fit->effects; e++) {
        double *column = work->slope + (size_t)(study->states + e) * n;
        memset(column, 0, n * sizeof(double));
        for (int k = 0; k < study->states; k++) {
            if (is_changed(study, fit->target[e], k)) {
                for (size_t j = 0; j < n; j++) {
                    column[j] += study->x[j] * work->slope[(size_t)k * n + j];
                }
            }
        }
    }
    for (int p = 0; p < study->states + fit->effects; p++) {
        project(study, work, study->covariates, work->slope + (size_t)p * n);
    }
}

/* Solves the normal equations for `step`. Returns the fall in the objective
 * that they predict, or NaN. */
static double newton_step(const change_study *study, const change_gene *gene,
                          change_work *work, const change_fit *fit,
                          double *step) {
    const size_t n = (size_t)study->samples;
    const int count = study->states + fit->effects;
    double score[MAX_TYPES + MAX_EFFECTS] = {0.0};
    set_slopes(study, work, fit);
    for (int p = 0; p < count; p++) {
        const double *column = work->slope + (size_t)p * n;
        double *normal = work->factor + (size_t)p * (size_t)count;
        for (int r = p; r < count; r++) {
            normal[r] = dot(column, work->slope + (size_t)r * n, n);
        }
        const double precision = ridge(study, gene, work, p);
        normal[p] += precision;
        score[p] = dot(column, work->residual, n) -
                   precision * departure(study, gene, fit, p);
        step[p] = score[p];
    }
    if (!cholesky_factor(work->factor, count)) {
        return NAN;
    }
    cholesky_solve(work->factor, count, step);
    return dot(score, step, (size_t)count);
}

/* Moves along `step` as far as lowers the objective. Returns 0 if none does. */
static int take_step(const change_study *study, const change_gene *gene,
                     change_work *work, change_fit *fit, const double *step) {
    const int count = study->states + fit->effects;
    double length = 1.0;
    for (int p = 0; p < count; p++) {
        length = fmin(length, LONGEST_STEP / fabs(step[p]));
    }
    change_fit trial = *fit;
    for (int halving = 0; halving <= HALVINGS; halving++) {
        for (int p = 0; p < count; p++) {
            trial.value[p] = fit->value[p] + length * step[p];
        }
        evaluate(study, gene, work, &trial);
        if (trial.objective < fit->objective) {
            *fit = trial;
            return 1;
        }
        length /= 2.0;
    }
    evaluate(study, gene, work, fit);
    return 0;
}

/* With N the normal equations and R their ridge, the hat matrix has the trace
 * of I - N^-1 R. */
static void summarise(const change_study *study, const change_gene *gene,
                      change_work *work, change_fit *fit) {
    const int count = study->states + fit->effects;
    cholesky_invert(work->factor, count, work->inverse);
    fit->log_det = cholesky_log_det(work->factor, count);
    fit->used_df = 0.0;
    for (int p = 0; p < count; p++) {
        const double variance = work->inverse[(size_t)p * (size_t)(count + 1)];
        fit->used_df += 1.0 - variance * ridge(study, gene, work, p);
        if (p >= study->states) {
            fit->variance[p - study->states] = variance;
        }
    }
}

int change_solve(const change_study *study, const change_gene *gene,
                 change_work *work, change_fit *fit, int steps) {
    double step[MAX_TYPES + MAX_EFFECTS] = {0.0};
    evaluate(study, gene, work, fit);
    for (int taken = 0;; taken++) {
        const double gain = newton_step(study, gene, work, fit, step);
        if (!isfinite(gain)) {
            return 0;
        }
        if (taken == steps || gain < SMALL_GAIN * work->scale ||
            !take_step(study, gene, work, fit, step)) {
            break;
        }
    }
    summarise(study, gene, work, fit);
    return 1;
}

double change_covariate_leverage(const change_study *study,
                                 const change_work *work, int sample) {
    double leverage = work->in_stratum[sample] * work->in_stratum[sample];
    for (size_t c = 0; c < (size_t)study->covariates; c++) {
        const double entry =
            work->basis[c * (size_t)study->samples + (size_t)sample];
        leverage += entry * entry;
    }
    return leverage;
}

/* With L the factor of the normal equations, a sample's leverage is the sum of
 * squares of L^-1 times its slopes. The effects' terms come last. */
void change_set_leverages(const change_study *study, change_work *work,
                          const change_fit *fit) {
    const size_t n = (size_t)study->samples;
    const size_t states = (size_t)study->states;
    const size_t count = states + (size_t)fit->effects;
    for (size_t j = 0; j < n; j++) {
        work->leverage[j] = change_covariate_leverage(study, work, (int)j);
        work->influence[j] = 0.0;
    }
    for (size_t p = 0; p < count; p++) {
        double *column = work->slope + p * n;
        for (size_t r = 0; r < p; r++) {
            add_multiple(column, -work->factor[r * count + p],
                         work->slope + r * n, n);
        }
        const double per_pivot = 1.0 / work->factor[p * count + p];
        for (size_t j = 0; j < n; j++) {
            column[j] *= per_pivot;
            const double square = column[j] * column[j];
            work->leverage[j] += square;
            work->influence[j] += p >= states ? square : 0.0;
        }
    }
}

void change_local_scatter(const change_study *study, change_work *work,
                          change_fit *fit) {
    change_set_leverages(study, work, fit);
    double squares = 0.0; /* sum(u r^2) */
    double first = 0.0;   /* sum(u m) */
    double second = 0.0;  /* sum(u^2 m) */
    for (int j = 0; j < study->samples; j++) {
        const double u = fit->effects > 0 ? work->influence[j] : 1.0;
        const double m = fmax(1.0 - work->leverage[j], 0.0);
        squares += u * work->residual[j] * work->residual[j];
        first += u * m;
        second += u * u * m;
    }
    const double ratio = second > 0.0 ? first / second : 0.0;
    fit->local_squares = ratio * squares;
    fit->local_df = ratio * first;
}
