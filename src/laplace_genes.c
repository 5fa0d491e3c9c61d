#include "laplace_genes.h"

#include <math.h>
#include <string.h>

#include "common_threads.h"
#include "simd.h"

void spread_matrix(const bulk_model *model, const double *w,
                   const double *covariance, double *matrix) {
    const size_t types = (size_t)model->types;
    double b[MAX_TYPES] = {0.0};
    for (size_t k = 0; k < types; k++) {
        /* The share of the precision of w[k] that comes from the counts. */
        const double variance = covariance[k * (types + 1)];
        const double counted =
            fmax(1.0 - model->alpha[k] * variance / (w[k] * w[k]), 0.0);
        for (size_t j = 0; j < types; j++) {
            b[j] += covariance[k * types + j] * counted / w[k];
        }
    }
    for (size_t k = 0; k < types; k++) {
        for (size_t j = 0; j < types; j++) {
            matrix[k * types + j] = w[k] * b[j] - covariance[k * types + j];
        }
    }
}

static void add_spread(const double *a, int types, const double *matrix,
                       const double *curvature, double *score) {
    for (size_t k = 0; k < (size_t)types; k++) {
        double mixed[TILE];
        simd()->combine(a, types, matrix + k * (size_t)types, mixed);
        simd()->add_product(score + k * TILE, curvature, mixed);
    }
}

void bulk_genes(const bulk_model *model, const bulk_block *block,
                double *memory, int threads) {
    const size_t genes = (size_t)model->genes;
    const size_t types = (size_t)model->types;
    const size_t tiles = tile_count(model->genes);
    const double steps = (double)(genes * types) * block->samples;
    PARALLEL(threads, steps, for schedule(static))
    for (size_t tile = 0; tile < tiles; tile++) {
        double *sum = memory + (size_t)thread_index() * TILE * types;
        double loss = 0.0;
        memset(sum, 0, TILE * types * sizeof(double));
        for (size_t j = 0; j < (size_t)block->samples; j++) {
            const double *w = block->w + j * types;
            double score[TILE];
            double curvature[TILE];
            loss +=
                tile_loss(model, tile, sample_at(block->data, model->genes, j),
                          w, score, curvature);
            simd()->spread(sum, model->types, score, w);
            if (block->spread != NULL) {
                add_spread(model->profile + tile * TILE * types, model->types,
                           block->spread + j * types * types, curvature, sum);
            }
            tile_store(curvature, model->genes, 1, tile,
                       block->curvature + j * genes);
        }
        block->loss[tile] = loss;
        tile_store(sum, model->genes, model->types, tile, block->score);
    }
}
