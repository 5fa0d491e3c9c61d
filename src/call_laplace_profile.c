#include "call_laplace_profile.h"

#include <math.h>
#include <string.h>

#include "common_vector.h"
#include "laplace_profile.h"

static profile_matrix read_profile(SEXP profile, SEXP least) {
    int genes = 0;
    int types = 0;
    const double *values = arg_matrix(profile, &genes, &types, "profile");
    const profile_matrix a = {(size_t)genes, (size_t)types, values,
                              arg_double(least, "least")};
    return a;
}

/* Not yet protected, and not filled. */
static SEXP new_profile(const profile_matrix *a) {
    return Rf_allocMatrix(REALSXP, (int)a->genes, (int)a->types);
}

SEXP bounded_information(SEXP expected, SEXP observed) {
    int genes = 0;
    int types = 0;
    const double *by_model = arg_matrix(expected, &genes, &types, "expected");
    const double *by_data =
        arg_doubles(observed, XLENGTH(expected), "observed");
    SEXP out = Rf_allocMatrix(REALSXP, genes, types);
    step_information(by_model, by_data, (size_t)XLENGTH(out), REAL(out));
    return out;
}

/* A member of the protected list `out` that copies the matrix `name`. */
static double *out_copy(SEXP out, int slot, SEXP list, const char *name,
                        const profile_matrix *a) {
    const size_t length = a->genes * a->types;
    const double *values = list_doubles(list, name, (R_xlen_t)length);
    SET_VECTOR_ELT(out, slot, new_profile(a));
    double *copy = REAL(VECTOR_ELT(out, slot));
    if (length > 0) {
        memcpy(copy, values, length * sizeof(double));
    }
    return copy;
}

SEXP with_centred_prior(SEXP profile, SEXP prior, SEXP terms) {
    int genes = 0;
    int types = 0;
    const double *values = arg_matrix(profile, &genes, &types, "profile");
    const profile_matrix a = {(size_t)genes, (size_t)types, values, 0.0};
    const centred_prior law = {
        list_doubles(prior, "anchor", genes),
        arg_double(list_get(prior, "reads"), "reads"),
        arg_double(list_get(prior, "freedom"), "freedom")};
    const char *names[] = {"score", "information", "value", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *score = out_copy(out, 0, terms, "score", &a);
    double *information = out_copy(out, 1, terms, "information", &a);
    double *value = out_doubles(out, 2, 1);
    *value = add_centred_prior(&a, &law, score, information);
    UNPROTECT(1);
    return out;
}

SEXP profile_system(SEXP profile, SEXP least, SEXP gradient, SEXP information,
                    SEXP is_free) {
    const profile_matrix a = read_profile(profile, least);
    const double *slope = arg_doubles(gradient, XLENGTH(profile), "score");
    const double *bend =
        arg_doubles(information, XLENGTH(profile), "information");
    const int moves = arg_flag(is_free, "free");
    const char *names[] = {"score", "diagonal", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *score = out_matrix(out, 0, (int)a.genes, (int)a.types);
    double *diagonal = out_matrix(out, 1, (int)a.genes, (int)a.types);
    constrain_system(&a, slope, bend, moves, score, diagonal);
    UNPROTECT(1);
    return out;
}

SEXP stepped_profile(SEXP profile, SEXP least, SEXP step, SEXP length) {
    const profile_matrix a = read_profile(profile, least);
    const double *direction = arg_doubles(step, XLENGTH(profile), "step");
    const double reach = *arg_doubles(length, 1, "length");
    SEXP out = new_profile(&a);
    step_profile(&a, direction, reach, REAL(out));
    return out;
}

SEXP roots_of_profile(SEXP profile, SEXP head) {
    const double *values = arg_doubles(profile, ANY_LENGTH, "profile");
    const double *first = arg_doubles(head, ANY_LENGTH, "head");
    const R_xlen_t before = XLENGTH(head);
    const R_xlen_t length = XLENGTH(profile);
    SEXP out = Rf_allocVector(REALSXP, before + length);
    double *vector = REAL(out);
    for (R_xlen_t e = 0; e < before; e++) {
        vector[e] = first[e];
    }
    for (R_xlen_t e = 0; e < length; e++) {
        vector[before + e] = sqrt(values[e]);
    }
    return out;
}

SEXP profile_of_roots(SEXP profile, SEXP least, SEXP vector) {
    const profile_matrix a = read_profile(profile, least);
    const double *values = arg_doubles(vector, ANY_LENGTH, "vector");
    if (XLENGTH(vector) < XLENGTH(profile)) {
        Rf_error("`vector` is too short.");
    }
    SEXP out = new_profile(&a);
    square_roots(&a, values + (XLENGTH(vector) - XLENGTH(profile)), REAL(out));
    return out;
}

static int vector_count(SEXP vectors) {
    if (TYPEOF(vectors) != VECSXP || Rf_length(vectors) == 0) {
        Rf_error("`vectors` must be a list of vectors.");
    }
    return Rf_length(vectors);
}

SEXP inner_products(SEXP vectors, SEXP vector) {
    const int count = vector_count(vectors);
    const double *y = arg_doubles(vector, ANY_LENGTH, "vector");
    const R_xlen_t length = XLENGTH(vector);
    SEXP out = PROTECT(Rf_allocVector(REALSXP, count));
    for (int v = 0; v < count; v++) {
        const double *x =
            arg_doubles(VECTOR_ELT(vectors, v), length, "vectors");
        REAL(out)[v] = inner_product(x, y, (size_t)length);
    }
    UNPROTECT(1);
    return out;
}

SEXP weighted_sum(SEXP vectors, SEXP weights) {
    const int count = vector_count(vectors);
    const double *weight = arg_doubles(weights, count, "weights");
    const R_xlen_t length = Rf_xlength(VECTOR_ELT(vectors, 0));
    SEXP out = PROTECT(Rf_allocVector(VECSXP, 1));
    double *sum = out_doubles(out, 0, length);
    for (int v = 0; v < count; v++) {
        add_multiple(sum, weight[v],
                     arg_doubles(VECTOR_ELT(vectors, v), length, "vectors"),
                     (size_t)length);
    }
    UNPROTECT(1);
    return VECTOR_ELT(out, 0);
}
