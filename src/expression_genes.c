#include "expression_genes.h"

#include <float.h>
#include <math.h>

#include "common_threads.h"
#include "common_vector.h"
#include "simd.h"

/* The trend has a band for each unit of log m that a double can hold. */
#define BANDS 1420
static const double lowest_level = -709.0;

/* The trend at the weighted mean level of each band that has any weight. */
typedef struct {
    int count;
    double level[BANDS];
    double height[BANDS];
    int below[BANDS]; /* for each band, the number of points in lower ones */
} trend_line;

/* phi^2 over the variance of an estimate from n cells, which is
 * (2 m^2 (1 + phi) (1 + c + phi m)^2 + m c (1 + c) (1 + 3 c)) / ((n - 1) m^4).
 */
static double precision(const dispersion_problem *p, size_t e, double others,
                        double phi) {
    const double m = p->mean[e];
    const double c = p->noise;
    const double inflation = 1.0 + c + phi * m;
    const double variance = 2.0 * m * m * (1.0 + phi) * inflation * inflation +
                            m * c * (1.0 + c) * (1.0 + 3.0 * c);
    return m * m * m * m * others * phi * phi / (variance + DBL_MIN);
}

/* 1 / (1 / precision + the spread between groups) */
static double weight(const dispersion_problem *p, size_t e, double others,
                     double phi) {
    const double own = precision(p, e, others, phi);
    return own / (1.0 + own * p->group_spread);
}

static double other_cells(const dispersion_problem *p, size_t group) {
    return at_least(p->cells[group] - 1.0, 0.0);
}

/* A level that is not a number goes to the first band. */
static int band_of(double level) {
    return level > lowest_level
               ? (int)at_most(level - lowest_level, BANDS - 1.0)
               : 0;
}

static void fit_trend(const dispersion_problem *p, const double *level,
                      trend_line *line) {
    double sums[BANDS][3] = {{0.0}};
    for (size_t k = 0, e = 0; k < p->groups; k++) {
        for (size_t i = 0; i < p->genes; i++, e++) {
            const double w = weight(p, e, other_cells(p, k), p->typical);
            double *sum = sums[band_of(level[e])];
            sum[0] += w;
            sum[1] += w * p->estimate[e];
            sum[2] += w * level[e];
        }
    }
    double weights = 1.0;
    double overall = p->typical;
    for (int band = 0; band < BANDS; band++) {
        weights += sums[band][0];
        overall += sums[band][1];
    }
    overall /= weights;
    line->count = 0;
    for (int band = 0; band < BANDS; band++) {
        const double *sum = sums[band];
        line->below[band] = line->count;
        if (sum[0] > 0.0) {
            line->level[line->count] = sum[2] / sum[0];
            line->height[line->count++] =
                at_least((sum[1] + overall) / (sum[0] + 1.0), p->least_trend);
        }
    }
    if (line->count < 2) {
        line->count = 0;
        line->height[0] = at_least(overall, p->least_trend);
    }
}

/* Linear between the points, and flat beyond them. */
static double trend_at(const trend_line *line, double level) {
    int next = line->below[band_of(level)];
    if (next < line->count && line->level[next] < level) {
        next++;
    }
    if (next == 0 || line->count == 0) {
        return line->height[0];
    }
    if (next == line->count) {
        return line->height[next - 1];
    }
    const double along = (level - line->level[next - 1]) /
                         (line->level[next] - line->level[next - 1]);
    return line->height[next - 1] +
           along * (line->height[next] - line->height[next - 1]);
}

static void shrink_gene(const dispersion_problem *p, const trend_line *line,
                        const double *level, size_t gene, double *out) {
    double ratios = 1.0 / p->gene_spread;
    double weights = ratios;
    for (size_t k = 0, e = gene; k < p->groups; k++, e += p->genes) {
        out[e] = trend_at(line, level[e]);
        const double w = weight(p, e, other_cells(p, k), out[e]);
        ratios += w * p->estimate[e] / out[e];
        weights += w;
    }
    const double ratio = at_least(ratios / weights, p->least_share);
    for (size_t k = 0, e = gene; k < p->groups; k++, e += p->genes) {
        const double prior = out[e] * ratio;
        const double trust =
            p->group_spread * weight(p, e, other_cells(p, k), prior);
        out[e] = at_least(prior + trust * (p->estimate[e] - prior),
                          p->least_share * prior);
    }
}

void shrink_dispersions(const dispersion_problem *problem, double *work,
                        double *dispersion) {
    const size_t length = problem->genes * problem->groups;
    for (size_t e = 0; e < length; e++) {
        work[e] = log(at_least(problem->mean[e], DBL_MIN));
    }
    trend_line line;
    fit_trend(problem, work, &line);
    for (size_t gene = 0; gene < problem->genes; gene++) {
        shrink_gene(problem, &line, work, gene, dispersion);
    }
}

void moment_dispersions(const moment_problem *problem, double *estimate) {
    for (size_t k = 0, e = 0; k < problem->groups; k++) {
        for (size_t i = 0; i < problem->genes; i++, e++) {
            const double share = problem->share[e];
            const double sizes =
                problem->squared_size[problem->by_gene ? e : k];
            const double squared = share * share * sizes;
            const double scatter = problem->square[e] -
                                   2.0 * share * problem->by_size[e] + squared;
            const double excess = scatter / problem->left[k] -
                                  (1.0 + problem->noise) * problem->count[e];
            estimate[e] = squared > 0.0 ? excess / squared : 0.0;
        }
    }
}

void effect_likelihoods(const double *observed, const double *expected,
                        size_t genes, size_t columns, const double *variance,
                        size_t count, double *out, int threads) {
    const double steps = 10.0 * (double)(genes * columns * count);
    const int rows = (int)genes;
    PARALLEL(threads, steps, for schedule(static))
    for (size_t tile = 0; tile < tile_count(rows); tile++) {
        for (size_t g = 0; g < count; g++) {
            double sum[TILE] = {0.0};
            for (size_t k = 0; k < columns; k++) {
                double o[TILE];
                double e[TILE];
                tile_load(observed + k * genes, rows, 1, tile, o);
                tile_load(expected + k * genes, rows, 1, tile, e);
                simd()->effect_terms(o, e, variance[g], sum);
            }
            tile_store(sum, rows, 1, tile, out + g * genes);
        }
    }
}

void mean_chances_of_any(const double *mean, const double *dispersion,
                         int entries, int sizes, double scale, double *chance) {
    for (size_t tile = 0; tile < tile_count(entries); tile++) {
        double phi[TILE];
        double sum[TILE] = {0.0};
        tile_load(dispersion, entries, 1, tile, phi);
        for (size_t s = 0; s < (size_t)sizes; s++) {
            double m[TILE];
            tile_load(mean + s * (size_t)entries, entries, 1, tile, m);
            for (size_t i = 0; i < TILE; i++) {
                m[i] *= scale;
            }
            simd()->add_chance_of_any(m, phi, sum);
        }
        for (size_t i = 0; i < TILE; i++) {
            sum[i] /= sizes;
        }
        tile_store(sum, entries, 1, tile, chance);
    }
}
