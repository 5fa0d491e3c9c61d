#include "cholesky.h"

#include <math.h>
#include <stddef.h>

int cholesky_factor(double *matrix, int n) {
    for (int j = 0; j < n; j++) {
        double *column = matrix + (size_t)j * (size_t)n;
        for (int k = 0; k < j; k++) {
            const double *earlier = matrix + (size_t)k * (size_t)n;
            for (int i = j; i < n; i++) {
                column[i] -= earlier[i] * earlier[j];
            }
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

void cholesky_solve(const double *factor, int n, double *x) {
    for (int j = 0; j < n; j++) {
        const double *column = factor + (size_t)j * (size_t)n;
        x[j] /= column[j];
        for (int i = j + 1; i < n; i++) {
            x[i] -= column[i] * x[j];
        }
    }
    for (int j = n - 1; j >= 0; j--) {
        const double *column = factor + (size_t)j * (size_t)n;
        for (int i = j + 1; i < n; i++) {
            x[j] -= column[i] * x[i];
        }
        x[j] /= column[j];
    }
}

void cholesky_invert(const double *factor, int n, double *inverse) {
    for (int j = 0; j < n; j++) {
        double *column = inverse + (size_t)j * (size_t)n;
        for (int i = 0; i < n; i++) {
            column[i] = i == j;
        }
        cholesky_solve(factor, n, column);
    }
}

double cholesky_log_det(const double *factor, int n) {
    double total = 0.0;
    for (int j = 0; j < n; j++) {
        total += log(factor[(size_t)j * (size_t)(n + 1)]);
    }
    return 2.0 * total;
}
