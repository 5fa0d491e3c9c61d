#include "laplace_reduced.h"

#include <string.h>

#include "common_threads.h"
#include "common_vector.h"

/* A vector has grid.width coefficients for each type, and then the
 * hyperparameters. A type's last slots, which are not nodes, are these. */
enum { SCORE_SLOT, PROFILE_SLOT, BORDERS };

/* The rough cost of a pass over one entry, for threads_for(). */
static const double entry_steps = 20.0;

/* One type's G. A gene touches four nodes, so their part is a band. */
typedef struct {
    double band[MAX_NODES][4];         /* G[n, n + c] */
    double border[BORDERS][MAX_NODES]; /* the rows of the two slots */
} gram_matrix;

typedef struct {
    const curvature_input *in;
    const newton_problem *problem;
    size_t width;
    size_t nodes;
    size_t length; /* of the types' part of a vector */
    gram_matrix *gram;
    double hyper_diagonal[HYPERS];
    double *step;
    double *residual;
    double *direction;
    double *product;
} reduced_solver;

/* The rows of U and D^-1 for a tile of one type's genes. */
typedef struct {
    size_t count;
    size_t first; /* its place in a genes x types matrix */
    uint8_t node[TILE];
    double weight[4 * TILE];
    double pivot[TILE];
} gene_rows;

int reduced_applies(const curvature_input *input) {
    return input->coupling != NULL && input->samples == 0 &&
           input->low_rank == NULL;
}

static void lay_out(reduced_solver *s, const curvature_input *input,
                    arena *memory) {
    const size_t types = (size_t)input->types;
    s->in = input;
    s->width = (size_t)input->grid.width;
    s->nodes = s->width - HYPERS;
    s->length = types * s->width;
    s->gram = (gram_matrix *)(void *)arena_take(
        memory, types * sizeof(gram_matrix) / sizeof(double));
    s->step = arena_take(memory, s->length + HYPERS);
    s->residual = arena_take(memory, s->length + HYPERS);
    s->direction = arena_take(memory, s->length + HYPERS);
    s->product = arena_take(memory, s->length + HYPERS);
}

size_t reduced_doubles(const curvature_input *input) {
    reduced_solver s;
    arena memory = {NULL, 0};
    lay_out(&s, input, &memory);
    return memory.used;
}

static void load_rows(const curvature_input *in, size_t k, size_t tile,
                      gene_rows *rows) {
    rows->count = tile_genes(tile, in->genes);
    rows->first = k * (size_t)in->genes + tile * TILE;
    node_weights(&in->grid, in->profile + rows->first, (int)rows->count,
                 in->genes, rows->node, rows->weight, NULL);
    for (size_t i = 0; i < rows->count; i++) {
        const double diagonal = in->diagonal[rows->first + i];
        rows->pivot[i] = diagonal > 0.0 ? 1.0 / diagonal : 0.0;
    }
}

/* Sums by first node do not overlap, so no store waits for another. Row r of a
 * span is its gene's weight r, or one of the two slots, times all four. */
static void build_gram(const reduced_solver *s, size_t k) {
    double spans[MAX_NODES][4 + BORDERS][4];
    double corner[BORDERS][BORDERS] = {{0.0}};
    gene_rows rows;
    memset(spans, 0, s->width * sizeof(spans[0]));
    for (size_t tile = 0; tile < tile_count(s->in->genes); tile++) {
        load_rows(s->in, k, tile, &rows);
        for (size_t i = 0; i < rows.count; i++) {
            const double *w = rows.weight + 4 * i;
            const double score = s->problem->score[rows.first + i];
            const double profile = s->in->profile[rows.first + i];
            const double u[] = {w[0], w[1], w[2], w[3], score, profile};
            for (size_t r = 0; r < 4 + BORDERS; r++) {
                double *span = spans[rows.node[i]][r];
                const double scale = rows.pivot[i] * u[r];
                span[0] += scale * u[0];
                span[1] += scale * u[1];
                span[2] += scale * u[2];
                span[3] += scale * u[3];
            }
            corner[SCORE_SLOT][SCORE_SLOT] += rows.pivot[i] * score * score;
            corner[SCORE_SLOT][PROFILE_SLOT] += rows.pivot[i] * score * profile;
            corner[PROFILE_SLOT][PROFILE_SLOT] +=
                rows.pivot[i] * profile * profile;
        }
    }
    corner[PROFILE_SLOT][SCORE_SLOT] = corner[SCORE_SLOT][PROFILE_SLOT];
    gram_matrix *gram = s->gram + k;
    for (size_t n = 0; n + 3 < s->nodes; n++) {
        for (size_t c = 0; c < 4; c++) {
            for (size_t r = 0; r <= c; r++) {
                gram->band[n + r][c - r] += spans[n][r][c];
            }
            for (size_t b = 0; b < BORDERS; b++) {
                gram->border[b][n + c] += spans[n][4 + b][c];
            }
        }
    }
    for (size_t b = 0; b < BORDERS; b++) {
        memcpy(gram->border[b] + s->nodes, corner[b], sizeof(corner[b]));
    }
}

/* out = G x, for the coefficients of type k. */
static void apply_gram(const reduced_solver *s, size_t k, const double *x,
                       double out[MAX_NODES]) {
    const gram_matrix *gram = s->gram + k;
    memset(out, 0, MAX_NODES * sizeof(double));
    for (size_t n = 0; n < s->nodes; n++) {
        out[n] += gram->band[n][0] * x[n];
        for (size_t c = 1; c < 4 && n + c < s->nodes; c++) {
            out[n] += gram->band[n][c] * x[n + c];
            out[n + c] += gram->band[n][c] * x[n];
        }
    }
    for (size_t b = 0; b < BORDERS; b++) {
        add_multiple(out, x[s->nodes + b], gram->border[b], s->nodes);
        out[s->nodes + b] = inner_product(gram->border[b], x, s->width);
    }
}

/* Sets product = H direction, which is x + trust Q (G x, hyperparameters) for
 * the coefficients x, and returns direction' H direction. */
static double apply_curvature(const reduced_solver *s) {
    const double trust = s->in->trust;
    const double *hyper = s->direction + s->length;
    double *hyper_product = s->product + s->length;
    for (size_t p = 0; p < HYPERS; p++) {
        hyper_product[p] = (1.0 - trust) * s->hyper_diagonal[p] * hyper[p];
    }
    memcpy(s->product, s->direction, s->length * sizeof(double));
    double bend = 0.0;
    for (size_t k = 0; k < (size_t)s->in->types; k++) {
        const double *q = s->in->coupling + k * s->width * s->width;
        double *product = s->product + k * s->width;
        double measured[MAX_NODES];
        double moves[MAX_NODES];
        apply_gram(s, k, s->direction + k * s->width, measured);
        memcpy(moves, measured, s->nodes * sizeof(double));
        memcpy(moves + s->nodes, hyper, HYPERS * sizeof(double));
        for (size_t n = 0; n < s->width; n++) {
            const double response =
                trust * inner_product(q + n * s->width, moves, s->width);
            if (n < s->nodes) {
                product[n] += response;
            } else if (s->in->free_hyper[n - s->nodes]) {
                hyper_product[n - s->nodes] += response;
            }
        }
        bend += inner_product(measured, product, s->width);
    }
    return bend + inner_product(hyper, hyper_product, HYPERS);
}

/* Takes from each type's residual the multiple of its profile a that leaves
 * a' D^-1 residual = 0, which keeps the directions on the simplex. Returns the
 * residual's size as the preconditioner measures it. */
static double project_residual(const reduced_solver *s) {
    const size_t slot = s->nodes + PROFILE_SLOT;
    double size = 0.0;
    for (size_t k = 0; k < (size_t)s->in->types; k++) {
        const double *normal = s->gram[k].border[PROFILE_SLOT];
        double *residual = s->residual + k * s->width;
        if (s->problem->on_simplex && normal[slot] > 0.0) {
            residual[slot] -=
                inner_product(normal, residual, s->width) / normal[slot];
        }
        double measured[MAX_NODES];
        apply_gram(s, k, residual, measured);
        size += inner_product(measured, residual, s->width);
    }
    for (size_t p = 0; p < HYPERS; p++) {
        const double residual = s->residual[s->length + p];
        if (s->hyper_diagonal[p] > 0.0) {
            size += residual * residual / s->hyper_diagonal[p];
        }
    }
    return size;
}

/* direction = the preconditioned residual + keep direction */
static void turn(const reduced_solver *s, double keep) {
    for (size_t e = 0; e < s->length; e++) {
        s->direction[e] = s->residual[e] + keep * s->direction[e];
    }
    for (size_t p = 0, e = s->length; p < HYPERS; p++, e++) {
        if (s->hyper_diagonal[p] > 0.0) {
            s->direction[e] =
                s->residual[e] / s->hyper_diagonal[p] + keep * s->direction[e];
        }
    }
}

/* Writes D^-1 U step, for type k. */
static void expand_step(const reduced_solver *s, size_t k) {
    const double *x = s->step + k * s->width;
    gene_rows rows;
    for (size_t tile = 0; tile < tile_count(s->in->genes); tile++) {
        load_rows(s->in, k, tile, &rows);
        for (size_t i = 0, e = rows.first; i < rows.count; i++, e++) {
            s->problem->step[e] =
                rows.pivot[i] *
                (dot4(rows.weight + 4 * i, x + rows.node[i]) +
                 x[s->nodes + SCORE_SLOT] * s->problem->score[e] +
                 x[s->nodes + PROFILE_SLOT] * s->in->profile[e]);
        }
    }
}

void reduced_step(const curvature_input *input, newton_problem *problem,
                  double *memory) {
    reduced_solver s;
    arena pieces = {memory, 0};
    lay_out(&s, input, &pieces);
    s.problem = problem;
    hyper_diagonals(input, s.hyper_diagonal);
    const size_t types = (size_t)input->types;
    const double steps = entry_steps * input->genes * input->types;
    PARALLEL(input->threads, steps, for schedule(dynamic))
    for (size_t k = 0; k < types; k++) {
        build_gram(&s, k);
        s.residual[k * s.width + s.nodes + SCORE_SLOT] = 1.0;
    }
    memcpy(s.residual + s.length, problem->hyper_score,
           sizeof(problem->hyper_score));

    conjugate_search search = search_begin(problem, project_residual(&s));
    while (search_continues(&search)) {
        turn(&s, search.keep);
        const double length = search_length(&search, apply_curvature(&s));
        if (length == 0.0) {
            break;
        }
        add_multiple(s.step, length, s.direction, s.length + HYPERS);
        add_multiple(s.residual, -length, s.product, s.length + HYPERS);
        search_moved(&search, length, project_residual(&s));
    }

    PARALLEL(input->threads, steps, for schedule(dynamic))
    for (size_t k = 0; k < types; k++) {
        expand_step(&s, k);
    }
    memcpy(problem->hyper_step, s.step + s.length, sizeof(problem->hyper_step));
}
