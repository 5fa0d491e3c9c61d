#include "call_laplace_cells.h"

#include <gsl/gsl_errno.h>
#include <gsl/gsl_sf_psi.h>
#include <string.h>

#include "call_input_pages.h"
#include "common_threads.h"
#include "input_totals.h"
#include "laplace_cells.h"
#include "simd.h"

SEXP sum_cells(SEXP pages, SEXP type, SEXP group, SEXP dims, SEXP threads) {
    const int *dim = arg_indices(dims, 3, 0, PACKED_GENES, "dims");
    const size_t genes = (size_t)dim[0];
    const int count = Rf_length(type);
    const int *type_of = arg_indices(type, count, 0, dim[1], "type");
    const int *group_of = arg_indices(group, count, 0, dim[2], "group");
    const int team = arg_threads(threads);
    double *depth = scratch((size_t)count, sizeof(double));
    const packed_cell *cells = read_pages(pages, count, depth);
    if (genes == 0) {
        Rf_error("There must be genes to sum.");
    }

    const char *names[] = {"moments", "grouped", "histogram", "value", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *moments = out_matrix(out, 0, MOMENTS * dim[0], dim[1]);
    double *grouped = out_matrix(out, 1, dim[0], dim[2]);
    double *histogram = out_matrix(out, 2, VALUE_BINS, dim[1]);
    double *value = out_doubles(out, 3, VALUE_BINS);
    for (int bin = 0; bin < VALUE_BINS; bin++) {
        value[bin] = bin_value(bin);
    }
    PARALLEL(team, (double)count * dim[0], for schedule(dynamic))
    for (int k = 0; k < dim[1]; k++) {
        for (int l = 0; l < count; l++) {
            if (type_of[l] != k + 1 || !(depth[l] > 0.0)) {
                continue;
            }
            add_moments(cells + l, depth[l], dim[0],
                        moments + (size_t)k * MOMENTS * genes,
                        histogram + (size_t)k * VALUE_BINS);
            if (group_of[l] > 0) {
                add_counts(cells + l, dim[0],
                           grouped + (size_t)(group_of[l] - 1) * genes);
            }
        }
    }
    UNPROTECT(1);
    return out;
}

static cell_model read_model(SEXP list) {
    const double *mean = arg_doubles(list_get(list, "mean"), 2, "mean");
    const double *sd = arg_doubles(list_get(list, "sd"), 2, "sd");
    cell_model model;
    model.dropout = arg_flag(list_get(list, "dropout"), "dropout");
    model.dispersion = arg_double(list_get(list, "dispersion"), "dispersion");
    model.per_count =
        1.0 / arg_double(list_get(list, "amplification"), "amplification");
    for (int p = 0; p < 2; p++) {
        if (!R_FINITE(mean[p] + sd[p]) || !(sd[p] > 0.0)) {
            Rf_error("The priors of kappa and tau must be finite and proper.");
        }
        model.mean[p] = mean[p];
        model.precision[p] = 1.0 / (sd[p] * sd[p]);
    }
    if (model.dispersion < 0.0 || model.dispersion > 1e6) {
        Rf_error("`dispersion` must lie between 0 and 1e6.");
    }
    model.tail_information = 1.0;
    if (model.dispersion > 1e-6) {
        const double size = 1.0 / model.dispersion;
        /* GSL's handler belongs to the process, and its default aborts. */
        gsl_error_handler_t *const handler = gsl_set_error_handler_off();
        model.tail_information = 2.0 * size * (size * gsl_sf_psi_1(size) - 1.0);
        gsl_set_error_handler(handler);
    }
    return model;
}

SEXP step_cells(SEXP pages, SEXP type, SEXP theta, SEXP profile, SEXP model,
                SEXP sums, SEXP threads) {
    cell_block block = {0};
    int types = 0;
    block.profile = arg_matrix(profile, &block.genes, &types, "profile");
    if (!grid_cover(&block.grid, block.profile, block.genes, types)) {
        Rf_error("`profile` must hold positive shares.");
    }
    const int count = Rf_length(type);
    const int *type_of = arg_indices(type, count, 0, types, "type");
    const double *start = arg_doubles(theta, 3 * (R_xlen_t)count, "theta");
    const int with_sums = arg_flag(sums, "sums");
    const int team = arg_threads(threads);
    block.model = read_model(model);
    block.cells = read_pages(pages, count, NULL);

    const char *names[] = {
        "theta",    "variance", "peak",     "volume",          "score",
        "observed", "expected", "coupling", "dispersionScore", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    block.theta = out_matrix(out, 0, 3, count);
    block.variance = out_matrix(out, 1, 2, count);
    block.peak = out_doubles(out, 2, count);
    block.volume = out_doubles(out, 3, count);
    for (size_t e = 0; e < 3 * (size_t)count; e++) {
        block.theta[e] = start[e];
    }
    if (with_sums) {
        const int width = block.grid.width;
        block.score = out_matrix(out, 4, block.genes, types);
        block.observed = out_matrix(out, 5, block.genes, types);
        block.expected = out_matrix(out, 6, block.genes, types);
        block.coupling = out_matrix(out, 7, width * width, types);
        block.dispersion_score = out_doubles(out, 8, types);
    }
    cell_task *tasks =
        scratch((size_t)types + (size_t)count / TASK_CELLS, sizeof(cell_task));
    const int task_count = cell_tasks(
        type_of, count, types, scratch((size_t)count, sizeof(int)), tasks);
    cell_step(&block, tasks, task_count,
              scratch((size_t)team, cell_step_bytes(block.genes)), team);
    UNPROTECT(1);
    return out;
}

SEXP kernel_variants(SEXP name) {
    const simd_kernels *variants[MAX_VARIANTS];
    const int count = simd_variants(variants);
    const simd_kernels *chosen = Rf_isNull(name) ? simd() : NULL;
    SEXP out = PROTECT(Rf_allocVector(STRSXP, count));
    for (int v = 0, other = 1; v < count; v++) {
        SET_STRING_ELT(out, variants[v] == simd() ? 0 : other++,
                       Rf_mkChar(variants[v]->name));
        if (Rf_isString(name) && XLENGTH(name) == 1 &&
            strcmp(CHAR(STRING_ELT(name, 0)), variants[v]->name) == 0) {
            chosen = variants[v];
        }
    }
    if (chosen == NULL) {
        Rf_error("This processor does not run that kernel variant.");
    }
    simd_select(chosen);
    UNPROTECT(1);
    return out;
}
