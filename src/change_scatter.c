#include "change_scatter.h"

#include <math.h>

#include "change_donors.h"
#include "common_vector.h"

/* Below this fitted count a zero is certain, and is no degree of freedom. */
static const double COUNTED_MEAN = 0.05;

/* A row's leverage from the strata and covariates. */
static double covariate_leverage(const change_study *study,
                                 const change_work *work, size_t row) {
    double leverage = row < (size_t)study->samples
                          ? work->in_stratum[row] * work->in_stratum[row]
                          : 0.0;
    for (size_t c = 0; c < (size_t)study->covariates; c++) {
        const double entry = work->basis[c * change_rows(study) + row];
        leverage += entry * entry;
    }
    return leverage;
}

/* Each sample also counts for its part of its donor's row. */
double change_free_df(const change_study *study, const change_work *work,
                      const double *mean) {
    const size_t n = (size_t)study->samples;
    double df = 0.0;
    for (size_t j = 0; j < n; j++) {
        if (mean[j] <= COUNTED_MEAN) {
            continue;
        }
        df += 1.0 - covariate_leverage(study, work, j);
        if (study->donors > 0) {
            const size_t row = n + (size_t)study->stratum[j];
            df += work->in_stratum[j] * work->in_stratum[j] *
                  (1.0 - covariate_leverage(study, work, row));
        }
    }
    return df;
}

/* With L the factor of the normal equations, a row's leverage is the sum of
 * squares of L^-1 times its slopes. The effects' terms come last. */
static void set_leverages(const change_study *study, change_work *work,
                          const change_fit *fit) {
    const size_t rows = change_rows(study);
    const size_t states = (size_t)study->states;
    const size_t count = (size_t)change_parameters(study, fit);
    for (size_t j = 0; j < rows; j++) {
        work->leverage[j] = covariate_leverage(study, work, j);
        work->influence[j] = fit->effects > 0 ? 0.0 : 1.0;
    }
    for (size_t p = 0; p < count; p++) {
        double *column = work->slope + p * rows;
        for (size_t r = 0; r < p; r++) {
            add_multiple(column, -work->factor[r * count + p],
                         work->slope + r * rows, rows);
        }
        const double per_pivot = 1.0 / work->factor[p * count + p];
        for (size_t j = 0; j < rows; j++) {
            column[j] *= per_pivot;
            const double square = column[j] * column[j];
            work->leverage[j] += square;
            work->influence[j] += p >= states ? square : 0.0;
        }
    }
}

static change_scatter scatter_of(const change_work *work, size_t from,
                                 size_t to) {
    change_scatter scatter = {0};
    double squares = 0.0; /* sum(u r^2) */
    double first = 0.0;   /* sum(u m) */
    double second = 0.0;  /* sum(u^2 m) */
    for (size_t j = from; j < to; j++) {
        const double u = work->influence[j];
        const double m = fmax(1.0 - work->leverage[j], 0.0);
        const double square = work->residual[j] * work->residual[j];
        scatter.squares += square;
        scatter.df += m;
        squares += u * square;
        first += u * m;
        second += u * u * m;
    }
    const double ratio = second > 0.0 ? first / second : 0.0;
    scatter.local_squares = ratio * squares;
    scatter.local_df = ratio * first;
    return scatter;
}

/* The effects' columns are the last, as set_leverages() leaves them. */
static double donor_part(const change_study *study, change_work *work,
                         const change_fit *fit) {
    const size_t rows = change_rows(study);
    double within = 0.0;
    double whole = 0.0;
    for (int p = study->states; p < change_parameters(study, fit); p++) {
        const double *column = work->slope + (size_t)p * rows;
        within += change_within_variance(study, work, column);
        whole += inner_product(column, column, rows);
    }
    return whole > 0.0 ? fmax(1.0 - within / whole, 0.0) : 0.0;
}

void change_measure_scatter(const change_study *study, change_work *work,
                            const double *mean, change_fit *fit) {
    const size_t n = (size_t)study->samples;
    set_leverages(study, work, fit);
    fit->within = scatter_of(work, 0, n);
    fit->between = scatter_of(work, n, change_rows(study));
    fit->donor_part = study->donors > 0 ? donor_part(study, work, fit) : 0.0;
    /* Certain zeros are no degrees of freedom. */
    const double df =
        fmax(change_free_df(study, work, mean) - fit->used_df, 0.0);
    fit->between.df = fmin(fit->between.df, df);
    fit->within.df = df - fit->between.df;
}

/* With v the sample's variance within its donor, V its whole one, and e^2 its
 * part of its donor's mean, its departure has (1 - e^2) v of V. The rest has
 * the leverage of the donor's row. */
double change_sample_leverage(const change_study *study,
                              const change_work *work, int sample) {
    if (study->donors == 0) {
        return work->leverage[sample];
    }
    const double weight = work->root_weight[sample] * work->root_weight[sample];
    const double within = 1.0 / (1.0 + weight * work->of_donor[sample]);
    const double part = work->in_stratum[sample] * work->in_stratum[sample];
    return (work->leverage[sample] - part) * within +
           work->leverage[study->samples + study->stratum[sample]] *
               (1.0 - (1.0 - part) * within);
}
