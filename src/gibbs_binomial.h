#ifndef URSM_GIBBS_BINOMIAL_H
#define URSM_GIBBS_BINOMIAL_H

#include "common_rng.h"

/* The most trials: up to here a double holds every whole number. */
#define BINOMIAL_MAX_TRIALS 0x1p53

/* An exact binomial draw, for 0 to BINOMIAL_MAX_TRIALS whole trials. */
double binomial_draw(rng_stream *rng, double trials, double chance);

#endif
