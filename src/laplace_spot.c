#include "laplace_spot.h"

#include <math.h>
#include <string.h>

#include "simd.h"

size_t spot_doubles(int types, int entries) {
    return tile_count(entries + 1) * TILE * ((size_t)types + 1) +
           bulk_sample_doubles(types);
}

/* Where row `i` of a tiled matrix starts. Its entries lie TILE apart. */
static double *tiled_row(double *tiled, size_t types, size_t i) {
    return tiled + (i / TILE) * TILE * types + i % TILE;
}

/* Tiles the profiles of the genes that have counts, with the ambient RNA mixed
 * in, and after them the sum of the others. */
static void gather(const spot_model *model, const cell_entries *counts,
                   const double *ambient, double *tiled) {
    const size_t types = (size_t)model->types;
    const size_t count = (size_t)counts->count;
    double rest[MAX_TYPES];
    double own = 1.0;
    for (size_t k = 0; k < types; k++) {
        rest[k] = 1.0;
        own -= ambient[k];
    }
    memset(tiled_row(tiled, types, count - count % TILE), 0,
           TILE * types * sizeof(double));
    for (size_t i = 0; i < count; i++) {
        const double *level = model->profile + (size_t)counts->gene[i] * types;
        double *row = tiled_row(tiled, types, i);
        double background = 0.0;
        for (size_t k = 0; k < types; k++) {
            background += ambient[k] * level[k];
        }
        for (size_t k = 0; k < types; k++) {
            const double mixed = own * level[k] + background;
            row[k * TILE] = mixed;
            rest[k] -= mixed;
        }
    }
    double *last = tiled_row(tiled, types, count);
    for (size_t k = 0; k < types; k++) {
        last[k * TILE] = fmax(rest[k], 0.0);
    }
}

/* With a a gene's row, m = a' w its mean and C the covariance of w, one Newton
 * step shows that leaving out a molecule of the gene lowers m by a' C a / m,
 * and the sum of w by one. That is exact where no two types share a gene. A
 * count below one is left out whole. */
static void judge(const spot_model *model, const cell_entries *counts,
                  const double *tiled, spot_fit *fit) {
    const size_t types = (size_t)model->types;
    double total = 0.0;
    for (size_t k = 0; k < types; k++) {
        total += fit->mode.w[k];
    }
    fit->held_out = 0.0;
    fit->residual = 0.0;
    for (size_t tile = 0; tile < tile_count(counts->count); tile++) {
        const double *a = tiled + tile * TILE * types;
        const double *y = counts->value + tile * TILE;
        const int *gene = counts->gene + tile * TILE;
        const size_t count = tile_genes(tile, counts->count);
        double mean[TILE];
        double work[TILE];
        double variance[TILE] = {0.0};
        simd()->combine(a, model->types, fit->mode.w, mean);
        for (size_t k = 0; k < types; k++) {
            simd()->combine(a, model->types, fit->mode.covariance + k * types,
                            work);
            simd()->add_product(variance, a + k * TILE, work);
        }
        for (size_t i = 0; i < TILE; i++) {
            work[i] = 1.0;
        }
        for (size_t i = 0; i < count; i++) {
            const double taken = y[i] < 1.0 ? y[i] : 1.0;
            const double chance =
                (mean[i] - taken * variance[i] / mean[i]) / (total - taken);
            /* Rounding may leave no chance at all. */
            work[i] = chance > 1e-30 ? chance : 1e-30;
        }
        simd()->logarithms(work);
        for (size_t i = 0; i < count; i++) {
            fit->held_out += y[i] * work[i];
            fit->residual +=
                model->contrast[gene[i]] * y[i] * (y[i] - 2.0 * mean[i]);
        }
    }
}

int fit_spot(const spot_model *model, const cell_entries *counts,
             spot_prior prior, spot_fit *fit, double *memory) {
    const size_t count = (size_t)counts->count;
    const size_t rows = tile_count(counts->count + 1) * TILE;
    double *y = memory;
    double *tiled = y + rows;
    memcpy(y, counts->value, count * sizeof(double));
    y[count] = 0.0;
    gather(model, counts, prior.ambient, tiled);
    const bulk_model mixture = {.genes = counts->count + 1,
                                .types = model->types,
                                .profile = tiled,
                                .alpha = prior.alpha,
                                .tolerance = model->tolerance};
    const sample_data data = {y, NULL, NULL};
    const int settled = fit_sample(&mixture, data, &fit->mode,
                                   tiled + rows * (size_t)model->types);
    judge(model, counts, tiled, fit);
    return settled;
}
