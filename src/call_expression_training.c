#include "call_expression_training.h"

#include <limits.h>

#include "call_expression.h"
#include "call_input_pages.h"
#include "common_threads.h"
#include "expression_holdout.h"
#include "expression_link.h"
#include "expression_loadings.h"
#include "expression_sums.h"

static int cell_count(SEXP cells) {
    return Rf_length(list_get(cells, "group"));
}

static int gene_count(int genes) {
    if (genes < 1 || genes > PACKED_GENES) {
        Rf_error("The number of genes is out of range.");
    }
    return genes;
}

static molecule_block read_block(SEXP pages, SEXP cells, int genes, int groups,
                                 SEXP threads) {
    const int count = cell_count(cells);
    const int *group =
        arg_indices(list_get(cells, "group"), count, 0, groups, "group");
    cell_task *tasks =
        scratch((size_t)groups + (size_t)count / TASK_CELLS, sizeof(cell_task));
    molecule_block block;
    block.genes = gene_count(genes);
    block.cells = read_pages(pages, count, NULL);
    block.unit = arg_doubles(list_get(cells, "unit"), count, "unit");
    block.task_count = cell_tasks(group, count, groups,
                                  scratch((size_t)count, sizeof(int)), tasks);
    block.tasks = tasks;
    block.threads = arg_threads(threads);
    block.entries = scratch_entries(genes, block.threads);
    return block;
}

SEXP sum_molecules(SEXP pages, SEXP cells, SEXP groups, SEXP donor_effect,
                   SEXP all, SEXP threads) {
    int genes = 0;
    int donors = 0;
    const double *effect =
        arg_matrix(donor_effect, &genes, &donors, "donorEffect");
    const int columns = arg_int(groups, 1, INT_MAX, "groups");
    const int moments = arg_flag(all, "all") ? MOLECULE_MOMENTS : 1;
    const int count = cell_count(cells);
    const molecule_block block =
        read_block(pages, cells, genes, columns, threads);
    const double *size = arg_doubles(list_get(cells, "size"), count, "size");
    const int *donor =
        arg_indices(list_get(cells, "donor"), count, 1, donors, "donor");
    double *work = scratch((size_t)block.threads * (size_t)moments,
                           (size_t)genes * sizeof(double));

    const char *names[] = {"moments", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    sum_molecules_by_group(&block, moments, size, donor, effect, work,
                           out_matrix(out, 0, moments * genes, columns));
    UNPROTECT(1);
    return out;
}

static factor_table read_table(SEXP list, int *genes, int *groups) {
    factor_table table;
    table.loading = arg_matrix(list_get(list, "loading"), &table.rank,
                               &table.rows, "loading");
    *genes = Rf_length(list_get(list, "row"));
    *groups = Rf_ncols(list_get(list, "weight"));
    table.row =
        arg_indices(list_get(list, "row"), *genes, 0, table.rows, "row");
    table.weight = arg_doubles(list_get(list, "weight"),
                               (R_xlen_t)table.rows * *groups, "weight");
    return table;
}

SEXP project_cells(SEXP pages, SEXP cells, SEXP table, SEXP threads) {
    int genes = 0;
    int groups = 0;
    const factor_table factors = read_table(table, &genes, &groups);
    const molecule_block block =
        read_block(pages, cells, genes, groups, threads);

    const char *names[] = {"projection", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    project_on_loadings(&block, &factors,
                        out_matrix(out, 0, factors.rank, cell_count(cells)));
    UNPROTECT(1);
    return out;
}

SEXP cross_cells(SEXP pages, SEXP cells, SEXP table, SEXP threads) {
    int genes = 0;
    int groups = 0;
    const factor_table factors = read_table(table, &genes, &groups);
    const molecule_block block =
        read_block(pages, cells, genes, groups, threads);
    const double *score =
        arg_doubles(list_get(cells, "score"),
                    (R_xlen_t)factors.rank * cell_count(cells), "score");
    double *work = scratch((size_t)block.threads * (size_t)factors.rank,
                           (size_t)factors.rows * sizeof(double));

    const char *names[] = {"cross", "agreement", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *cross = out_matrix(out, 0, factors.rank, factors.rows);
    double *agreement = out_matrix(out, 1, factors.rows, groups);
    cross_with_scores(&block, &factors, score, work, cross, agreement);
    UNPROTECT(1);
    return out;
}

SEXP sum_links(SEXP pages, SEXP cells, SEXP model, SEXP threads) {
    const expression_model fitted = read_expression_model(model);
    if (fitted.factor_genes == 0 ||
        (double)fitted.factor_genes * fitted.groups > INT_MAX) {
        Rf_error("The number of links is out of range.");
    }
    const molecule_block block =
        read_block(pages, cells, fitted.genes, fitted.groups, threads);
    const expression_cell *cell =
        read_expression_cells(cells, &fitted, cell_count(cells));
    double *work = scratch((size_t)block.threads * LINK_SUMS,
                           (size_t)fitted.factor_genes * sizeof(double));

    const char *names[] = {"links", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    sum_links_by_group(&block, &fitted, cell, work,
                       out_matrix(out, 0, (int)LINK_SUMS,
                                  fitted.factor_genes * fitted.groups));
    UNPROTECT(1);
    return out;
}

SEXP solve_loadings(SEXP problem, SEXP threads) {
    loading_problem in = {0};
    in.score =
        arg_matrix(list_get(problem, "score"), &in.rank, &in.rows, "score");
    in.groups = Rf_ncols(list_get(problem, "information"));
    in.information = arg_doubles(list_get(problem, "information"),
                                 (R_xlen_t)in.rows * in.groups, "information");
    in.precision =
        arg_doubles(list_get(problem, "precision"), in.rank, "precision");
    const R_xlen_t square = (R_xlen_t)in.rank * in.rank;
    in.expected = arg_doubles(list_get(problem, "expected"), square * in.groups,
                              "expected");
    in.scatter = arg_doubles(list_get(problem, "scatter"), square * in.groups,
                             "scatter");
    const int team = arg_threads(threads);
    double *work = scratch(2 * (size_t)team, (size_t)square * sizeof(double));

    const char *names[] = {"loading", "variance", "freedom", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    in.loading = out_matrix(out, 0, in.rank, in.rows);
    in.variance = out_matrix(out, 1, in.rank, in.rows);
    in.freedom = out_matrix(out, 2, in.rows, in.groups);
    solve_gene_loadings(&in, work, team);
    UNPROTECT(1);
    return out;
}

/* The chosen cells of a block, and how to split them. */
typedef struct {
    int genes;
    const packed_cell *cells;
    const int *chosen;
    const double *piece;
    const int *gene_key;
    const int *same_gene; /* 1, 2, ..., genes */
    int hidden;
    /* For each thread: a cell's entries, and their span from 0. */
    cell_entries *entries;
    int *spans;
} split_source;

/* One part of the chosen cell `c`, as a matrix of one column. */
static count_source split_column(const void *context, int c) {
    const split_source *split = context;
    const int l = split->chosen[c];
    cell_entries *entries = split->entries + thread_index();
    unpack_cell(split->cells + l, split->genes, 1.0, entries);
    keep_part(entries, split->gene_key, split->piece[l], split->hidden);
    int *span = split->spans + 2 * (size_t)thread_index();
    span[1] = entries->count;
    const count_source column = {.rows = split->genes,
                                 .genes = split->genes,
                                 .gene = split->same_gene,
                                 .start = span,
                                 .row = entries->gene,
                                 .real = entries->value};
    return column;
}

SEXP hold_out(SEXP pages, SEXP piece, SEXP gene_key, SEXP hidden,
              SEXP threads) {
    const int count = Rf_length(piece);
    const int team = arg_threads(threads);
    split_source split;
    split.genes = gene_count(Rf_length(gene_key));
    split.cells = read_pages(pages, count, NULL);
    split.piece = arg_doubles(piece, count, "piece");
    split.gene_key = arg_ints(gene_key, split.genes, "geneKey");
    split.hidden = arg_flag(hidden, "hidden");
    split.entries = scratch_entries(split.genes, team);
    split.spans = scratch(2 * (size_t)team, sizeof(int));
    int *same_gene = scratch((size_t)split.genes, sizeof(int));
    for (int gene = 0; gene < split.genes; gene++) {
        same_gene[gene] = gene + 1;
    }
    split.same_gene = same_gene;
    int *chosen = scratch((size_t)count, sizeof(int));
    int chosen_count = 0;
    for (int l = 0; l < count; l++) {
        if (split.piece[l] > 0.0) {
            chosen[chosen_count++] = l;
        }
    }
    split.chosen = chosen;
    return make_page(split_column, &split, chosen_count,
                     scratch((size_t)team, sizeof(pack_work)), team);
}
