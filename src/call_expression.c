#include "call_expression.h"

#include <math.h>

#include "call_input_pages.h"
#include "common_threads.h"
#include "expression_expected.h"
#include "expression_holdout.h"
#include "expression_model.h"

enum { VALUE_DROPOUT = 1, VALUE_MEAN, VALUE_SD, VALUE_ZERO };

static const int *flags_in(SEXP list, const char *name, R_xlen_t length) {
    SEXP flags = list_get(list, name);
    if (TYPEOF(flags) != LGLSXP || XLENGTH(flags) != length) {
        Rf_error("`%s` must be %.0f logical values.", name, (double)length);
    }
    return LOGICAL_RO(flags);
}

expression_model read_expression_model(SEXP list) {
    expression_model model = {0};
    model.share = arg_matrix(list_get(list, "share"), &model.genes,
                             &model.groups, "share");
    const R_xlen_t entries = (R_xlen_t)model.genes * model.groups;
    model.share_variance = list_doubles(list, "shareVariance", entries);
    model.dispersion = list_doubles(list, "dispersion", entries);
    model.donors = Rf_ncols(list_get(list, "donorEffect"));
    model.donor_effect =
        list_doubles(list, "donorEffect", (R_xlen_t)model.genes * model.donors);
    model.uses_donor = flags_in(list, "usesDonor", entries);
    model.loading = arg_matrix(list_get(list, "loading"), &model.rank,
                               &model.factor_genes, "loading");
    model.factor_row = arg_indices(list_get(list, "factorRow"), model.genes, 0,
                                   model.factor_genes, "factorRow");
    model.uses_factor = flags_in(list, "usesFactor",
                                 (R_xlen_t)model.factor_genes * model.groups);
    SEXP link = list_get(list, "link");
    if (!Rf_isNull(link)) {
        const R_xlen_t links = (R_xlen_t)model.factor_genes * model.groups;
        model.link_steepness = list_doubles(link, "steepness", links);
        model.link_mean = list_doubles(link, "mean", links);
    }
    model.noise = arg_double(list_get(list, "noise"), "noise");
    SEXP layer = list_get(list, "layer");
    if (!Rf_isNull(layer)) {
        model.layer_profile = list_doubles(layer, "profile", entries);
        model.layer_kept = list_doubles(layer, "kept", entries);
        model.layer_dispersion = list_doubles(layer, "dispersion", entries);
    }
    return model;
}

const expression_cell *
read_expression_cells(SEXP list, const expression_model *model, int count) {
    const int *group =
        arg_indices(list_get(list, "group"), count, 0, model->groups, "group");
    const int *donor =
        arg_indices(list_get(list, "donor"), count, 1, model->donors, "donor");
    const double *size = list_doubles(list, "size", count);
    const double *score =
        list_doubles(list, "score", (R_xlen_t)model->rank * count);
    const double *curve = NULL;
    if (model->layer_profile != NULL) {
        curve = list_doubles(list, "curve", 3 * (R_xlen_t)count);
    }
    expression_cell *cells = scratch((size_t)count, sizeof(expression_cell));
    for (size_t l = 0; l < (size_t)count; l++) {
        if (group[l] == 0) {
            continue;
        }
        cells[l].group = (size_t)group[l] - 1;
        cells[l].donor = (size_t)donor[l] - 1;
        cells[l].size = size[l];
        cells[l].score = score + l * (size_t)model->rank;
        if (curve != NULL) {
            cells[l].kappa = curve[3 * l];
            cells[l].tau = curve[3 * l + 1];
            cells[l].boost = curve[3 * l + 2];
        }
    }
    return cells;
}

static double entry_value(const entry_prior *prior, double count, int value,
                          double capture) {
    switch (value) {
    case VALUE_DROPOUT:
        return count > 0.0 ? 0.0 : expression_dropout(prior, capture);
    case VALUE_MEAN:
        return expression_posterior(prior, count).mean;
    case VALUE_SD:
        return sqrt(expression_posterior(prior, count).variance);
    default:
        return expression_zero(prior);
    }
}

SEXP expression_values(SEXP model, SEXP cells, SEXP gene, SEXP counts,
                       SEXP value, SEXP capture) {
    const expression_model fitted = read_expression_model(model);
    int rows = 0;
    int columns = 0;
    const double *count = arg_matrix(counts, &rows, &columns, "counts");
    const expression_cell *cell =
        read_expression_cells(cells, &fitted, columns);
    const int *gene_of = arg_indices(gene, rows, 1, fitted.genes, "gene");
    const int wanted = arg_int(value, VALUE_DROPOUT, VALUE_ZERO, "value");
    const double seen_share = arg_double(capture, "capture");

    SEXP out = PROTECT(Rf_allocVector(VECSXP, 1));
    double *values = out_matrix(out, 0, rows, columns);
    for (size_t l = 0; l < (size_t)columns; l++) {
        for (size_t i = 0; i < (size_t)rows && cell[l].size > 0.0; i++) {
            const size_t e = l * (size_t)rows + i;
            const entry_prior prior =
                expression_prior(&fitted, cell + l, (size_t)gene_of[i] - 1);
            values[e] = entry_value(&prior, count[e], wanted, seen_share);
        }
    }
    UNPROTECT(1);
    return VECTOR_ELT(out, 0);
}

SEXP score_holdout(SEXP model, SEXP cells, SEXP seen, SEXP hidden,
                   SEXP baseline, SEXP label, SEXP threads) {
    expression_model fitted = read_expression_model(model);
    fitted.layer_profile = NULL;
    const size_t genes = (size_t)fitted.genes;
    if (genes == 0) {
        Rf_error("There must be genes to score.");
    }
    const int count = Rf_length(label);
    const int labels = Rf_ncols(baseline);
    const double *shares =
        arg_doubles(baseline, (R_xlen_t)fitted.genes * labels, "baseline");
    const int *label_of = arg_indices(label, count, 0, labels, "label");
    const expression_cell *cell = read_expression_cells(cells, &fitted, count);
    const double *unit = list_doubles(cells, "unit", count);
    const packed_cell *seen_cells = read_pages(seen, count, NULL);
    const packed_cell *hidden_cells = read_pages(hidden, count, NULL);
    const int team = arg_threads(threads);
    cell_entries *entries = scratch_entries(fitted.genes, 2 * team);
    double *work = scratch(2 * (size_t)team * genes, sizeof(double));

    SEXP out = PROTECT(Rf_allocVector(VECSXP, 1));
    double *gain = out_doubles(out, 0, count);
    PARALLEL(team, 5.0 * count * fitted.genes, for schedule(dynamic, 16))
    for (int l = 0; l < count; l++) {
        if (label_of[l] == 0 || !(cell[l].size > 0.0)) {
            continue;
        }
        const size_t thread = (size_t)thread_index();
        cell_entries *parts = entries + 2 * thread;
        unpack_cell(seen_cells + l, fitted.genes, unit[l], parts);
        unpack_cell(hidden_cells + l, fitted.genes, unit[l], parts + 1);
        gain[l] = holdout_gain(&fitted, cell + l, parts, parts + 1,
                               shares + genes * (size_t)(label_of[l] - 1),
                               work + 2 * genes * thread);
    }
    UNPROTECT(1);
    return VECTOR_ELT(out, 0);
}

SEXP expected_sums(SEXP model, SEXP basis, SEXP loading, SEXP kinds,
                   SEXP threads) {
    const expression_model fitted = read_expression_model(model);
    int rank = 0;
    int rows = 0;
    expected_problem in = {.model = &fitted, .threads = arg_threads(threads)};
    in.loading = arg_matrix(loading, &rank, &rows, "loading");
    in.rank = (size_t)rank;
    in.rows = (size_t)rows;
    in.gene =
        arg_indices(list_get(basis, "genes"), rows, 1, fitted.genes, "genes");
    in.weight = list_doubles(basis, "weight", (R_xlen_t)rows * fitted.groups);
    const int count = Rf_length(list_get(kinds, "group"));
    const int *group =
        arg_indices(list_get(kinds, "group"), count, 1, fitted.groups, "group");
    const int *donor =
        arg_indices(list_get(kinds, "donor"), count, 1, fitted.donors, "donor");
    const double *score =
        Rf_isNull(list_get(kinds, "score"))
            ? NULL
            : list_doubles(kinds, "score", (R_xlen_t)rank * count);
    expression_cell *kind = scratch((size_t)count, sizeof(expression_cell));
    for (size_t k = 0; k < (size_t)count; k++) {
        kind[k].group = (size_t)group[k] - 1;
        kind[k].donor = (size_t)donor[k] - 1;
        kind[k].size = 1.0;
        kind[k].score = score != NULL ? score + k * in.rank : NULL;
    }
    in.kinds = (size_t)count;
    in.kind = kind;

    const char *names[] = {"projection", "cross", "agreement", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    if (score == NULL) {
        project_expected(&in, out_matrix(out, 0, rank, count));
    } else {
        double *cross = out_matrix(out, 1, rank, rows);
        cross_expected(&in, cross, out_matrix(out, 2, rows, fitted.groups));
    }
    UNPROTECT(1);
    return out;
}
