#include "laplace_curvature.h"

#include <math.h>
#include <string.h>

#include "common_threads.h"
#include "simd.h"

static const double no_mean[TILE] = {0.0};

double *arena_take(arena *memory, size_t doubles) {
    double *piece = memory->base == NULL || doubles == 0
                        ? NULL
                        : memory->base + memory->used;
    memory->used += (doubles + 7) / 8 * 8;
    return piece;
}

/* The tied types are one row of a gene's block, in the place of their last. */
static size_t first_row(const curvature *h) {
    return h->in.tied > 1 ? (size_t)h->in.tied - 1 : 0;
}

static int block_rows(const curvature *h) {
    return h->in.types - (int)first_row(h);
}

static size_t pair_count(const curvature *h) {
    const size_t rows = (size_t)block_rows(h);
    return rows * (rows + 1) / 2;
}

/* Blocks that are used once are kept only for each thread's current tile. */
static double *blocks_of(const curvature *h, size_t tile) {
    const size_t slot = h->in.once ? (size_t)thread_index() : tile;
    return h->blocks + slot * TILE * pair_count(h);
}

void curvature_lay_out(curvature *h, const curvature_input *input,
                       arena *memory) {
    const size_t types = (size_t)input->types;
    const size_t samples = (size_t)input->samples;
    const size_t cells = input->coupling != NULL;
    const size_t low_rank = input->low_rank != NULL;
    const size_t width = cells ? (size_t)input->grid.width : 0;
    const size_t blocks = samples > 0 || low_rank || input->tied > 1;
    h->in = *input;
    h->tiles = tile_count(input->genes);
    h->length = h->tiles * TILE * types;
    const size_t slots = input->once ? (size_t)input->threads : h->tiles;
    h->profile = arena_take(memory, h->length);
    h->diagonal = arena_take(memory, h->length);
    h->pivot = arena_take(memory, h->length);
    h->low_rank = arena_take(memory, low_rank * h->length);
    h->weight = arena_take(memory, h->tiles * TILE * samples);
    h->products = arena_take(memory, pair_count(h) * samples);
    h->blocks = arena_take(memory, blocks * slots * TILE * pair_count(h));
    h->node_weight = arena_take(memory, cells * 4 * h->length);
    h->node = (uint8_t *)arena_take(memory, cells * h->length / 8);
    h->spans = arena_take(memory, GROUPS * types * width * 4);
    h->nodes = arena_take(memory, types * width);
    h->moves = arena_take(memory, (GROUPS + 1) * samples * types);
    h->stretch = arena_take(memory, GROUPS * TILE * types);
}

static void multiply_pairs(const curvature *h) {
    const size_t types = (size_t)h->in.types;
    const size_t samples = (size_t)h->in.samples;
    for (size_t j = 0; j < samples; j++) {
        const double *w = h->in.w + j * types;
        size_t pair = 0;
        for (size_t k = first_row(h); k < types; k++) {
            for (size_t c = first_row(h); c <= k; c++) {
                h->products[pair++ * samples + j] = w[k] * w[c];
            }
        }
    }
}

/* Rewrites the blocks' first column for the tied types. With m their part of
 * the mean, it is the sum over samples of weight m^2, and of weight m A w. */
static void build_tied_column(const curvature *h, size_t tile, double *blocks) {
    const size_t types = (size_t)h->in.types;
    const size_t samples = (size_t)h->in.samples;
    const size_t rows = (size_t)block_rows(h);
    const double *profile = h->profile + tile * TILE * types;
    for (size_t row = 0; row < rows; row++) {
        memset(blocks + row * (row + 1) / 2 * TILE, 0, TILE * sizeof(double));
    }
    for (size_t j = 0; j < samples; j++) {
        const double *w = h->in.w + j * types;
        double mean[TILE];
        double weighted[TILE];
        simd()->combine(profile, h->in.tied, w, mean);
        simd()->scale_gap(weighted, h->weight + (tile * samples + j) * TILE,
                          mean, no_mean);
        simd()->add_product(blocks, weighted, mean);
        for (size_t row = 1, k = (size_t)h->in.tied; row < rows; row++, k++) {
            simd()->scale_gap(mean, weighted, profile + k * TILE, no_mean);
            simd()->spread(blocks + row * (row + 1) / 2 * TILE, 1, mean, w + k);
        }
    }
    for (size_t e = 0; e < TILE * (size_t)h->in.tied; e++) {
        blocks[e % TILE] += h->diagonal[tile * TILE * types + e];
    }
}

/* Entry (k, c) is A_k A_c sum_j weight_j w_kj w_cj - u_k u_c, and the diagonal
 * is added to that. */
static void build_blocks(const curvature *h, size_t tile) {
    const size_t types = (size_t)h->in.types;
    const size_t samples = (size_t)h->in.samples;
    const size_t at = tile * TILE * types;
    double *const blocks = blocks_of(h, tile);
    size_t pair = 0;
    for (size_t k = first_row(h); k < types; k++) {
        const size_t own = at + k * TILE;
        double opposite[TILE];
        if (h->low_rank != NULL) {
            for (size_t i = 0; i < TILE; i++) {
                opposite[i] = -h->low_rank[own + i];
            }
        }
        for (size_t c = first_row(h); c <= k; c++, pair++) {
            double *entry = blocks + pair * TILE;
            const size_t other = at + c * TILE;
            if (samples > 0) {
                simd()->combine(h->weight + tile * samples * TILE,
                                h->in.samples, h->products + pair * samples,
                                entry);
                simd()->scale_gap(entry, h->profile + own, entry, no_mean);
                simd()->scale_gap(entry, h->profile + other, entry, no_mean);
            } else {
                memset(entry, 0, TILE * sizeof(double));
            }
            if (h->low_rank != NULL) {
                simd()->add_product(entry, opposite, h->low_rank + other);
            }
        }
        double *diagonal = blocks + (pair - 1) * TILE;
        for (size_t i = 0; i < TILE; i++) {
            diagonal[i] += h->diagonal[own + i];
            h->pivot[own + i] = diagonal[i];
        }
    }
    if (h->in.tied > 1) {
        build_tied_column(h, tile, blocks);
    }
}

/* Gives every tied type the entry of the last. */
static void copy_to_tied(const curvature *h, double *x) {
    for (size_t k = 0; k < first_row(h); k++) {
        memcpy(x + k * TILE, x + first_row(h) * TILE, TILE * sizeof(double));
    }
}

static void prepare_tile(const curvature *h, size_t tile) {
    const curvature_input *in = &h->in;
    const size_t span = TILE * (size_t)in->types;
    const size_t at = tile * span;
    tile_load(in->profile, in->genes, in->types, tile, h->profile + at);
    tile_load(in->diagonal, in->genes, in->types, tile, h->diagonal + at);
    if (in->low_rank != NULL) {
        tile_load(in->low_rank, in->genes, in->types, tile, h->low_rank + at);
    }
    if (in->samples > 0) {
        tile_load(in->weight, in->genes, in->samples, tile,
                  h->weight + tile * TILE * (size_t)in->samples);
    }
    for (size_t e = at; in->coupling != NULL && e < at + span; e += TILE) {
        node_weights(&in->grid, h->profile + e,
                     (int)tile_genes(tile, in->genes), in->genes, h->node + e,
                     h->node_weight + 4 * e, NULL);
    }
    if (h->blocks != NULL) {
        build_blocks(h, tile);
        simd()->factor_genes(blocks_of(h, tile), block_rows(h));
    }
    const double *diagonal = h->blocks != NULL ? h->pivot : h->diagonal;
    for (size_t e = at; e < at + span; e++) {
        h->pivot[e] = diagonal[e] > 0.0 ? 1.0 / diagonal[e] : 0.0;
    }
}

/* The rough cost of building every gene's block, for threads_for(). */
static double block_steps(const curvature *h) {
    return (double)h->length * (20.0 + block_rows(h) * (h->in.samples + 1.0));
}

/* The hyperparameters' own curvatures, which are 0 if they are not free. */
static void hyper_diagonals(const curvature_input *in,
                            double diagonal[HYPERS]) {
    for (size_t p = 0; p < HYPERS; p++) {
        diagonal[p] = 0.0;
        if (in->coupling == NULL || !in->free_hyper[p]) {
            continue;
        }
        const size_t width = (size_t)in->grid.width;
        for (size_t k = 0; k < (size_t)in->types; k++) {
            const double *q = in->coupling + k * width * width;
            diagonal[p] += q[(width - HYPERS + p) * (width + 1)];
        }
        diagonal[p] = fmax(fabs(diagonal[p]), 1e-8);
    }
}

void curvature_prepare(curvature *h) {
    multiply_pairs(h);
    PARALLEL(h->in.threads, block_steps(h), for schedule(static))
    for (size_t tile = 0; tile < h->tiles; tile++) {
        prepare_tile(h, tile);
    }
    hyper_diagonals(&h->in, h->hyper_diagonal);
}

void curvature_solve_tile(const curvature *h, size_t tile, double *x) {
    if (h->blocks != NULL) {
        const double one = 1.0;
        double *rows = x + first_row(h) * TILE;
        for (size_t k = 0; k < first_row(h); k++) {
            simd()->spread(rows, 1, x + k * TILE, &one);
        }
        simd()->solve_genes(blocks_of(h, tile), block_rows(h), rows);
        copy_to_tied(h, x);
        return;
    }
    const double *pivot = h->pivot + tile * TILE * (size_t)h->in.types;
    for (size_t e = 0; e < TILE * (size_t)h->in.types; e += TILE) {
        simd()->scale_gap(x + e, pivot + e, x + e, no_mean);
    }
}

void curvature_confine(const curvature *h, double low, double high,
                       double *step) {
    if (h->blocks == NULL) {
        return;
    }
    PARALLEL(h->in.threads, block_steps(h), for schedule(static))
    for (size_t tile = 0; tile < h->tiles; tile++) {
        build_blocks(h, tile);
        double *x = step + tile * TILE * (size_t)h->in.types;
        simd()->confine_genes(blocks_of(h, tile), block_rows(h), low, high,
                              x + first_row(h) * TILE);
        copy_to_tied(h, x);
    }
}

void curvature_invert_blocks(const curvature *h, const double *score,
                             double *variance, double *solution) {
    const int genes = h->in.genes;
    const size_t span = TILE * (size_t)h->in.types;
    multiply_pairs(h);
    PARALLEL(h->in.threads, block_steps(h), for schedule(static))
    for (size_t group = 0; group < GROUPS; group++) {
        double *x = h->stretch + group * span;
        for (size_t tile = group_start(group, h->tiles);
             tile < group_start(group + 1, h->tiles); tile++) {
            prepare_tile(h, tile);
            tile_load(score, genes, h->in.types, tile, x);
            curvature_solve_tile(h, tile, x);
            tile_store(x, genes, h->in.types, tile, solution);
            if (variance == NULL) {
                continue;
            }
            if (h->blocks != NULL) {
                simd()->invert_genes(blocks_of(h, tile), h->in.types, x);
            } else {
                memcpy(x, h->pivot + tile * span, span * sizeof(double));
            }
            tile_store(x, genes, h->in.types, tile, variance);
        }
    }
}

/* The change in A itself, for one tile of a direction. */
static double *stretch_tile(const curvature *h, size_t group, size_t at,
                            const double *direction) {
    const size_t span = TILE * (size_t)h->in.types;
    double *stretch = h->stretch + group * span;
    for (size_t e = 0; e < span; e += TILE) {
        simd()->scale_gap(stretch + e, h->profile + at + e, direction + at + e,
                          no_mean);
    }
    return stretch;
}

/* Sums the direction onto the nodes (B') and the samples (C'). */
static void collect(const curvature *h, size_t group, const double *direction) {
    const int types = h->in.types;
    const size_t samples = (size_t)h->in.samples;
    const size_t span = TILE * (size_t)types;
    const size_t width = h->spans != NULL ? (size_t)h->in.grid.width : 0;
    const size_t spans = 4 * width * (size_t)types;
    const size_t moves = samples * (size_t)types;
    if (spans > 0) {
        memset(h->spans + group * spans, 0, spans * sizeof(double));
    }
    if (moves > 0) {
        memset(h->moves + group * moves, 0, moves * sizeof(double));
    }
    for (size_t tile = group_start(group, h->tiles);
         tile < group_start(group + 1, h->tiles); tile++) {
        const size_t at = tile * span;
        for (size_t k = 0; spans > 0 && k < (size_t)types; k++) {
            const size_t e = at + k * TILE;
            simd()->tile_to_nodes(direction + e, h->node + e,
                                  h->node_weight + 4 * e,
                                  h->spans + group * spans + 4 * width * k);
        }
        const double *stretch =
            samples > 0 ? stretch_tile(h, group, at, direction) : NULL;
        for (size_t j = 0; j < samples; j++) {
            double mean[TILE];
            simd()->combine(stretch, types, h->in.w + j * (size_t)types, mean);
            simd()->scale_gap(mean, h->weight + (tile * samples + j) * TILE,
                              mean, no_mean);
            simd()->project(h->profile + at, types, mean,
                            h->moves + group * moves + j * (size_t)types);
        }
    }
}

static void respond_type(const curvature *h, size_t k, const double *hyper) {
    const size_t width = (size_t)h->in.grid.width;
    const double *q = h->in.coupling + k * width * width;
    double sums[MAX_NODES] = {0.0};
    for (size_t group = 0; group < GROUPS; group++) {
        const double *spans =
            h->spans + (group * (size_t)h->in.types + k) * width * 4;
        for (size_t e = 0; e < 4 * (width - HYPERS); e++) {
            sums[e / 4 + e % 4] += spans[e];
        }
    }
    memcpy(sums + width - HYPERS, hyper, HYPERS * sizeof(double));
    for (size_t n = 0; n < width; n++) {
        double response = 0.0;
        for (size_t m = 0; m < width; m += 4) {
            response += dot4(q + n * width + m, sums + m);
        }
        h->nodes[k * width + n] = h->in.trust * response;
    }
}

static void respond_sample(const curvature *h, size_t j) {
    const size_t types = (size_t)h->in.types;
    const size_t moves = (size_t)h->in.samples * types;
    const double *covariance = h->in.covariance + j * types * types;
    double *response = h->moves + GROUPS * moves + j * types;
    memset(response, 0, types * sizeof(double));
    for (size_t k = 0; k < types; k++) {
        double sum = 0.0;
        for (size_t group = 0; group < GROUPS; group++) {
            sum += h->moves[group * moves + j * types + k];
        }
        for (size_t c = 0; c < types; c++) {
            response[c] += h->in.trust * sum * covariance[k * types + c];
        }
    }
}

static void apply_samples(const curvature *h, size_t group, size_t tile,
                          const double *direction, double *out) {
    const int types = h->in.types;
    const size_t samples = (size_t)h->in.samples;
    const size_t span = TILE * (size_t)types;
    const double *profile = h->profile + tile * span;
    const double *response = h->moves + GROUPS * samples * (size_t)types;
    const double *stretch = stretch_tile(h, group, tile * span, direction);
    for (size_t j = 0; j < samples; j++) {
        const double *w = h->in.w + j * (size_t)types;
        double mean[TILE];
        double undone[TILE];
        simd()->combine(stretch, types, w, mean);
        simd()->combine(profile, types, response + j * (size_t)types, undone);
        simd()->scale_gap(mean, h->weight + (tile * samples + j) * TILE, mean,
                          undone);
        simd()->spread(out, types, mean, w);
    }
    for (size_t e = 0; e < span; e += TILE) {
        simd()->scale_gap(out + e, profile + e, out + e, no_mean);
    }
}

static void apply_tile(const curvature *h, size_t group, size_t tile,
                       const double *direction, double *out) {
    const size_t span = TILE * (size_t)h->in.types;
    const size_t at = tile * span;
    memset(out + at, 0, span * sizeof(double));
    if (h->in.samples > 0) {
        apply_samples(h, group, tile, direction, out + at);
    }
    double along[TILE] = {0.0};
    for (size_t e = at; h->low_rank != NULL && e < at + span; e += TILE) {
        simd()->add_product(along, h->low_rank + e, direction + e);
    }
    for (size_t i = 0; h->low_rank != NULL && i < TILE; i++) {
        along[i] = -along[i];
    }
    for (size_t k = 0, e = at; e < at + span; k++, e += TILE) {
        simd()->add_product(out + e, h->diagonal + e, direction + e);
        if (h->low_rank != NULL) {
            simd()->add_product(out + e, h->low_rank + e, along);
        }
        if (h->nodes != NULL) {
            simd()->tile_from_nodes(out + e, h->node + e,
                                    h->node_weight + 4 * e,
                                    h->nodes + k * (size_t)h->in.grid.width);
        }
    }
}

void curvature_apply(const curvature *h, const double *direction, double *out) {
    const size_t types = h->nodes != NULL ? (size_t)h->in.types : 0;
    const double *hyper = direction + h->length;
    PARALLEL(h->in.threads, (double)h->length * (h->in.samples + 4),
             default(shared)) {
        OMP(for schedule(static))
        for (size_t group = 0; group < GROUPS; group++) {
            collect(h, group, direction);
        }
        OMP(for schedule(static) nowait)
        for (size_t k = 0; k < types; k++) {
            respond_type(h, k, hyper);
        }
        OMP(for schedule(static))
        for (size_t j = 0; j < (size_t)h->in.samples; j++) {
            respond_sample(h, j);
        }
        OMP(for schedule(static))
        for (size_t group = 0; group < GROUPS; group++) {
            for (size_t tile = group_start(group, h->tiles);
                 tile < group_start(group + 1, h->tiles); tile++) {
                apply_tile(h, group, tile, direction, out);
            }
        }
    }
    for (size_t p = 0; p < HYPERS; p++) {
        double sum = (1.0 - h->in.trust) * h->hyper_diagonal[p] * hyper[p];
        for (size_t k = 1; h->in.free_hyper[p] && k <= types; k++) {
            sum += h->nodes[k * (size_t)h->in.grid.width - HYPERS + p];
        }
        out[h->length + p] = sum;
    }
}
