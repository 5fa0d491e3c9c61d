/* The curvature of the objective in the profiles, once every cell and sample
 * has moved to its new mode.
 *
 * EM sees only the first line below. The other two nearly cancel it along
 * ridges: the dropout curves against the weak genes, and the profiles against
 * the proportions. Those are the directions in which EM crawls.
 *
 *   one types x types block for each gene
 *   + B Q B'    for each type: Q from the cell step, B the node weights
 *   - sum over samples of C V C':  V the covariance of w, C its cross term
 *
 * A direction holds relative changes dA / A, in tiles, and then the HYPERS
 * hyperparameters of the cells. The matrix is applied, never formed. */
#ifndef URSM_LAPLACE_CURVATURE_H
#define URSM_LAPLACE_CURVATURE_H

#include "common_tiles.h"
#include "laplace_nodes.h"

/* Tiles are summed in this many fixed groups, whatever the threads. */
#define GROUPS 8

typedef struct {
    int genes;
    int types;
    int threads;
    /* genes x types, by column. A gene's block is diag(diagonal) - u u', with u
     * its row of `low_rank` (which may be NULL), plus the samples' terms. */
    const double *profile;
    const double *diagonal;
    const double *low_rank;
    /* Cells; NULL for none. A hyperparameter that is not free does not move. */
    const double *coupling;
    node_grid grid;
    int free_hyper[HYPERS];
    /* Bulk samples; there may be none. */
    int samples;
    const double *weight;     /* genes x samples: the loss's curvature */
    const double *w;          /* types x samples */
    const double *covariance; /* types x types x samples */
    /* In [0, 1]: how much of the coupling between blocks to believe. */
    double trust;
    /* This many leading types share one step in each gene; 0 or 1 for none. It
     * does not go with `low_rank`, `once` or the simplex. */
    int tied;
    /* Set for curvature_invert_blocks(), which needs no curvature_prepare(). */
    int once;
} curvature_input;

typedef struct {
    curvature_input in;
    size_t tiles;
    size_t length; /* of the part of a direction that is in tiles */
    double *profile;
    double *diagonal;
    double *low_rank;
    double *weight;
    double *products; /* samples x pairs of a block's rows: w_k w_c */
    double *blocks;   /* factored; NULL if they are diagonal */
    double *pivot;    /* 1 / the blocks' diagonals */
    double hyper_diagonal[HYPERS];
    double *node_weight;
    uint8_t *node;
    double *spans;   /* GROUPS x types x width x 4 */
    double *nodes;   /* types x width */
    double *moves;   /* (GROUPS + 1) x samples x types */
    double *stretch; /* GROUPS x one tile */
} curvature;

/* Hands out consecutive pieces of zeroed memory. With `base` NULL it only
 * measures. */
typedef struct {
    double *base;
    size_t used;
} arena;

double *arena_take(arena *memory, size_t doubles);

static inline size_t group_start(size_t group, size_t tiles) {
    return group * tiles / GROUPS;
}

void curvature_lay_out(curvature *h, const curvature_input *input,
                       arena *memory);
void curvature_prepare(curvature *h);

/* out = H direction */
void curvature_apply(const curvature *h, const double *direction, double *out);

/* Solves the gene blocks of one tile in place. */
void curvature_solve_tile(const curvature *h, size_t tile, double *x);

/* Brings a step within bounds. Cutting one type's entry short would leave the
 * gene's other entries making up for a move that never came, so they are
 * adjusted too. Diagonal blocks are left to the caller. It uses up the
 * factors. */
void curvature_confine(const curvature *h, double low, double high,
                       double *step);

/* Writes the diagonals of the blocks' inverses, and their solutions for
 * `score`. All three are genes x types, and `variance` may be NULL. */
void curvature_invert_blocks(const curvature *h, const double *score,
                             double *variance, double *solution);

#endif
