#include "expression_loadings.h"

#include <string.h>

#include "common_cholesky.h"
#include "common_threads.h"
#include "common_vector.h"

static void solve_gene(const loading_problem *problem, size_t row,
                       double *restrict factor, double *restrict inverse) {
    const size_t rank = (size_t)problem->rank;
    const size_t square = rank * rank;
    const size_t rows = (size_t)problem->rows;
    memset(factor, 0, square * sizeof(double));
    for (size_t k = 0; k < (size_t)problem->groups; k++) {
        add_multiple(factor, problem->information[k * rows + row],
                     problem->expected + k * square, square);
    }
    for (size_t f = 0; f < rank; f++) {
        factor[f * (rank + 1)] += problem->precision[f];
    }
    if (!cholesky_factor(factor, problem->rank)) {
        return;
    }
    double *loading = problem->loading + row * rank;
    memcpy(loading, problem->score + row * rank, rank * sizeof(double));
    cholesky_solve(factor, problem->rank, loading);
    cholesky_invert(factor, problem->rank, inverse);
    for (size_t f = 0; f < rank; f++) {
        problem->variance[row * rank + f] = inverse[f * (rank + 1)];
    }
    for (size_t k = 0; k < (size_t)problem->groups; k++) {
        problem->freedom[k * rows + row] =
            problem->information[k * rows + row] *
            inner_product(inverse, problem->scatter + k * square, square);
    }
}

void solve_gene_loadings(const loading_problem *problem, double *work,
                         int threads) {
    const size_t square = (size_t)problem->rank * (size_t)problem->rank;
    const double steps = (double)square * problem->rank * problem->rows;
    PARALLEL(threads, steps, for schedule(static))
    for (int row = 0; row < problem->rows; row++) {
        double *own = work + 2 * square * (size_t)thread_index();
        solve_gene(problem, (size_t)row, own, own + square);
    }
}
