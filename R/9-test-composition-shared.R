# What the errors that all samples share do to an effect on composition. They
# cannot make one from nothing. They stretch or shrink a type's own change, and
# pass on the changes of other types.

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
# effects on all states. The log odds are compared between two samples that lie
# half a span to either side of the mean one.
.sharedEffectVariance <- function(data, member, reference, changes) {
    conversion <- data$conversion
    mean <- rowMeans(data$share)
    covariance <- .boundedCovariance(conversion, mean)
    span <- data$design$span
    function(effect) {
        step <- replace(changes, member, effect) * span / 2
        # The limit keeps the exponentials finite.
        step <- .clamp(step, log(.leastPart), -log(.leastPart))
        share <- .normaliseColumns(mean / cosh(step) * exp(cbind(-step, step)))
        converted <- .convertShares(share, conversion)
        logSlopes <- function(states) {
            .scaleColumns(
                .shareGradient(share, conversion, converted, states),
                1 / (colSums(converted$share * states) + .leastPart)
            )
        }
        slope <- (logSlopes(member) - logSlopes(reference)) %*% c(-1, 1) / span
        max(sum(slope * (covariance %*% slope)), 0) + (.stretchSd * effect)^2
    }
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
