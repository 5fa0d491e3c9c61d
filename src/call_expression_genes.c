#include "call_expression_genes.h"

#include "expression_genes.h"

static double number(SEXP list, const char *name) {
    return arg_double(list_get(list, name), name);
}

SEXP shrunk_dispersions(SEXP problem) {
    int genes = 0;
    int groups = 0;
    dispersion_problem in;
    in.mean = arg_matrix(list_get(problem, "mean"), &genes, &groups, "mean");
    in.genes = (size_t)genes;
    in.groups = (size_t)groups;
    in.estimate = list_doubles(problem, "estimate", (R_xlen_t)genes * groups);
    in.cells = list_doubles(problem, "cells", groups);
    in.noise = number(problem, "noise");
    in.gene_spread = number(problem, "geneSpread");
    in.group_spread = number(problem, "groupSpread");
    in.typical = number(problem, "typical");
    in.least_trend = number(problem, "leastTrend");
    in.least_share = number(problem, "leastShare");
    double *work = scratch(in.genes * in.groups, sizeof(double));
    SEXP out = Rf_allocMatrix(REALSXP, genes, groups);
    shrink_dispersions(&in, work, REAL(out));
    return out;
}

SEXP effect_likelihood(SEXP observed, SEXP expected, SEXP variances,
                       SEXP threads) {
    int genes = 0;
    int columns = 0;
    const double *o = arg_matrix(observed, &genes, &columns, "observed");
    const double *e = arg_doubles(expected, XLENGTH(observed), "expected");
    const double *v = arg_doubles(variances, ANY_LENGTH, "variances");
    const int count = Rf_length(variances);
    for (int g = 0; g < count; g++) {
        if (!(v[g] > 0.0)) {
            Rf_error("`variances` must be positive.");
        }
    }
    const int team = arg_threads(threads);
    SEXP out = PROTECT(Rf_allocVector(VECSXP, 1));
    effect_likelihoods(o, e, (size_t)genes, (size_t)columns, v, (size_t)count,
                       out_matrix(out, 0, genes, count), team);
    UNPROTECT(1);
    return VECTOR_ELT(out, 0);
}

SEXP dispersions_by_moments(SEXP problem) {
    int genes = 0;
    int groups = 0;
    moment_problem in;
    in.share = arg_matrix(list_get(problem, "share"), &genes, &groups, "share");
    const R_xlen_t length = (R_xlen_t)genes * groups;
    in.genes = (size_t)genes;
    in.groups = (size_t)groups;
    in.count = list_doubles(problem, "count", length);
    in.square = list_doubles(problem, "square", length);
    in.by_size = list_doubles(problem, "bySize", length);
    in.by_gene = Rf_isMatrix(list_get(problem, "squaredSize"));
    in.squared_size =
        list_doubles(problem, "squaredSize", in.by_gene ? length : groups);
    in.left = list_doubles(problem, "left", groups);
    in.noise = number(problem, "noise");
    SEXP out = Rf_allocMatrix(REALSXP, genes, groups);
    moment_dispersions(&in, REAL(out));
    return out;
}

SEXP chances_of_any(SEXP means, SEXP dispersions, SEXP scale) {
    int entries = 0;
    int sizes = 0;
    const double *mean = arg_matrix(means, &entries, &sizes, "means");
    const double *phi = arg_doubles(dispersions, entries, "dispersions");
    const double factor = arg_double(scale, "scale");
    SEXP out = Rf_allocVector(REALSXP, entries);
    mean_chances_of_any(mean, phi, entries, sizes, factor, REAL(out));
    return out;
}
