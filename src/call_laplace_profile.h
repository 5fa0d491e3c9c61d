/* The entry points of laplace_profile.h, and the vector sums that Anderson
 * acceleration needs. `least` is the floor of a profile's entry. */
#ifndef URSM_CALL_LAPLACE_PROFILE_H
#define URSM_CALL_LAPLACE_PROFILE_H

#include "call_args.h"

SEXP bounded_information(SEXP expected, SEXP observed);

/* The `score` and `information` of the list `terms` with the prior's added, and
 * the prior's `value`. */
SEXP with_centred_prior(SEXP profile, SEXP prior, SEXP terms);

/* A list of `score` and `diagonal`. */
SEXP profile_system(SEXP profile, SEXP least, SEXP gradient, SEXP information,
                    SEXP is_free);

SEXP stepped_profile(SEXP profile, SEXP least, SEXP step, SEXP length);

/* The vector (head, sqrt(profile)), and the profile of such a vector. */
SEXP roots_of_profile(SEXP profile, SEXP head);
SEXP profile_of_roots(SEXP profile, SEXP least, SEXP vector);

/* For a list of vectors: the inner product of each with `vector`, and their sum
 * with the given weights. */
SEXP inner_products(SEXP vectors, SEXP vector);
SEXP weighted_sum(SEXP vectors, SEXP weights);

#define PROFILE_ROUTINES(X)                                                    \
    X(bounded_information, 2)                                                  \
    X(with_centred_prior, 3)                                                   \
    X(roots_of_profile, 2)                                                     \
    X(profile_system, 5)                                                       \
    X(stepped_profile, 4)                                                      \
    X(profile_of_roots, 3) X(inner_products, 2) X(weighted_sum, 2)

#endif
