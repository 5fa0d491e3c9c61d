#include "laplace_newton.h"

#include <string.h>

#include "common_threads.h"
#include "simd.h"

/* A curvature counts as positive above this multiple of the residual's size. */
static const double least_bend = 1e-10;

/* A step stays on the simplex if sum a dx = 0 for each type. It is kept there
 * by moving along e = a / diagonal, scaled so that sum a e = 1, and a residual
 * loses the matching multiple of a. */
typedef struct {
    curvature h;
    double *step;
    double *residual;
    double *solved;
    double *direction;
    double *product;
    double *give; /* e, before scaling */
    double give_scale[MAX_TYPES];
    /* For each group: a sum for each type, then one overall. */
    double *partial;
    double by_type[MAX_TYPES];
} solver;

static void lay_out(solver *s, const curvature_input *input, arena *memory) {
    curvature_lay_out(&s->h, input, memory);
    double **vectors[] = {&s->step,      &s->residual, &s->solved,
                          &s->direction, &s->product,  &s->give};
    for (size_t v = 0; v < sizeof(vectors) / sizeof(vectors[0]); v++) {
        *vectors[v] = arena_take(memory, s->h.length + HYPERS);
    }
    s->partial = arena_take(memory, GROUPS * ((size_t)MAX_TYPES + 8));
}

size_t newton_doubles(const curvature_input *input) {
    solver s;
    arena memory = {NULL, 0};
    lay_out(&s, input, &memory);
    return memory.used;
}

/* Work on one tile, adding to sums[0 .. types]. */
typedef void (*tile_job)(const solver *s, size_t tile, double factor,
                         double *sums);

/* Runs a job on every tile. Leaves the sums for each type in by_type, and
 * returns the overall one. */
static double each_tile(solver *s, tile_job job, double factor) {
    const size_t types = (size_t)s->h.in.types;
    const size_t stride = (size_t)MAX_TYPES + 8;
    PARALLEL(s->h.in.threads, 2.0 * (double)s->h.length, for schedule(static))
    for (size_t group = 0; group < GROUPS; group++) {
        double *sums = s->partial + group * stride;
        memset(sums, 0, (types + 1) * sizeof(double));
        for (size_t tile = group_start(group, s->h.tiles);
             tile < group_start(group + 1, s->h.tiles); tile++) {
            job(s, tile, factor, sums);
        }
    }
    double overall = 0.0;
    memset(s->by_type, 0, sizeof(s->by_type));
    for (size_t group = 0; group < GROUPS; group++) {
        for (size_t k = 0; k < types; k++) {
            s->by_type[k] += s->partial[group * stride + k];
        }
        overall += s->partial[group * stride + types];
    }
    return overall;
}

static size_t column_at(const solver *s, size_t tile, int k) {
    return (tile * (size_t)s->h.in.types + (size_t)k) * TILE;
}

static void set_give(const solver *s, size_t tile, double factor,
                     double *sums) {
    (void)factor;
    for (int k = 0; k < s->h.in.types; k++) {
        const size_t e = column_at(s, tile, k);
        simd()->add_product(s->give + e, s->h.profile + e, s->h.pivot + e);
        simd()->project(s->give + e, 1, s->h.profile + e, sums + k);
    }
}

static void measure_product(const solver *s, size_t tile, double factor,
                            double *sums) {
    (void)factor;
    for (int k = 0; k < s->h.in.types; k++) {
        const size_t e = column_at(s, tile, k);
        simd()->project(s->give + e, 1, s->product + e, sums + k);
        simd()->project(s->direction + e, 1, s->product + e,
                        sums + s->h.in.types);
    }
}

/* Moves `length` along the direction, and solves for the new residual. */
static void advance(const solver *s, size_t tile, double length, double *sums) {
    const int types = s->h.in.types;
    const size_t first = column_at(s, tile, 0);
    const double back = -length;
    for (int k = 0; k < types; k++) {
        const size_t e = column_at(s, tile, k);
        const double normal = length * s->by_type[k] * s->give_scale[k];
        simd()->spread(s->step + e, 1, s->direction + e, &length);
        simd()->spread(s->residual + e, 1, s->product + e, &back);
        simd()->spread(s->residual + e, 1, s->h.profile + e, &normal);
    }
    memcpy(s->solved + first, s->residual + first,
           TILE * (size_t)types * sizeof(double));
    curvature_solve_tile(&s->h, tile, s->solved + first);
    for (int k = 0; k < types; k++) {
        const size_t e = column_at(s, tile, k);
        simd()->project(s->h.profile + e, 1, s->solved + e, sums + k);
        simd()->project(s->residual + e, 1, s->solved + e, sums + types);
    }
}

static void turn(const solver *s, size_t tile, double keep, double *sums) {
    (void)sums;
    for (int k = 0; k < s->h.in.types; k++) {
        const size_t e = column_at(s, tile, k);
        const double off = -s->by_type[k] * s->give_scale[k];
        simd()->spread(s->solved + e, 1, s->give + e, &off);
        simd()->spread(s->solved + e, 1, s->direction + e, &keep);
        memcpy(s->direction + e, s->solved + e, TILE * sizeof(double));
    }
}

/* Returns the size of the new residual, as the preconditioner measures it. */
static double advance_all(solver *s, double length) {
    double size = each_tile(s, advance, length);
    for (size_t p = 0, e = s->h.length; p < HYPERS; p++, e++) {
        if (s->h.hyper_diagonal[p] > 0.0) {
            s->step[e] += length * s->direction[e];
            s->residual[e] -= length * s->product[e];
            s->solved[e] = s->residual[e] / s->h.hyper_diagonal[p];
            size += s->residual[e] * s->solved[e];
        }
    }
    return size;
}

static void turn_all(solver *s, double keep) {
    each_tile(s, turn, keep);
    for (size_t e = s->h.length; e < s->h.length + HYPERS; e++) {
        s->direction[e] = s->solved[e] + keep * s->direction[e];
    }
}

/* Returns direction' H direction. */
static double measure_all(solver *s) {
    double bend = each_tile(s, measure_product, 0.0);
    for (size_t e = s->h.length; e < s->h.length + HYPERS; e++) {
        bend += s->direction[e] * s->product[e];
    }
    return bend;
}

/* The first residual is the score: a move of -1 along a zero direction. */
static double begin(solver *s, const newton_problem *problem) {
    const curvature_input *in = &s->h.in;
    each_tile(s, set_give, 0.0);
    for (int k = 0; k < in->types; k++) {
        const int binds = problem->on_simplex && s->by_type[k] > 0.0;
        s->give_scale[k] = binds ? 1.0 / s->by_type[k] : 0.0;
    }
    for (size_t tile = 0; tile < s->h.tiles; tile++) {
        tile_load(problem->score, in->genes, in->types, tile,
                  s->product + column_at(s, tile, 0));
    }
    memcpy(s->product + s->h.length, problem->hyper_score,
           sizeof(problem->hyper_score));
    measure_all(s);
    return advance_all(s, -1.0);
}

void newton_step(const curvature_input *input, newton_problem *problem,
                 double *memory) {
    solver s;
    arena pieces = {memory, 0};
    lay_out(&s, input, &pieces);
    curvature_prepare(&s.h);

    /* A residual r has the size r' P r, where P is the preconditioner. */
    double size = begin(&s, problem);
    const double goal = size * problem->tolerance * problem->tolerance;
    double keep = 0.0; /* the share of the last direction in the next */
    int convex = 1;
    problem->gain = 0.0;
    problem->iterations = 0;
    while (convex && size > goal &&
           problem->iterations < problem->max_iterations) {
        turn_all(&s, keep);
        curvature_apply(&s.h, s.direction, s.product);
        const double bend = measure_all(&s);
        /* Without positive curvature the step so far is kept, or at first the
         * preconditioner's own is taken. */
        convex = bend > least_bend * size;
        if (!convex && problem->iterations > 0) {
            break;
        }
        const double length = convex ? size / bend : 1.0;
        const double next = advance_all(&s, length);
        problem->gain += 0.5 * length * size;
        problem->iterations++;
        keep = next / size;
        size = next;
    }
    curvature_confine(&s.h, -0.9, 9.0, s.step);
    for (size_t tile = 0; tile < s.h.tiles; tile++) {
        tile_store(s.step + column_at(&s, tile, 0), input->genes, input->types,
                   tile, problem->step);
    }
    memcpy(problem->hyper_step, s.step + s.h.length,
           sizeof(problem->hyper_step));
}
