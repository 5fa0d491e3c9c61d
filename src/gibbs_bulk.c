#include "gibbs_bulk.h"

#include <gsl/gsl_errno.h>
#include <gsl/gsl_sf_psi.h>
#include <string.h>

#include "common_threads.h"
#include "gibbs_binomial.h"

/* The step, in standard deviations, at which a random walk in one dimension
 * mixes best. */
#define STEP_LENGTH 2.4

/* Stands for any smaller proportion, whose products would underflow. */
#define LEAST_FRACTION 1e-200

/* One sample's chain and its lane's memory. Vectors are by type. */
typedef struct {
    const double *counts; /* genes */
    double *w;
    double *trial;
    double *allocated;
    double *cumulative;
    double *log_sum;
    double *reads; /* types x genes */
    double *constant;
} sample_state;

/* The profile values of one gene, weighted by w and summed. */
static inline double bulk_mix(const bulk_model *model, int gene,
                              const double *w) {
    const double *a = model->profile + (size_t)gene * (size_t)model->n_types;
    double sum = 0.0;
    for (int k = 0; k < model->n_types; k++) {
        sum += a[k] * w[k];
    }
    return sum;
}

size_t gibbs_bulk_work(const bulk_model *model) {
    /* The spare cache line keeps threads from writing to the same one. */
    return ((size_t)model->n_genes + 5) * (size_t)model->n_types + 1 + 8;
}

static sample_state open_lane(const bulk_model *model, double *work, int lane) {
    const size_t n = (size_t)model->n_types;
    double *mine = work + gibbs_bulk_work(model) * (size_t)lane;
    return (sample_state){.w = mine,
                          .trial = mine + n,
                          .allocated = mine + 2 * n,
                          .cumulative = mine + 3 * n,
                          .log_sum = mine + 4 * n,
                          .constant = mine + 5 * n,
                          .reads = mine + 5 * n + 1};
}

static void move_along(const bulk_model *model, const sample_state *sample,
                       const double *axis, rng_stream *rng) {
    const double length = STEP_LENGTH * rng_normal(rng);
    double gain = 0.0;
    for (int k = 0; k < model->n_types; k++) {
        sample->trial[k] = sample->w[k] + length * axis[k];
        if (!(sample->trial[k] >= LEAST_FRACTION)) {
            return;
        }
        gain += (model->alpha[k] - 1.0) * log(sample->trial[k] / sample->w[k]);
    }
    for (int i = 0; i < model->n_genes; i++) {
        if (sample->counts[i] > 0.0) {
            gain += sample->counts[i] * log(bulk_mix(model, i, sample->trial) /
                                            bulk_mix(model, i, sample->w));
        }
    }
    if (rng_exponential(rng) > -gain) {
        memcpy(sample->w, sample->trial,
               (size_t)model->n_types * sizeof(double));
    }
}

/* Splits each gene's reads between the types, by one binomial for each type
 * from the last down. Only the types' totals are kept. */
static void allocate_reads(const bulk_model *model, const sample_state *sample,
                           int kept, rng_stream *rng) {
    const int n_types = model->n_types;
    const double *w = sample->w;
    double *cumulative = sample->cumulative;
    memset(sample->allocated, 0, (size_t)n_types * sizeof(double));
    for (int i = 0; i < model->n_genes; i++) {
        double left = sample->counts[i];
        if (left == 0.0) {
            continue;
        }
        const size_t row = (size_t)i * (size_t)n_types;
        const double *a = model->profile + row;
        double total = 0.0;
        for (int k = 0; k < n_types; k++) {
            total += a[k] * w[k];
            cumulative[k] = total;
        }
        if (kept) {
            const double scale = left / total;
            for (int k = 0; k < n_types; k++) {
                sample->reads[row + (size_t)k] += a[k] * w[k] * scale;
            }
        }
        for (int k = n_types - 1; k > 0 && left > 0.0; k--) {
            const double taken =
                binomial_draw(rng, left, a[k] * w[k] / cumulative[k]);
            sample->allocated[k] += taken;
            left -= taken;
        }
        sample->allocated[0] += left;
    }
}

static void draw_dirichlet(const bulk_model *model, const sample_state *sample,
                           rng_stream *rng) {
    double *w = sample->w;
    double top = -INFINITY;
    for (int k = 0; k < model->n_types; k++) {
        w[k] = rng_log_gamma(rng, model->alpha[k] + sample->allocated[k]);
        top = fmax(top, w[k]);
    }
    double total = 0.0;
    for (int k = 0; k < model->n_types; k++) {
        w[k] = exp(w[k] - top);
        total += w[k];
    }
    for (int k = 0; k < model->n_types; k++) {
        w[k] /= total;
        w[k] = w[k] < LEAST_FRACTION ? LEAST_FRACTION : w[k];
    }
}

static void add_log_fractions(const bulk_model *model,
                              const sample_state *sample) {
    double total = 0.0;
    for (int k = 0; k < model->n_types; k++) {
        total += model->alpha[k] + sample->allocated[k];
    }
    const double of_total = gsl_sf_psi(total);
    for (int k = 0; k < model->n_types; k++) {
        const double mean_log =
            gsl_sf_psi(model->alpha[k] + sample->allocated[k]) - of_total;
        sample->log_sum[k] += mean_log;
        *sample->constant += sample->allocated[k] * mean_log;
    }
}

static void run_sample(const bulk_model *model, const gibbs_sweeps *sweeps,
                       const bulk_chain *chain, int j,
                       const sample_state *sample, double *draws) {
    const size_t n = (size_t)model->n_types;
    const size_t n_draws = (size_t)sweeps_kept(sweeps);
    const double moves = chain->moves;
    const double *axes = chain->axes + (size_t)j * n * (n - 1);
    size_t draw = (size_t)j * n * n_draws;
    for (int s = sweeps->first; s < sweeps->first + sweeps->count; s++) {
        rng_stream rng = sweep_stream(sweeps, chain->unit[j], s);
        const int kept = sweep_is_kept(sweeps, s);
        const uint64_t end = (uint64_t)(moves * (s + 1.0));
        for (uint64_t move = (uint64_t)(moves * s); n > 1 && move < end;
             move++) {
            move_along(model, sample, axes + (move % (n - 1)) * n, &rng);
        }
        allocate_reads(model, sample, kept, &rng);
        draw_dirichlet(model, sample, &rng);
        if (kept) {
            add_log_fractions(model, sample);
            for (size_t k = 0; k < n; k++) {
                draws[draw + k * n_draws] = sample->w[k];
            }
            draw++;
        }
    }
}

int gibbs_bulk_run(const bulk_model *model, const gibbs_sweeps *sweeps,
                   const bulk_chain *chain, const bulk_sums *sums, double *work,
                   int threads) {
    const size_t n = (size_t)model->n_types;
    const size_t n_genes = (size_t)model->n_genes;
    const int lanes = lane_count(model->n_samples);
    int failed = 0;
    /* GSL's handler belongs to the process, and its default aborts. */
    gsl_error_handler_t *const handler = gsl_set_error_handler_off();
    const double steps =
        20.0 * sweeps->count * model->n_samples * (double)(n_genes * n);
    PARALLEL(threads, steps, for schedule(dynamic) reduction(| : failed))
    for (int lane = 0; lane < lanes; lane++) {
        sample_state sample = open_lane(model, work, lane);
        for (int64_t j = lane; j < model->n_samples; j += lanes) {
            double *fraction = chain->fraction + (size_t)j * n;
            sample.counts = model->counts + (size_t)j * n_genes;
            memcpy(sample.w, fraction, n * sizeof(double));
            run_sample(model, sweeps, chain, (int)j, &sample, sums->fraction);
            memcpy(fraction, sample.w, n * sizeof(double));
            failed |= !isfinite(*sample.constant + sample.w[0]);
        }
    }
    gsl_set_error_handler(handler);
    for (int lane = 0; lane < lanes; lane++) {
        const sample_state sample = open_lane(model, work, lane);
        for (size_t at = 0; at < n * n_genes; at++) {
            sums->reads[at] += sample.reads[at];
        }
        for (size_t k = 0; k < n; k++) {
            sums->log_sum[k] += sample.log_sum[k];
        }
        *sums->constant += *sample.constant;
    }
    return failed;
}
