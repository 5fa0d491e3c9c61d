/* The bulk chain asks for each (trials, chance) once, so these methods are
 * chosen for needing next to no set-up. */
#include "gibbs_binomial.h"

/* Up to this many trials are run one to a bit. */
#define BITWISE_TRIALS 192.0

/* The least mean for which the rejection method's envelope holds. */
#define REJECTION_MEAN 10.0

static int count_bits(uint64_t x) {
    x -= (x >> 1U) & UINT64_C(0x5555555555555555);
    x = (x & UINT64_C(0x3333333333333333)) +
        ((x >> 2U) & UINT64_C(0x3333333333333333));
    x = (x + (x >> 4U)) & UINT64_C(0x0f0f0f0f0f0f0f0f);
    return (int)((x * UINT64_C(0x0101010101010101)) >> 56U);
}

/* A trial tosses a coin until heads, and succeeds if that is at toss d and the
 * d-th binary digit of the chance is 1. One word tosses 64 coins at once. */
static double draw_bitwise(rng_stream *rng, int trials, double chance) {
    const uint64_t expansion = (uint64_t)(int64_t)(chance * 0x1p63) << 1U;
    int successes = 0;
    for (; trials > 0; trials -= 64) {
        uint64_t tossing =
            trials >= 64 ? UINT64_MAX : (UINT64_C(1) << (unsigned)trials) - 1U;
        uint64_t won = 0;
        for (uint64_t digits = expansion; tossing; digits <<= 1U) {
            const uint64_t heads = rng_bits(rng) & tossing;
            won |= heads & (0U - (digits >> 63U));
            tossing ^= heads;
        }
        successes += count_bits(won);
    }
    return successes;
}

static double draw_by_inversion(rng_stream *rng, double trials, double chance) {
    const double odds = chance / (1.0 - chance);
    const double at_zero = exp(trials * log1p(-chance));
    /* Rounding can leave u above the sum of all the masses: draw it again. */
    for (;;) {
        double u = rng_uniform(rng);
        double mass = at_zero;
        for (int k = 0; mass > 0.0; k++) {
            if (u <= mass) {
                return k;
            }
            u -= mass;
            mass *= odds * (trials - k) / (k + 1.0);
        }
    }
}

/* log Gamma(x) less Stirling's (x - 1/2) log x - x + log(2 pi) / 2, for whole
 * x from 1 up. */
static double stirling_error(double x) {
    static const double exact[] = {
        0.08106146679533, 0.04134069595541, 0.02767792568500, 0.02079067210377,
        0.01664469118982, 0.01387612882307, 0.01189670994589, 0.01041126526197,
        0.00925546218271, 0.00833056343336, 0.00757367548795, 0.00694284010721,
        0.00640899418800, 0.00595137011276, 0.00555473355196};
    if (x <= 15.0) {
        return exact[(int)x - 1];
    }
    const double r = 1.0 / (x * x);
    return (1.0 / 12 - r * (1.0 / 360 - r * (1.0 / 1260 - r / 1680))) / x;
}

/* log P(k) - log P(mode), arranged so that no term is of order `trials`. */
static double log_mass_ratio(double k, double mode, double trials,
                             double chance) {
    const double step = k - mode;
    const double wins = k + 1.0;
    const double losses = trials - k + 1.0;
    return step * log(chance * losses / ((1.0 - chance) * wins)) -
           (mode + 0.5) * log1p(step / (mode + 1.0)) +
           (trials - mode + 0.5) * log1p(step / losses) +
           stirling_error(mode + 1.0) + stirling_error(trials - mode + 1.0) -
           stirling_error(wins) - stirling_error(losses);
}

/* Transformed rejection with a squeeze: algorithm BTRS of Hormann (1993),
 * Journal of Statistical Computation and Simulation 46, 101, with its
 * constants. */
static double draw_by_rejection(rng_stream *rng, double trials, double chance) {
    const double sd = sqrt(trials * chance * (1.0 - chance));
    const double b = 1.15 + 2.53 * sd;
    const double a = -0.0873 + 0.0248 * b + 0.01 * chance;
    const double squeeze = 0.92 - 4.2 / b;
    for (;;) {
        const double u = rng_uniform(rng) - 0.5;
        const double v = rng_uniform(rng);
        const double edge = 0.5 - fabs(u);
        const double x = (2.0 * a / edge + b) * u + trials * chance + 0.5;
        if (x < 0.0 || x >= trials + 1.0) {
            continue;
        }
        const double k = (double)(int64_t)x;
        if (edge >= 0.07 && v <= squeeze) {
            return k;
        }
        const double mode = (double)(int64_t)((trials + 1.0) * chance);
        const double height = (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b);
        if (log(v * height) <= log_mass_ratio(k, mode, trials, chance)) {
            return k;
        }
    }
}

double binomial_draw(rng_stream *rng, double trials, double chance) {
    if (!(chance > 0.0)) {
        return 0.0;
    }
    if (chance >= 1.0) {
        return trials;
    }
    if (trials <= BITWISE_TRIALS) {
        return draw_bitwise(rng, (int)trials, chance);
    }
    const double lesser = chance > 0.5 ? 1.0 - chance : chance;
    const double drawn = trials * lesser < REJECTION_MEAN
                             ? draw_by_inversion(rng, trials, lesser)
                             : draw_by_rejection(rng, trials, lesser);
    return chance > 0.5 ? trials - drawn : drawn;
}
