# From signals to shares: equations 4 to 6 of vignette("model").
#
# A type's signal m measures its share of a sample only up to errors that its
# markers have in common: b in all samples, and e in one. The shares must add up
# to one, and how the signals trade off over the cohort then tells b.

# What is known of K columns before closure:
#   signal    K x samples: m, as a share of the sample's reads;
#   profiled     flags the columns of the reference's types;
#   centre    the prior mean of b, and `variance`, each column's own;
#   level     the variance of the part of b that the profiled columns share;
#   own       the variance of e;
#   constant  the prior median of the foreign share that all samples hold, or
#             NULL where there is no reference to be foreign to.
.newClosure <- function(signal, profiled, centre, variance, level, own,
                        constant) {
    list(
        signal = signal, profiled = profiled, centre = centre, own = own,
        precision = solve(
            diag(variance, length(profiled)) + level * outer(profiled, profiled)
        ),
        constant = .constantGrid(constant)
    )
}

# The constant share u is integrated out on a grid of its log odds, from 0.1% to
# 99.9%. A part of it, its likeness, passes for profiled types. The rest raises
# their b by `shift` = -log(1 - (1 - likeness) u).
.constantGrid <- function(median) {
    if (is.null(median)) {
        return(list(share = 0, shift = 0, logPrior = 0))
    }
    grid <- expand.grid(
        logOdds = seq(-7, 7, by = 0.025), likeness = .robustConstants$likenesses
    )
    share <- stats::plogis(grid$logOdds)
    list(
        share = share, shift = -log1p(-(1 - grid$likeness) * share),
        logPrior = -.tailLoss((grid$logOdds - stats::qlogis(median))^2)
    )
}

# Equation 5: minus the log prior of b, with its gradient, and the posterior
# weights of the constant share's grid.
.closurePrior <- function(closure, b) {
    grid <- closure$constant
    pull <- as.vector(closure$precision %*% (b - closure$centre))
    along <- as.vector(closure$precision %*% closure$profiled)
    square <- sum((b - closure$centre) * pull) -
        2 * grid$shift * sum(pull[closure$profiled]) +
        grid$shift^2 * sum(along[closure$profiled])
    logWeight <- grid$logPrior - square / 2
    weight <- exp(logWeight - max(logWeight))
    value <- -max(logWeight) - log(sum(weight))
    weight <- weight / sum(weight)
    list(
        value = value, gradient = pull - along * sum(weight * grid$shift),
        weight = weight
    )
}

# For the samples' `signal`: the shares p before e, the gap r = log sum(m e^b),
# the part of each sample that its total measures, and the gap's variance
# sum(p^2 own) + (measured * totalSd)^2.
.closureGap <- function(closure, signal, b, totalSd) {
    scaled <- signal * exp(b)
    share <- .normaliseColumns(scaled)
    counted <- closure$profiled | !any(closure$profiled)
    measured <- colSums(share * counted)
    list(
        share = share, gap = log(colSums(scaled)), counted = counted,
        measured = measured,
        variance = colSums(share^2 * closure$own) + (measured * totalSd)^2
    )
}

# The weight of each of a cohort's samples, so that n of them count as
# n / (1 + (n - 1) / independentSamples).
.sampleWeight <- function(nSamples) {
    1 / (1 + (nSamples - 1) / .robustConstants$independentSamples)
}

# Minus the logarithm of equation 6, with its gradient.
.closureObjective <- function(closure, b) {
    totalSd <- .robustConstants$totalSd
    at <- .closureGap(closure, closure$signal, b, totalSd)
    square <- at$gap^2 / at$variance
    weight <- .sampleWeight(length(square))
    prior <- .closurePrior(closure, b)

    # The loss's slopes in each sample's gap, variance and measured part.
    inGap <- .tailWeight(square) * at$gap / at$variance
    inVariance <- (1 - .tailWeight(square) * square) / (2 * at$variance)
    inMeasured <- 2 * inVariance * at$measured * totalSd^2 - 1 / at$measured
    typed <- at$share^2 * closure$own
    slope <- at$share %*% (inGap - 2 * inVariance * colSums(typed) -
        inMeasured * at$measured) + 2 * typed %*% inVariance +
        at$counted * at$share %*% inMeasured
    list(
        value = prior$value + weight *
            sum(.tailLoss(square) + log(at$variance) / 2 - log(at$measured)),
        gradient = as.vector(weight * slope + prior$gradient)
    )
}

# Maximises equation 6. A gap can be put down to the profiled types, to the
# others, or to the last column alone, so the search starts from each. Returns
#   b           at the mode, with its `covariance`, and the `totalSd` used;
#   settled     whether the search ended at a mode;
#   constant    the constant share at the posterior mean of its log odds, and
#               its mean squared error.
.solveClosure <- function(closure, iterations = 1000L) {
    profiled <- closure$profiled
    last <- seq_along(profiled) == length(profiled)
    groups <- unique(Filter(any, list(profiled, !profiled, last)))
    modes <- lapply(groups, function(group) {
        stats::optim(
            .fillGap(closure, group),
            function(b) .closureObjective(closure, b)$value,
            function(b) .closureObjective(closure, b)$gradient,
            method = "L-BFGS-B", lower = -50, upper = 50,
            control = list(maxit = iterations, factr = 10, lmm = 20L)
        )
    })
    best <- modes[[which.min(vapply(modes, `[[`, 0, "value"))]]
    b <- best$par
    totalSd <- .robustConstants$totalSd
    weight <- .closurePrior(closure, b)$weight
    grid <- closure$constant
    around <- function(x, centre = sum(weight * x)) sum(weight * (x - centre)^2)
    constant <- stats::plogis(sum(weight * stats::qlogis(grid$share)))
    at <- .closureGap(closure, closure$signal, b, totalSd)
    information <- .sampleWeight(length(at$gap)) *
        .tailWeight(at$gap^2 / at$variance) / at$variance
    prior <- solve(closure$precision) +
        outer(profiled, profiled) * around(grid$shift)
    covariance <- solve(at$share %*% (information * t(at$share)) + solve(prior))
    # optim() also reports a failure where rounding ends its line search at the
    # mode. A Newton step would then gain next to nothing.
    gradient <- .closureObjective(closure, b)$gradient
    list(
        b = b, totalSd = totalSd, covariance = covariance,
        constant = c(share = constant, variance = around(grid$share, constant)),
        settled = best$convergence == 0L ||
            sum(gradient * covariance %*% gradient) / 2 < .negligibleGain
    )
}

# The b at which the columns in `group` make up what the others lack of one, or
# a tenth if they lack less.
.fillGap <- function(closure, group) {
    share <- rowMeans(closure$signal) * exp(closure$centre)
    room <- max(1 - sum(share[!group]), 0.1)
    closure$centre + group * log(room / sum(share[group]))
}

# Equation 4 for any samples, given their signals and the covariances of those
# (K^2 x samples). With r the gap and V its variance, e = -p own r / V. V is
# divided by the tail weight of an outlying gap, which so goes to the total.
# Returns w = p exp(e), not yet normalised. With s = w^2 own, its covariance
# adds diag(s) - s s' / V for e. The error of b is shared (see
# mixture-errors.R).
.closeSamples <- function(closure, mode, signal, covariance) {
    at <- .closureGap(closure, signal, mode$b, mode$totalSd)
    variance <- at$variance / pmin(.tailWeight(at$gap^2 / at$variance), 1)
    e <- -.scaleColumns(at$share * closure$own, at$gap / variance)
    share <- at$share * exp(e)
    own <- share^2 * closure$own
    # The gap's variance, at the shares after e.
    variance <- variance + colSums(own - at$share^2 * closure$own)
    covariance <- covariance * .columnProducts(share / signal) -
        .scaleColumns(.columnProducts(own), 1 / variance)
    diagonal <- .diagonalRows(nrow(share))
    covariance[diagonal, ] <- covariance[diagonal, ] + own
    list(w = share, covariance = covariance)
}
