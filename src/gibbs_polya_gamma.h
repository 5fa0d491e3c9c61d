#ifndef URSM_GIBBS_POLYA_GAMMA_H
#define URSM_GIBBS_POLYA_GAMMA_H

#include "common_rng.h"

/* An exact draw from the Polya-Gamma distribution PG(1, tilt); NaN for a tilt
 * that is not finite. */
double polya_gamma_draw(rng_stream *rng, double tilt);

#endif
