/* Cholesky routines for the very small matrices of the inner loops, where a
 * library's cost per call outweighs the arithmetic. Matrices are n x n, by
 * column; the factor L takes the place of the lower triangle. */
#ifndef URSM_COMMON_CHOLESKY_H
#define URSM_COMMON_CHOLESKY_H

/* Returns 0 if the matrix is not positive definite. */
int cholesky_factor(double *matrix, int n);

/* Replaces x by the solution of L L' y = x. */
void cholesky_solve(const double *factor, int n, double *x);

void cholesky_invert(const double *factor, int n, double *inverse);

double cholesky_log_det(const double *factor, int n);

#endif
