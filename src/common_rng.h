/* Random streams for threads, which cannot use R's generator. A stream is a
 * pure function of its key, so a draw does not depend on which thread makes it
 * or on how the work is cut into calls. The generator is xoshiro256++ (Blackman
 * and Vigna 2021, ACM Transactions on Mathematical Software 47, 36). */
#ifndef URSM_COMMON_RNG_H
#define URSM_COMMON_RNG_H

#include <math.h>
#include <stdint.h>

typedef struct {
    uint64_t word[4];
    double spare_normal;
    int has_spare;
} rng_stream;

/* The output function of SplitMix64, a bijection. */
static inline uint64_t rng_scramble(uint64_t x) {
    x = (x ^ (x >> 30U)) * UINT64_C(0xbf58476d1ce4e5b9);
    x = (x ^ (x >> 27U)) * UINT64_C(0x94d049bb133111eb);
    return x ^ (x >> 31U);
}

/* A new key, unrelated to `key` and to its other branches. */
static inline uint64_t rng_branch(uint64_t key, uint64_t branch) {
    const uint64_t increment = UINT64_C(0x9e3779b97f4a7c15);
    return rng_scramble(rng_scramble(key) + increment * (branch + 1U));
}

rng_stream rng_open(uint64_t key);

double rng_normal(rng_stream *rng);
/* The logarithm of a Gamma(shape, 1) draw, which itself may underflow. */
double rng_log_gamma(rng_stream *rng, double shape);

static inline uint64_t rng_rotate(uint64_t x, unsigned by) {
    return (x << by) | (x >> (64U - by));
}

static inline uint64_t rng_bits(rng_stream *rng) {
    uint64_t *s = rng->word;
    const uint64_t bits = rng_rotate(s[0] + s[3], 23U) + s[0];
    const uint64_t shifted = s[1] << 17U;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= shifted;
    s[3] = rng_rotate(s[3], 45U);
    return bits;
}

/* Strictly between 0 and 1. */
static inline double rng_uniform(rng_stream *rng) {
    return (double)(int64_t)((rng_bits(rng) >> 11U) | 1U) * 0x1p-53;
}

static inline double rng_exponential(rng_stream *rng) {
    return -log(rng_uniform(rng));
}

#endif
