# RNA that no type explains: equations 9 and 10 of vignette("model").
#
# Foreign RNA that varies shows as genes far above their floor in some samples.
# What every sample holds shows as genes far above every type.

# `profile` has the profiled types' columns over the cohort's genes,
# `composition` their shares, and `marked` the signals of the types that markers
# give. Returns
#   indicator  of the varying part (see .newIndicator());
#   constant   the prior median of the other part;
#   genes      the rows that show either, the most reads first.
.findForeign <- function(training, profile, composition, marked) {
    shares <- .scaleColumns(training$counts, 1 / training$total)
    rows <- .largest(.rowMaxima(shares), 1, .bulkLimits$searchedGenes)
    # Two standard errors of counting.
    error <- 2 * sqrt(.scaleColumns(shares, 1 / training$total))
    profile <- .normaliseColumns(profile)
    # Marked types are foreign to the cells, and take any constant share.
    strange <- if (nrow(marked) == 0L) {
        .strangeGenes(shares, error, profile, composition)
    } else {
        list(share = 0, excess = numeric(nrow(shares)))
    }
    varying <- .varyingExcess(
        shares[rows, , drop = FALSE] - strange$excess[rows],
        error[rows, , drop = FALSE], training$total,
        profile[rows, , drop = FALSE], composition, marked
    )
    # The composition sums to one, so this adds a constant to the baseline.
    varying$baseline <- varying$baseline + strange$excess[rows]
    reads <- strange$excess
    reads[rows] <- reads[rows] + varying$excess
    constants <- .robustConstants
    counted <- (strange$share - constants$strangeByPlatform) /
        constants$strangeByTissue
    list(
        indicator = .excessIndicator(varying, rows),
        constant = .plausibleShare(max(counted, sum(strange$excess))),
        genes = utils::head(
            order(-reads), min(sum(reads > 0), .bulkLimits$namedGenes)
        )
    )
}

# A prior share that rules nothing out.
.plausibleShare <- function(share) {
    least <- .robustConstants$leastShare
    .clamp(share, least, 1 - least)
}

# Equation 9. Returns each gene's baseline, as an indicator has it, and its mean
# excess over that: all of it (`above`), and the part beyond the threshold.
.varyingExcess <- function(shares, error, total, profile, composition, marked) {
    constants <- .robustConstants
    shares <- pmax(shares, 0)
    oneRead <- .byColumn(1 / total, nrow(shares))
    # The upper limit of a count of zero is three.
    most <- shares + error + 3 * oneRead
    floorOf <- function(x) .rowQuantiles(most / x, constants$floorQuantile)
    baseline <- pmax(floorOf(profile %*% composition), 1) * profile
    for (k in seq_len(nrow(marked))) {
        baseline <- cbind(
            baseline, floorOf(.byColumn(marked[k, ], nrow(shares)))
        )
    }
    floor <- baseline %*% rbind(composition, marked)
    threshold <- constants$excessFactor *
        exp(constants$excessSds * .typicalSd(shares + oneRead / 2, floor))
    list(
        baseline = baseline, above = rowMeans(pmax(shares - floor, 0)),
        excess = rowMeans(pmax(shares - error - threshold * floor, 0))
    )
}

# The median, over the genes of most reads, of the standard deviation of a
# gene's log ratio to `expected`. Each is taken from the mean absolute deviation
# from the median, which one odd sample moves little.
.typicalSd <- function(shares, expected) {
    top <- .largest(rowMeans(shares), 1, .bulkLimits$typicalGenes)
    ratio <- log(shares[top, , drop = FALSE] / expected[top, , drop = FALSE])
    deviation <- abs(ratio - .rowQuantiles(ratio, 0.5))
    sqrt(pi / 2) * stats::median(rowSums(deviation)) / max(ncol(ratio) - 1L, 1L)
}

# The indicator of the varying part. A gene's weight is proportional to its
# excess / above, and the signal's mean is excessScale sum(excess).
.excessIndicator <- function(varying, rows) {
    constants <- .robustConstants
    genes <- which(varying$excess > 0)
    genes <- genes[
        .largest(varying$excess[genes], 1, .bulkLimits$followedGenes)
    ]
    excess <- varying$excess[genes]
    share <- min(constants$excessScale * sum(varying$excess), 1)
    above <- varying$above[genes]
    .newIndicator(
        rows[genes], varying$baseline[genes, , drop = FALSE], above / share,
        share * excess / (above * sum(excess)),
        least = constants$leastShare * .plausibleShare(share),
        variance = constants$scaleSpread^2, own = constants$usualVariance
    )
}

# Equation 10. Among the well-expressed genes, the `share` whose floor is
# strangeFold times above every type, and each gene's `excess` over that. The
# types are first put on the scale of the typical gene.
.strangeGenes <- function(shares, error, profile, composition) {
    constants <- .robustConstants
    floor <- .rowQuantiles(pmax(shares - error, 0), constants$floorQuantile)
    expected <- as.vector(profile %*% rowMeans(composition))
    count <- ceiling(constants$wellExpressed * length(floor))
    mean <- rowMeans(shares)
    both <- .largest(mean * expected, 1, count)
    scale <- stats::median(mean[both] / expected[both])
    limit <- constants$strangeFold * scale * .rowMaxima(profile)
    high <- .largest(floor, 1, count)
    excess <- numeric(length(floor))
    if (scale > 0) {
        excess[high] <- pmax(floor - limit, 0)[high]
    }
    list(share = sum(excess > 0) / count, excess = excess)
}

# The least scale c of the foreign signal f, the last row of `signal`, that the
# other types bear out. Foreign RNA that passes for one type leaves closure no
# gap, but it still displaces the rest: m_k = a_k (1 - c f). A treatment that
# raises some genes displaces no more than their reads.
#
# Each type's regression on f gives c at the 95% limit of its slope. The result
# is their median, weighted by a_k e^b, within one scaleSpread above one.
.foreignScale <- function(signal, b) {
    foreign <- signal[nrow(signal), ]
    centred <- foreign - mean(foreign)
    square <- sum(centred^2)
    if (!.canLearn(length(foreign)) || square == 0) {
        return(1)
    }
    others <- (signal * exp(b))[-nrow(signal), , drop = FALSE]
    mean <- rowMeans(others)
    slope <- as.vector(others %*% centred) / square
    df <- length(foreign) - 2L
    scatter <- rowSums((others - mean - outer(slope, centred))^2) / df
    slope <- slope + stats::qt(0.975, df) * sqrt(scatter / square)
    level <- pmax(mean - slope * mean(foreign), 1e-300)
    scale <- -slope / level
    sorted <- order(scale)
    middle <- sorted[cumsum(level[sorted]) >= sum(level) / 2][1L]
    .clamp(scale[[middle]], 1, exp(.robustConstants$scaleSpread))
}
