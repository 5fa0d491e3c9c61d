#include "call_newton.h"

#include <limits.h>
#include <stdint.h>
#include <stdlib.h>

#include "newton.h"

static const double *member(SEXP list, const char *name, R_xlen_t length) {
    return arg_doubles(list_get(list, name), length, name);
}

static void read_cells(SEXP system, curvature_input *in,
                       newton_problem *problem) {
    if (!grid_cover(&in->grid, in->profile, in->genes, in->types)) {
        Rf_error("`profile` must hold positive shares.");
    }
    const R_xlen_t width = in->grid.width;
    in->coupling = member(system, "coupling", width * width * in->types);
    const double *score = member(system, "hyperScore", HYPERS);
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
    in->weight = member(system, "weight", samples * in->genes);
    in->covariance = member(system, "covariance", samples * types * types);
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
    in.diagonal = member(system, "diagonal", length);
    if (!Rf_isNull(list_get(system, "lowRank"))) {
        in.low_rank = member(system, "lowRank", length);
    }
    if (!Rf_isNull(list_get(system, "w"))) {
        read_samples(system, &in);
    }
    return in;
}

SEXP invert_blocks(SEXP system, SEXP threads) {
    const curvature_input in = read_blocks(system, threads);
    curvature h;
    arena memory = {NULL, 0};
    curvature_lay_out(&h, &in, &memory);
    memory.base = scratch(memory.used, sizeof(double));
    memory.used = 0;
    curvature_lay_out(&h, &in, &memory);
    const double *score =
        member(system, "score", (R_xlen_t)in.genes * in.types);
    const char *names[] = {"variance", "solution", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *variance = out_matrix(out, 0, in.genes, in.types);
    double *solution = out_matrix(out, 1, in.genes, in.types);
    curvature_prepare(&h);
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
    problem.score = member(system, "score", length);
    problem.on_simplex = arg_flag(list_get(system, "onSimplex"), "onSimplex");
    problem.tolerance = arg_double(list_get(system, "tolerance"), "tolerance");
    problem.max_iterations =
        arg_int(list_get(system, "iterations"), 1, INT_MAX, "iterations");

    const char *names[] = {"step", "hyper", "gain", "iterations", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    problem.step = out_matrix(out, 0, in.genes, in.types);
    double *hyper = out_doubles(out, 1, HYPERS);
    double *gain = out_doubles(out, 2, 1);
    int *iterations = out_ints(out, 3, 1);
    /* This much memory from R on every iteration would keep its collector
     * busy. Nothing between calloc and free can raise an error. */
    const size_t doubles = newton_doubles(&in) + 8;
    double *memory = calloc(doubles, sizeof(double));
    if (memory == NULL) {
        Rf_error("Cannot allocate %.0f MB for the M-step.",
                 (double)doubles * 8e-6);
    }
    newton_step(&in, &problem, memory + (8 - (uintptr_t)memory / 8 % 8));
    free(memory);
    for (int p = 0; p < HYPERS; p++) {
        hyper[p] = problem.hyper_step[p];
    }
    *gain = problem.gain;
    *iterations = problem.iterations;
    UNPROTECT(1);
    return out;
}
