# What the errors that a platform's samples share do to an effect on
# composition. Within a platform they cannot make one from nothing: they stretch
# or shrink a type's own change, and pass on the changes of other types. Between
# platforms they can.

# A state's spill cannot exceed its share. As a uniform part of that, it has
# this standard deviation.
.widestSpill <- sqrt(1 / 12)

# Estimates are drawn to the cohort's mean, and by the donors of the reference,
# so a change is also off by this part of itself. On summed real cells a
# doubling is estimated as 0.79 to 0.94 of what it is.
.stretchSd <- 0.15

# The covariance of (b, s), with each spill narrowed to what the mean `share`
# allows. A spill of r times its state's share is multiplied by
# 1 / sqrt(1 + (r / .widestSpill)^2).
.boundedCovariance <- function(conversion, share) {
    scales <- seq_along(share)
    relative <- sqrt(diag(conversion$covariance)[-scales]) *
        as.vector(conversion$background %*% share) / (share + .leastPart)
    kept <- c(rep(1, length(share)), 1 / sqrt(1 + (relative / .widestSpill)^2))
    conversion$covariance * outer(kept, kept)
}

# A function of the true effect on the `member` states: the variance that these
# errors give its estimate against the `reference` states. `changes` are the
# effects on all states. With x the `k`-th adjusted variable, a platform's
# stretch counts by its part of sum(x^2). Its offset counts by the square of its
# sum(x) over sum(x^2), which is zero if the design is balanced over platforms
# or adjusts for them.
.sharedEffectVariance <- function(data, member, reference, changes, k = 1L) {
    x <- data$design$adjusted[, k]
    span <- data$design$span[k]
    terms <- lapply(data$platforms, function(platform) {
        own <- x[platform$samples]
        mean <- rowMeans(data$share[, platform$samples, drop = FALSE])
        conversion <- platform$conversion
        covariance <- .boundedCovariance(conversion, mean)
        offset <- (sum(own) / sum(x^2))^2 *
            .offsetVariance(platform, mean, member, reference)
        # The log odds are compared between two samples that lie half a `step`
        # to either side of the mean one.
        function(step) {
            share <- mean / cosh(step / 2) * exp(cbind(-step, step) / 2)
            slope <- .oddsSlopes(
                .normaliseColumns(share), conversion, member, reference
            ) %*% c(-1, 1) / span
            offset + sum(own^2) / sum(x^2) *
                max(sum(slope * (covariance %*% slope)), 0)
        }
    })
    function(effect) {
        # The limit keeps the exponentials finite.
        step <- .clamp(
            replace(changes, member, effect) * span,
            2 * log(.leastPart), -2 * log(.leastPart)
        )
        sum(vapply(terms, function(term) term(step), 0)) +
            (.stretchSd * effect)^2
    }
}

# The variance of a platform's log odds at its `mean` shares. The error of the
# RNA content is left out, since it is the same on every platform.
.offsetVariance <- function(platform, mean, member, reference) {
    conversion <- platform$conversion
    if (conversion$unit == "cells") {
        conversion <- .priorConversion(platform$shared)
    }
    slope <- .oddsSlopes(cbind(mean), conversion, member, reference)
    max(sum(slope * (.boundedCovariance(conversion, mean) %*% slope)), 0)
}

# 2 K x samples: the gradient in (b, s) of the log odds of the `member` states
# against the `reference` states.
.oddsSlopes <- function(share, conversion, member, reference) {
    converted <- .convertShares(share, conversion)
    gradient <- .shareGradient(share, conversion, converted)
    logSlopes <- function(states) {
        .scaleColumns(
            gradient(states),
            1 / (colSums(converted$share * states) + .leastPart)
        )
    }
    logSlopes(member) - logSlopes(reference)
}

# The 95% limits, where se(part) is the standard error at a true effect of part
# times the estimate. It is held constant beyond 0 and 1, so the limits are
# finite and leave out zero just when the test rejects it.
.effectLimits <- function(estimate, se, df) {
    reach <- stats::qt(0.975, df)
    size <- abs(estimate)
    near <- size - reach * se(0)
    if (near > 0) {
        excess <- function(part) size * (1 - part) - reach * se(part)
        near <- size * stats::uniroot(excess, c(0, 1), tol = 1e-8)$root
    }
    limits <- c(near, size + reach * se(1))
    if (estimate < 0) -rev(limits) else limits
}
