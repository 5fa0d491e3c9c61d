#include "call_gibbs.h"

#include <float.h>
#include <limits.h>

#include "gibbs_binomial.h"
#include "gibbs_bulk.h"
#include "gibbs_cells.h"
#include "gibbs_polya_gamma.h"

/* Doubles that all lie in [low, high]. */
static const double *arg_within(SEXP x, R_xlen_t length, double low,
                                double high, const char *name) {
    const double *values = arg_doubles(x, length, name);
    const R_xlen_t count = XLENGTH(x);
    for (R_xlen_t i = 0; i < count; i++) {
        if (!(values[i] >= low && values[i] <= high)) {
            Rf_error("`%s` must lie between %g and %g.", name, low, high);
        }
    }
    return values;
}

static const double *arg_counts(SEXP x, R_xlen_t length, const char *name) {
    const double *values =
        arg_within(x, length, 0.0, BINOMIAL_MAX_TRIALS, name);
    const R_xlen_t count = XLENGTH(x);
    for (R_xlen_t i = 0; i < count; i++) {
        if (values[i] != (double)(int64_t)values[i]) {
            Rf_error("`%s` must hold whole numbers.", name);
        }
    }
    return values;
}

/* The length of a vector that is not empty, as an int. */
static int arg_length(SEXP x, const char *name) {
    const R_xlen_t length = Rf_isVector(x) ? XLENGTH(x) : 0;
    if (length < 1 || length > INT_MAX) {
        Rf_error("`%s` must be a vector of 1 to %d values.", name, INT_MAX);
    }
    return (int)length;
}

static uint64_t arg_key(SEXP x) {
    const int *parts = arg_ints(x, ANY_LENGTH, "key");
    uint64_t key = 0;
    for (R_xlen_t i = 0; i < XLENGTH(x); i++) {
        key = rng_branch(key, (uint32_t)parts[i]);
    }
    return key;
}

static int member_int(SEXP list, const char *name, int low, int high) {
    return arg_int(list_get(list, name), low, high, name);
}

static gibbs_sweeps arg_sweeps(SEXP x) {
    gibbs_sweeps sweeps;
    sweeps.key = arg_key(list_get(x, "key"));
    sweeps.first = member_int(x, "first", 0, INT_MAX - 1);
    sweeps.count = member_int(x, "count", 1, INT_MAX - sweeps.first);
    sweeps.burn_in = member_int(x, "burnIn", 0, INT_MAX);
    sweeps.thin = member_int(x, "thin", 1, INT_MAX);
    return sweeps;
}

static normal_prior member_prior(SEXP list, const char *name) {
    const double *pair = arg_within(list_get(list, name), 2, -1e50, 1e50, name);
    if (pair[1] < 1e-50) {
        Rf_error("`%s` must have a positive standard deviation.", name);
    }
    return (normal_prior){pair[0], 1.0 / (pair[1] * pair[1])};
}

/* Puts a copy of x, which the kernel may then change, into the list `out`. */
static SEXP out_copy(SEXP out, int slot, SEXP x) {
    return SET_VECTOR_ELT(out, slot, Rf_duplicate(x));
}

static void stop_if(int failed) {
    if (failed) {
        Rf_error("The Gibbs sampler met a number that is not finite.");
    }
}

SEXP gibbs_polya_gamma(SEXP tilt, SEXP key) {
    const double *tilts = arg_doubles(tilt, ANY_LENGTH, "tilt");
    const R_xlen_t count = XLENGTH(tilt);
    rng_stream rng = rng_open(arg_key(key));
    SEXP out = PROTECT(Rf_allocVector(REALSXP, count));
    double *draws = REAL(out);
    for (R_xlen_t i = 0; i < count; i++) {
        draws[i] = polya_gamma_draw(&rng, tilts[i]);
    }
    UNPROTECT(1);
    return out;
}

SEXP gibbs_binomial(SEXP trials, SEXP chance, SEXP key) {
    const double *sizes = arg_counts(trials, ANY_LENGTH, "trials");
    const R_xlen_t count = XLENGTH(trials);
    const double *chances = arg_within(chance, count, 0.0, 1.0, "chance");
    rng_stream rng = rng_open(arg_key(key));
    SEXP out = PROTECT(Rf_allocVector(REALSXP, count));
    double *draws = REAL(out);
    for (R_xlen_t i = 0; i < count; i++) {
        draws[i] = binomial_draw(&rng, sizes[i], chances[i]);
    }
    UNPROTECT(1);
    return out;
}

static cells_model arg_cells_model(SEXP x) {
    SEXP profile = list_get(x, "profile");
    SEXP depth = list_get(x, "depth");
    cells_model model;
    model.n_genes = arg_length(profile, "profile");
    model.n_cells = arg_length(depth, "depth");
    model.profile = arg_within(profile, ANY_LENGTH, 1e-50, 2.0, "profile");
    model.depth = arg_within(depth, ANY_LENGTH, 1.0, DBL_MAX, "depth");
    model.unit = arg_ints(list_get(x, "unit"), model.n_cells, "unit");
    model.kappa = member_prior(x, "kappa");
    model.tau = member_prior(x, "tau");
    return model;
}

/* Checks the chain, and copies it into the first slot of `out`. */
static cells_chain out_cells_chain(SEXP out, SEXP x, const cells_model *model) {
    SEXP status = list_get(x, "status");
    const R_xlen_t entries = (R_xlen_t)model->n_genes * model->n_cells;
    if (TYPEOF(status) != RAWSXP || XLENGTH(status) != entries) {
        Rf_error("`status` must be a raw genes x cells matrix.");
    }
    const Rbyte *codes = RAW(status);
    for (R_xlen_t i = 0; i < entries; i++) {
        if (codes[i] > GENE_COUNTED) {
            Rf_error("`status` must lie between 0 and %d.", GENE_COUNTED);
        }
    }
    SEXP kappa = list_get(x, "kappa");
    SEXP tau = list_get(x, "tau");
    arg_doubles(kappa, model->n_cells, "kappa");
    arg_doubles(tau, model->n_cells, "tau");
    const char *names[] = {"status", "kappa", "tau", ""};
    SEXP copy = SET_VECTOR_ELT(out, 0, Rf_mkNamed(VECSXP, names));
    cells_chain chain;
    chain.status = RAW(out_copy(copy, 0, status));
    chain.kappa = REAL(out_copy(copy, 1, kappa));
    chain.tau = REAL(out_copy(copy, 2, tau));
    return chain;
}

SEXP gibbs_cells(SEXP model, SEXP chain, SEXP sweeps, SEXP threads) {
    const cells_model cells = arg_cells_model(model);
    const gibbs_sweeps plan = arg_sweeps(sweeps);
    const int n_threads = arg_threads(threads);
    const char *names[] = {"chain",    "dropout", "linear", "quadratic",
                           "constant", "kappa",   "tau",    ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    const cells_chain state = out_cells_chain(out, chain, &cells);
    cells_sums sums;
    sums.dropout = out_matrix(out, 1, cells.n_genes, cells.n_cells);
    sums.linear = out_doubles(out, 2, cells.n_genes);
    sums.quadratic = out_doubles(out, 3, cells.n_genes);
    sums.constant = out_doubles(out, 4, 1);
    sums.kappa = out_matrix(out, 5, sweeps_kept(&plan), cells.n_cells);
    sums.tau = out_matrix(out, 6, sweeps_kept(&plan), cells.n_cells);
    double *work = scratch(gibbs_cells_work(&cells),
                           (size_t)lane_count(cells.n_cells) * sizeof(double));
    stop_if(gibbs_cells_run(&cells, &plan, &state, &sums, work, n_threads));
    UNPROTECT(1);
    return out;
}

static bulk_model arg_bulk_model(SEXP x) {
    SEXP counts = list_get(x, "counts");
    SEXP alpha = list_get(x, "alpha");
    bulk_model model;
    model.n_types = arg_length(alpha, "alpha");
    model.alpha = arg_within(alpha, ANY_LENGTH, 1e-50, 1e50, "alpha");
    arg_matrix(counts, &model.n_genes, &model.n_samples, "counts");
    model.counts = arg_counts(counts, ANY_LENGTH, "counts");
    if ((double)model.n_types * model.n_samples > INT_MAX) {
        Rf_error("`counts` has too many samples for one call.");
    }
    model.profile = arg_within(list_get(x, "profile"),
                               (R_xlen_t)model.n_types * model.n_genes, 1e-50,
                               2.0, "profile");
    return model;
}

/* Checks the proportions, and copies them into the first slot of `out`. */
static double *out_fraction(SEXP out, SEXP x, const bulk_model *model) {
    arg_within(x, (R_xlen_t)model->n_types * model->n_samples, DBL_MIN, 2.0,
               "fraction");
    return REAL(out_copy(out, 0, x));
}

static R_xlen_t axes_length(const bulk_model *model) {
    return (R_xlen_t)model->n_types * model->n_samples * (model->n_types - 1);
}

SEXP gibbs_bulk(SEXP model, SEXP chain, SEXP sweeps, SEXP threads) {
    const bulk_model bulk = arg_bulk_model(model);
    const gibbs_sweeps plan = arg_sweeps(sweeps);
    const int n_threads = arg_threads(threads);
    const char *names[] = {"chain",    "reads",    "logSum",
                           "constant", "fraction", ""};
    const char *chain_names[] = {"fraction", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    SEXP copy = SET_VECTOR_ELT(out, 0, Rf_mkNamed(VECSXP, chain_names));
    bulk_chain state;
    state.fraction = out_fraction(copy, list_get(chain, "fraction"), &bulk);
    state.unit = arg_ints(list_get(model, "unit"), bulk.n_samples, "unit");
    state.axes =
        arg_doubles(list_get(model, "axes"), axes_length(&bulk), "axes");
    state.moves = *arg_within(list_get(model, "moves"), 1, 0.0, 1e5, "moves");
    bulk_sums sums;
    sums.reads = out_matrix(out, 1, bulk.n_types, bulk.n_genes);
    sums.log_sum = out_doubles(out, 2, bulk.n_types);
    sums.constant = out_doubles(out, 3, 1);
    sums.fraction =
        out_matrix(out, 4, sweeps_kept(&plan), bulk.n_types * bulk.n_samples);
    double *work = scratch(gibbs_bulk_work(&bulk),
                           (size_t)lane_count(bulk.n_samples) * sizeof(double));
    stop_if(gibbs_bulk_run(&bulk, &plan, &state, &sums, work, n_threads));
    UNPROTECT(1);
    return out;
}
