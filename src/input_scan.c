#include "input_scan.h"

#include <math.h>
#include <stdint.h>

#include "common_threads.h"

/* Every double from here up is a whole number. */
#define ALL_WHOLE 0x1p52

typedef struct {
    double total;
    double low;
    double high;
    int fractional;
    int positive;
    int large;
} tally;

/* Has no branch that depends on the data. A value that is not finite spoils
 * the total even at weight 0, which is how the caller learns of it. */
static inline void tally_add(tally *sum, double value, double weight) {
    sum->total += weight * value;
    sum->low = sum->low < value ? sum->low : value;
    sum->high = sum->high > value ? sum->high : value;
}

static inline int is_fractional(double value) {
    const double size = fabs(value);
    return size < ALL_WHOLE && (double)(int64_t)size != size;
}

/* A second look at a column that is still in the cache. */
static void tally_scale(tally *sum, const double *values, size_t count) {
    for (size_t k = 0; k < count; k++) {
        sum->fractional += is_fractional(values[k]);
    }
    for (size_t k = 0; sum->fractional > 0 && k < count; k++) {
        sum->positive += values[k] > 0.0;
        sum->large += values[k] > LARGEST_LOG;
    }
}

static int has_valid_span(const scan_matrix *x, int column) {
    const int begin = x->start[column];
    const int end = x->start[column + 1];
    return begin >= 0 && begin <= end && (size_t)end <= x->entries;
}

static scan_status tally_sparse(const scan_matrix *x, const double *weight,
                                int column, tally *out) {
    if (!has_valid_span(x, column)) {
        return SCAN_BAD_START;
    }
    const int begin = x->start[column];
    const int end = x->start[column + 1];
    tally sum = {0};
    int previous = -1;
    for (int k = begin; k < end; k++) {
        const int row = x->row[k];
        if (row <= previous || row >= x->rows) {
            return row < 0 || row >= x->rows ? SCAN_BAD_ROW
                                             : SCAN_UNSORTED_ROWS;
        }
        previous = row;
        tally_add(&sum, x->reals[k], weight[row]);
    }
    if (end > begin) {
        tally_scale(&sum, x->reals + begin, (size_t)(end - begin));
    }
    *out = sum;
    return SCAN_OK;
}

static tally tally_dense(const scan_matrix *x, const double *weight,
                         int column) {
    const size_t rows = (size_t)x->rows;
    const size_t offset = rows * (size_t)column;
    tally sum = {0};
    if (x->integers != NULL) {
        for (size_t i = 0; i < rows; i++) {
            tally_add(&sum, x->integers[offset + i], weight[i]);
        }
    } else if (rows > 0) {
        for (size_t i = 0; i < rows; i++) {
            tally_add(&sum, x->reals[offset + i], weight[i]);
        }
        tally_scale(&sum, x->reals + offset, rows);
    }
    return sum;
}

/* The rough cost of reading a column, for threads_for(). */
static double column_steps(const scan_matrix *x) {
    return (double)x->entries / (x->columns + 1.0);
}

scan_status scan_columns(const scan_matrix *x, const double *weight, int first,
                         int count, int threads, const scan_summary *out) {
    int worst = SCAN_OK;
    PARALLEL(threads, column_steps(x) * count, for reduction(max : worst))
    for (int j = 0; j < count; j++) {
        tally sum = {0};
        if (x->start != NULL) {
            const int status = (int)tally_sparse(x, weight, first + j, &sum);
            worst = status > worst ? status : worst;
        } else {
            sum = tally_dense(x, weight, first + j);
        }
        out->total[j] = sum.total;
        out->low[j] = sum.low;
        out->high[j] = sum.high;
        out->fractional[j] = sum.fractional;
        out->positive[j] = sum.positive;
        out->large[j] = sum.large;
    }
    return (scan_status)worst;
}

static scan_status gather_sparse(const scan_matrix *x, const int *slot,
                                 int column, double *out) {
    if (!has_valid_span(x, column)) {
        return SCAN_BAD_START;
    }
    for (int k = x->start[column]; k < x->start[column + 1]; k++) {
        const int row = x->row[k];
        if (row < 0 || row >= x->rows) {
            return SCAN_BAD_ROW;
        }
        if (slot[row] >= 0) {
            out[slot[row]] += x->reals[k];
        }
    }
    return SCAN_OK;
}

static void gather_dense(const scan_matrix *x, const scan_selection *selection,
                         int column, double *out) {
    const size_t offset = (size_t)x->rows * (size_t)column;
    for (int k = 0; k < selection->count; k++) {
        const size_t at = offset + (size_t)selection->from[k];
        out[selection->to[k]] +=
            x->integers != NULL ? x->integers[at] : x->reals[at];
    }
}

scan_status scan_gather(const scan_matrix *x, const scan_selection *selection,
                        const int *columns, int count, int threads,
                        double *out) {
    int worst = SCAN_OK;
    if (selection->out_rows == 0) {
        return SCAN_OK;
    }
    PARALLEL(threads, column_steps(x) * count, for reduction(max : worst))
    for (int j = 0; j < count; j++) {
        double *target = out + (size_t)selection->out_rows * (size_t)j;
        if (x->start != NULL) {
            const int status =
                (int)gather_sparse(x, selection->slot, columns[j] - 1, target);
            worst = status > worst ? status : worst;
        } else {
            gather_dense(x, selection, columns[j] - 1, target);
        }
    }
    return (scan_status)worst;
}
