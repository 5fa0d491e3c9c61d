#include "change_parts.h"

#include <math.h>
#include <string.h>

#include "common_vector.h"
#include "simd.h"

/* Added to a count and to its mean, so that a zero has a logarithm. */
static const double HALF_COUNT = 0.5;
/* Neither the programmes nor a gene's own deviation move a logarithm further.
 */
static const double WIDEST_MOVE = 10.0;

change_study change_with_programmes(const change_study *study,
                                    const change_gene *gene, double *amount) {
    change_study own = *study;
    if (study->programmes == 0) {
        return own;
    }
    const size_t n = (size_t)study->samples;
    const size_t size = n * (size_t)study->states;
    memset(amount, 0, size * sizeof(double));
    for (size_t p = 0; p < (size_t)study->programmes; p++) {
        add_multiple(amount + n * (size_t)study->programme_state[p],
                     gene->loading[p], study->score + n * p, n);
    }
    simd()->exponentials(amount, study->amount, size, WIDEST_MOVE);
    own.amount = amount;
    return own;
}

double change_intercept(const change_study *study, const change_work *work,
                        const change_fit *fit) {
    const size_t n = (size_t)study->samples;
    double level[MAX_TYPES] = {0.0};
    for (int k = 0; k < study->states; k++) {
        level[k] = exp(fit->value[k]);
    }
    double sum = 0.0;
    double weights = 0.0;
    for (size_t j = 0; j < n; j++) {
        double total = 0.0;
        for (size_t k = 0; k < (size_t)study->states; k++) {
            total += level[k] * study->amount[k * n + j];
        }
        const double weight = work->root_weight[j] * work->root_weight[j];
        sum += weight * (work->response[j] - log(total));
        weights += weight;
    }
    return sum / weights;
}

/* With s a state's share of the mean mu, T its own variance and V that of
 * equation 17, its deviation is d = s T / V log(y / mu), and its part is in
 * proportion to s exp(d). */
void change_parts(const change_study *study, const change_gene *gene,
                  change_work *work, const double *chosen, double *part) {
    const size_t n = (size_t)study->samples;
    const size_t states = (size_t)study->states;
    double *reads = work->share;
    double *deviation = work->slope;
    double *mean = work->response;
    double *pull = work->residual;
    memset(mean, 0, n * sizeof(double));
    memset(pull, 0, n * sizeof(double));
    for (size_t k = 0; k < states; k++) {
        const double level = exp(gene->centre[k]);
        for (size_t j = 0; j < n; j++) {
            const size_t at = k * n + j;
            reads[at] = level * study->amount[at];
            deviation[at] = reads[at] * study->typed[at];
            mean[j] += reads[at];
            pull[j] += reads[at] * deviation[at];
        }
    }
    for (size_t j = 0; j < n; j++) {
        /* mu V */
        const double variance =
            study->counting[j] + study->common[j] * mean[j] + pull[j] / mean[j];
        pull[j] = log((gene->counts[j] + HALF_COUNT) / (mean[j] + HALF_COUNT)) /
                  variance;
    }
    for (size_t k = 0; k < states; k++) {
        for (size_t j = 0; j < n; j++) {
            deviation[k * n + j] *= pull[j];
        }
    }
    simd()->exponentials(deviation, reads, n * states, WIDEST_MOVE);
    memset(mean, 0, n * sizeof(double));
    memset(part, 0, n * sizeof(double));
    for (size_t k = 0; k < states; k++) {
        add_multiple(mean, 1.0, deviation + k * n, n);
        add_multiple(part, chosen[k], deviation + k * n, n);
    }
    for (size_t j = 0; j < n; j++) {
        part[j] /= mean[j];
    }
}
