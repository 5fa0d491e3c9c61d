/* Which sweeps of an E-step one call runs, and which of them it keeps. */
#ifndef URSM_GIBBS_SWEEPS_H
#define URSM_GIBBS_SWEEPS_H

#include "common_rng.h"

typedef struct {
    uint64_t key; /* of the E-step */
    int first;    /* counted from 0 */
    int count;
    int burn_in;
    int thin;
} gibbs_sweeps;

/* Cells or samples are dealt in turn to lanes. A lane has its own sums and is
 * run by one thread, and the lanes are added in order, so rounding is the same
 * for any number of threads. */
static inline int lane_count(int n_units) {
    return n_units < 32 ? n_units : 32;
}

/* How many draws the E-step has kept before `sweep`. */
static inline int sweeps_kept_before(const gibbs_sweeps *sweeps, int sweep) {
    return sweep > sweeps->burn_in ? (sweep - sweeps->burn_in) / sweeps->thin
                                   : 0;
}

/* How many draws this call keeps. */
static inline int sweeps_kept(const gibbs_sweeps *sweeps) {
    return sweeps_kept_before(sweeps, sweeps->first + sweeps->count) -
           sweeps_kept_before(sweeps, sweeps->first);
}

static inline int sweep_is_kept(const gibbs_sweeps *sweeps, int sweep) {
    return sweeps_kept_before(sweeps, sweep + 1) >
           sweeps_kept_before(sweeps, sweep);
}

/* The stream of one sweep of one cell or sample. */
static inline rng_stream sweep_stream(const gibbs_sweeps *sweeps, int unit,
                                      int sweep) {
    return rng_open(
        rng_branch(rng_branch(sweeps->key, (uint64_t)unit), (uint64_t)sweep));
}

#endif
