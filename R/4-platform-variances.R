# The variances of the robust model for bulk. Each solves an equation of the
# form "weighted squares = degrees of freedom", one step a call. `at` is from
# .signatureEvidence().

# The next (sigma^2, phi). In few samples they explain the same misfit, and
# whole steps would overshoot, so each goes (n - 1) / n of its way on the log
# scale, or half. One sample cannot tell them apart, and gets phi = min(usual,
# sigma^2).
.updateVariances <- function(counts, iterate, at, nLearnt) {
    old <- c(iterate$factorVariance, iterate$biological)
    new <- c(.platformVariance(iterate, at), if (ncol(counts) == 1L) {
        min(.robustConstants$usualVariance, iterate$factorVariance)
    } else {
        .biologicalVariance(counts, iterate, at, nLearnt)
    })
    old * (new / old)^(1 - 1 / max(ncol(counts), 2L))
}

# With tau the tail weight, s the prior variance of log gamma and h the part of
# it that the bulk resolves, sum(tau log(gamma)^2 / s^2) = sum(h c / s). Here c
# runs from 1 at h = 1 to the efficiency of Student-t residuals at h = 0. The
# ratio of the two sides is squared, to speed a fall to zero, and bounded.
.platformVariance <- function(iterate, at) {
    prior <- at$prior
    efficiency <- (.tailDf + 1) / (.tailDf + 3)
    resolved <- 1 - prior$common / at$precision
    expected <- resolved * (efficiency + (1 - efficiency) * resolved)
    ratio <- sum(prior$common * prior$factor^2 / prior$spread) /
        sum(expected / prior$spread)
    max(iterate$factorVariance * .clamp(ratio^2, 0.2, 3), .leastVariance)
}

# The degrees of freedom that each residual keeps:
# (1 - (1 + nLearnt) leverage) (1 - types / genes). The first term is for the
# gene's factor and its levels in `nLearnt` types, and the second for the
# sample's signals. The floors serve designs with no freedom left.
.residualFreedom <- function(at, nLearnt) {
    leverage <- at$weight / at$precision
    pmax(1 - leverage * (1 + nLearnt), 0.01) *
        max(1 - ncol(at$share) / nrow(at$share), 0.1)
}

# With d a residual's deviance, f its freedom and V its variance, phi solves
# sum((tau d - f) / V) = 0, where one more residual has the usual variance. A
# step divides phi by three at most.
.biologicalVariance <- function(counts, iterate, at, nLearnt) {
    usual <- .robustConstants$usualVariance
    phi <- iterate$biological
    free <- .residualFreedom(at, nLearnt)
    variance <- 1 / at$mean + 1 / at$modes$loss$size
    deviance <- .nbDeviance(counts, at$mean, at$modes$loss$size)
    score <- sum((.tailWeight(deviance) * deviance - free) / variance) +
        (usual - phi) / (usual + phi)^2
    information <- sum(free / variance^2) + 1 / (usual + phi)^2
    max(phi + score / information, phi / 3, .leastVariance)
}

# The Dirichlet law with the mean and total variance of the cohort's
# compositions p: alpha = E p (1 - sum E p^2) / (sum E p^2 - sum (E p)^2), where
# a few flat samples join the means. Since the mean is matched, the prior moves
# no type's level. The maximum likelihood estimate would lift a rare type in
# every sample.
.cohortAlpha <- function(modes) {
    nTypes <- nrow(modes$w)
    if (nTypes == 1L) {
        return(1)
    }
    shares <- .toFractions(modes$w, modes$covariance)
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

# How far each profiled type's own markers scatter, as variances of logarithms:
#   shared  s: the mean of log(gamma)^2, where a gene weighs by p^2 and by how
#           well its factor is resolved;
#   own     psi: sum u ((y / mu - 1)^2 - f / mu) / sum u f, with f a residual's
#           freedom and u = p^4 / (1 / mu + usual)^2.
# p is the type's part in a gene or a count. Squares are cut at `most`, and at
# one for residuals, so that a few genes cannot set a type's variance.
.markerScatter <- function(counts, iterate, at) {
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
        overSamples <- tcrossprod(x * weight / at$mean^4, at$modes$w^4)
        colSums(iterate$factored^4 * overSamples)
    }
    # One more sample has the variance min(usual, d).
    prior <- weighted(1) / ncol(counts)
    own <- (pmax(weighted(excess), 0) +
        prior * min(usual, .bulkDistance(iterate))) / (weighted(free) + prior)
    list(
        shared = colSums(byGene * pmin(square, most)) / colSums(byGene),
        own = own
    )
}

# The negative binomial deviance, which takes the place of a squared residual.
.nbDeviance <- function(y, mean, size) {
    half <- y * log(y / mean + 1e-100) -
        (y + size) * log((y + size) / (mean + size))
    2 * pmax(half, 0)
}
