#include "call_input.h"

#include <limits.h>

#include "input_scan.h"

static scan_matrix arg_sparse(SEXP slots) {
    const int *dim = arg_indices(list_get(slots, "Dim"), 2, 0, INT_MAX, "Dim");
    SEXP values = list_get(slots, "x");
    scan_matrix x = {.rows = dim[0], .columns = dim[1]};
    x.reals = arg_doubles(values, ANY_LENGTH, "x");
    x.entries = (size_t)XLENGTH(values);
    x.row = arg_ints(list_get(slots, "i"), XLENGTH(values), "i");
    x.start = arg_ints(list_get(slots, "p"), (R_xlen_t)x.columns + 1, "p");
    return x;
}

static scan_matrix arg_counts(SEXP counts) {
    if (TYPEOF(counts) == VECSXP) {
        return arg_sparse(counts);
    }
    if (!Rf_isMatrix(counts)) {
        Rf_error("`counts` must be a matrix.");
    }
    scan_matrix x = {.rows = Rf_nrows(counts), .columns = Rf_ncols(counts)};
    const R_xlen_t entries = (R_xlen_t)x.rows * x.columns;
    x.entries = (size_t)entries;
    if (TYPEOF(counts) == INTSXP) {
        x.integers = arg_ints(counts, entries, "counts");
    } else {
        x.reals = arg_doubles(counts, entries, "counts");
    }
    return x;
}

SEXP input_scan(SEXP counts, SEXP weight, SEXP skip, SEXP count, SEXP threads) {
    const scan_matrix x = arg_counts(counts);
    const double *weights = arg_doubles(weight, x.rows, "weight");
    const int first = arg_int(skip, 0, x.columns, "skip");
    const int width = arg_int(count, 0, x.columns - first, "count");
    const int team = arg_threads(threads);

    const char *names[] = {"total",    "low",   "high",   "fractional",
                           "positive", "large", "status", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    const scan_summary summary = {.total = out_doubles(out, 0, width),
                                  .low = out_doubles(out, 1, width),
                                  .high = out_doubles(out, 2, width),
                                  .fractional = out_ints(out, 3, width),
                                  .positive = out_ints(out, 4, width),
                                  .large = out_ints(out, 5, width)};
    int *status = out_ints(out, 6, 1);
    *status = (int)scan_columns(&x, weights, first, width, team, &summary);
    UNPROTECT(1);
    return out;
}

static scan_selection arg_selection(SEXP target, SEXP out_rows, int rows) {
    const int size = arg_int(out_rows, 0, INT_MAX, "outRows");
    const int *targets = arg_indices(target, rows, 0, size, "target");
    int *from = scratch((size_t)rows, sizeof(int));
    int *to = scratch((size_t)rows, sizeof(int));
    int *slot = scratch((size_t)rows, sizeof(int));
    int count = 0;
    for (int i = 0; i < rows; i++) {
        slot[i] = targets[i] - 1;
        if (slot[i] >= 0) {
            from[count] = i;
            to[count] = slot[i];
            count++;
        }
    }
    return (scan_selection){count, from, to, slot, size};
}

SEXP input_gather(SEXP counts, SEXP target, SEXP out_rows, SEXP columns,
                  SEXP threads) {
    const scan_matrix x = arg_counts(counts);
    const scan_selection selection = arg_selection(target, out_rows, x.rows);
    const int *wanted =
        arg_indices(columns, ANY_LENGTH, 1, x.columns, "columns");
    if (XLENGTH(columns) > INT_MAX) {
        Rf_error("`columns` is too long.");
    }
    const int width = (int)XLENGTH(columns);
    const int team = arg_threads(threads);

    const char *names[] = {"block", "status", ""};
    SEXP out = PROTECT(Rf_mkNamed(VECSXP, names));
    double *block = out_matrix(out, 0, selection.out_rows, width);
    int *status = out_ints(out, 1, 1);
    *status = (int)scan_gather(&x, &selection, wanted, width, team, block);
    UNPROTECT(1);
    return out;
}
