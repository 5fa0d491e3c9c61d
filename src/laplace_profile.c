#include "laplace_profile.h"

#include <math.h>

#include "common_vector.h"
#include "simd.h"

/* Within this factor of the floor, an entry is at it. */
static const double near_floor = 1.01;
static const double least_diagonal = 1e-10;
static const double held_diagonal = 1e30;
static const double most_factor = 10.0;
static const double least_root = 0.3;

void step_information(const double *expected, const double *observed,
                      size_t length, double *information) {
    for (size_t e = 0; e < length; e++) {
        const double most = at_least(3.0 * observed[e], expected[e] / 30.0);
        information[e] =
            at_most(at_least(expected[e], observed[e] / 1.5), most);
    }
}

/* The sum of the logarithms of up to TILE positive values. */
static double sum_of_logs(const double *values, size_t count) {
    double logs[TILE];
    for (size_t i = 0; i < TILE; i++) {
        logs[i] = i < count ? values[i] : 1.0;
    }
    simd()->logarithms(logs);
    return sum_of(logs, count);
}

double add_centred_prior(const profile_matrix *a, const centred_prior *prior,
                         double *score, double *information) {
    const double types = (double)a->types;
    double value = 0.0;
    for (size_t first = 0; first < a->genes; first += TILE) {
        const size_t count = tile_genes(first / TILE, (int)a->genes);
        double mean[TILE] = {0.0};
        double rate[TILE] = {0.0};
        for (size_t k = 0; k < a->types; k++) {
            const double *column = a->profile + k * a->genes + first;
            add_multiple(mean, 1.0 / types, column, count);
            value += sum_of_logs(column, count);
        }
        for (size_t i = 0; i < count; i++) {
            const double anchor = prior->anchor[first + i];
            const double centre = anchor + prior->freedom * (mean[i] - anchor);
            rate[i] = prior->reads / centre;
            value -= types / prior->freedom * log(centre / anchor);
        }
        for (size_t k = 0; k < a->types; k++) {
            for (size_t i = 0, e = k * a->genes + first; i < count; i++, e++) {
                const double expected = a->profile[e] * rate[i];
                score[e] += prior->reads - expected;
                information[e] += expected;
            }
        }
    }
    return prior->reads * value;
}

void constrain_system(const profile_matrix *a, const double *gradient,
                      const double *information, int is_free, double *score,
                      double *diagonal) {
    for (size_t k = 0; k < a->types; k++) {
        const size_t first = k * a->genes;
        const double multiplier = sum_of(gradient + first, a->genes);
        for (size_t e = first; e < first + a->genes; e++) {
            const double slope = gradient[e] - a->profile[e] * multiplier;
            const int held =
                !is_free ||
                (a->profile[e] < near_floor * a->least && slope < 0.0);
            score[e] = held ? 0.0 : slope;
            diagonal[e] = held ? held_diagonal
                               : at_least(at_least(information[e], -slope),
                                          least_diagonal);
        }
    }
}

static void onto_simplex(const profile_matrix *a, double *out) {
    for (size_t k = 0; k < a->types; k++) {
        double *column = out + k * a->genes;
        const double scale = 1.0 / sum_of(column, a->genes);
        for (size_t i = 0; i < a->genes; i++) {
            column[i] = at_least(column[i] * scale, a->least);
        }
    }
}

void step_profile(const profile_matrix *a, const double *step, double length,
                  double *out) {
    for (size_t e = 0; e < a->genes * a->types; e++) {
        const double factor =
            at_least(1.0 + length * step[e], 1.0 / most_factor);
        out[e] = a->profile[e] * at_most(factor, most_factor);
    }
    onto_simplex(a, out);
}

void square_roots(const profile_matrix *a, const double *root, double *out) {
    for (size_t e = 0; e < a->genes * a->types; e++) {
        const double positive = at_least(root[e], 0.0);
        out[e] = at_least(positive * positive,
                          least_root * least_root * a->profile[e]);
    }
    onto_simplex(a, out);
}
