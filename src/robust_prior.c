#include "robust_prior.h"

#include <math.h>

#include "common_threads.h"

/* The split then changes by less than a step of the fit does. */
static const int rounds = 4;

/* The precision that least squares gives x: (df + 1) / (df v + x^2). */
static double tail_precision(double x, double variance, double df) {
    return (df + 1.0) / (df * variance + x * x);
}

/* Minus the log density: (df + 1) / 2 log(1 + x^2 / (df v)). */
static double tail_loss(double x, double variance, double df) {
    return 0.5 * (df + 1.0) * log(1.0 + x * x / (df * variance));
}

static void split_gene(const ratio_prior *p, size_t gene) {
    const size_t end = p->genes * p->types;
    double total = 1.0 / p->spread;
    double pull = 0.0;
    for (size_t e = gene; e < end; e += p->genes) {
        total += 1.0 / p->own_spread[e];
        pull += p->ratio[e] / p->own_spread[e];
    }
    double factor = pull / total;
    for (int round = 0; round < rounds; round++) {
        total = tail_precision(factor, p->spread, p->df);
        pull = 0.0;
        for (size_t e = gene; e < end; e += p->genes) {
            p->own[e] =
                tail_precision(p->ratio[e] - factor, p->own_spread[e], p->df);
            total += p->own[e];
            pull += p->own[e] * p->ratio[e];
        }
        factor = pull / total;
    }
    const double scale = 1.0 / sqrt(total);
    double loss = tail_loss(factor, p->spread, p->df);
    for (size_t e = gene; e < end; e += p->genes) {
        const double rest = p->ratio[e] - factor;
        p->score[e] = -p->own[e] * rest;
        p->low_rank[e] = p->own[e] * scale;
        loss += tail_loss(rest, p->own_spread[e], p->df);
    }
    p->value[gene] = -loss;
}

void split_ratios(const ratio_prior *prior, int threads) {
    const double steps = 30.0 * (double)(prior->genes * prior->types);
    PARALLEL(threads, steps, for schedule(static))
    for (size_t gene = 0; gene < prior->genes; gene++) {
        split_gene(prior, gene);
    }
}
