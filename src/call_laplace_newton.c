#include "call_laplace_newton.h"

#include <limits.h>

#include "laplace_newton.h"

static void read_cells(SEXP system, curvature_input *in,
                       newton_problem *problem) {
    if (!grid_cover(&in->grid, in->profile, in->genes, in->types)) {
        Rf_error("`profile` must hold positive shares.");
    }
    const R_xlen_t width = in->grid.width;
    in->coupling = list_doubles(system, "coupling", width * width * in->types);
    const double *score = list_doubles(system, "hyperScore", HYPERS);
    const int *moves =
        arg_indices(list_get(system, "hyperFree"), HYPERS, 0, 1, "hyperFree");
    for (int p = 0; p < HYPERS; p++) {
        problem->hyper_score[p] = score[p];
        in->free_hyper[p] = moves[p];
    }
}

static void read_samples(SEXP system, curvature_input *in) {
    int types = 0;
    in->w = arg_matrix(list_get(system, "w"), &types, &in->samples, "w");
    if (types != in->types) {
        Rf_error("`w` and `profile` must have the same types.");
    }
    const R_xlen_t samples = in->samples;
    in->weight = list_doubles(system, "weight", samples * in->genes);
    in->covariance =
        list_doubles(system, "covariance", samples * types * types);
}

static curvature_input read_blocks(SEXP system, SEXP threads) {
    curvature_input in = {0};
    in.threads = arg_threads(threads);
    in.profile = arg_matrix(list_get(system, "profile"), &in.genes, &in.types,
                            "profile");
    if (in.genes < 1 || in.types < 1 || in.types > MAX_TYPES) {
        Rf_error("`profile` must have genes, and 1 to %d types.", MAX_TYPES);
    }
    const R_xlen_t length = (R_xlen_t)in.genes * in.types;
    in.diagonal = list_doubles(system, "diagonal", length);
    if (!Rf_isNull(list_get(system, "lowRank"))) {
        in.low_rank = list_doubles(system, "lowRank", length);
    }
    if (!Rf_isNull(list_get(system, "w"))) {
        read_samples(system, &in);
    }
    return in;
}

SEXP invert_blocks(SEXP system, SEXP with_variance, SEXP threads) {
    curvature_input in = read_blocks(system, threads);
    in.once = 1;
    const int inverts = arg_flag(with_variance, "withVariance");
    curvature h;
    arena memory = {NULL, 0};
    curvature_lay_out(&h, &in, &memory);
    memory.base =
        scratch_in(list_get(system, "workspace"), memory.used, sizeof(double));
    memory.used = 0;
    curvature_lay_out(&h, &in, &memory);
    const double *score =
        list_doubles(system, "score", (R_xlen_t)in.genes * in.types);
    const char *names[] = {"variance", "solution", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *variance = inverts ? out_matrix(out, 0, in.genes, in.types) : NULL;
    double *solution = out_matrix(out, 1, in.genes, in.types);
    curvature_invert_blocks(&h, score, variance, solution);
    UNPROTECT(1);
    return out;
}

SEXP solve_newton(SEXP system, SEXP threads) {
    curvature_input in = read_blocks(system, threads);
    newton_problem problem = {0};
    const R_xlen_t length = (R_xlen_t)in.genes * in.types;
    in.trust = arg_double(list_get(system, "trust"), "trust");
    if (!Rf_isNull(list_get(system, "coupling"))) {
        read_cells(system, &in, &problem);
    }
    problem.score = list_doubles(system, "score", length);
    problem.on_simplex = arg_flag(list_get(system, "onSimplex"), "onSimplex");
    if (!Rf_isNull(list_get(system, "tied"))) {
        in.tied = arg_int(list_get(system, "tied"), 1, in.types, "tied");
        if (in.low_rank != NULL || in.coupling != NULL || problem.on_simplex) {
            Rf_error("`tied` goes only with samples and a diagonal.");
        }
    }
    problem.tolerance = arg_double(list_get(system, "tolerance"), "tolerance");
    problem.max_iterations =
        arg_int(list_get(system, "iterations"), 1, INT_MAX, "iterations");

    const char *names[] = {"step", "hyper", "gain", "iterations", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    problem.step = out_matrix(out, 0, in.genes, in.types);
    double *hyper = out_doubles(out, 1, HYPERS);
    double *gain = out_doubles(out, 2, 1);
    int *iterations = out_ints(out, 3, 1);
    SEXP workspace = list_get(system, "workspace");
    newton_step(&in, &problem,
                scratch_in(workspace, newton_doubles(&in), sizeof(double)));
    for (int p = 0; p < HYPERS; p++) {
        hyper[p] = problem.hyper_step[p];
    }
    *gain = problem.gain;
    *iterations = problem.iterations;
    UNPROTECT(1);
    return out;
}
