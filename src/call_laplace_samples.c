#include "call_laplace_samples.h"

#include <string.h>

#include "call_input_pages.h"
#include "common_threads.h"
#include "laplace_genes.h"
#include "laplace_spot.h"
#include "robust_prior.h"

static const double *positive_doubles(SEXP x, R_xlen_t length,
                                      const char *name) {
    const double *values = arg_doubles(x, length, name);
    for (R_xlen_t i = 0; i < length; i++) {
        if (!(values[i] > 0.0) || !R_FINITE(values[i])) {
            Rf_error("`%s` must be positive and finite.", name);
        }
    }
    return values;
}

static bulk_model read_model(SEXP list) {
    bulk_model model = {0};
    const double *profile = arg_matrix(list_get(list, "profile"), &model.genes,
                                       &model.types, "profile");
    if (model.genes < 1 || model.types < 1 || model.types > MAX_TYPES) {
        Rf_error("`profile` must have genes, and 1 to %d types.", MAX_TYPES);
    }
    const size_t tiles = tile_count(model.genes);
    const size_t span = TILE * (size_t)model.types;
    double *tiled = scratch(tiles * span, sizeof(double));
    for (size_t tile = 0; tile < tiles; tile++) {
        tile_load(profile, model.genes, model.types, tile, tiled + tile * span);
    }
    model.profile = tiled;
    model.alpha =
        positive_doubles(list_get(list, "alpha"), model.types, "alpha");
    if (!Rf_isNull(list_get(list, "fixed"))) {
        model.fixed = arg_ints(list_get(list, "fixed"), model.types, "fixed");
    }
    model.tolerance = arg_double(list_get(list, "tolerance"), "tolerance");
    return model;
}

static sample_data read_data(SEXP counts, SEXP list, bulk_model *model,
                             int *samples) {
    int rows = 0;
    sample_data data = {arg_matrix(counts, &rows, samples, "counts"), NULL,
                        NULL};
    if (rows != model->genes) {
        Rf_error("`counts` and `profile` must have the same genes.");
    }
    if (!Rf_isNull(list_get(list, "size"))) {
        data.size =
            arg_doubles(list_get(list, "size"), XLENGTH(counts), "size");
        model->df = *positive_doubles(list_get(list, "df"), 1, "df");
    }
    if (!Rf_isNull(list_get(list, "background"))) {
        data.background = list_doubles(list, "background", *samples);
    }
    return data;
}

SEXP fit_samples(SEXP counts, SEXP model, SEXP start, SEXP threads) {
    bulk_model bulk = read_model(model);
    const size_t types = (size_t)bulk.types;
    int samples = 0;
    const sample_data data = read_data(counts, model, &bulk, &samples);
    const double *from =
        arg_doubles(start, (R_xlen_t)bulk.types * samples, "start");
    const int team = arg_threads(threads);
    /* The gap keeps threads off each other's cache lines. */
    const size_t stride = bulk_sample_doubles(bulk.types) + 16;
    double *memory = scratch((size_t)team * stride, sizeof(double));

    const char *names[] = {"w", "covariance", "peak", "volume", "settled", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *w = out_matrix(out, 0, bulk.types, samples);
    double *covariance = out_matrix(out, 1, bulk.types * bulk.types, samples);
    double *peak = out_doubles(out, 2, samples);
    double *volume = out_doubles(out, 3, samples);
    int *settled = out_ints(out, 4, samples);
    for (size_t e = 0; e < types * (size_t)samples; e++) {
        w[e] = from[e];
    }
    const double steps = samples * (200.0 + 5.0 * bulk.types) * bulk.genes;
    PARALLEL(team, steps, for schedule(dynamic))
    for (size_t j = 0; j < (size_t)samples; j++) {
        sample_fit fit = {w + j * types, covariance + j * types * types, 0, 0};
        settled[j] = fit_sample(&bulk, sample_at(data, bulk.genes, j), &fit,
                                memory + (size_t)thread_index() * stride);
        peak[j] = fit.peak;
        volume[j] = fit.volume;
    }
    UNPROTECT(1);
    return out;
}

static spot_model read_spot_model(SEXP list) {
    spot_model model = {0};
    model.profile = arg_matrix(list_get(list, "profile"), &model.types,
                               &model.genes, "profile");
    if (model.genes < 1 || model.types < 1 || model.types > MAX_TYPES) {
        Rf_error("`profile` must have genes, and 1 to %d types.", MAX_TYPES);
    }
    model.contrast = list_doubles(list, "contrast", model.genes);
    model.tolerance = arg_double(list_get(list, "tolerance"), "tolerance");
    return model;
}

SEXP fit_spots(SEXP pages, SEXP model, SEXP own, SEXP threads) {
    const spot_model mixture = read_spot_model(model);
    const size_t types = (size_t)mixture.types;
    int rows = 0;
    int spots = 0;
    const double *from = arg_matrix(list_get(own, "w"), &rows, &spots, "w");
    if (rows != mixture.types) {
        Rf_error("`w` must have a row for each type.");
    }
    const R_xlen_t length = (R_xlen_t)rows * spots;
    const double *alpha =
        positive_doubles(list_get(own, "alpha"), length, "alpha");
    const double *ambient = list_doubles(own, "ambient", length);
    const int team = arg_threads(threads);
    double *depth = scratch((size_t)spots, sizeof(double));
    const packed_cell *counts = read_pages(pages, spots, depth);
    size_t most = 0;
    double steps = 0.0;
    for (int j = 0; j < spots; j++) {
        const size_t entries =
            (size_t)counts[j].word_count + (size_t)counts[j].pair_count;
        if (entries > (size_t)mixture.genes) {
            Rf_error("A spot has more counts than there are genes.");
        }
        most = entries > most ? entries : most;
        steps += (double)(entries + TILE) * (50.0 + 5.0 * mixture.types);
    }
    /* The gaps keep threads off each other's cache lines. */
    const size_t room = most + 16;
    const size_t stride = room + spot_doubles(mixture.types, (int)most) + 16;
    double *memory = scratch((size_t)team * stride, sizeof(double));
    int *genes = scratch((size_t)team * room, sizeof(int));

    const char *names[] = {"w",        "covariance", "heldOut",
                           "residual", "settled",    ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *w = out_matrix(out, 0, rows, spots);
    double *covariance = out_matrix(out, 1, rows * rows, spots);
    double *held_out = out_doubles(out, 2, spots);
    double *residual = out_doubles(out, 3, spots);
    int *settled = out_ints(out, 4, spots);
    PARALLEL(team, steps, for schedule(dynamic, 8))
    for (size_t j = 0; j < (size_t)spots; j++) {
        const size_t thread = (size_t)thread_index();
        cell_entries entries = {0, genes + thread * room,
                                memory + thread * stride};
        unpack_cell(counts + j, mixture.genes, 1.0, &entries);
        memcpy(w + j * types, from + j * types, types * sizeof(double));
        const spot_prior prior = {alpha + j * types, ambient + j * types};
        spot_fit fit = {
            {w + j * types, covariance + j * types * types, 0, 0}, 0, 0};
        settled[j] =
            fit_spot(&mixture, &entries, prior, &fit, entries.value + room);
        held_out[j] = fit.held_out;
        residual[j] = fit.residual;
    }
    UNPROTECT(1);
    return out;
}

SEXP score_samples(SEXP counts, SEXP model, SEXP w, SEXP covariance,
                   SEXP threads) {
    bulk_model bulk = read_model(model);
    const size_t types = (size_t)bulk.types;
    const int team = arg_threads(threads);
    bulk_block block = {0};
    block.data = read_data(counts, model, &bulk, &block.samples);
    block.w = arg_doubles(w, (R_xlen_t)bulk.types * block.samples, "w");
    if (!Rf_isNull(covariance)) {
        const size_t length = types * types * (size_t)block.samples;
        const double *v =
            arg_doubles(covariance, (R_xlen_t)length, "covariance");
        double *spread = scratch(length, sizeof(double));
        for (size_t j = 0; j < (size_t)block.samples; j++) {
            spread_matrix(&bulk, block.w + j * types, v + j * types * types,
                          spread + j * types * types);
        }
        block.spread = spread;
    }

    const char *names[] = {"score", "curvature", "loss", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    block.score = out_matrix(out, 0, bulk.genes, bulk.types);
    block.curvature = out_matrix(out, 1, bulk.genes, block.samples);
    block.loss = out_doubles(out, 2, (R_xlen_t)tile_count(bulk.genes));
    bulk_genes(&bulk, &block,
               scratch((size_t)team * TILE * types, sizeof(double)), team);
    UNPROTECT(1);
    return out;
}

SEXP weigh_samples(SEXP counts, SEXP model, SEXP w, SEXP threads) {
    bulk_model bulk = read_model(model);
    const size_t types = (size_t)bulk.types;
    int samples = 0;
    const sample_data data = read_data(counts, model, &bulk, &samples);
    const double *modes = arg_doubles(w, (R_xlen_t)bulk.types * samples, "w");
    const int team = arg_threads(threads);
    const size_t stride = bulk_sample_doubles(bulk.types) + types + 16;
    double *memory = scratch((size_t)team * stride, sizeof(double));

    const char *names[] = {"weight", "response", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *weight = out_matrix(out, 0, bulk.genes, samples);
    double *response = out_matrix(out, 1, bulk.types * bulk.types, samples);
    const double steps = (double)samples * bulk.genes * bulk.types;
    PARALLEL(team, steps, for schedule(dynamic))
    for (size_t j = 0; j < (size_t)samples; j++) {
        double *own = memory + (size_t)thread_index() * stride;
        memcpy(own, modes + j * types, types * sizeof(double));
        sample_fit fit = {own, response + j * types * types, 0, 0};
        weigh_sample(&bulk, sample_at(data, bulk.genes, j), &fit,
                     weight + j * (size_t)bulk.genes, own + types);
    }
    UNPROTECT(1);
    return out;
}

SEXP factor_prior(SEXP ratio, SEXP spread, SEXP own_spread, SEXP df,
                  SEXP threads) {
    int genes = 0;
    int types = 0;
    ratio_prior prior;
    prior.ratio = arg_matrix(ratio, &genes, &types, "ratio");
    prior.genes = (size_t)genes;
    prior.types = (size_t)types;
    prior.own_spread = arg_doubles(own_spread, XLENGTH(ratio), "ownSpread");
    prior.spread = *positive_doubles(spread, 1, "spread");
    prior.df = *positive_doubles(df, 1, "df");
    const int team = arg_threads(threads);

    const char *names[] = {"score", "own", "lowRank", "value", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    prior.score = out_matrix(out, 0, genes, types);
    prior.own = out_matrix(out, 1, genes, types);
    prior.low_rank = out_matrix(out, 2, genes, types);
    prior.value = out_doubles(out, 3, genes);
    split_ratios(&prior, team);
    UNPROTECT(1);
    return out;
}
