/* A cell's likelihood and its derivatives on the nodes (see
 * laplace_cell_model.h).
 *
 * With pi = logistic(psi), p0 the chance that an observed gene counts zero and
 * q = logistic(psi + log p0) the chance that a zero was observed, a gene adds
 *
 *   y > 0:  log pi + log p0 + y log(mu / (1 + phi mu))
 *   y = 0:  log pi + log p0 - log q
 *
 * up to terms in y and the dispersion phi alone. */
#ifndef URSM_SIMD_NODES_H
#define URSM_SIMD_NODES_H

#include <math.h>

#include "simd.h"
#include "simd_math.h"

typedef struct {
    vec level, all, seen, count, zeros;
    vec mu;
    vec damp;       /* 1 / (1 + phi mu) */
    vec pull;       /* mu damp = -d log p0 / d log mu */
    vec log_spread; /* log(1 + phi mu) */
    vec log_p0;
    vec pi, not_pi, q, not_q;
    vec value;
} node_terms;

INLINE node_terms terms_at(const cell_model *model, const node_cell *cell,
                           const double theta[3], double rate, int n) {
    node_terms t;
    t.level = load(cell->grid->level + n);
    t.all = load(cell->all + n);
    t.seen = load(cell->seen + n);
    t.count = load(cell->count + n);
    t.zeros = t.all - t.seen;
    t.mu = rate * t.level;
    t.damp = splat(1.0);
    t.log_spread = splat(0.0);
    t.log_p0 = -t.mu;
    if (model->dispersion > 0.0) {
        const vec spread = 1.0 + model->dispersion * t.mu;
        t.damp = 1.0 / spread;
        /* The second term restores what rounding took from a small phi mu. */
        t.log_spread = vec_log(spread) +
                       (model->dispersion * t.mu - (spread - 1.0)) * t.damp;
        t.log_p0 = t.log_spread * (-1.0 / model->dispersion);
    }
    t.pull = t.mu * t.damp;
    const vec log_mu = theta[2] + load(cell->grid->log_level + n);
    t.value = t.count * (log_mu - t.log_spread) + t.all * t.log_p0;
    t.pi = t.q = splat(1.0);
    t.not_pi = t.not_q = splat(0.0);
    if (model->dropout) {
        const vec psi = theta[0] + theta[1] * t.level;
        t.value += t.all * logistic(psi, &t.pi, &t.not_pi);
        t.value -= t.zeros * logistic(psi + t.log_p0, &t.q, &t.not_q);
    }
    return t;
}

/* A symmetric matrix in theta, as sums over the nodes. */
typedef struct {
    vec kk, kt, kr, tt, tr, rr;
} theta_matrix;

/* Adds a 2 x 2 matrix in (psi, log mu). */
INLINE void add_matrix(theta_matrix *m, vec level, vec psi, vec cross, vec mu) {
    m->kk += psi;
    m->kt += psi * level;
    m->tt += psi * level * level;
    m->kr += cross;
    m->tr += cross * level;
    m->rr += mu;
}

INLINE void store_matrix(const theta_matrix *m, double out[9]) {
    out[0] = total(m->kk);
    out[1] = out[3] = total(m->kt);
    out[2] = out[6] = total(m->kr);
    out[4] = total(m->tt);
    out[5] = out[7] = total(m->tr);
    out[8] = total(m->rr);
}

KERNEL void cell_evaluate(const cell_model *model, const node_cell *cell,
                          const double theta[3], cell_slope *slope) {
    const double rate = exp(theta[2]);
    const vec zero = splat(0.0);
    vec value = zero;
    vec gradient[3] = {zero, zero, zero};
    theta_matrix complete = {zero, zero, zero, zero, zero, zero};
    theta_matrix missing = complete;
    for (int n = 0; n < cell->grid->width; n += LANES) {
        const node_terms t = terms_at(model, cell, theta, rate, n);
        const vec by_psi = t.all * t.not_pi - t.zeros * t.not_q;
        const vec observed = t.seen + t.zeros * t.q;
        const vec doubt = t.zeros * t.q * t.not_q;
        value += t.value;
        gradient[0] += by_psi;
        gradient[1] += by_psi * t.level;
        gradient[2] += t.count * t.damp - observed * t.pull;
        add_matrix(&complete, t.level, t.all * t.pi * t.not_pi, zero,
                   (observed + model->dispersion * t.count) * t.pull * t.damp);
        add_matrix(&missing, t.level, doubt, -doubt * t.pull,
                   doubt * t.pull * t.pull);
    }
    slope->value = total(value);
    for (int p = 0; p < 3; p++) {
        slope->gradient[p] = total(gradient[p]);
    }
    store_matrix(&complete, slope->complete);
    store_matrix(&missing, slope->missing);
}

/* d log p0 / d phi, by its series where the closed form cancels. */
INLINE vec zero_by_dispersion(const node_terms *t, double dispersion) {
    const vec z = dispersion * t->mu;
    const vec series = t->mu * t->mu * (0.5 - z * (2.0 / 3 - z * 0.75));
    const double scale = 1.0 / fmax(dispersion * dispersion, 1e-100);
    return if_less(z, splat(1e-4), series,
                   (t->log_spread - z * t->damp) * scale);
}

KERNEL void cell_summarise(const cell_model *model, const node_cell *cell,
                           const double theta[3], cell_summary *out) {
    const double rate = exp(theta[2]);
    const double at_small = 1.0 / (1.0 + model->dispersion);
    const vec zero = splat(0.0);
    vec value = zero;
    vec phi_score = zero;
    vec phi_information = zero;
    vec phi_cross[3] = {zero, zero, zero};
    theta_matrix information = {zero, zero, zero, zero, zero, zero};
    for (int n = 0; n < cell->grid->width; n += LANES) {
        const node_terms t = terms_at(model, cell, theta, rate, n);
        const vec tilt = theta[1] * t.level; /* d psi / d x */
        const vec odds = tilt - t.pull;      /* d logit q / d x */
        value += t.value;
        store(out->zero_score + n, (t.not_pi - t.not_q) * tilt - t.q * t.pull);
        store(out->seen_score + n, t.not_q * odds);
        store(out->count_score + n, t.damp * model->per_count);

        /* Complete information, less E Var(S | y) along logit q. */
        const vec doubt = t.not_pi * t.q;
        const vec psi = t.pi * t.not_pi - doubt;
        const vec cross = doubt * t.pull;
        const vec mu = (t.pi - cross) * t.pull;
        const vec x_psi = psi * tilt + cross;
        const vec x_mu = cross * tilt + mu;
        add_matrix(&information, t.level, t.all * psi, t.all * cross,
                   t.all * mu);
        store(out->gene_information + n, x_psi * tilt + x_mu);
        store(out->gene_theta[0] + n, x_psi);
        store(out->gene_theta[1] + n, x_psi * t.level);
        store(out->gene_theta[2] + n, x_mu);

        /* A count's information on phi has no closed form. This blends its
         * limits for small and large means, and only sets the step length. */
        const vec by_phi = zero_by_dispersion(&t, model->dispersion);
        const vec lost = doubt * by_phi;
        const vec blend =
            t.damp * at_small + (1.0 - t.damp) * model->tail_information;
        phi_score += (t.seen + t.zeros * t.q) * by_phi - t.count * t.pull;
        phi_information +=
            t.all * (0.5 * t.pi * t.pull * t.pull * blend - lost * by_phi);
        phi_cross[0] -= t.all * lost;
        phi_cross[1] -= t.all * lost * t.level;
        phi_cross[2] += t.all * lost * t.pull;
        store(out->gene_dispersion + n, -lost * odds);
    }
    out->value = total(value);
    out->dispersion_score = total(phi_score);
    out->dispersion_information = total(phi_information);
    for (int p = 0; p < 3; p++) {
        out->theta_dispersion[p] = total(phi_cross[p]);
    }
    store_matrix(&information, out->information);
}

KERNEL void cell_downdate(double cross[3][MAX_NODES], const double factor[9],
                          int width, double *coupling) {
    const double scale[3] = {1.0 / factor[0], 1.0 / factor[4], 1.0 / factor[8]};
    for (int n = 0; n < width; n += LANES) {
        const vec a = load(cross[0] + n) * scale[0];
        const vec b = (load(cross[1] + n) - factor[1] * a) * scale[1];
        const vec c = load(cross[2] + n) - factor[2] * a - factor[5] * b;
        store(cross[0] + n, a);
        store(cross[1] + n, b);
        store(cross[2] + n, c * scale[2]);
    }
    /* Two columns at a time, from the vector that holds their diagonal. */
    for (int j = 0; j < width; j += 2) {
        double *left = coupling + (size_t)j * (size_t)width;
        double *right = left + width;
        const double l[3] = {cross[0][j], cross[1][j], cross[2][j]};
        const double r[3] = {cross[0][j + 1], cross[1][j + 1], cross[2][j + 1]};
        for (int n = j / LANES * LANES; n < width; n += LANES) {
            const vec a = load(cross[0] + n);
            const vec b = load(cross[1] + n);
            const vec c = load(cross[2] + n);
            store(left + n, load(left + n) - l[0] * a - l[1] * b - l[2] * c);
            store(right + n, load(right + n) - r[0] * a - r[1] * b - r[2] * c);
        }
    }
}

#endif
