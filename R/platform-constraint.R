# From signals to proportions, by the sum-to-one constraint: equations 4 to 6 of
# vignette("model").
#
# A type's signal m measures its proportion only up to errors that its markers
# have in common: b in all samples, and e in one. The proportions must sum to
# one, and how the signals trade off over the cohort then tells b.

## The model

# What is known of K columns beforehand:
#   signal    K x samples: m, as a proportion of the sample's reads;
#   profiled  flags the columns of the reference's types;
#   centre    the prior mean of b, and `variance`, each column's own;
#   level     the variance of the part of b that the profiled columns share;
#   own       the variance of e.
# Each sample has the `weight` of .sampleWeight().
.newConstraint <- function(signal, profiled, centre, variance, level, own) {
    prior <- diag(variance, length(own)) + level * outer(profiled, profiled)
    list(
        signal = signal, profiled = profiled, centre = centre, own = own,
        precision = solve(prior), weight = .sampleWeight(ncol(signal))
    )
}

# At this weight, n samples count as fewer than independentSamples.
.sampleWeight <- function(n) {
    1 / (1 + (n - 1) / .robustConstants$independentSamples)
}

# Sets up equations 4 and 5 for a platform, and solves equation 6.
.withConstraint <- function(platform, cohort, run) {
    constants <- .robustConstants
    signal <- .indicatorSignals(
        platform$indicators, cohort$observed, cohort$composition
    )
    profiled <- rep(c(TRUE, FALSE), c(length(platform$mass), nrow(signal)))
    centre <- numeric(nrow(signal))
    variance <- vapply(platform$indicators, `[[`, 0, "variance")
    platform$scatter <- own <- vapply(platform$indicators, `[[`, 0, "own")
    level <- 0
    model <- platform$refitted %||% platform$initial
    if (!is.null(model)) {
        iterate <- model$iterate
        scatter <- .markerScatter(model, cohort$gross, run$threads)
        psi <- scatter$own[which(profiled)]
        s <- scatter$shared[which(profiled)]
        w <- scatter$w[which(profiled), , drop = FALSE]
        profile <- cohort$profile[, platform$states$profiled, drop = FALSE]
        logMass <- .logMass(cohort$counts, profile, w, .bulkDistance(iterate))
        signal <- rbind(
            .scaleColumns(w * platform$mass, 1 / cohort$total), signal
        )
        centre <- c(logMass - log1p(-platform$steady), centre)
        variance <- c(
            .leastVariance + constants$systematicPart * (s + psi), variance
        )
        level <- constants$systematicPart * iterate$factorVariance
        platform$scatter <- c(psi, own)
        own <- c(.leastVariance + constants$samplePart * psi, own)
    }
    constraint <- .newConstraint(signal, profiled, centre, variance, level, own)
    .revise(platform, closure = constraint, mode = .solveConstraint(constraint))
}

# How far each type's own markers scatter under a `model`, as variances of
# logarithms:
#   shared  s: the mean of log(gamma)^2, where a gene weighs by p^2 and by how
#           well its factor is resolved;
#   own     psi: sum u ((y - mu)^2 / m^2 - f n) / sum u f. Here m is the mean mu
#           less the background, n = mu / m^2 is the noise of counting, f is one
#           less a count's leverage on its factor, and u = p^4 / (n + usual)^2.
# p is the type's part in a gene or a count. A residual's square is cut at one,
# so that a few genes cannot set a type's variance. The modes `w` come too.
.markerScatter <- function(model, counts, threads) {
    usual <- .robustConstants$usualVariance
    iterate <- model$iterate
    counts <- counts[model$signature$rows, , drop = FALSE]
    at <- .signatureObjective(model$signature, counts, iterate, threads)
    expressed <- at$expressed
    information <- at$curvature * expressed^2
    precision <- rowSums(information) + at$precision
    reads <- .scaleColumns(iterate$factored, rowSums(at$modes$w))
    byGene <- (reads / rowSums(reads))^2 * at$precision *
        rowSums(information) / precision

    # The weights of a variance's estimate from counts of the usual variance.
    counting <- at$mean / expressed^2
    weight <- 1 / (counting + usual)^2
    free <- 1 - information / precision
    excess <- pmin(((counts - at$mean) / expressed)^2, 1) - free * counting
    weighted <- function(x) {
        overSamples <- tcrossprod(x * weight / expressed^4, at$modes$w^4)
        colSums(iterate$factored^4 * overSamples)
    }
    # One more sample has the variance min(usual, sigma^2 + phi).
    prior <- weighted(1) / ncol(counts)
    list(
        shared = colSums(byGene * at$factor^2) / colSums(byGene),
        own = (pmax(weighted(excess), 0) + prior *
            min(usual, .bulkDistance(iterate))) / (weighted(free) + prior),
        w = at$modes$w
    )
}

# The log of each profiled type's mean platform factor, sum(gamma A) / sum(A),
# over that of the mixture. It is the prior mean of b: the factors of all the
# type's genes say how many reads one unit of its signal stands for.
.logMass <- function(counts, profile, w, distance) {
    reads <- rowSums(w)
    logFactor <- log(.platformFactors(counts, profile, reads, 1))
    reach <- .robustConstants$believedSds^2 *
        (distance + .robustConstants$smallVariance)
    # A smooth step from the whole factor, within reach, to one beyond it.
    believed <- exp(logFactor / (1 + (logFactor^2 / reach)^4))
    mass <- as.vector(crossprod(profile, believed)) / colSums(profile)
    log(mass / stats::weighted.mean(mass, reads))
}

## The objective

# For the samples' `signal`: the proportions p before e, the gap
# r = log sum(m e^b), the part of each sample that its total measures, the gap's
# variance V = sum(p^2 own) + (measured * totalSd)^2, and r^2 / V.
.gapToOne <- function(constraint, signal, b, totalSd) {
    scaled <- signal * exp(b)
    p <- .normaliseColumns(scaled)
    gap <- log(colSums(scaled))
    counted <- constraint$profiled | !any(constraint$profiled)
    measured <- colSums(p * counted)
    variance <- colSums(p^2 * constraint$own) + (measured * totalSd)^2
    list(
        p = p, gap = gap, counted = counted, measured = measured,
        variance = variance, square = gap^2 / variance
    )
}

# Minus the logarithm of equation 6 as the `value`, with its `gradient` in b,
# and the samples' `information` on b.
.constraintObjective <- function(constraint, b) {
    # The prior is equation 5.
    priorSlope <- as.vector(constraint$precision %*% (b - constraint$centre))
    prior <- sum((b - constraint$centre) * priorSlope) / 2

    # The samples' loss, and its slopes in their gap, V and measured part.
    totalSd <- .robustConstants$totalSd
    at <- .gapToOne(constraint, constraint$signal, b, totalSd)
    loss <- sum(.tailLoss(at$square) + log(at$variance) / 2 - log(at$measured))
    tail <- .tailWeight(at$square)
    inGap <- tail * at$gap / at$variance
    inVariance <- (1 - tail * at$square) / (2 * at$variance)
    inMeasured <- 2 * inVariance * at$measured * totalSd^2 - 1 / at$measured
    typed <- at$p^2 * constraint$own
    slope <- at$p %*% (inGap - 2 * inVariance * colSums(typed) -
        inMeasured * at$measured) + 2 * typed %*% inVariance +
        at$counted * at$p %*% inMeasured
    list(
        value = prior + constraint$weight * loss,
        gradient = as.vector(constraint$weight * slope + priorSlope), p = at$p,
        information = constraint$weight * tail / at$variance
    )
}

## The algorithm

# Maximises equation 6. Returns
#   b         at the mode, with its `covariance`, and the `totalSd` used;
#   settled   whether the search ended at a mode.
.solveConstraint <- function(constraint, iterations = 1000L) {
    # A gap can be put down to the profiled types, to the others, or to the last
    # column alone. So a search starts from each: at the b where that group
    # makes up what the rest lack of one, or a tenth if they lack less.
    profiled <- constraint$profiled
    last <- seq_along(profiled) == length(profiled)
    groups <- unique(Filter(any, list(profiled, !profiled, last)))
    mean <- rowMeans(constraint$signal) * exp(constraint$centre)
    modes <- lapply(groups, function(group) {
        room <- max(1 - sum(mean[!group]), 0.1)
        stats::optim(
            constraint$centre + group * log(room / sum(mean[group])),
            function(b) .constraintObjective(constraint, b)$value,
            function(b) .constraintObjective(constraint, b)$gradient,
            method = "L-BFGS-B", lower = -50, upper = 50,
            control = list(maxit = iterations, factr = 10, lmm = 20L)
        )
    })
    best <- modes[[which.min(vapply(modes, `[[`, 0, "value"))]]
    at <- .constraintObjective(constraint, best$par)
    covariance <- solve(
        at$p %*% (at$information * t(at$p)) + constraint$precision
    )
    # optim() also reports a failure where rounding ends its line search at the
    # mode. A Newton step would then gain next to nothing.
    gain <- sum(at$gradient * covariance %*% at$gradient) / 2
    list(
        b = best$par, totalSd = .robustConstants$totalSd,
        covariance = covariance,
        settled = best$convergence == 0L || gain < .negligibleGain
    )
}

# Equation 4 for any samples, given their signals and the covariances of those
# (K^2 x samples). With r the gap and V its variance, e = -p own r / V. V is
# divided by the tail weight of an outlying gap, which so goes to the total.
# Returns w = p exp(e), not yet normalised. With s = w^2 own, its covariance
# adds diag(s) - s s' / V for e. The error of b is in .sharedError().
.constrainSamples <- function(constraint, mode, signal, covariance) {
    at <- .gapToOne(constraint, signal, mode$b, mode$totalSd)
    variance <- at$variance / pmin(.tailWeight(at$square), 1)
    w <- at$p * exp(-.scaleColumns(at$p * constraint$own, at$gap / variance))
    s <- w^2 * constraint$own
    # The gap's variance, at the proportions after e.
    variance <- variance + colSums(s - at$p^2 * constraint$own)
    covariance <- covariance * .columnProducts(w / signal) -
        .scaleColumns(.columnProducts(s), 1 / variance)
    diagonal <- .diagonalRows(nrow(w))
    covariance[diagonal, ] <- covariance[diagonal, ] + s
    list(w = w, covariance = covariance)
}
