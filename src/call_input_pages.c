#include "call_input_pages.h"

#include <limits.h>

#include "common_threads.h"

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
        source.whole = arg_ints(counts, ANY_LENGTH, "counts");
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

/* For threads_for(): a cell has a few thousand non-zeros at most. */
static const double STEPS_PER_CELL = 2000.0;

SEXP make_page(page_column column, const void *context, int cells,
               const pack_work *work, int team) {
    const char *names[] = {"words", "pairs", "size", "depth", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    int *size = out_ints(out, 2, 2 * (R_xlen_t)cells);
    double *depth = out_doubles(out, 3, cells);
    PARALLEL(team, STEPS_PER_CELL * cells, for schedule(static))
    for (int l = 0; l < cells; l++) {
        const count_source source = column(context, l);
        depth[l] =
            pack_measure(&source, work[thread_index()], size + 2 * (size_t)l);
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
    PARALLEL(team, STEPS_PER_CELL * cells, for schedule(static))
    for (int l = 0; l < cells; l++) {
        const R_xlen_t *at = offset + 2 * (size_t)l;
        const count_source source = column(context, l);
        pack_fill(&source, work[thread_index()], words + at[0],
                  pairs + 2 * at[1]);
    }
    UNPROTECT(1);
    return out;
}

/* Columns of a matrix, from `first` on. */
typedef struct {
    count_source source;
    int first;
} matrix_run;

static count_source matrix_column(const void *context, int cell) {
    const matrix_run *run = context;
    count_source source = run->source;
    source.column = run->first + cell;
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
    const matrix_run run = {source, from};
    return make_page(matrix_column, &run, cells, work, team);
}

const packed_cell *read_pages(SEXP pages, int count, double *depth) {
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

/* The wanted cells, and their `count`. */
static const packed_cell *wanted_cells(SEXP pages, SEXP wanted, int *count) {
    const int all = Rf_length(wanted);
    const int *flag = arg_indices(wanted, all, 0, 1, "wanted");
    const packed_cell *cells = read_pages(pages, all, NULL);
    packed_cell *kept = scratch((size_t)all, sizeof(packed_cell));
    *count = 0;
    for (int l = 0; l < all; l++) {
        if (flag[l]) {
            kept[(*count)++] = cells[l];
        }
    }
    return kept;
}

SEXP take_cells(SEXP pages, SEXP wanted) {
    int count = 0;
    const packed_cell *cells = wanted_cells(pages, wanted, &count);
    const char *names[] = {"words", "pairs", "size", "depth", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    int *size = out_ints(out, 2, 2 * (R_xlen_t)count);
    double *depth = out_doubles(out, 3, count);
    R_xlen_t used[2] = {0, 0};
    for (size_t l = 0; l < (size_t)count; l++) {
        used[0] += size[2 * l] = cells[l].word_count;
        used[1] += size[2 * l + 1] = cells[l].pair_count;
    }
    int *words = out_ints(out, 0, used[0]);
    double *pairs = out_doubles(out, 1, 2 * used[1]);
    for (int l = 0; l < count; l++) {
        const packed_cell cell = cells[l];
        for (int e = 0; e < cell.word_count; e++) {
            *words++ = (int)cell.words[e];
            depth[l] += word_value(cell.words[e]);
        }
        for (size_t e = 0; e < 2 * (size_t)cell.pair_count; e += 2) {
            *pairs++ = cell.pairs[e];
            *pairs++ = cell.pairs[e + 1];
            depth[l] += cell.pairs[e + 1];
        }
    }
    UNPROTECT(1);
    return out;
}

SEXP dense_cells(SEXP pages, SEXP wanted, SEXP row) {
    int count = 0;
    const packed_cell *cells = wanted_cells(pages, wanted, &count);
    const int genes = Rf_length(row);
    if (genes < 1) {
        Rf_error("`row` must have an entry for each gene.");
    }
    const int *place = arg_indices(row, genes, 0, genes, "row");
    int rows = 0;
    for (int i = 0; i < genes; i++) {
        rows = place[i] > rows ? place[i] : rows;
    }
    SEXP out = PROTECT(Rf_allocVector(VECSXP, 1));
    double *counts = out_matrix(out, 0, rows, count);
    /* Row 0 takes the other genes, which saves a branch for each entry. */
    double *column = scratch((size_t)rows + 1, sizeof(double));
    for (size_t l = 0; l < (size_t)count; l++) {
        const packed_cell cell = cells[l];
        for (int e = 0; e < cell.word_count; e++) {
            const uint32_t word = cell.words[e];
            column[place[word_gene(word, genes)]] = word_value(word);
        }
        for (size_t e = 0; e < (size_t)cell.pair_count; e++) {
            const double *pair = cell.pairs + 2 * e;
            column[place[pair_gene(pair, genes)]] = pair[1];
        }
        for (size_t i = 0; i < (size_t)rows; i++) {
            counts[l * (size_t)rows + i] = column[i + 1];
            column[i + 1] = 0.0;
        }
    }
    UNPROTECT(1);
    return VECTOR_ELT(out, 0);
}

cell_entries *scratch_entries(int genes, int threads) {
    cell_entries *entries = scratch((size_t)threads, sizeof(cell_entries));
    for (int t = 0; t < threads; t++) {
        entries[t].gene = scratch((size_t)genes, sizeof(int));
        entries[t].value = scratch((size_t)genes, sizeof(double));
    }
    return entries;
}
