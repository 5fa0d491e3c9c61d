# RNA from types that the reference lacks: equations 7 to 10 of
# vignette("model"). A type may be named by its markers, and the rest is called
# foreign. Each gets its signal from its own few genes alone. Were it fitted on
# the signature genes too, its free profile would take up a donor or a batch.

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

## Types with markers, and the unknown type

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
    missing <- reference@unknown | lengths(markers) > 0L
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
    counts <- cohort$counts[rows, , drop = FALSE]
    refitted <- .fitSignature("missing types", signature, counts, iterate, run)
    platform$refitted <- .revise(refitted, scale = scale)

    platform <- .withConstraint(platform, cohort, run)
    variances <- cbind(columns, columns)
    platform$mode$covariance[variances] <- platform$mode$covariance[variances] +
        .robustConstants$likenessVariance
    platform
}

## Foreign RNA
# The part that varies shows as genes far above their floor in some samples.
# What every sample holds shows as genes far above every type.

# Adds the indicator of the first part, the prior median of the second, and the
# genes that show either, the most reads first.
.withForeign <- function(platform, cohort) {
    constants <- .robustConstants
    # A prior proportion must rule nothing out.
    least <- constants$leastFraction
    plausible <- function(fraction) .clamp(fraction, least, 1 - least)
    profile <- cohort$profile[, platform$states$profiled, drop = FALSE]
    cohort$profile <- .normaliseColumns(profile)
    # Two standard errors of counting.
    cohort$error <- 2 * sqrt(.scaleColumns(cohort$observed, 1 / cohort$total))
    marked <- .indicatorSignals(
        platform$indicators, cohort$observed, cohort$composition
    )
    # Types with markers take whatever every sample holds.
    nGenes <- nrow(profile)
    count <- ceiling(constants$wellExpressed * nGenes)
    steady <- if (nrow(marked)) numeric(nGenes) else .steadyPart(cohort, count)
    counted <- (sum(steady > 0) / count - constants$strangeByPlatform) /
        constants$strangeByTissue
    platform$constant <- plausible(max(counted, sum(steady)))

    highest <- matrixStats::rowMaxs(cohort$observed, useNames = FALSE)
    rows <- .largest(highest, 1, .bulkLimits$searchedGenes)
    fields <- c("observed", "error", "profile")
    searched <- .subsetRecord(cohort, rows, fields, rows = TRUE)
    searched$observed <- pmax(searched$observed - steady[rows], 0)
    varying <- .varyingExcess(searched, marked)
    reads <- replace(steady, rows, steady[rows] + varying$excess)
    named <- min(sum(reads > 0), .bulkLimits$namedGenes)
    platform$foreign <- utils::head(order(-reads), named)

    # A gene's weight is proportional to its excess / above, and the signal's
    # mean is excessScale sum(excess). The composition sums to one, so a steady
    # excess can be added to each type's baseline.
    fraction <- min(constants$excessScale * sum(varying$excess), 1)
    kept <- which(varying$excess > 0)
    kept <- kept[.largest(varying$excess[kept], 1, .bulkLimits$followedGenes)]
    varying <- .subsetRecord(varying, kept, rows = TRUE)
    excess <- varying$excess
    # Without any gene the signal is a constant, which must not be scaled up to
    # take the noise out of shallow samples' sums.
    free <- if (length(kept)) constants$scaleSpread^2 else .leastVariance
    platform$indicators <- c(platform$indicators, list(list(
        genes = rows[kept], baseline = varying$baseline + steady[rows[kept]],
        level = varying$above / fraction,
        weight = fraction * excess / (varying$above * sum(excess)),
        least = least * plausible(fraction),
        variance = free, own = constants$usualVariance
    )))
    platform
}

# Equation 9, given the signals of the `marked` types. Returns each gene's
# baseline, as an indicator has it, and its mean excess over that: all of it
# (`above`), and the part beyond the threshold.
.varyingExcess <- function(cohort, marked) {
    constants <- .robustConstants
    x <- cohort$observed
    oneRead <- .byColumn(1 / cohort$total, nrow(x))
    # The upper limit of a count of zero is three.
    most <- x + cohort$error + 3 * oneRead
    floorOf <- function(m) .rowOrderStatistic(most / m, constants$floorQuantile)
    baseline <- pmax(floorOf(cohort$profile %*% cohort$composition), 1) *
        cohort$profile
    for (k in seq_len(nrow(marked))) {
        baseline <- cbind(baseline, floorOf(.byColumn(marked[k, ], nrow(x))))
    }
    floor <- baseline %*% rbind(cohort$composition, marked)

    # tau is the median standard deviation of a gene's log ratio to its floor,
    # in the genes of most reads. Each is taken from the mean absolute deviation
    # from the median, which one odd sample moves little.
    padded <- x + oneRead / 2
    top <- .largest(rowMeans(padded), 1, .bulkLimits$typicalGenes)
    ratio <- log(padded[top, , drop = FALSE] / floor[top, , drop = FALSE])
    deviation <- rowSums(abs(ratio - .rowOrderStatistic(ratio, 0.5)))
    tau <- sqrt(pi / 2) * stats::median(deviation) / max(ncol(x) - 1L, 1L)
    threshold <- constants$excessFactor * exp(constants$excessSds * tau)
    list(
        baseline = baseline, above = rowMeans(pmax(x - floor, 0)),
        excess = rowMeans(pmax(x - cohort$error - threshold * floor, 0))
    )
}

# For equation 10: how far the `count` highest floors exceed strangeFold times
# every type. The types are first put on the scale of the typical gene.
.steadyPart <- function(cohort, count) {
    constants <- .robustConstants
    lower <- pmax(cohort$observed - cohort$error, 0)
    floor <- .rowOrderStatistic(lower, constants$floorQuantile)
    expected <- as.vector(cohort$profile %*% rowMeans(cohort$composition))
    mean <- rowMeans(cohort$observed)
    both <- .largest(mean * expected, 1, count)
    scale <- stats::median(mean[both] / expected[both])
    limit <- constants$strangeFold * scale *
        matrixStats::rowMaxs(cohort$profile, useNames = FALSE)
    isHigh <- seq_along(floor) %in% .largest(floor, 1, count)
    pmax(floor - limit, 0) * (isHigh & scale > 0)
}

# The least scale c of the foreign signal f, the last row of `signal`, that the
# other types support. Foreign RNA that is mistaken for one type leaves no gap
# in the sum, but it still displaces the rest: m_k = a_k (1 - c f). A treatment
# that raises some genes displaces no more than their reads.
#
# Each type's regression on f gives c at the 95% limit of its slope. The result
# is their median, weighted by a_k e^b, within one scaleSpread above one.
.foreignScale <- function(signal, b) {
    foreign <- signal[nrow(signal), ]
    centred <- foreign - mean(foreign)
    square <- sum(centred^2)
    if (!.enoughSamples(length(foreign)) || square == 0) {
        return(1)
    }
    others <- (signal * exp(b))[-nrow(signal), , drop = FALSE]
    mean <- rowMeans(others)
    slope <- as.vector(others %*% centred) / square
    df <- length(foreign) - 2L
    scatter <- rowSums((others - mean - outer(slope, centred))^2) / df
    slope <- slope + stats::qt(0.975, df) * sqrt(scatter / square)
    intercept <- pmax(mean - slope * mean(foreign), 1e-300)
    scale <- -slope / intercept
    sorted <- order(scale)
    middle <- sorted[cumsum(intercept[sorted]) >= sum(intercept) / 2][1L]
    .clamp(scale[[middle]], 1, exp(.robustConstants$scaleSpread))
}
