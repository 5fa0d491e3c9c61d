# RNA from types that the reference lacks and that the user has not named:
# equations 9 and 10 of vignette("model").
#
# Genes that rise far above their floor in some samples give it a signal. A
# treatment or haemoglobin raises such genes too. But only a missing type brings
# the genes that all cells express, and so dilutes the other types' markers
# among those. That is the test for the unknown type.

# Adds to a platform the indicator of the foreign RNA, the genes that show it,
# its `steady` proportion, and whether the reference `lacksType`.
.withForeign <- function(platform, cohort) {
    constants <- .robustConstants
    profile <- cohort$profile[, platform$states$profiled, drop = FALSE]
    cohort$profile <- .normaliseColumns(profile)
    signalsOf <- function(indicators) {
        .indicatorSignals(indicators, cohort$observed, cohort$composition)
    }
    highest <- matrixStats::rowMaxs(cohort$observed, useNames = FALSE)
    rows <- .largest(highest, 1, .bulkLimits$searchedGenes)
    fields <- c("observed", "profile")
    searched <- .subsetRecord(cohort, rows, fields, rows = TRUE)
    # Types with markers take whatever every sample holds.
    steady <- .steadyExcess(searched) * !length(platform$indicators)
    searched$observed <- pmax(searched$observed - steady, 0)
    varying <- .varyingExcess(searched, signalsOf(platform$indicators))
    reads <- varying$excess + steady
    named <- min(sum(reads > 0), .bulkLimits$namedGenes)
    platform$foreign <- rows[utils::head(order(-reads), named)]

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
    least <- constants$leastFraction
    platform$indicators <- c(platform$indicators, list(list(
        genes = rows[kept], baseline = varying$baseline + steady[kept],
        level = varying$above / fraction,
        weight = fraction * excess / (varying$above * sum(excess)),
        least = least * max(fraction, least),
        variance = free, own = constants$usualVariance
    )))

    test <- .testDilution(platform, cohort, signalsOf(platform$indicators))
    # Another tissue may pass for the reference's types in all but its own
    # genes. Their number then tells its proportion. It is no proof of a missing
    # type, since another annotation of the genes gives as many.
    counted <- sum(steady > 0) / constants$tissueGenes
    .revise(
        platform,
        lacksType = test$lacksType, common = test$common,
        steady = min(max(test$steady, sum(steady), counted), 1 - least)
    )
}

# The reads that each gene has in nearly all samples beyond its highest type's,
# if they are more than a wide platform factor could explain: twenty times.
.steadyExcess <- function(cohort) {
    constants <- .robustConstants
    floor <- .rowOrderStatistic(cohort$observed, constants$floorQuantile)
    highest <- matrixStats::rowMaxs(cohort$profile, useNames = FALSE)
    fold <- exp(constants$believedSds * sqrt(constants$wideVariance))
    # A shallow sample's few counts are no such evidence.
    lower <- floor - 2 * sqrt(floor / stats::median(cohort$total))
    (lower > fold * highest) * (floor - highest)
}

# Equation 9, given the signals of the `marked` types. Returns each gene's
# baseline, as an indicator has it, and its mean excess over that: all of it
# (`above`), and the part beyond the threshold.
.varyingExcess <- function(cohort, marked) {
    constants <- .robustConstants
    x <- cohort$observed
    oneRead <- .byColumn(1 / cohort$total, nrow(x))
    # Two standard errors of counting. A count of zero has the upper limit 3.
    error <- 2 * sqrt(x * oneRead)
    most <- x + error + 3 * oneRead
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
    threshold <- exp(constants$excessSds * tau)
    list(
        baseline = baseline, above = rowMeans(pmax(x - floor, 0)),
        excess = rowMeans(pmax(x - error - threshold * floor, 0))
    )
}

# The genes that every type expresses well. A small panel has none, since the
# median of fewer than fifty is at the mercy of their platform factors.
.commonGenes <- function(profile) {
    count <- ceiling(.robustConstants$commonPart * nrow(profile))
    if (count < 50L) {
        return(integer())
    }
    .largest(matrixStats::rowMins(profile, useNames = FALSE), 1, count)
}

# Equation 10. Each sample's `level` is the profiled types' signal over that of
# the common genes, which is near one if no type is missing. `indicated` has the
# indicators' signals, the foreign one last. Returns
#   lacksType  whether the level falls as the foreign signal rises, or is low in
#              all samples;
#   steady     in the second case, the proportion of the reads that the types
#              leave unexplained even without any foreign signal;
#   common     the common genes' reads over those that the profiles expect.
.testDilution <- function(platform, cohort, indicated) {
    constants <- .robustConstants
    iterate <- platform$initial$iterate
    common <- .commonGenes(cohort$profile)
    # Medians, since a treatment may raise many genes. A median of counts under
    # ten is too coarse, so shallow samples take no part.
    deep <- matrixStats::colMedians(cohort$counts, common) >= 10
    if (!length(common) || !any(deep)) {
        return(list(lacksType = FALSE, steady = 0, common = 1))
    }
    signal <- .scaleColumns(iterate$w * platform$mass, 1 / cohort$total)
    signal <- signal[, deep, drop = FALSE]
    p <- .normaliseColumns(signal)
    x <- cohort$observed[common, deep, drop = FALSE]
    expected <- cohort$profile[common, , drop = FALSE] %*% rowMeans(p)
    typical <- stats::median(rowMeans(x) / expected)
    size <- matrixStats::colMedians(x / rowMeans(x), na.rm = TRUE)
    size <- unname(typical * size / mean(size))
    level <- colSums(signal) / size

    indicated <- .scaleColumns(indicated[, deep, drop = FALSE], 1 / size)
    fall <- .fallOfLevel(level, indicated, p)
    # The markers' factors have the median 1, and the mean exp(sigma^2 / 2).
    factor <- exp(iterate$factorVariance / 2)
    isLow <- nrow(indicated) == 1L &&
        1 - mean(level) * factor > constants$steadyFraction
    undiluted <- mean(level) + max(fall[["estimate"]], 0)
    # Where genes scatter by phi, as under a strong treatment, the common ones
    # gain up to that much on the markers, since they are sums over the types.
    least <- constants$varyingFraction + iterate$biological
    list(
        lacksType = isLow || fall[["lower"]] > least * undiluted,
        steady = isLow * max(1 - undiluted * typical * factor, 0),
        common = typical
    )
}

# How far the last of the `indicated` signals lowers the mean `level`: the
# `estimate` by least squares, and its `lower` 95% limit. The other signals and
# the composition `p` are covariates. The types' slopes have the prior standard
# deviation yieldSd, against residuals of totalSd, so there may be many.
.fallOfLevel <- function(level, indicated, p) {
    constants <- .robustConstants
    n <- length(level)
    df <- n - 1L - nrow(indicated)
    if (!.enoughSamples(n) || df < 1L) {
        return(c(estimate = 0, lower = 0))
    }
    x <- t(rbind(p, indicated / rowMeans(indicated)))
    x <- x - .byColumn(colMeans(x), n)
    y <- level - mean(level)
    # The signals get a trifle, since one may be constant.
    penalty <- rep(
        c((constants$totalSd / constants$yieldSd)^2, .leastVariance),
        c(nrow(p), nrow(indicated))
    )
    inverse <- solve(crossprod(x) + diag(penalty))
    slope <- inverse %*% crossprod(x, y)
    scatter <- max(sum(y * (y - x %*% slope)), 0) / df
    last <- ncol(x)
    error <- sqrt(scatter * inverse[last, last] / .sampleWeight(n))
    -slope[last] - c(estimate = 0, lower = stats::qt(0.975, df) * error)
}
