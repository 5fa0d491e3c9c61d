#include "common_cholesky.h"

#include <math.h>
#include <stddef.h>
#include <string.h>

#include "common_vector.h"

int cholesky_factor(double *matrix, int n) {
    for (int j = 0; j < n; j++) {
        double *column = matrix + (size_t)j * (size_t)n;
        for (int k = 0; k < j; k++) {
            const double *earlier = matrix + (size_t)k * (size_t)n;
            add_multiple(column + j, -earlier[j], earlier + j, (size_t)(n - j));
        }
        if (!(column[j] > 0.0) || !isfinite(column[j])) {
            return 0;
        }
        const double scale = 1.0 / sqrt(column[j]);
        for (int i = j; i < n; i++) {
            column[i] *= scale;
        }
    }
    return 1;
}

/* Solves L L' x = b in place. The entries of b before `first` are zero, and
 * those of x are not found. */
static void solve_from(const double *factor, int n, int first, double *x) {
    for (int j = first; j < n; j++) {
        const double *column = factor + (size_t)j * (size_t)n;
        x[j] /= column[j];
        add_multiple(x + j + 1, -x[j], column + j + 1, (size_t)(n - j - 1));
    }
    for (int j = n - 1; j >= first; j--) {
        const double *column = factor + (size_t)j * (size_t)n;
        x[j] -= inner_product(column + j + 1, x + j + 1, (size_t)(n - j - 1));
        x[j] /= column[j];
    }
}

void cholesky_solve(const double *factor, int n, double *x) {
    solve_from(factor, n, 0, x);
}

void cholesky_invert(const double *factor, int n, double *inverse) {
    const size_t rows = (size_t)n;
    for (size_t j = 0; j < rows; j++) {
        double *column = inverse + j * rows;
        memset(column, 0, rows * sizeof(double));
        column[j] = 1.0;
        solve_from(factor, n, (int)j, column);
        for (size_t i = 0; i < j; i++) {
            column[i] = inverse[i * rows + j];
        }
    }
}

double cholesky_log_det(const double *factor, int n) {
    double total = 0.0;
    for (int j = 0; j < n; j++) {
        total += log(factor[(size_t)j * (size_t)(n + 1)]);
    }
    return 2.0 * total;
}
