# From the model's proportions of RNA, p, to those that are reported, q, with
# their errors and 95% intervals: equations 13 and 14 of vignette("model").

## The systematic errors
# All samples of a cohort have them in common. They cancel when samples are
# compared, and known samples can measure them.

# For K states:
#   covariance  of b, the error of each state's log scale;
#   background  O, K x K: the standard deviation of the part of column l's RNA
#               that is counted as row k's.
.newSharedError <- function(covariance, background = 0 * covariance) {
    list(covariance = covariance, background = background)
}

.noSharedError <- function(nStates) {
    .newSharedError(matrix(0, nStates, nStates))
}

# Those of a platform, whose cohort has the proportions `fraction`.
.sharedError <- function(platform, fraction, ofSamples) {
    constants <- .robustConstants
    states <- platform$states
    profiled <- platform$closure$profiled
    last <- length(profiled)
    # The types yield unequal reads for their RNA, which the sum-to-one
    # constraint cannot test. With pure samples that may be all of the error.
    # Elsewhere, as much of b as yields can explain may be due to them.
    yield <- constants$yieldSd * profiled
    b <- platform$mode$b
    b <- b - sum(b[profiled]) / max(sum(profiled), 1L)
    covariance <- platform$mode$covariance + diag(ofSamples * yield^2, last) +
        tcrossprod(yield * tanh(b / constants$yieldSd))

    # O_kl is o_kl + hiddenBackground, times the root of
    # spilloverPart (sigma^2 + phi + psi_k).
    # o_kl is the median expression of k's signature genes in l, over that in k.
    # A type that leads in no gene has the o of a twin.
    overlap <- 1 * outer(profiled, profiled)
    profile <- platform$initial$signature$profile
    leader <- if (any(profiled)) max.col(profile, "first")
    for (k in unique(leader)) {
        own <- profile[leader == k, , drop = FALSE]
        overlap[k, profiled] <- .rowOrderStatistic(t(own / own[, k]), 0.5)
    }
    distance <- .bulkDistance(.cohortVariances(platform))
    variance <- distance + platform$scatter
    background <- sqrt(constants$spilloverPart * variance) *
        (constants$hiddenBackground + overlap)

    if (any(states$unknown)) {
        # The part u that all samples hold is not scaled by b, which counts only
        # for the rest of the unknown type. Only the markers' level shows u,
        # which is as uncertain as their spillover, and adds to that type's O^2.
        u <- platform$steady
        rest <- max(1 - u / mean(fraction[states$unknown, ]), 0)
        covariance <- covariance * tcrossprod(replace(rep(1, last), last, rest))
        background[last, ] <-
            sqrt(background[last, ]^2 + constants$spilloverPart * distance)
    }
    diag(background) <- 0
    columns <- .stateColumns(states)
    .newSharedError(
        covariance[columns, columns, drop = FALSE],
        background[columns, columns, drop = FALSE]
    )
}

## The conversion from p to q

# For K states:
#   unit        "rna", "cells", or "known" after calibration;
#   mean        (b, s): each state's log scale, then its spillover;
#   covariance  of those 2 K numbers;
#   background  as in .newSharedError();
#   ownScale    a factor on the sample-specific variances;
#   content     the record that was used for cells, or NULL.
#
# This is the one before any sample is known. Without `content` the proportions
# stay those of RNA. `extra` is a further variance of each b.
.priorConversion <- function(shared, content = NULL, extra = 0) {
    b <- seq_len(nrow(shared$covariance))
    mean <- numeric(2L * length(b))
    covariance <- diag(rep(c(extra, 1), each = length(b)))
    covariance[b, b] <- covariance[b, b] + shared$covariance
    if (!is.null(content)) {
        mean[b] <- mean(log(content$value)) - log(content$value)
        covariance[b, b] <- covariance[b, b] + content$covariance
    }
    list(
        unit = if (is.null(content)) "rna" else "cells", mean = mean,
        covariance = covariance, background = shared$background, ownScale = 1,
        content = content
    )
}

# Spillover moves d = s (O p) - p (O' s). The result is w = p + d, or
# p^2 / (p - d) where d < 0, which keeps it positive. Then q is proportional to
# w exp(b). For states x samples `p`, returns q as `fraction`, and the slopes of
# w exp(b) / sum(w exp(b)) at a fixed sum:
#   inMove      in d;
#   inFraction  in the state's own p.
.convertFractions <- function(p, conversion) {
    b <- seq_len(nrow(p))
    spillover <- conversion$mean[-b]
    lost <- as.vector(crossprod(conversion$background, spillover))
    move <- spillover * (conversion$background %*% p) - p * lost
    kept <- ifelse(move < 0, p / (p - move), 1)
    scale <- exp(conversion$mean[b])
    w <- (p * kept + pmax(move, 0)) * scale
    unit <- outer(scale, 1 / colSums(w))
    list(
        fraction = .normaliseColumns(w), inMove = unit * kept^2,
        inFraction = unit * (kept * (2 - kept) - kept^2 * lost)
    )
}

# A function of flags m on the states: the gradient in (b, s) of the sum Q of
# their q, as 2 K x samples. For the J of .toFractions(), m' J is m - Q. So
# with u the `inMove` of .convertFractions(), the gradient is
#
#     T x (m - Q),  where x stacks q, u (O p) and u p, and T = (I, (0, -O)').
#
# Its part T x Q is worked out once, so a call takes time in proportion to K.
# That is also so for the gradient's product with a matrix on its `left`.
.fractionGradient <- function(p, conversion, converted, left = NULL) {
    background <- conversion$background
    basis <- cbind(diag(2L * nrow(p)), rbind(0 * background, -background))
    if (!is.null(left)) {
        basis <- left %*% basis
    }
    u <- converted$inMove
    x <- rbind(converted$fraction, u * (background %*% p), u * p)
    ofAll <- basis %*% x
    function(member) {
        own <- which(rep(member > 0, 3L))
        basis[, own, drop = FALSE] %*% x[own, , drop = FALSE] - .scaleColumns(
            ofAll, colSums(converted$fraction[member > 0, , drop = FALSE])
        )
    }
}

# Rows x samples: the sample-specific variance of the sums of q that the rows of
# `members` flag. `own` is the covariance of p, K^2 x samples. The spillover of
# one state's error into another is left out.
.ownVariance <- function(own, converted, members) {
    covariance <- own * .columnProducts(converted$inFraction)
    .fractionVariances(converted$fraction, covariance, members)
}

## Errors and intervals

# The assays of a deconvolution, for the sums of states that the rows of
# `members` flag. The systematic variance has a part from b (`scale`) and one
# from s (`spillover`). Calibration correlates the two, and their covariance is
# then divided between them in proportion.
.fractionAssays <- function(p, own, conversion, members) {
    converted <- .convertFractions(p, conversion)
    fraction <- pmin(members %*% converted$fraction, 1)
    own <- conversion$ownScale * .ownVariance(own, converted, members)

    isScale <- seq_len(2L * nrow(p)) <= nrow(p)
    times <- function(left) .fractionGradient(p, conversion, converted, left)
    plain <- times(NULL)
    together <- times(conversion$covariance)
    apart <- times(conversion$covariance * outer(isScale, isScale, "=="))
    shared <- part <- array(0, dim(fraction))
    for (k in seq_len(nrow(members))) {
        gradient <- plain(members[k, ])
        shared[k, ] <- pmax(colSums(gradient * together(members[k, ])), 0)
        terms <- gradient * apart(members[k, ])
        part[k, ] <- colSums(terms * isScale) / (colSums(terms) + 1e-300)
    }
    part <- .clamp(part, 0, 1)
    assays <- c(
        list(fraction = fraction),
        .fractionLimits(fraction, own, shared * part, shared * (1 - part)),
        list(ownSe = sqrt(own), sharedSe = sqrt(shared))
    )
    lapply(assays, `dimnames<-`, list(rownames(members), colnames(p)))
}

# The limits lie 1.96 from the estimate q on the scale that makes the error's
# variance constant. With h(x) = x (1 - x), the variance at a proportion x is
#
#     spillover + scale h(x)^2 / h(q)^2 + own (h(x) + r) / (h(q) + r),
#
# with r = sqrt(own). Alone, the three terms give the plain scale, the logit and
# the arcsine. The scale is followed from q by the midpoint rule.
.fractionLimits <- function(q, own, scale, spillover) {
    # They leave an error of under 1% of the reach.
    steps <- 16L
    h <- function(x) x * (1 - x)
    ownSlope <- own / (h(q) + sqrt(own) + 1e-150)
    constant <- spillover + ownSlope * sqrt(own)
    logitVariance <- scale / (h(q)^2 + 1e-150)
    move <- function(from, at, by) {
        spread <- h(at)
        variance <- constant + spread * (ownSlope + logitVariance * spread)
        .clamp(from + by * sqrt(variance), 0, 1)
    }
    lapply(c(lower = -1, upper = 1) * .reach95 / steps, function(step) {
        x <- q
        for (i in seq_len(steps)) {
            x <- move(x, move(x, x, step / 2), step)
        }
        x
    })
}

# The assays of proportions of RNA, with the fit's own limits if it has any:
# quantiles of its draws (draws x states x samples), or normal ones. They are
# made to hold the estimate.
.withFitLimits <- function(assays, draws, symmetric, members) {
    if (length(draws)) {
        for (j in seq_len(dim(draws)[3L])) {
            sums <- tcrossprod(members, matrix(draws[, , j], nrow(draws)))
            limits <- matrixStats::rowQuantiles(
                sums,
                probs = c(0.025, 0.975), na.rm = TRUE, drop = FALSE
            )
            assays$lower[, j] <- limits[, 1L]
            assays$upper[, j] <- limits[, 2L]
        }
    } else if (symmetric) {
        assays$lower <- assays$fraction - .reach95 * assays$ownSe
        assays$upper <- assays$fraction + .reach95 * assays$ownSe
    } else {
        return(assays)
    }
    assays$lower <- pmax(pmin(assays$fraction, assays$lower), 0)
    assays$upper <- pmin(pmax(assays$fraction, assays$upper), 1)
    assays
}
