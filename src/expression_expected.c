#include "expression_expected.h"

#include "common_threads.h"
#include "common_vector.h"

/* t m / s */
static inline double weighted_mean(const expected_problem *p,
                                   const expression_cell *kind, size_t row) {
    return p->weight[kind->group * p->rows + row] *
           plain_mean(p->model, kind, (size_t)p->gene[row] - 1);
}

static double steps_of(const expected_problem *p) {
    return (double)(p->kinds * p->rows * (p->rank + 4));
}

void project_expected(const expected_problem *problem, double *out) {
    const size_t rank = problem->rank;
    PARALLEL(problem->threads, steps_of(problem), for schedule(static))
    for (size_t k = 0; k < problem->kinds; k++) {
        for (size_t row = 0; row < problem->rows; row++) {
            add_multiple(out + rank * k,
                         weighted_mean(problem, problem->kind + k, row),
                         problem->loading + rank * row, rank);
        }
    }
}

void cross_expected(const expected_problem *problem, double *cross,
                    double *agreement) {
    const size_t rank = problem->rank;
    PARALLEL(problem->threads, steps_of(problem), for schedule(static))
    for (size_t row = 0; row < problem->rows; row++) {
        for (size_t k = 0; k < problem->kinds; k++) {
            const expression_cell *kind = problem->kind + k;
            const double mean = weighted_mean(problem, kind, row);
            add_multiple(cross + rank * row, mean, kind->score, rank);
            agreement[kind->group * problem->rows + row] +=
                mean *
                inner_product(problem->loading + rank * row, kind->score, rank);
        }
    }
}
