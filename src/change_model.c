#include "change_model.h"

#include <math.h>
#include <string.h>

#include "change_donors.h"
#include "common_cholesky.h"
#include "common_vector.h"

/* A fit stops when a step would gain less than this, in units of chi-square. */
static const double SMALL_GAIN = 0.01;
/* No logarithm moves further in one step. */
static const double LONGEST_STEP = 2.0;
/* A step is halved at most this often. */
static const int HALVINGS = 6;

static size_t most_parameters(const change_study *study) {
    return (size_t)study->states + MAX_EFFECTS * (size_t)study->tested;
}

size_t change_work_doubles(const change_study *study) {
    const size_t most = most_parameters(study);
    const size_t columns =
        8 + (size_t)study->covariates + 2 * (size_t)study->states + most;
    return columns * change_rows(study) +
           (2 + (size_t)study->states) * (size_t)study->strata +
           2 * most * most;
}

change_work change_work_in(const change_study *study, double *memory) {
    const size_t rows = change_rows(study);
    const size_t most = most_parameters(study);
    change_work work = {0};
    work.response = memory;
    work.root_weight = work.response + rows;
    work.of_donor = work.root_weight + rows;
    work.in_stratum = work.of_donor + rows;
    work.residual = work.in_stratum + rows;
    work.leverage = work.residual + rows;
    work.influence = work.leverage + rows;
    work.spare = work.influence + rows;
    work.term = work.spare + rows;
    work.basis = work.term + rows * (size_t)study->states;
    work.share = work.basis + rows * (size_t)study->covariates;
    work.slope = work.share + rows * (size_t)study->states;
    work.sums = work.slope + rows * most;
    work.kept = work.sums + study->strata;
    work.term_root = work.kept + study->strata;
    work.factor =
        work.term_root + (size_t)study->strata * (size_t)study->states;
    work.inverse = work.factor + most * most;
    return work;
}

/* Turns the samples' weighted values into rows, and takes the first
 * `covariates` out of them. */
static void project(const change_study *study, change_work *work,
                    int covariates, double *column) {
    const size_t rows = change_rows(study);
    change_to_rows(study, work, column);
    for (size_t c = 0; c < (size_t)covariates; c++) {
        const double *unit = work->basis + c * rows;
        add_multiple(column, -inner_product(unit, column, rows), unit, rows);
    }
}

void change_reweigh(const change_study *study, const change_gene *gene,
                    change_work *work) {
    const size_t n = (size_t)study->samples;
    const size_t rows = change_rows(study);
    change_weigh_strata(study, gene, work);
    for (int c = 0; c < study->covariates; c++) {
        double *column = work->basis + (size_t)c * rows;
        for (size_t j = 0; j < n; j++) {
            column[j] =
                work->root_weight[j] * study->covariate[(size_t)c * n + j];
        }
        project(study, work, c, column);
        const double length = sqrt(inner_product(column, column, rows));
        for (size_t j = 0; j < rows; j++) {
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
        const double *slopes =
            fit->value + study->states + (size_t)e * (size_t)study->tested;
        memset(fold, 0, n * sizeof(double));
        for (size_t c = 0; c < (size_t)study->tested; c++) {
            add_multiple(fold, slopes[c], study->x + c * n, n);
        }
        for (size_t j = 0; j < n; j++) {
            fold[j] = exp(fold[j]);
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
    fit->squares =
        inner_product(work->residual, work->residual, change_rows(study));
    fit->objective = fit->squares;
    for (int p = 0; p < change_parameters(study, fit); p++) {
        const double away = departure(study, gene, fit, p);
        fit->objective += ridge(study, gene, work, p) * away * away;
    }
}

/* The slope of log mu is a state's share for its level, and x times the changed
 * states' share for an effect. */
static void set_slopes(const change_study *study, change_work *work,
                       const change_fit *fit) {
    const size_t n = (size_t)study->samples;
    const size_t rows = change_rows(study);
    const int count = change_parameters(study, fit);
    for (size_t k = 0; k < (size_t)study->states; k++) {
        for (size_t j = 0; j < n; j++) {
            work->slope[k * rows + j] =
                work->root_weight[j] * work->share[k * n + j];
        }
    }
    for (int p = study->states; p < count; p++) {
        const int target = fit->target[(p - study->states) / study->tested];
        const double *x =
            study->x + (size_t)((p - study->states) % study->tested) * n;
        double *column = work->slope + (size_t)p * rows;
        memset(column, 0, n * sizeof(double));
        for (int k = 0; k < study->states; k++) {
            if (is_changed(study, target, k)) {
                for (size_t j = 0; j < n; j++) {
                    column[j] += x[j] * work->slope[(size_t)k * rows + j];
                }
            }
        }
    }
    for (int p = 0; p < count; p++) {
        project(study, work, study->covariates, work->slope + (size_t)p * rows);
    }
}

/* Solves the normal equations for `step`. Returns the fall in the objective
 * that they predict, or NaN. */
static double newton_step(const change_study *study, const change_gene *gene,
                          change_work *work, const change_fit *fit,
                          double *step) {
    const size_t rows = change_rows(study);
    const int count = change_parameters(study, fit);
    double score[MAX_PARAMETERS] = {0.0};
    set_slopes(study, work, fit);
    for (int p = 0; p < count; p++) {
        const double *column = work->slope + (size_t)p * rows;
        double *normal = work->factor + (size_t)p * (size_t)count;
        for (int r = p; r < count; r++) {
            normal[r] =
                inner_product(column, work->slope + (size_t)r * rows, rows);
        }
        const double precision = ridge(study, gene, work, p);
        normal[p] += precision;
        score[p] = inner_product(column, work->residual, rows) -
                   precision * departure(study, gene, fit, p);
        step[p] = score[p];
    }
    if (!cholesky_factor(work->factor, count)) {
        return NAN;
    }
    cholesky_solve(work->factor, count, step);
    return inner_product(score, step, (size_t)count);
}

/* Moves along `step` as far as lowers the objective. Returns 0 if none does. */
static int take_step(const change_study *study, const change_gene *gene,
                     change_work *work, change_fit *fit, const double *step) {
    const int count = change_parameters(study, fit);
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
    const int count = change_parameters(study, fit);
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
    double step[MAX_PARAMETERS] = {0.0};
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
