#include "call_changes.h"

#include <math.h>

#include "change_donors.h"
#include "change_gene.h"
#include "change_parts.h"
#include "change_scatter.h"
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
    const double *donor_weight;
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
    study.donors =
        arg_flag(list_get(list, "random"), "random") ? study.strata : 0;
    study.correlation =
        arg_double(list_get(list, "correlation"), "correlation");
    study.x = arg_matrix(list_get(list, "x"), &rows, &study.tested, "x");
    if (rows != n || study.tested < 1 || study.tested > MAX_TESTED) {
        Rf_error("`x` must have the samples of `amount`, and 1 to %d columns.",
                 MAX_TESTED);
    }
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
    block.donor_weight = list_doubles(list, "donorWeight", block.count);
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
                         .prior_df = block->prior_df[i],
                         .donor_weight = block->donor_weight[i]};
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

/* Both results start with these tables, which describe a fit. */
#define FIT_NAMES                                                              \
    "objective", "logDet", "squares", "df", "localSquares", "localDf",         \
        "donorSquares", "donorDf", "donorLocalSquares", "donorLocalDf",        \
        "donorPart"
enum { FIT_TABLES = 11 };

static void write_failure(double *const *tables, int count, size_t at) {
    for (int t = 0; t < count; t++) {
        tables[t][at] = NAN;
    }
}

static void write_fit(const change_fit *fit, double *const *tables, size_t at) {
    const change_scatter *within = &fit->within;
    const change_scatter *between = &fit->between;
    const double values[FIT_TABLES] = {
        fit->objective,    fit->log_det,          within->squares,
        within->df,        within->local_squares, within->local_df,
        between->squares,  between->df,           between->local_squares,
        between->local_df, fit->donor_part};
    for (int t = 0; t < FIT_TABLES; t++) {
        tables[t][at] = values[t];
    }
}

/* Writes the slopes of one effect, and their variances over sigma^2, `stride`
 * apart. */
static void write_effect(const change_study *study, const change_fit *fit,
                         int effect, double *slope, double *variance,
                         size_t stride) {
    const size_t first = (size_t)effect * (size_t)study->tested;
    for (size_t c = 0; c < (size_t)study->tested; c++) {
        slope[c * stride] = fit->value[(size_t)study->states + first + c];
        variance[c * stride] = fit->variance[first + c];
    }
}

SEXP fit_pilots(SEXP study, SEXP genes, SEXP detail, SEXP threads) {
    const change_study shared = read_study(study);
    const gene_block block = read_genes(genes, &shared);
    const int shown = arg_flag(detail, "detail") ? shared.samples : 0;
    const team_memory team = allocate_team(&shared, threads);
    const char *names[] = {FIT_NAMES,   "level",          "levelVariance",
                           "effect",    "effectVariance", "scale",
                           "intercept", "mean",           "residual",
                           "weight",    "leverage",       ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *tables[FIT_TABLES];
    int next = 0;
    for (; next < FIT_TABLES; next++) {
        tables[next] = out_doubles(out, next, block.count);
    }
    double *level = out_matrix(out, next++, shared.states, block.count);
    double *level_variance =
        out_matrix(out, next++, shared.states, block.count);
    double *effect = out_matrix(out, next++, shared.tested, block.count);
    double *effect_variance =
        out_matrix(out, next++, shared.tested, block.count);
    double *scale = out_doubles(out, next++, block.count);
    double *intercept = out_doubles(out, next++, block.count);
    double *fitted = out_matrix(out, next++, shown, block.count);
    double *residual = out_matrix(out, next++, shown, block.count);
    double *weight = out_matrix(out, next++, shown, block.count);
    double *leverage = out_matrix(out, next, shown, block.count);
    const size_t states = (size_t)shared.states;
    const size_t tested = (size_t)shared.tested;

    const double steps = pilot_steps(&shared, &block);
    PARALLEL(team.threads, steps, for schedule(dynamic, 8))
    for (size_t i = 0; i < (size_t)block.count; i++) {
        gene_job job = start_job(&shared, &block, &team, i);
        change_fit fit;
        if (!change_pilot(&job.study, &job.gene, &job.work, &fit, job.mean)) {
            write_failure(tables, FIT_TABLES, i);
            continue;
        }
        write_fit(&fit, tables, i);
        write_effect(&shared, &fit, 0, effect + i * tested,
                     effect_variance + i * tested, 1);
        for (size_t k = 0; k < states; k++) {
            level[i * states + k] = fit.value[k];
            level_variance[i * states + k] =
                job.work.scale * job.work.inverse[k * (states + tested + 1)];
        }
        intercept[i] = change_intercept(&job.study, &job.work, &fit);
        scale[i] = job.work.scale;
        change_sample_residuals(&job.study, &job.gene, &job.work, 1);
        for (int j = 0; j < shown; j++) {
            const size_t at = i * (size_t)shown + (size_t)j;
            const double within =
                job.work.root_weight[j] * job.work.root_weight[j];
            fitted[at] = job.mean[j];
            residual[at] = job.work.spare[j];
            weight[at] = within / (1.0 + within * job.work.of_donor[j]);
            leverage[at] = change_sample_leverage(&job.study, &job.work, j);
        }
    }
    UNPROTECT(1);
    return out;
}

/* The slopes and variances of the last effect, and those of the first. */
enum { EFFECT_TABLES = 4 };

SEXP fit_changes(SEXP study, SEXP genes, SEXP threads) {
    const change_study shared = read_study(study);
    const gene_block block = read_genes(genes, &shared);
    const team_memory team = allocate_team(&shared, threads);
    const size_t count = (size_t)change_hypothesis_count(&shared);
    const size_t slopes = count * (size_t)shared.tested;
    change_fit *all_fits =
        scratch((size_t)team.threads * count, sizeof(change_fit));
    const char *names[] = {FIT_NAMES,       "effect", "variance", "firstEffect",
                           "firstVariance", "scale",  ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *tables[FIT_TABLES];
    double *effects[EFFECT_TABLES];
    for (int t = 0; t < FIT_TABLES; t++) {
        tables[t] = out_matrix(out, t, (int)count, block.count);
    }
    for (int t = 0; t < EFFECT_TABLES; t++) {
        effects[t] = out_matrix(out, FIT_TABLES + t, (int)slopes, block.count);
    }
    double *scale = out_doubles(out, FIT_TABLES + EFFECT_TABLES, block.count);

    const double steps = pilot_steps(&shared, &block) * shared.types;
    PARALLEL(team.threads, steps, for schedule(dynamic, 8))
    for (size_t i = 0; i < (size_t)block.count; i++) {
        gene_job job = start_job(&shared, &block, &team, i);
        change_fit *fits = all_fits + (size_t)thread_index() * count;
        const int sound =
            change_hypotheses(&job.study, &job.gene, &job.work, job.mean, fits);
        scale[i] = job.work.scale;
        for (size_t s = 0; s < slopes; s++) {
            write_failure(effects, EFFECT_TABLES, i * slopes + s);
        }
        for (size_t h = 0; h < count; h++) {
            const change_fit *fit = fits + h;
            if (!sound || !isfinite(fit->objective)) {
                write_failure(tables, FIT_TABLES, i * count + h);
                continue;
            }
            write_fit(fit, tables, i * count + h);
            if (fit->effects > 0) {
                const size_t at = i * slopes + h;
                write_effect(&shared, fit, fit->effects - 1, effects[0] + at,
                             effects[1] + at, count);
                write_effect(&shared, fit, 0, effects[2] + at, effects[3] + at,
                             count);
            }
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
