# The variances of the robust model for bulk. Each solves an equation of the
# form "weighted squares = degrees of freedom", one step a call. `at` is from
# .signatureEvidence().

# One step of both variances. In few samples they explain the same misfit, and
# whole steps would overshoot, so each goes (n - 1) / n of its way, or half. One
# sample cannot tell them apart, and gets the usual phi, or none if nothing is
# amiss.
.updateVariances <- function(counts, state, at, nLearnt) {
    old <- c(state$platform, state$biological)
    new <- c(.platformVariance(state, at), if (ncol(counts) == 1L) {
        min(.robustConstants$usualVariance, state$platform)
    } else {
        .biologicalVariance(counts, state, at, nLearnt)
    })
    as.list(old * (new / old)^(1 - 1 / max(ncol(counts), 2L)))
}

# With tau the tail weight, s the prior variance of log gamma and h the part of
# it that the bulk resolves, sum(tau log(gamma)^2 / s^2) = sum(h c / s). Here c
# runs from 1 at h = 1 to the efficiency of Student-t residuals at h = 0. The
# ratio of the two sides is squared, to speed a fall to zero, and bounded.
.platformVariance <- function(state, at) {
    prior <- at$prior
    efficiency <- (.robustConstants$df + 1) / (.robustConstants$df + 3)
    resolved <- 1 - prior$common / at$precision
    expected <- resolved * (efficiency + (1 - efficiency) * resolved)
    ratio <- sum(prior$common * prior$factor^2 / prior$spread) /
        sum(expected / prior$spread)
    max(state$platform * .clamp(ratio^2, 0.2, 3), .leastVariance)
}

# The degrees of freedom that each residual keeps, after the gene's factor, its
# levels in `nLearnt` types, and the sample's signals. The floors serve designs
# with no freedom left.
.residualFreedom <- function(at, nLearnt) {
    leverage <- at$weight / at$precision
    pmax(1 - leverage * (1 + nLearnt), 0.01) *
        max(1 - ncol(at$share) / nrow(at$share), 0.1)
}

# With d a residual's deviance, f its freedom and V its variance, phi solves
# sum((tau d - f) / V) = 0, where one more residual has the usual variance. A
# step divides phi by three at most.
.biologicalVariance <- function(counts, state, at, nLearnt) {
    usual <- .robustConstants$usualVariance
    phi <- state$biological
    free <- .residualFreedom(at, nLearnt)
    variance <- 1 / at$mean + 1 / at$fit$loss$size
    deviance <- .nbDeviance(counts, at$mean, at$fit$loss$size)
    score <- sum((.tailWeight(deviance) * deviance - free) / variance) +
        (usual - phi) / (usual + phi)^2
    information <- sum(free / variance^2) + 1 / (usual + phi)^2
    max(phi + score / information, phi / 3, .leastVariance)
}

# The Dirichlet law with the mean and total variance of the cohort's
# compositions. Since the mean is matched, the prior moves no type's level. The
# maximum likelihood estimate would lift a rare type in every sample.
.cohortAlpha <- function(fit) {
    nTypes <- nrow(fit$w)
    if (nTypes == 1L) {
        return(1)
    }
    shares <- .toFractions(fit$w, fit$covariance)
    p <- shares$fraction
    variance <- shares$covariance[.diagonalRows(nTypes), , drop = FALSE]
    average <- function(x, flat, weight) {
        (rowSums(x) + weight * flat) / (ncol(p) + weight)
    }
    flatSamples <- .robustConstants$flatSamples
    first <- average(p, 1 / nTypes, flatSamples)
    second <- average(
        p^2 + pmin(variance, p * (1 - p)), 2 / (nTypes * (nTypes + 1)),
        flatSamples
    )
    concentration <- (1 - sum(second)) / (sum(second) - sum(first^2))
    pmax(
        concentration * average(p, 1 / nTypes, .robustConstants$evenSamples),
        .alphaRange[1L]
    )
}

# How far each known type's own markers scatter, as variances of logarithms:
#   shared  of their factors, which every sample has;
#   own     of their residuals, beyond counting.
# A gene or count weighs by the type's part in it. Squares are cut at `most`,
# and at one for residuals, so that a few genes cannot set a type's variance.
.markerScatter <- function(counts, state, at) {
    usual <- .robustConstants$usualVariance
    resolved <- at$prior$common * (1 - at$prior$common / at$precision)
    square <- at$prior$factor^2
    most <- .robustConstants$scatterCut * stats::median(square) + 4 * usual
    byGene <- at$share^2 * resolved

    # The weights of a variance's estimate from counts of the usual variance.
    weight <- 1 / (1 / at$mean + usual)^2
    free <- .residualFreedom(at, 0L)
    excess <- pmin((counts / at$mean - 1)^2, 1) - free / at$mean
    weighted <- function(x) {
        colSums(
            state$factored^4 * tcrossprod(x * weight / at$mean^4, at$fit$w^4)
        )
    }
    # One more sample has the usual variance, or none if nothing is amiss.
    prior <- weighted(1) / ncol(counts)
    own <- (pmax(weighted(excess), 0) +
        prior * min(usual, .bulkDistance(state))) / (weighted(free) + prior)
    list(
        shared = colSums(byGene * pmin(square, most)) / colSums(byGene),
        own = own
    )
}
