/* The M-step's passes over the entries of the profiles A. Matrices are genes x
 * types, by column. In R each would leave several copies behind. */
#ifndef URSM_LAPLACE_PROFILE_H
#define URSM_LAPLACE_PROFILE_H

#include <stddef.h>

typedef struct {
    size_t genes;
    size_t types;
    const double *profile;
    double least; /* the floor of an entry */
} profile_matrix;

/* The expected information, kept between observed / 1.5 and the larger of
 * 3 observed and expected / 30: plain scoring would overshoot below that range,
 * and crawl above it. */
void step_information(const double *expected, const double *observed,
                      size_t length, double *information);

/* The gamma prior of .cellModel() in R/reference-profiles.R. */
typedef struct {
    const double *anchor; /* each gene's observed level */
    double reads;         /* r */
    double freedom;       /* f, in c = anchor + f (mean A - anchor) */
} centred_prior;

/* Adds r (1 - A / c) to `score` and r A / c to `information`, and returns the
 * log prior, r (sum log A - types / f sum log(c / anchor)). */
double add_centred_prior(const profile_matrix *a, const centred_prior *prior,
                         double *score, double *information);

/* The score less its Lagrange term, g - A sum(g), and the Newton step's
 * diagonal, max(information, -score). An entry that pushes against its floor,
 * or any entry unless `is_free`, is held by a zero score and a huge diagonal.
 */
void constrain_system(const profile_matrix *a, const double *gradient,
                      const double *information, int is_free, double *score,
                      double *diagonal);

/* These two normalise the columns of `out` and lift them to the floor. */
/* out = A (1 + length step), changing no entry more than tenfold. */
void step_profile(const profile_matrix *a, const double *step, double length,
                  double *out);
/* out = root^2, where the root is at least 0.3 of that of A. */
void square_roots(const profile_matrix *a, const double *root, double *out);

#endif
