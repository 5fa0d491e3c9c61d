#include "call_changes.h"

#include <math.h>

#include "change_gene.h"
#include "change_parts.h"
#include "common_threads.h"

/* The genes of one call, as arrays of change_gene's members. */
typedef struct {
    int count;
    const double *counts;
    const double *centre;
    const double *variance;
    const double *loading;
    const double *prior_scale;
    const double *prior_df;
} gene_block;

/* Every thread's working memory. */
typedef struct {
    int threads;
    size_t stride;
    double *memory;
} team_memory;

static change_study read_study(SEXP list) {
    change_study study = {0};
    study.amount = arg_matrix(list_get(list, "amount"), &study.samples,
                              &study.states, "amount");
    if (study.samples < 1 || study.states < 1 || study.states > MAX_TYPES) {
        Rf_error("`amount` must have samples, and 1 to %d states.", MAX_TYPES);
    }
    const int n = study.samples;
    int rows = 0;
    study.covariate = arg_matrix(list_get(list, "covariate"), &rows,
                                 &study.covariates, "covariate");
    if (rows != n) {
        Rf_error("`covariate` and `amount` must have the same samples.");
    }
    study.score =
        arg_matrix(list_get(list, "score"), &rows, &study.programmes, "score");
    if (rows != n) {
        Rf_error("`score` and `amount` must have the same samples.");
    }
    study.programme_state =
        arg_indices(list_get(list, "programmeState"), study.programmes, 0,
                    study.states - 1, "programmeState");
    study.types = arg_int(list_get(list, "types"), 1, study.states, "types");
    study.type = arg_indices(list_get(list, "type"), study.states, 0,
                             study.types - 1, "type");
    study.strata = arg_int(list_get(list, "strata"), 1, n, "strata");
    study.stratum = arg_indices(list_get(list, "stratum"), n, 0,
                                study.strata - 1, "stratum");
    study.x = list_doubles(list, "x", n);
    study.counting = list_doubles(list, "counting", n);
    study.common = list_doubles(list, "common", n);
    study.typed = list_doubles(list, "typed", (R_xlen_t)n * study.states);
    study.effect_variance =
        arg_double(list_get(list, "effectVariance"), "effectVariance");
    return study;
}

static gene_block read_genes(SEXP list, const change_study *study) {
    gene_block block = {0};
    int samples = 0;
    block.counts =
        arg_matrix(list_get(list, "counts"), &samples, &block.count, "counts");
    if (samples != study->samples) {
        Rf_error("`counts` and `amount` must have the same samples.");
    }
    const R_xlen_t levels = (R_xlen_t)study->states * block.count;
    block.centre = list_doubles(list, "centre", levels);
    block.variance = list_doubles(list, "variance", levels);
    block.loading = list_doubles(list, "loading",
                                 (R_xlen_t)study->programmes * block.count);
    block.prior_scale = list_doubles(list, "priorScale", block.count);
    block.prior_df = list_doubles(list, "priorDf", block.count);
    return block;
}

static change_gene gene_at(const gene_block *block, const change_study *study,
                           size_t i) {
    const size_t states = (size_t)study->states;
    return (change_gene){.counts = block->counts + i * (size_t)study->samples,
                         .centre = block->centre + i * states,
                         .variance = block->variance + i * states,
                         .loading =
                             block->loading + i * (size_t)study->programmes,
                         .prior_scale = block->prior_scale[i],
                         .prior_df = block->prior_df[i]};
}

/* A thread's memory holds the fitted counts, the gene's own amounts, and then
 * its change_work. */
static team_memory allocate_team(const change_study *study, SEXP threads) {
    team_memory team = {.threads = arg_threads(threads)};
    /* The gap keeps threads off each other's cache lines. */
    team.stride = (size_t)study->samples * (size_t)(study->states + 1) +
                  change_work_doubles(study) + 16;
    team.memory = scratch((size_t)team.threads * team.stride, sizeof(double));
    return team;
}

/* The rough cost of the pilot fits, for threads_for(). */
static double pilot_steps(const change_study *study, const gene_block *block) {
    return 100.0 * block->count * study->samples * study->states;
}

/* What a thread needs to fit one gene. */
typedef struct {
    change_gene gene;
    change_study study; /* with the gene's own amounts */
    change_work work;
    double *mean;
} gene_job;

static gene_job start_job(const change_study *study, const gene_block *block,
                          const team_memory *team, size_t i) {
    const size_t n = (size_t)study->samples;
    gene_job job = {.gene = gene_at(block, study, i),
                    .mean =
                        team->memory + (size_t)thread_index() * team->stride};
    job.study = change_with_programmes(study, &job.gene, job.mean + n);
    job.work =
        change_work_in(study, job.mean + n * (size_t)(study->states + 1));
    return job;
}

SEXP fit_pilots(SEXP study, SEXP genes, SEXP detail, SEXP threads) {
    const change_study shared = read_study(study);
    const gene_block block = read_genes(genes, &shared);
    const int shown = arg_flag(detail, "detail") ? shared.samples : 0;
    const team_memory team = allocate_team(&shared, threads);
    const char *names[] = {
        "level",    "levelVariance", "effect", "effectVariance", "squares",
        "df",       "scale",         "mean",   "residual",       "weight",
        "leverage", "intercept",     ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *level = out_matrix(out, 0, shared.states, block.count);
    double *level_variance = out_matrix(out, 1, shared.states, block.count);
    double *effect = out_doubles(out, 2, block.count);
    double *effect_variance = out_doubles(out, 3, block.count);
    double *squares = out_doubles(out, 4, block.count);
    double *df = out_doubles(out, 5, block.count);
    double *scale = out_doubles(out, 6, block.count);
    double *fitted = out_matrix(out, 7, shown, block.count);
    double *residual = out_matrix(out, 8, shown, block.count);
    double *weight = out_matrix(out, 9, shown, block.count);
    double *leverage = out_matrix(out, 10, shown, block.count);
    double *intercept = out_doubles(out, 11, block.count);
    const size_t states = (size_t)shared.states;

    const double steps = pilot_steps(&shared, &block);
    PARALLEL(team.threads, steps, for schedule(dynamic, 8))
    for (size_t i = 0; i < (size_t)block.count; i++) {
        gene_job job = start_job(&shared, &block, &team, i);
        change_fit fit;
        df[i] = change_pilot(&job.study, &job.gene, &job.work, &fit, job.mean);
        if (isnan(df[i])) {
            continue;
        }
        for (size_t k = 0; k < states; k++) {
            level[i * states + k] = fit.value[k];
            level_variance[i * states + k] =
                job.work.scale * job.work.inverse[k * (states + 2)];
        }
        effect[i] = fit.value[states];
        effect_variance[i] = job.work.scale * fit.variance[0];
        intercept[i] = change_intercept(&job.study, &job.work, &fit);
        squares[i] = fit.squares;
        scale[i] = job.work.scale;
        if (shown > 0) {
            change_set_leverages(&job.study, &job.work, &fit);
        }
        for (int j = 0; j < shown; j++) {
            const size_t at = i * (size_t)shown + (size_t)j;
            fitted[at] = job.mean[j];
            residual[at] = job.work.residual[j] / job.work.root_weight[j];
            weight[at] = job.work.root_weight[j] * job.work.root_weight[j];
            leverage[at] = job.work.leverage[j];
        }
    }
    UNPROTECT(1);
    return out;
}

/* The tables of fit_changes(), in the order of their names. */
enum { TABLES = 10 };

static void write_fit(const change_fit *fit, int states, double free_df,
                      double *const *tables, size_t at) {
    double values[TABLES] = {NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN, NAN};
    if (isfinite(fit->objective) && isfinite(free_df)) {
        values[0] = fit->objective;
        values[1] = fit->log_det;
        values[2] = fit->squares;
        values[3] = fmax(free_df - fit->used_df, 0.0);
        values[4] = fit->local_squares;
        values[5] = fit->local_df;
        if (fit->effects > 0) {
            values[6] = fit->value[states + fit->effects - 1];
            values[7] = fit->variance[fit->effects - 1];
            values[8] = fit->value[states];
            values[9] = fit->variance[0];
        }
    }
    for (int t = 0; t < TABLES; t++) {
        tables[t][at] = values[t];
    }
}

SEXP fit_changes(SEXP study, SEXP genes, SEXP threads) {
    const change_study shared = read_study(study);
    const gene_block block = read_genes(genes, &shared);
    const team_memory team = allocate_team(&shared, threads);
    const size_t count = (size_t)change_hypothesis_count(&shared);
    change_fit *all_fits =
        scratch((size_t)team.threads * count, sizeof(change_fit));
    const char *names[] = {
        "objective",    "logDet",        "squares", "df",
        "localSquares", "localDf",       "effect",  "variance",
        "firstEffect",  "firstVariance", "scale",   ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *tables[TABLES];
    for (int t = 0; t < TABLES; t++) {
        tables[t] = out_matrix(out, t, (int)count, block.count);
    }
    double *scale = out_doubles(out, TABLES, block.count);

    const double steps = pilot_steps(&shared, &block) * shared.types;
    PARALLEL(team.threads, steps, for schedule(dynamic, 8))
    for (size_t i = 0; i < (size_t)block.count; i++) {
        gene_job job = start_job(&shared, &block, &team, i);
        change_fit *fits = all_fits + (size_t)thread_index() * count;
        const double free_df =
            change_hypotheses(&job.study, &job.gene, &job.work, job.mean, fits);
        scale[i] = job.work.scale;
        for (size_t h = 0; h < count; h++) {
            write_fit(fits + h, shared.states, free_df, tables, i * count + h);
        }
    }
    UNPROTECT(1);
    return out;
}

SEXP split_counts(SEXP study, SEXP genes, SEXP chosen, SEXP threads) {
    const change_study shared = read_study(study);
    const gene_block block = read_genes(genes, &shared);
    const double *wanted = arg_doubles(chosen, shared.states, "chosen");
    const team_memory team = allocate_team(&shared, threads);
    SEXP out = PROTECT(Rf_allocMatrix(REALSXP, shared.samples, block.count));
    double *part = REAL(out);

    const double steps = 20.0 * block.count * shared.samples * shared.states;
    PARALLEL(team.threads, steps, for schedule(static))
    for (size_t i = 0; i < (size_t)block.count; i++) {
        gene_job job = start_job(&shared, &block, &team, i);
        change_parts(&job.study, &job.gene, &job.work, wanted,
                     part + i * (size_t)shared.samples);
    }
    UNPROTECT(1);
    return out;
}
