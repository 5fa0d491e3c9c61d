# Types that the reference lacks: equations 7 and 8 of vignette("model"). Each
# gets its signal from its own few genes alone, which the user names or
# platform-foreign.R finds. Were it fitted on the signature genes too, its free
# profile would take up a donor or a batch.

# An indicator is a rule that gives a sample's signal:
#   genes     rows of the cohort;
#   baseline  genes x columns: what the profiled types' composition, and then
#             the signals of any earlier indicators, put into those genes;
#   level     each gene's mean excess over its baseline, for a signal of one;
#   weight    of that excess in the signal;
#   least     added, so that the signal is positive;
#   variance  the prior variance of b, whose prior mean is zero;
#   own       the variance of e.

# Indicators x samples: the signals least + sum(weight (x - baseline)_+), where
# x is `observed`: the proportion of the reads in each of the cohort's `rows`.
.indicatorSignals <- function(indicators, observed, composition,
                              rows = seq_len(nrow(observed))) {
    signals <- matrix(0, 0L, ncol(observed))
    for (indicator in indicators) {
        before <- rbind(composition, signals)
        excess <- observed[match(indicator$genes, rows), , drop = FALSE] -
            indicator$baseline %*%
            before[seq_len(ncol(indicator$baseline)), , drop = FALSE]
        signals <- rbind(
            signals, indicator$weight %*% pmax(excess, 0) + indicator$least
        )
    }
    signals
}

.enoughSamples <- function(nSamples) {
    nSamples >= .robustConstants$fewSamples
}

# Equation 8 gives a prior to the profiles that a reference still needs, and to
# the unknown type's, which differs from cohort to cohort. Where no type is
# profiled, the cohort's mean stands in for them. A marker gets the expression
# at which its type has an even proportion, since the user expects it there.
.withPriorProfiles <- function(reference, training) {
    constants <- .robustConstants
    new <- reference@needsProfile | reference@unknown
    if (!any(new)) {
        return(reference)
    }
    profile <- reference@profile
    variance <- reference@variance
    typical <- numeric(nrow(profile))
    typical[training$genes] <- training$counts %*% (1 / training$total) /
        length(training$total)
    typical <- pmax(typical, .profileFloor(length(typical)))
    markers <- reference@markers
    missing <- !.statesOf(reference)$profiled
    logs <- log(if (all(missing)) typical else profile[, !missing])
    logs <- matrix(logs, nrow(profile))
    centre <- exp(rowMeans(logs))
    # A marker is all but absent from the other types.
    marked <- unlist(markers)
    centre[marked] <- pmin(centre, constants$leastFraction * typical)[marked]
    profile[, new] <- centre
    variance[, new] <- constants$wideVariance +
        rowSums((logs - rowMeans(logs))^2) / max(ncol(logs) - 1L, 1L)
    for (k in which(new)) {
        profile[markers[[k]], k] <- ncol(profile) * typical[markers[[k]]]
        variance[markers[[k]], k] <- constants$scaleSpread^2
    }
    initialize(
        reference,
        profile = profile, variance = variance,
        needsProfile = logical(length(new))
    )
}

# Equation 7: the indicator of state k from its markers. The signal's mean is
# the geometric mean of the proportions that their prior expressions imply. Each
# of those is as uncertain as in the reference, plus the bulk's distance from
# that. The variance of e is sum(omega^2) times the markers' scatter around
# their common pattern.
.markerIndicator <- function(k, platform, cohort) {
    constants <- .robustConstants
    genes <- platform$states$markers[[k]]
    mass <- if (length(platform$mass)) mean(platform$mass) else 1
    profile <- cohort$profile[genes, , drop = FALSE] / mass
    others <- profile[, platform$states$profiled, drop = FALSE]
    observed <- cohort$observed[genes, , drop = FALSE]
    expected <- others %*% cohort$composition + 1e-300
    # The bulk may lack the ambient RNA that the cells carry.
    ratio <- (observed + .byColumn(1 / cohort$total, length(genes))) / expected
    factor <- pmin(matrixStats::rowMins(ratio, useNames = FALSE), 1)
    excess <- pmax(observed - factor * expected, 0)
    mean <- rowMeans(excess) + 0.01 / sum(cohort$total)
    relative <- excess / mean

    weight <- sqrt(mean) * .markerAgreement(relative)^2
    weight <- weight / sum(weight)
    pattern <- colSums(weight * relative)
    scatter <- sum(weight * (relative - .byColumn(pattern, length(genes)))^2)
    # One more sample has the usual variance.
    free <- (ncol(observed) - 1) * (1 - sum(weight^2))
    scatter <- (scatter / max(mean(pattern^2), 1) + constants$usualVariance) /
        (free + 1)
    fraction <- min(exp(sum(weight * log(mean / profile[, k]))), 1)
    distance <- .bulkDistance(.cohortVariances(platform))
    list(
        genes = genes, baseline = factor * others, level = mean / fraction,
        weight = fraction * weight / mean,
        least = constants$leastFraction * fraction,
        variance = sum(weight * (cohort$variance[genes, k] + distance)),
        own = scatter * sum(weight^2)
    )
}

# Each marker's correlation with the sum of the others, on the scale of square
# roots. It is next to zero for a false marker.
.markerAgreement <- function(relative) {
    if (nrow(relative) < 3L || !.enoughSamples(ncol(relative))) {
        return(1)
    }
    own <- sqrt(relative) - rowMeans(sqrt(relative))
    others <- .byColumn(colSums(own), nrow(own)) - own
    correlation <- rowSums(own * others) /
        sqrt(rowSums(own^2) * rowSums(others^2) + 1e-300)
    pmax(correlation, 0.01)
}

# Fits the profiled types again together with any missing ones, whose signals
# are fixed and whose expression of the signature genes is estimated. That takes
# out of the profiled types' signals what the missing types put into their
# markers. Then the constraint is solved again.
.withMissingTypes <- function(platform, cohort, run) {
    missing <- !platform$states$profiled
    if (!any(missing)) {
        return(platform)
    }
    # A type of mean signal m is fixed at the proportion max(m e^b, min(m,
    # 1 / K)), since m e^b lacks what was mistaken for profiled types.
    constraint <- platform$closure
    columns <- sum(!missing) + seq_len(sum(missing))
    m <- rowMeans(constraint$signal)
    scaled <- m * exp(platform$mode$b)
    fraction <- pmin(pmax(scaled, pmin(m, 1 / length(missing))), 1)[columns]
    scale <- sum(m[constraint$profiled] / platform$mass) /
        sum(scaled[constraint$profiled]) * fraction / m[columns]
    w <- scale * constraint$signal[columns, , drop = FALSE]

    signature <- platform$initial$signature
    iterate <- platform$initial$iterate
    rows <- signature$rows
    factor <- iterate$factored[, 1L] / signature$profile[, 1L]
    centre <- factor * cohort$profile[rows, missing, drop = FALSE]
    variance <- cohort$variance[rows, missing, drop = FALSE]
    if (!.enoughSamples(ncol(w))) {
        variance[] <- .leastVariance
    }
    signature$profile <- cbind(signature$profile, centre)
    signature$variance <- cbind(signature$variance, variance)
    signature$fixed <- c(signature$fixed, rep(TRUE, nrow(w)))
    signature$alpha <- c(signature$alpha, rep(1, nrow(w)))
    iterate$factored <- cbind(iterate$factored, centre)
    iterate$w <- rbind(iterate$w, .scaleColumns(w, cohort$total))
    counts <- cohort$gross[rows, , drop = FALSE]
    refitted <- .fitSignature("missing types", signature, counts, iterate, run)
    platform$refitted <- .revise(refitted, scale = scale)

    platform <- .withConstraint(platform, cohort, run)
    variances <- cbind(columns, columns)
    platform$mode$covariance[variances] <- platform$mode$covariance[variances] +
        .robustConstants$likenessVariance
    platform
}
