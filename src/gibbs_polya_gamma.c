/* PG(1, tilt) is x / 4, where x has, with z = |tilt| / 2, a density
 * proportional to
 *
 *     exp(-z^2 x / 2) a(x) sum_n (-1)^n (2n + 1) exp(-n (n + 1) h(x)),
 *
 *     x <= CUT:  a(x) = sqrt(2 / (pi x^3)) exp(-1 / (2x)),  h(x) = 2 / x,
 *     x >  CUT:  a(x) = (pi / 2) exp(-pi^2 x / 8),          h(x) = pi^2 x / 2
 *
 * (Polson, Scott and Windle 2013, Journal of the American Statistical
 * Association 108, 1339). Their sampler proposes from the first term, whose
 * mass left of CUT takes two normal integrals to find, anew for every tilt.
 * Here the left piece has a slightly larger envelope whose mass is elementary,
 * and any rejection starts again from the choice of a side. At least two
 * proposals in three are accepted. */
#include "gibbs_polya_gamma.h"

#define PI 3.14159265358979323846
#define CUT 0.64

/* In y = 1 / sqrt(x) the left piece is a normal tail beyond TAIL_START. The
 * best exponential envelope of that tail has rate TAIL_RATE, and its mass is
 * 4 exp(rate^2 / 2 - rate start) / (rate sqrt(2 pi)). */
#define TAIL_START 1.25
#define TAIL_RATE 1.8
#define TAIL_MASS 0.4721630835928837

/* Beyond this z, the whole inverse Gaussian, of mass 2 exp(-z), is the smaller
 * envelope of the left piece. */
#define STEEP 1.44

/* The series is above this for every x, so it is rarely summed. */
#define SERIES_FLOOR 0.994

/* Whether u lies below the series, whose partial sums bracket it in turn. */
static int below_series(double u, double x) {
    const double h = x <= CUT ? 2.0 / x : 0.5 * PI * PI * x;
    double sum = 1.0;
    for (int n = 1;; n += 2) {
        sum -= (2.0 * n + 1.0) * exp(-h * n * (n + 1.0));
        if (u <= sum) {
            return 1;
        }
        sum += (2.0 * n + 3.0) * exp(-h * (n + 1.0) * (n + 2.0));
        if (u > sum) {
            return 0;
        }
    }
}

/* The two proposals for the left piece return 0 when they are rejected. */
static double propose_normal_tail(rng_stream *rng, double z) {
    const double y = TAIL_START + rng_exponential(rng) * (1.0 / TAIL_RATE);
    const double x = 1.0 / (y * y);
    const double loss = 0.5 * ((y - TAIL_RATE) * (y - TAIL_RATE) + z * z * x);
    const double u = rng_uniform(rng);
    return u < 1.0 - loss || u < exp(-loss) ? x : 0.0;
}

/* Mean 1 / z and shape 1, by the two roots of Michael, Schucany and Haas. */
static double propose_inverse_gaussian(rng_stream *rng, double z) {
    const double mean = 1.0 / z;
    const double normal = rng_normal(rng);
    const double half = 0.5 * mean * normal * normal;
    const double ratio = 1.0 + half + sqrt(half * (2.0 + half));
    const double x =
        rng_uniform(rng) * (1.0 + ratio) < ratio ? mean / ratio : mean * ratio;
    return x <= CUT ? x : 0.0;
}

double polya_gamma_draw(rng_stream *rng, double tilt) {
    if (!isfinite(tilt)) {
        return NAN;
    }
    const double z = 0.5 * fabs(tilt);
    const double rate = 0.125 * PI * PI + 0.5 * z * z;
    const int steep = z > STEEP;
    /* The mass of the right envelope over that of the left. */
    const double odds = steep ? 0.25 * PI * exp(z - rate * CUT) / rate
                              : 0.5 * PI / TAIL_MASS * exp(-rate * CUT) / rate;
    for (;;) {
        double x = 0.0;
        if (rng_uniform(rng) * (1.0 + odds) < odds) {
            x = CUT + rng_exponential(rng) / rate;
        } else if (steep) {
            x = propose_inverse_gaussian(rng, z);
        } else {
            x = propose_normal_tail(rng, z);
        }
        if (x > 0.0) {
            const double u = rng_uniform(rng);
            if (u < SERIES_FLOOR || below_series(u, x)) {
                return 0.25 * x;
            }
        }
    }
}
