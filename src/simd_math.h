/* Vectors of LANES doubles, with exp and log to about 1e-15. */
#ifndef URSM_SIMD_MATH_H
#define URSM_SIMD_MATH_H

#include <stdint.h>
#include <string.h>

#define KERNEL static TARGET
#define INLINE static inline __attribute__((always_inline)) TARGET

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * LANES)));

/* Four doubles in every variant. These are macros, because the baseline cannot
 * pass the type to a function. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define QUAD(pointer) (*(quad *)(pointer))
#define CONST_QUAD(pointer) (*(const quad *)(pointer))

static const double log_two = 0.6931471805599453;

INLINE vec load(const double *from) {
    vec v;
    memcpy(&v, from, sizeof(v));
    return v;
}

INLINE void store(double *to, vec v) {
    memcpy(to, &v, sizeof(v));
}

INLINE vec splat(double x) {
    const vec zero = {0.0};
    return x - zero;
}

INLINE double total(vec v) {
    double sum = v[0];
    for (int lane = 1; lane < LANES; lane++) {
        sum += v[lane];
    }
    return sum;
}

/* Lane by lane, a < b ? yes : no. */
INLINE vec if_less(vec a, vec b, vec yes, vec no) {
    const vec_bits mask = (vec_bits)(a < b);
    return (vec)((mask & (vec_bits)yes) | (~mask & (vec_bits)no));
}

INLINE vec larger(vec a, vec b) {
    return if_less(a, b, b, a);
}

/* For x <= 100. It stops at exp(-100), so that products stay normal numbers. */
INLINE vec vec_exp(vec x) {
    /* Adding 1.5 * 2^52 rounds to an integer, kept in the low bits. */
    const double shift = 6755399441055744.0;
    x = larger(x, splat(-100.0));
    const vec shifted = x * (1.0 / log_two) + shift;
    const vec r = x - (shifted - shift) * log_two;
    const vec r2 = r * r;
    const vec r4 = r2 * r2;
    const vec low = (1.0 + r) + r2 * (1.0 / 2 + r * (1.0 / 6));
    const vec middle =
        (1.0 / 24 + r * (1.0 / 120)) + r2 * (1.0 / 720 + r * (1.0 / 5040));
    const vec high = (1.0 / 40320 + r * (1.0 / 362880)) +
                     r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
    const vec series = low + r4 * (middle + r4 * high);
    return (vec)((vec_bits)series + ((vec_bits)shifted << 52));
}

/* 2 atanh(s) / s, for |s| <= 0.172. */
INLINE vec atanh_series(vec s) {
    const vec z = s * s;
    const vec z2 = z * z;
    const vec z4 = z2 * z2;
    const vec low = (2.0 + z * (2.0 / 3)) + z2 * (2.0 / 5 + z * (2.0 / 7));
    const vec high =
        (2.0 / 9 + z * (2.0 / 11)) + z2 * (2.0 / 13 + z * (2.0 / 15));
    return low + z4 * (high + z4 * (2.0 / 17));
}

/* For positive normal numbers. */
INLINE vec vec_log(vec x) {
    /* x = 2^e m, with m between sqrt(1/2) and sqrt(2). */
    const uint64_t one = 0x3ff0000000000000;
    const uint64_t root_half = 0x3fe6a09e667f3bcd;
    const uint64_t two_52 = 0x4330000000000000;
    const vec_bits exponent = ((vec_bits)x + (one - root_half)) >> 52;
    const vec m = (vec)((vec_bits)x - (exponent << 52) + one);
    const vec e = (vec)(exponent | two_52) - (4503599627370496.0 + 1023.0);
    const vec s = (m - 1.0) / (m + 1.0);
    return e * log_two + s * atanh_series(s);
}

/* Sets logistic(x) and logistic(-x), and returns log(logistic(x)). */
INLINE vec logistic(vec x, vec *yes, vec *no) {
    const vec zero = splat(0.0);
    const vec small = vec_exp(if_less(x, zero, x, -x));
    const vec major = 1.0 / (1.0 + small);
    const vec minor = small * major;
    *yes = if_less(x, zero, minor, major);
    *no = if_less(x, zero, major, minor);
    return if_less(x, zero, x, zero) - vec_log(1.0 + small);
}

#endif
