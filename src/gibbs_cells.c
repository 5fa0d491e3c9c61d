#include "gibbs_cells.h"

#include "common_threads.h"
#include "gibbs_polya_gamma.h"

/* One cell's chain and its lane's memory. */
typedef struct {
    double kappa;
    double tau;
    double depth;
    unsigned char *status;
    double *omega;
    double *absent; /* P(S = 0) given the rest, in the latest sweep */
    double *linear;
    double *quadratic;
    double *constant;
} cell_state;

size_t gibbs_cells_work(const cells_model *model) {
    /* The spare cache line keeps threads from writing to the same one. */
    return 4 * (size_t)model->n_genes + 1 + 8;
}

static cell_state open_lane(const cells_model *model, double *work, int lane) {
    const size_t n = (size_t)model->n_genes;
    double *mine = work + gibbs_cells_work(model) * (size_t)lane;
    return (cell_state){.omega = mine,
                        .absent = mine + n,
                        .linear = mine + 2 * n,
                        .quadratic = mine + 3 * n,
                        .constant = mine + 4 * n};
}

/* Draws omega, then (kappa, tau) jointly from the normal that it gives. */
static void draw_curve(const cells_model *model, cell_state *cell,
                       rng_stream *rng) {
    double kappa_kappa = model->kappa.precision;
    double kappa_tau = 0.0;
    double tau_tau = model->tau.precision;
    double kappa_pull = model->kappa.mean * model->kappa.precision;
    double tau_pull = model->tau.mean * model->tau.precision;
    for (int i = 0; i < model->n_genes; i++) {
        const double a = model->profile[i];
        const double omega = polya_gamma_draw(rng, cell->kappa + cell->tau * a);
        const double centred = (cell->status[i] != GENE_DROPPED) - 0.5;
        cell->omega[i] = omega;
        kappa_kappa += omega;
        kappa_tau += omega * a;
        tau_tau += omega * a * a;
        kappa_pull += centred;
        tau_pull += centred * a;
    }
    /* tau from its margin, whose precision only rounding can take below the
     * prior's, then kappa given tau. */
    const double slope = kappa_tau / kappa_kappa;
    const double margin =
        fmax(tau_tau - slope * kappa_tau, model->tau.precision);
    cell->tau = (tau_pull - slope * kappa_pull) / margin +
                rng_normal(rng) / sqrt(margin);
    cell->kappa = kappa_pull / kappa_kappa - slope * cell->tau +
                  rng_normal(rng) / sqrt(kappa_kappa);
}

/* Draws S at each zero in turn. Its log odds are psi - R log(1 + a / rest),
 * where rest is the sum of A S over the other genes. */
static void draw_status(const cells_model *model, cell_state *cell,
                        rng_stream *rng) {
    double mass[3] = {0.0, 0.0, 0.0};
    for (int i = 0; i < model->n_genes; i++) {
        mass[cell->status[i]] += model->profile[i];
    }
    double missed = mass[GENE_MISSED];
    for (int i = 0; i < model->n_genes; i++) {
        if (cell->status[i] == GENE_COUNTED) {
            cell->absent[i] = 0.0;
            continue;
        }
        const double a = model->profile[i];
        missed -= a * cell->status[i];
        const double rest = mass[GENE_COUNTED] + (missed > 0.0 ? missed : 0.0);
        const double odds =
            exp(cell->kappa + cell->tau * a - cell->depth * log1p(a / rest));
        cell->absent[i] = 1.0 / (1.0 + odds);
        cell->status[i] =
            rng_uniform(rng) < cell->absent[i] ? GENE_DROPPED : GENE_MISSED;
        missed += a * cell->status[i];
    }
}

static void add_sweep(int n_genes, const cell_state *cell, double *dropout) {
    const double kappa = cell->kappa;
    const double tau = cell->tau;
    double constant = 0.0;
    for (int i = 0; i < n_genes; i++) {
        const double centred = 0.5 - cell->absent[i];
        const double omega = cell->omega[i];
        dropout[i] += cell->absent[i];
        cell->linear[i] += tau * (centred - omega * kappa);
        cell->quadratic[i] += omega * tau * tau;
        constant += kappa * (centred - 0.5 * omega * kappa);
    }
    *cell->constant += constant;
}

static void run_cell(const cells_model *model, const gibbs_sweeps *sweeps,
                     const cells_sums *sums, int l, cell_state *cell) {
    size_t draw = (size_t)l * (size_t)sweeps_kept(sweeps);
    for (int s = sweeps->first; s < sweeps->first + sweeps->count; s++) {
        rng_stream rng = sweep_stream(sweeps, model->unit[l], s);
        draw_curve(model, cell, &rng);
        draw_status(model, cell, &rng);
        if (sweep_is_kept(sweeps, s)) {
            add_sweep(model->n_genes, cell,
                      sums->dropout + (size_t)l * (size_t)model->n_genes);
            sums->kappa[draw] = cell->kappa;
            sums->tau[draw] = cell->tau;
            draw++;
        }
    }
}

int gibbs_cells_run(const cells_model *model, const gibbs_sweeps *sweeps,
                    const cells_chain *chain, const cells_sums *sums,
                    double *work, int threads) {
    const size_t n = (size_t)model->n_genes;
    const int lanes = lane_count(model->n_cells);
    int failed = 0;
    const double steps = 50.0 * sweeps->count * model->n_cells * model->n_genes;
    PARALLEL(threads, steps, for schedule(dynamic) reduction(| : failed))
    for (int lane = 0; lane < lanes; lane++) {
        cell_state cell = open_lane(model, work, lane);
        for (int64_t l = lane; l < model->n_cells; l += lanes) {
            cell.kappa = chain->kappa[l];
            cell.tau = chain->tau[l];
            cell.depth = model->depth[l];
            cell.status = chain->status + n * (size_t)l;
            run_cell(model, sweeps, sums, (int)l, &cell);
            chain->kappa[l] = cell.kappa;
            chain->tau[l] = cell.tau;
            failed |= !isfinite(cell.kappa + cell.tau);
        }
    }
    for (int lane = 0; lane < lanes; lane++) {
        const cell_state cell = open_lane(model, work, lane);
        for (size_t i = 0; i < n; i++) {
            sums->linear[i] += cell.linear[i];
            sums->quadratic[i] += cell.quadratic[i];
        }
        *sums->constant += *cell.constant;
    }
    return failed;
}
