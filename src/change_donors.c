#include "change_donors.h"

#include <math.h>
#include <string.h>

#include "common_vector.h"

/* work->sums becomes the sum of a * b over the samples of each stratum. */
static void sum_strata(const change_study *study, change_work *work,
                       const double *a, const double *b) {
    if (study->strata == 1) {
        work->sums[0] = inner_product(a, b, (size_t)study->samples);
        return;
    }
    memset(work->sums, 0, (size_t)study->strata * sizeof(double));
    for (int j = 0; j < study->samples; j++) {
        work->sums[study->stratum[j]] += a[j] * b[j];
    }
}

/* Splits weighted values into departures and the donors' means. Strata are
 * orthogonal, so a paired design costs no more than a simple one. */
static void split_strata(const change_study *study, change_work *work,
                         double *column) {
    const size_t n = (size_t)study->samples;
    sum_strata(study, work, work->in_stratum, column);
    for (size_t j = 0; j < n; j++) {
        column[j] -= work->in_stratum[j] * work->sums[study->stratum[j]];
    }
    for (size_t d = 0; d < (size_t)study->donors; d++) {
        column[n + d] = work->kept[d] * work->sums[d];
    }
}

typedef enum { TAKE_OUT, PUT_BACK } direction;

/* Takes state k's term out of a column, or puts it back, which is done by
 * I + g g' / (1 + r). */
static void move_term(const change_study *study, change_work *work, size_t k,
                      direction way, double *column) {
    const size_t n = (size_t)study->samples;
    const size_t donors = (size_t)study->donors;
    const double *g = work->term + k * (n + donors);
    const double *root = work->term_root + k * donors;
    sum_strata(study, work, g, column);
    for (size_t d = 0; d < donors; d++) {
        work->sums[d] = (work->sums[d] + g[n + d] * column[n + d]) /
                        ((1.0 + root[d]) * (way == PUT_BACK ? 1.0 : -root[d]));
        column[n + d] += g[n + d] * work->sums[d];
    }
    for (size_t j = 0; j < n; j++) {
        column[j] += g[j] * work->sums[study->stratum[j]];
    }
}

/* The states that have a term. */
static size_t term_count(const change_study *study) {
    return study->donors > 0 ? (size_t)study->states : 0;
}

/* With w the samples' weights, the effect that all states share multiplies the
 * variance of a donor's mean by 1 + rho sum(w common). State k's g is
 * sqrt(w rho T) s. All that lies between donors is divided by kappa. */
static void weigh_donors(const change_study *study, const change_gene *gene,
                         change_work *work) {
    const size_t n = (size_t)study->samples;
    const size_t donors = (size_t)study->donors;
    for (size_t j = 0; j < n; j++) {
        work->spare[j] = work->root_weight[j] * study->common[j];
    }
    sum_strata(study, work, work->root_weight, work->spare);
    for (size_t d = 0; d < donors; d++) {
        work->kept[d] = sqrt(gene->donor_weight /
                             (1.0 + study->correlation * work->sums[d]));
    }
    const double part = study->correlation / gene->donor_weight;
    for (size_t k = 0; k < term_count(study); k++) {
        double *g = work->term + k * (n + donors);
        for (size_t j = 0; j < n; j++) {
            g[j] = work->root_weight[j] * work->share[k * n + j] *
                   sqrt(part * study->typed[k * n + j]);
        }
        split_strata(study, work, g);
        for (size_t earlier = 0; earlier < k; earlier++) {
            move_term(study, work, earlier, TAKE_OUT, g);
        }
        sum_strata(study, work, g, g);
        for (size_t d = 0; d < donors; d++) {
            work->term_root[k * donors + d] =
                sqrt(1.0 + work->sums[d] + g[n + d] * g[n + d]);
        }
    }
}

void change_weigh_strata(const change_study *study, const change_gene *gene,
                         change_work *work) {
    sum_strata(study, work, work->root_weight, work->root_weight);
    for (int j = 0; j < study->samples; j++) {
        work->in_stratum[j] =
            work->root_weight[j] / sqrt(work->sums[study->stratum[j]]);
    }
    if (study->donors > 0) {
        weigh_donors(study, gene, work);
    }
}

void change_to_rows(const change_study *study, change_work *work,
                    double *column) {
    split_strata(study, work, column);
    for (size_t k = 0; k < term_count(study); k++) {
        move_term(study, work, k, TAKE_OUT, column);
    }
}

/* work->spare becomes `column`, with the terms moved in reverse order. To put
 * them back undoes change_to_rows(), and to take them out is its transpose. */
static void move_back(const change_study *study, change_work *work,
                      direction way, const double *column) {
    memcpy(work->spare, column, change_rows(study) * sizeof(double));
    for (size_t k = term_count(study); k > 0; k--) {
        move_term(study, work, k - 1, way, work->spare);
    }
}

double change_within_variance(const change_study *study, change_work *work,
                              const double *column) {
    move_back(study, work, TAKE_OUT, column);
    return inner_product(work->spare, work->spare, (size_t)study->samples);
}

void change_sample_residuals(const change_study *study, const change_gene *gene,
                             change_work *work, int whole) {
    const size_t n = (size_t)study->samples;
    move_back(study, work, whole ? PUT_BACK : TAKE_OUT, work->residual);
    double *of_donors = work->spare + n;
    for (size_t d = 0; d < (size_t)study->donors; d++) {
        /* A kappa over one must not leave more than the whole. */
        of_donors[d] *= whole ? 1.0 / work->kept[d]
                              : work->kept[d] / fmax(gene->donor_weight, 1.0);
    }
    for (size_t j = 0; j < n; j++) {
        if (study->donors > 0) {
            work->spare[j] +=
                work->in_stratum[j] * of_donors[study->stratum[j]];
        }
        work->spare[j] /= work->root_weight[j];
    }
}
