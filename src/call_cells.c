#include "call_cells.h"

#include <gsl/gsl_sf_psi.h>
#include <limits.h>
#include <string.h>

#include "cell_step.h"
#include "cell_totals.h"
#include "simd.h"
#include "threads.h"

static void read_sparse(SEXP counts, int first, int count,
                        count_source *source) {
    const int *dim =
        arg_indices(R_do_slot(counts, Rf_install("Dim")), 2, 0, INT_MAX, "Dim");
    SEXP rows = R_do_slot(counts, Rf_install("i"));
    source->rows = dim[0];
    source->row = arg_ints(rows, ANY_LENGTH, "i");
    source->real =
        arg_doubles(R_do_slot(counts, Rf_install("x")), XLENGTH(rows), "x");
    source->start =
        arg_ints(R_do_slot(counts, Rf_install("p")), (R_xlen_t)dim[1] + 1, "p");
    if (count > dim[1] - first) {
        Rf_error("The columns to pack are out of range.");
    }
    for (int l = first; l < first + count; l++) {
        const int *span = source->start + l;
        if (span[0] < 0 || span[1] < span[0] || span[1] > XLENGTH(rows)) {
            Rf_error("The sparse matrix is corrupt.");
        }
    }
}

static count_source read_source(SEXP counts, int first, int count, SEXP gene,
                                int genes) {
    count_source source = {0};
    if (Rf_isS4(counts)) {
        read_sparse(counts, first, count, &source);
    } else if (!Rf_isMatrix(counts) || count > Rf_ncols(counts) - first) {
        Rf_error("The columns to pack are out of range.");
    } else if (TYPEOF(counts) == INTSXP) {
        source.rows = Rf_nrows(counts);
        source.whole = INTEGER_RO(counts);
    } else {
        source.rows = Rf_nrows(counts);
        source.real = arg_doubles(counts, ANY_LENGTH, "counts");
    }
    source.genes = genes;
    source.gene = arg_indices(gene, source.rows, NA_INTEGER, genes, "gene");
    char *taken = scratch((size_t)genes + 1, 1);
    for (int row = 0; row < source.rows; row++) {
        if (source.gene[row] >= 1) {
            source.merges |= taken[source.gene[row]];
            taken[source.gene[row]] = 1;
        }
    }
    return source;
}

SEXP pack_page(SEXP counts, SEXP first, SEXP count, SEXP gene, SEXP genes,
               SEXP threads) {
    const int from = arg_int(first, 1, INT_MAX, "first") - 1;
    const int cells = arg_int(count, 0, INT_MAX / 2, "count");
    const int team = arg_threads(threads);
    const count_source source = read_source(
        counts, from, cells, gene, arg_int(genes, 1, PACKED_GENES, "genes"));
    pack_work *work = scratch((size_t)team, sizeof(pack_work));
    for (int t = 0; t < team && source.merges; t++) {
        work[t].total = scratch((size_t)source.genes, sizeof(double));
        work[t].seen = scratch((size_t)source.genes, sizeof(int));
    }

    const char *names[] = {"words", "pairs", "size", "depth", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    int *size = out_ints(out, 2, 2 * (R_xlen_t)cells);
    double *depth = out_doubles(out, 3, cells);
    OMP(parallel for schedule(static) num_threads(team))
    for (int l = 0; l < cells; l++) {
        depth[l] = pack_measure(&source, from + l, work[thread_index()],
                                size + 2 * (size_t)l);
    }
    const size_t sizes = 2 * (size_t)cells;
    R_xlen_t *offset = scratch(sizes + 2, sizeof(R_xlen_t));
    for (size_t e = 0; e < sizes; e++) {
        offset[e + 2] = offset[e] + size[e];
    }
    /* Not zeroed here, so that the threads share the cost of first touch. */
    SET_VECTOR_ELT(out, 0, Rf_allocVector(INTSXP, offset[sizes]));
    SET_VECTOR_ELT(out, 1, Rf_allocVector(REALSXP, 2 * offset[sizes + 1]));
    uint32_t *words = (uint32_t *)INTEGER(VECTOR_ELT(out, 0));
    double *pairs = REAL(VECTOR_ELT(out, 1));
    OMP(parallel for schedule(static) num_threads(team))
    for (int l = 0; l < cells; l++) {
        const R_xlen_t *at = offset + 2 * (size_t)l;
        pack_fill(&source, from + l, work[thread_index()], words + at[0],
                  pairs + 2 * at[1]);
    }
    UNPROTECT(1);
    return out;
}

/* The `count` cells of a list of pages, and their depths. */
static const packed_cell *read_pages(SEXP pages, int count, double *depth) {
    packed_cell *cells = scratch((size_t)count, sizeof(packed_cell));
    int done = 0;
    int intact = TYPEOF(pages) == VECSXP;
    for (R_xlen_t p = 0; intact && p < XLENGTH(pages); p++) {
        SEXP page = VECTOR_ELT(pages, p);
        const R_xlen_t length = Rf_xlength(list_get(page, "depth"));
        const double *total =
            arg_doubles(list_get(page, "depth"), length, "depth");
        const int *size =
            arg_indices(list_get(page, "size"), 2 * length, 0, INT_MAX, "size");
        R_xlen_t used[2] = {0, 0};
        for (R_xlen_t e = 0; e < 2 * length; e++) {
            used[e % 2] += size[e];
        }
        const int *words = arg_ints(list_get(page, "words"), used[0], "words");
        const double *pairs =
            arg_doubles(list_get(page, "pairs"), 2 * used[1], "pairs");
        intact = length <= count - done;
        for (R_xlen_t l = 0; intact && l < length; l++, done++) {
            const packed_cell cell = {(const uint32_t *)words, pairs,
                                      size[2 * l], size[2 * l + 1]};
            cells[done] = cell;
            words += cell.word_count;
            pairs += 2 * (size_t)cell.pair_count;
            if (depth != NULL) {
                depth[done] = total[l];
            }
        }
    }
    if (!intact || done != count) {
        Rf_error("The packed counts do not match the cells.");
    }
    return cells;
}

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
    (void)team;
    OMP(parallel for schedule(dynamic) num_threads(team))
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
        model.tail_information = 2.0 * size * (size * gsl_sf_psi_1(size) - 1.0);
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
