#include "laplace_cell_model.h"

#include <math.h>

#include "common_cholesky.h"
#include "simd.h"

/* Below this Newton decrement one more step is as good as the mode. */
static const double last_step_gain = 1e-3;
static const int max_steps = 60;
static const int max_halvings = 30;

static double log_prior(const cell_model *model, const double theta[3]) {
    double value = 0.0;
    for (int p = 0; p < 2; p++) {
        const double gap = theta[p] - model->mean[p];
        value -= 0.5 * model->precision[p] * gap * gap;
    }
    return value;
}

static void evaluate(const cell_model *model, const node_cell *cell,
                     const double theta[3], cell_slope *slope) {
    simd()->cell_evaluate(model, cell, theta, slope);
    slope->value += log_prior(model, theta);
    for (size_t p = 0; p < 2; p++) {
        slope->gradient[p] -= model->precision[p] * (theta[p] - model->mean[p]);
        slope->complete[4 * p] += model->precision[p];
    }
}

static void summarise(const cell_model *model, const node_cell *cell,
                      const double theta[3], cell_summary *summary) {
    simd()->cell_summarise(model, cell, theta, summary);
    summary->value += log_prior(model, theta);
    summary->information[0] += model->precision[0];
    summary->information[4] += model->precision[1];
}

/* The prior means, and the rate at which they give the cell's depth. */
static void start(const cell_model *model, const node_cell *cell,
                  double theta[3]) {
    double depth = 0.0;
    double total = 0.0;
    double observed = 0.0;
    for (int n = 0; n < cell->grid->width; n++) {
        const double level = cell->grid->level[n];
        const double psi = model->mean[0] + model->mean[1] * level;
        const double mass = cell->all[n] * level;
        depth += cell->count[n];
        total += mass;
        observed += model->dropout ? mass / (1.0 + exp(-psi)) : mass;
    }
    theta[0] = model->mean[0];
    theta[1] = model->mean[1];
    theta[2] = log(fmax(depth, 1e-100) / fmax(observed, 0.01 * total));
}

/* A Newton step of bounded length. Where the observed Hessian is not definite
 * it moves towards the complete-data one. Returns the predicted gain. */
static double newton_step(const cell_slope *slope, const double theta[3],
                          double step[3]) {
    static const double shares[] = {1.0, 0.9, 0.5, 0.0};
    double factor[9];
    int definite = 0;
    for (int attempt = 0; attempt < 4 && !definite; attempt++) {
        for (int e = 0; e < 9; e++) {
            factor[e] =
                slope->complete[e] - shares[attempt] * slope->missing[e];
        }
        definite = cholesky_factor(factor, 3);
    }
    for (size_t p = 0; p < 3; p++) {
        step[p] = slope->gradient[p];
        if (!definite) {
            step[p] /= fabs(slope->complete[4 * p]) + 1.0;
        }
    }
    if (definite) {
        cholesky_solve(factor, 3, step);
    }
    const double longest[3] = {4.0, 2.0 + fabs(theta[1]), 2.0};
    double excess = 1.0;
    double gain = 0.0;
    for (int p = 0; p < 3; p++) {
        excess = fmax(excess, fabs(step[p]) / longest[p]);
        gain += 0.5 * step[p] * slope->gradient[p];
    }
    for (int p = 0; p < 3; p++) {
        step[p] /= excess;
    }
    return gain;
}

static void move(const double from[3], const double step[3], double length,
                 double to[3]) {
    for (int p = 0; p < 3; p++) {
        to[p] = from[p] + length * step[p];
    }
}

/* Halves the step until it climbs. Returns 0 if it never does. */
static int climb(const cell_model *model, const node_cell *cell,
                 const double step[3], double theta[3], cell_slope *slope) {
    double length = 1.0;
    for (int halving = 0; halving < max_halvings; halving++) {
        double trial[3];
        cell_slope there;
        move(theta, step, length, trial);
        evaluate(model, cell, trial, &there);
        if (there.value > slope->value) {
            move(theta, step, length, theta);
            *slope = there;
            return 1;
        }
        length *= 0.5;
    }
    return 0;
}

void cell_mode(const cell_model *model, const node_cell *cell, double theta[3],
               cell_summary *summary) {
    if (!isfinite(theta[0] + theta[1] + theta[2])) {
        start(model, cell, theta);
    }
    cell_slope slope;
    evaluate(model, cell, theta, &slope);
    for (int iteration = 0; iteration < max_steps; iteration++) {
        double step[3];
        if (newton_step(&slope, theta, step) < last_step_gain) {
            double trial[3];
            move(theta, step, 1.0, trial);
            summarise(model, cell, trial, summary);
            if (summary->value > slope.value - last_step_gain) {
                move(theta, step, 1.0, theta);
                return;
            }
        }
        if (!climb(model, cell, step, theta, &slope)) {
            break;
        }
    }
    summarise(model, cell, theta, summary);
}
