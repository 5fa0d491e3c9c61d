/* The sums that each gene's link is learnt from. At eta = u'z, the link of
 * steepness b is f = 1 + eta, or exp(b eta) where eta is negative. They cost
 * O(cells x genes that use the factors x rank), and are summed in an order that
 * does not depend on the threads. */
#ifndef URSM_EXPRESSION_LINK_H
#define URSM_EXPRESSION_LINK_H

#include "expression_model.h"
#include "expression_sums.h"
#include "simd.h"

/* With m the mean without factors: the sums of y, of y min(eta, 0) and of m,
 * and from LINK_MEANS on those of m f, for b = 1 to LINK_STEEPEST. */
enum { LINK_COUNT, LINK_FALL, LINK_PLAIN, LINK_MEANS };
#define LINK_SUMS ((size_t)LINK_MEANS + LINK_STEEPEST)

/* Adds to `sums`, which is LINK_SUMS x factor genes x groups,
 * wherever a gene uses the factors. `work` has the doubles of one group for
 * each thread. */
void sum_links_by_group(const molecule_block *block,
                        const expression_model *model,
                        const expression_cell *cells, double *work,
                        double *sums);

#endif
