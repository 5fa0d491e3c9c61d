#include "change_parts.h"

#include <math.h>
#include <string.h>

#include "common_vector.h"

/* Added to a count and to its mean, so that a zero has a logarithm. */
static const double HALF_COUNT = 0.5;
/* Neither the programmes nor a gene's own deviation move a logarithm further.
 */
static const double WIDEST_MOVE = 10.0;

static double bounded_exp(double x) {
    return exp(x > WIDEST_MOVE    ? WIDEST_MOVE
               : x < -WIDEST_MOVE ? -WIDEST_MOVE
                                  : x);
}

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
    for (size_t at = 0; at < size; at++) {
        amount[at] = study->amount[at] * bounded_exp(amount[at]);
    }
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
 * equation 18, its deviation is d = s T / V log(y / mu), and its part is in
 * proportion to s exp(d). */
void change_parts(const change_study *study, const change_gene *gene,
                  const double *chosen, double *part) {
    const size_t n = (size_t)study->samples;
    const size_t states = (size_t)study->states;
    double level[MAX_TYPES] = {0.0};
    double share[MAX_TYPES] = {0.0};
    for (size_t k = 0; k < states; k++) {
        level[k] = exp(gene->centre[k]);
    }
    for (size_t j = 0; j < n; j++) {
        double mean = 0.0;
        for (size_t k = 0; k < states; k++) {
            share[k] = level[k] * study->amount[k * n + j];
            mean += share[k];
        }
        const double per_read = 1.0 / mean;
        double variance = study->counting[j] * per_read + study->common[j];
        for (size_t k = 0; k < states; k++) {
            share[k] *= per_read;
            variance += study->typed[k * n + j] * share[k] * share[k];
        }
        const double pull =
            log((gene->counts[j] + HALF_COUNT) / (mean + HALF_COUNT)) /
            variance;
        double wanted = 0.0;
        double total = 0.0;
        for (size_t k = 0; k < states; k++) {
            const double own =
                share[k] *
                bounded_exp(share[k] * study->typed[k * n + j] * pull);
            wanted += chosen[k] * own;
            total += own;
        }
        part[j] = wanted / total;
    }
}
