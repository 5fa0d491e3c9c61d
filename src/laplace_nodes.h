/* Interpolation nodes over log expression.
 *
 * Every term of a cell's likelihood depends on a gene only through
 * x = log(N A), smoothly. So it is computed on a regular grid in x, and each
 * gene takes a weighted sum of the four nodes around it. The weights are exact
 * for 1, x, exp(x) and exp(-x), and so for the Poisson part of the likelihood,
 * however deep the cell. */
#ifndef URSM_LAPLACE_NODES_H
#define URSM_LAPLACE_NODES_H

#include <stddef.h>
#include <stdint.h>

#define NODE_STEP 0.2
#define MAX_NODES 256
/* The last slots of a node vector are not nodes. In the curvature they stand
 * for the mean of kappa, the mean of tau / N and the dispersion. */
#define HYPERS 3

typedef struct {
    int width; /* nodes + HYPERS: a multiple of every vector length */
    int first; /* node n lies at x = (first + n) NODE_STEP */
    double log_level[MAX_NODES];
    double level[MAX_NODES]; /* N A */
} node_grid;

/* The grid that covers a genes x types profile matrix. Nodes sit at multiples
 * of the step, so they do not move as the profiles do. Returns 0 if a value is
 * not positive or the range is too wide. */
int grid_cover(node_grid *grid, const double *profile, int genes, int types);

/* For each of `count` entries of a profile over `genes` genes, the first of its
 * nodes and its four weights. `slope`, unless NULL, gets the weights of the
 * derivative in x. */
void node_weights(const node_grid *grid, const double *profile, int count,
                  int genes, uint8_t *node, double *weight, double *slope);

static inline double dot4(const double *a, const double *b) {
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3]);
}

#endif
