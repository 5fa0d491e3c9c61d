#include "laplace_sample.h"

#include <math.h>
#include <string.h>

#include "common_cholesky.h"
#include "simd.h"

static const int max_steps = 200;
static const int max_halvings = 30;
static const int max_inner_steps = 80;
/* The robust loss's curvature is only that of a reweighting. After a step that
 * gains less than this it has hardly changed, and the Hessian, which is most of
 * the cost with many types, serves again. */
static const double small_gain = 2.0;
static const int max_stale_steps = 20;

/* The loss at w, with its quadratic model. `value` includes the prior. */
typedef struct {
    double *w;
    double *score;
    double *hessian;
    double value;
} expansion;

size_t bulk_sample_doubles(int types) {
    const size_t k = (size_t)types;
    return 3 * k * k + 8 * k;
}

double tile_loss(const bulk_model *model, size_t tile, sample_data data,
                 const double *w, double *score, double *curvature) {
    double mean[TILE];
    double padded[2][TILE];
    const double *y = data.counts + tile * TILE;
    const double *size = data.size != NULL ? data.size + tile * TILE : NULL;
    const size_t count = tile_genes(tile, model->genes);
    if (count < TILE) {
        for (size_t i = 0; i < TILE; i++) {
            padded[0][i] = i < count ? y[i] : 0.0;
            padded[1][i] = i < count && size != NULL ? size[i] : 1.0;
        }
        y = padded[0];
        size = size != NULL ? padded[1] : NULL;
    }
    simd()->combine(model->profile + tile * TILE * (size_t)model->types,
                    model->types, w, mean);
    if (data.background != NULL) {
        const double background = *data.background;
        for (size_t i = 0; i < count; i++) {
            mean[i] += background;
        }
    }
    return simd()->loss(y, mean, size, model->df, score, curvature);
}

static int is_fixed(const bulk_model *model, size_t k) {
    return model->fixed != NULL && model->fixed[k] != 0;
}

static double prior_loss(const bulk_model *model, const double *w) {
    double value = 0.0;
    for (int k = 0; k < model->types; k++) {
        value -= model->alpha[k] * log(w[k]);
    }
    return value;
}

/* The Poisson loss holds the scale of w in place, whatever alpha is. The robust
 * loss has tails too heavy for that, so its prior is on w / sum(w), over the
 * types that are not fixed. The extra term is concave, and its tangent serves
 * in the model. */
static void add_normaliser(const bulk_model *model, expansion *at) {
    double alpha = 0.0;
    double scale = 0.0;
    for (size_t k = 0; k < (size_t)model->types; k++) {
        if (!is_fixed(model, k)) {
            alpha += model->alpha[k];
            scale += at->w[k];
        }
    }
    at->value += alpha * log(scale);
    for (int k = 0; k < model->types; k++) {
        at->score[k] -= alpha / scale;
    }
}

/* With an `earlier` Hessian, only the value and the score are found afresh. */
static void expand(const bulk_model *model, sample_data data,
                   const double *earlier, expansion *at) {
    const size_t types = (size_t)model->types;
    memset(at->score, 0, types * sizeof(double));
    memset(at->hessian, 0, types * types * sizeof(double));
    at->value = prior_loss(model, at->w);
    for (size_t tile = 0; tile < tile_count(model->genes); tile++) {
        const double *a = model->profile + tile * TILE * types;
        double score[TILE];
        double curvature[TILE];
        at->value += tile_loss(model, tile, data, at->w, score, curvature);
        simd()->project(a, model->types, score, at->score);
        if (earlier == NULL) {
            simd()->gram(a, model->types, curvature, at->hessian);
        }
    }
    if (data.size != NULL) {
        add_normaliser(model, at);
    }
    if (earlier != NULL) {
        memcpy(at->hessian, earlier, types * types * sizeof(double));
        return;
    }
    for (size_t j = 0; j < types; j++) {
        for (size_t i = j + 1; i < types; i++) {
            at->hessian[i * types + j] = at->hessian[j * types + i];
        }
    }
}

/* Sets row and column k of a types x types matrix to zero. */
static void clear_type(double *matrix, size_t types, size_t k) {
    for (size_t j = 0; j < types; j++) {
        matrix[k * types + j] = 0.0;
        matrix[j * types + k] = 0.0;
    }
}

/* Factors H + diag(z / w), with the identity in place of the fixed types.
 * Identical types make H singular, so its diagonal is raised by a little more
 * than rounding. */
static int factor_with(const bulk_model *model, const double *hessian,
                       const double *z, const double *w, double *factor) {
    const size_t types = (size_t)model->types;
    memcpy(factor, hessian, types * types * sizeof(double));
    for (size_t k = 0; k < types; k++) {
        factor[k * (types + 1)] *= 1.0 + 1e-12;
        factor[k * (types + 1)] += z[k] / w[k];
        if (is_fixed(model, k)) {
            clear_type(factor, types, k);
            factor[k * (types + 1)] = 1.0;
        }
    }
    return cholesky_factor(factor, (int)types);
}

/* The quadratic model's slope in w[k], at w. */
static double model_slope(const expansion *at, const double *w, size_t types,
                          size_t k) {
    double slope = -at->score[k];
    for (size_t j = 0; j < types; j++) {
        slope += at->hessian[k * types + j] * (w[j] - at->w[j]);
    }
    return slope;
}

/* Minimises the quadratic model plus the exact prior. At the minimum the
 * model's slope z has z w = alpha; primal-dual interior steps get there in a
 * few K x K solves, which spares passes over the genes. */
static void minimise_model(const bulk_model *model, const expansion *at,
                           double *w, double *memory) {
    const size_t types = (size_t)model->types;
    double *z = memory;
    double *target = z + types;
    double *step = target + types;
    double *factor = step + types;
    for (size_t k = 0; k < types; k++) {
        w[k] = at->w[k];
        z[k] = fmax(model->alpha[k] / w[k], fabs(at->score[k]));
    }
    for (int iteration = 0; iteration < max_inner_steps; iteration++) {
        int relaxed = 0;
        for (size_t k = 0; k < types; k++) {
            if (is_fixed(model, k)) {
                target[k] = z[k] * w[k];
                step[k] = 0.0;
                continue;
            }
            target[k] = fmax(model->alpha[k], 0.05 * z[k] * w[k]);
            relaxed |= target[k] > model->alpha[k];
            step[k] = target[k] / w[k] - model_slope(at, w, types, k);
        }
        if (!factor_with(model, at->hessian, z, w, factor)) {
            return;
        }
        cholesky_solve(factor, model->types, step);
        double shrink = 0.0;
        double largest = 0.0;
        for (size_t k = 0; k < types; k++) {
            const double z_ratio = target[k] / (z[k] * w[k]) - step[k] / w[k];
            shrink = fmax(shrink, -step[k] / w[k]);
            largest = fmax(largest, fabs(step[k] / w[k]) + fabs(z_ratio - 1.0));
            z[k] *= fmax(z_ratio, 0.02);
        }
        for (size_t k = 0; k < types; k++) {
            w[k] += step[k] * fmin(1.0, 0.98 / fmax(shrink, 0.5));
        }
        if (!relaxed && largest < 1e-4) {
            return;
        }
    }
}

static double predicted_gain(const bulk_model *model, const expansion *at,
                             const double *w) {
    const size_t types = (size_t)model->types;
    double gain = 0.0;
    for (size_t k = 0; k < types; k++) {
        const double slope = model_slope(at, w, types, k) - at->score[k];
        gain += model->alpha[k] * log(w[k] / at->w[k]) -
                0.5 * slope * (w[k] - at->w[k]);
    }
    return gain;
}

/* Equal reads from each type, then two EM steps, which cost a fraction of a
 * Newton step each and bring w within its reach. */
static void start(const bulk_model *model, sample_data data, double depth,
                  double *w, double *memory) {
    const size_t types = (size_t)model->types;
    double *mass = memory;
    double *score = memory + types;
    double column[TILE];
    double curvature[TILE];
    const sample_data poisson = {data.counts, NULL, data.background};
    memset(mass, 0, types * sizeof(double));
    for (size_t i = 0; i < TILE; i++) {
        column[i] = 1.0;
    }
    for (size_t tile = 0; tile < tile_count(model->genes); tile++) {
        simd()->project(model->profile + tile * TILE * types, model->types,
                        column, mass);
    }
    for (size_t k = 0; k < types; k++) {
        mass[k] = fmax(mass[k], 1e-100);
        w[k] = (depth / (double)types + model->alpha[k]) / mass[k];
    }
    for (int iteration = 0; iteration < 2; iteration++) {
        memset(score, 0, types * sizeof(double));
        for (size_t tile = 0; tile < tile_count(model->genes); tile++) {
            tile_loss(model, tile, poisson, w, column, curvature);
            simd()->project(model->profile + tile * TILE * types, model->types,
                            column, score);
        }
        for (size_t k = 0; k < types; k++) {
            const double reads = fmax(w[k] * (score[k] + mass[k]), 0.0);
            w[k] = (reads + model->alpha[k]) / mass[k];
        }
    }
}

static void finish(const bulk_model *model, const expansion *at,
                   sample_fit *fit, double *memory) {
    const size_t types = (size_t)model->types;
    double *z = memory;
    double *factor = memory + types;
    fit->volume = 0.0;
    for (size_t k = 0; k < types; k++) {
        z[k] = model->alpha[k] / fit->w[k];
        fit->volume -= log(fit->w[k]);
    }
    if (factor_with(model, at->hessian, z, fit->w, factor)) {
        cholesky_invert(factor, model->types, fit->covariance);
        fit->volume -= 0.5 * cholesky_log_det(factor, model->types);
        for (size_t k = 0; k < types; k++) {
            if (is_fixed(model, k)) {
                clear_type(fit->covariance, types, k);
            }
        }
    } else {
        fit->volume = NAN;
    }
}

/* Moves from `at` towards `goal` until the loss falls. Returns 0 if never. */
static int descend(const bulk_model *model, sample_data data,
                   const expansion *at, const double *goal, double slack,
                   int keep_hessian, expansion *trial) {
    double length = 1.0;
    for (int halving = 0; halving < max_halvings; halving++) {
        for (int k = 0; k < model->types; k++) {
            trial->w[k] = (1.0 - length) * at->w[k] + length * goal[k];
        }
        expand(model, data, keep_hessian ? at->hessian : NULL, trial);
        if (trial->value < at->value + slack) {
            return 1;
        }
        length *= 0.5;
    }
    return 0;
}

int fit_sample(const bulk_model *model, sample_data data, sample_fit *fit,
               double *memory) {
    const size_t types = (size_t)model->types;
    const size_t span = types * (types + 2);
    expansion at = {memory, memory + types, memory + 2 * types, 0.0};
    expansion trial = {at.w + span, at.score + span, at.hessian + span, 0.0};
    double *spare = memory + 2 * span;
    double depth = 0.0;
    for (int i = 0; i < model->genes; i++) {
        depth += data.counts[i];
    }
    int warm = 1;
    for (size_t k = 0; k < types; k++) {
        warm &= fit->w[k] > 0.0 && isfinite(fit->w[k]);
    }
    if (!warm) {
        start(model, data, depth, fit->w, spare);
    }
    memcpy(at.w, fit->w, types * sizeof(double));
    expand(model, data, NULL, &at);

    const double rounding = 1e-14 * (depth + fabs(at.value));
    int settled = 0;
    int stale_steps = 0;
    double last_gain = 0.0;
    for (int iteration = 0; iteration < max_steps && !settled; iteration++) {
        minimise_model(model, &at, fit->w, spare);
        const double gain = predicted_gain(model, &at, fit->w);
        if (fabs(gain) < model->tolerance + rounding) {
            last_gain = gain;
            settled = 1;
            break;
        }
        const int keep_hessian = data.size != NULL && gain < small_gain &&
                                 stale_steps < max_stale_steps;
        if (descend(model, data, &at, fit->w, rounding, keep_hessian, &trial)) {
            stale_steps = keep_hessian ? stale_steps + 1 : 0;
            const expansion previous = at;
            at = trial;
            trial = previous;
        } else {
            settled = 1;
        }
        memcpy(fit->w, at.w, types * sizeof(double));
    }
    if (stale_steps > 0) {
        expand(model, data, NULL, &at);
    }
    fit->peak = last_gain - at.value;
    finish(model, &at, fit, spare);
    return settled;
}

void weigh_sample(const bulk_model *model, sample_data data, sample_fit *fit,
                  double *weight, double *memory) {
    const size_t types = (size_t)model->types;
    const expansion at = {fit->w, NULL, memory, 0.0};
    memset(at.hessian, 0, types * types * sizeof(double));
    for (size_t tile = 0; tile < tile_count(model->genes); tile++) {
        double score[TILE];
        double curvature[TILE];
        tile_loss(model, tile, data, fit->w, score, curvature);
        for (size_t i = 0; i < TILE; i++) {
            if (score[i] < 0.0 && score[i] > -1.0) {
                curvature[i] /= sqrt(1.0 + score[i]);
            }
        }
        simd()->gram(model->profile + tile * TILE * types, model->types,
                     curvature, at.hessian);
        tile_store(curvature, model->genes, 1, tile, weight);
    }
    finish(model, &at, fit, memory + types * types);
}
