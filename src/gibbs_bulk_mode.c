/* Newton's method on the simplex. The types are ranked by size; the largest
 * takes up the slack, and the others are the free coordinates. */
#include "gibbs_bulk_mode.h"

#include <math.h>
#include <string.h>

#include "common_threads.h"

#define MAX_STEPS 200
#define MAX_HALVINGS 40

/* The squared distance to the peak, in standard deviations, at which to stop.
 */
#define CLOSE_ENOUGH 1e-8

typedef struct {
    const bulk_model *model;
    const double *counts;
    size_t n_free;
    int *order;       /* the types, largest first */
    double *factor;   /* n_free x n_free, lower triangle by rows */
    double *gradient; /* n_free */
    double *contrast; /* n_free */
    double *step;     /* types */
    double *trial;    /* types */
} newton_state;

size_t bulk_mode_work(const bulk_model *model) {
    const size_t n = (size_t)model->n_types;
    return n * n + 4 * n + 8;
}

static void rank_types(const double *w, int n_types, int *order) {
    for (int k = 0; k < n_types; k++) {
        int at = k;
        for (; at > 0 && w[order[at - 1]] < w[k]; at--) {
            order[at] = order[at - 1];
        }
        order[at] = k;
    }
}

/* Adds the gradient and the curvature of weight * log(m), where m has the
 * relative slopes in `contrast`. */
static void add_log_term(const newton_state *s, double weight) {
    for (size_t p = 0; p < s->n_free; p++) {
        const double slope = weight * s->contrast[p];
        s->gradient[p] += slope;
        for (size_t q = 0; q <= p; q++) {
            s->factor[p * s->n_free + q] += slope * s->contrast[q];
        }
    }
}

static void differentiate(const newton_state *s, const double *w) {
    const bulk_model *model = s->model;
    const int largest = s->order[0];
    memset(s->factor, 0, s->n_free * s->n_free * sizeof(double));
    for (size_t p = 0; p < s->n_free; p++) {
        const int k = s->order[p + 1];
        s->gradient[p] = model->alpha[k] / w[k];
        s->factor[p * s->n_free + p] = s->gradient[p] / w[k];
        s->contrast[p] = -1.0 / w[largest];
    }
    add_log_term(s, model->alpha[largest]);
    for (int i = 0; i < model->n_genes; i++) {
        if (s->counts[i] > 0.0) {
            const double *a = model->profile + (size_t)i * (s->n_free + 1);
            const double inverse = 1.0 / bulk_mix(model, i, w);
            for (size_t p = 0; p < s->n_free; p++) {
                s->contrast[p] = (a[s->order[p + 1]] - a[largest]) * inverse;
            }
            add_log_term(s, s->counts[i]);
        }
    }
}

/* Cholesky, in place. Types with the same profile leave a pivot at the level
 * of rounding error, so a pivot keeps a least share of its diagonal entry. */
static void factorise(double *matrix, size_t n) {
    for (size_t p = 0; p < n; p++) {
        double *row = matrix + p * n;
        for (size_t q = 0; q <= p; q++) {
            double rest = row[q];
            for (size_t r = 0; r < q; r++) {
                rest -= row[r] * matrix[q * n + r];
            }
            row[q] = q < p ? rest / matrix[q * n + q]
                           : sqrt(fmax(rest, 1e-14 * row[q]));
        }
    }
}

/* Solves L x = gradient in place, and returns the squared length of x. */
static double whiten_gradient(const newton_state *s) {
    double square = 0.0;
    for (size_t p = 0; p < s->n_free; p++) {
        const double *row = s->factor + p * s->n_free;
        for (size_t q = 0; q < p; q++) {
            s->gradient[p] -= row[q] * s->gradient[q];
        }
        s->gradient[p] /= row[p];
        square += s->gradient[p] * s->gradient[p];
    }
    return square;
}

/* Solves L' x = gradient, and writes x as a move of all the types. */
static void unwhiten_gradient(const newton_state *s, double *move) {
    double total = 0.0;
    for (size_t p = s->n_free; p-- > 0;) {
        double rest = s->gradient[p];
        for (size_t q = p + 1; q < s->n_free; q++) {
            rest -= s->factor[q * s->n_free + p] * move[s->order[q + 1]];
        }
        move[s->order[p + 1]] = rest / s->factor[p * s->n_free + p];
        total += move[s->order[p + 1]];
    }
    move[s->order[0]] = -total;
}

static double gain_of_trial(const newton_state *s, const double *w) {
    const bulk_model *model = s->model;
    double gain = 0.0;
    for (int k = 0; k < model->n_types; k++) {
        gain += model->alpha[k] * log(s->trial[k] / w[k]);
    }
    for (int i = 0; i < model->n_genes; i++) {
        if (s->counts[i] > 0.0) {
            gain += s->counts[i] *
                    log(bulk_mix(model, i, s->trial) / bulk_mix(model, i, w));
        }
    }
    return gain;
}

/* Backtracks along the step, in which no type loses more than nine tenths.
 * Returns whether w moved. */
static int climb(const newton_state *s, double *w) {
    const int n_types = s->model->n_types;
    for (int halving = 0; halving < MAX_HALVINGS; halving++) {
        double total = 0.0;
        for (int k = 0; k < n_types; k++) {
            s->trial[k] = fmax(w[k] + ldexp(s->step[k], -halving), 0.1 * w[k]);
            total += s->trial[k];
        }
        for (int k = 0; k < n_types; k++) {
            s->trial[k] /= total;
        }
        if (gain_of_trial(s, w) > 0.0) {
            memcpy(w, s->trial, (size_t)n_types * sizeof(double));
            return 1;
        }
    }
    return 0;
}

static int solve_sample(const newton_state *s, double *w, double *axes) {
    for (int step = 0;; step++) {
        rank_types(w, s->model->n_types, s->order);
        differentiate(s, w);
        factorise(s->factor, s->n_free);
        if (!(whiten_gradient(s) > CLOSE_ENOUGH) || step == MAX_STEPS) {
            break;
        }
        unwhiten_gradient(s, s->step);
        if (!climb(s, w)) {
            break;
        }
    }
    int failed = 0;
    for (size_t d = 0; d < s->n_free; d++) {
        double *axis = axes + d * (s->n_free + 1);
        memset(s->gradient, 0, s->n_free * sizeof(double));
        s->gradient[d] = 1.0;
        unwhiten_gradient(s, axis);
        failed |= !isfinite(axis[s->order[0]]);
    }
    return failed;
}

int bulk_mode_run(const bulk_model *model, double *mode, double *axes,
                  double *work, int *order, int threads) {
    const size_t n = (size_t)model->n_types;
    int failed = 0;
    const double steps =
        10.0 * model->n_samples * model->n_genes * (double)(n * n);
    PARALLEL(threads, steps, for schedule(dynamic) reduction(| : failed))
    for (int j = 0; j < model->n_samples; j++) {
        const size_t thread = (size_t)thread_index();
        double *mine = work + thread * bulk_mode_work(model);
        const newton_state state = {
            .model = model,
            .counts = model->counts + (size_t)j * (size_t)model->n_genes,
            .n_free = n - 1,
            .order = order + thread * n,
            .gradient = mine,
            .contrast = mine + n,
            .step = mine + 2 * n,
            .trial = mine + 3 * n,
            .factor = mine + 4 * n};
        failed |= solve_sample(&state, mode + (size_t)j * n,
                               axes + (size_t)j * n * (n - 1));
    }
    return failed;
}
