# RNA that no type explains: equations 9 and 10 of vignette("model").
#
# Foreign RNA that varies shows as genes far above their floor in some samples.
# What every sample holds shows as genes far above every type.

# `profile` has the known types' columns over the cohort's genes, `composition`
# their shares, and `marked` the signals of the types that markers give. Returns
#   indicator  of the varying part (see .newIndicator());
#   standing   the prior median of the other part;
#   genes      the rows that show either, the most reads first.
.findForeign <- function(cohort, profile, variance, composition, marked) {
    shares <- .scaleColumns(cohort$counts, 1 / cohort$total)
    rows <- .largest(.rowMaxima(shares), 1, .bulkLimits$searchedGenes)
    # Two standard errors of counting.
    error <- 2 * sqrt(.scaleColumns(shares, 1 / cohort$total))
    profile <- .normaliseColumns(profile)
    strange <- .strangeGenes(
        pmax(shares - error, 0), profile, variance, composition
    )
    # Marked types are foreign to the cells, and take any standing share.
    strange <- lapply(strange, `*`, nrow(marked) == 0L)
    varying <- .varyingExcess(
        shares[rows, , drop = FALSE] - strange$excess[rows],
        error[rows, , drop = FALSE], cohort$total,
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
        standing = .clamp(
            max(counted, sum(strange$excess)), constants$leastForeign,
            constants$mostForeign
        ),
        genes = utils::head(order(-reads), min(sum(reads > 0), .foreignGenes))
    )
}

# How many of the genes that show foreign RNA a fit keeps.
.foreignGenes <- 20L

# Equation 9. Returns each gene's baseline, as an indicator has it, and its mean
# excess over that: all of it (`above`), and the part beyond the threshold.
.varyingExcess <- function(shares, error, total, profile, composition, marked) {
    constants <- .robustConstants
    # The upper limit of a count of zero is three.
    shares <- pmax(shares, 0)
    most <- shares + error + .byColumn(3 / total, nrow(shares))
    floorOf <- function(x) .rowQuantiles(most / x, constants$floorQuantile)
    baseline <- pmax(floorOf(profile %*% composition), 1) * profile
    for (k in seq_len(nrow(marked))) {
        baseline <- cbind(
            baseline, floorOf(.byColumn(marked[k, ], nrow(shares)))
        )
    }
    floor <- baseline %*% rbind(composition, marked)
    threshold <- constants$excessFactor *
        exp(constants$excessSds * .typicalSd((shares + most) / 2, floor))
    list(
        baseline = baseline, above = rowMeans(pmax(shares - floor, 0)),
        excess = rowMeans(pmax(shares - error - threshold * floor, 0))
    )
}

# The median, over the 500 genes of most reads, of the standard deviation of a
# gene's log ratio to `expected`. Each is taken from the mean absolute deviation
# from the median, which one odd sample hardly moves.
.typicalSd <- function(shares, expected) {
    top <- .largest(rowMeans(shares), 1, 500L)
    ratio <- log(shares[top, , drop = FALSE] / expected[top, , drop = FALSE])
    deviation <- abs(ratio - .rowQuantiles(ratio, 0.5))
    sqrt(pi / 2) * stats::median(rowSums(deviation)) / max(ncol(ratio) - 1L, 1L)
}

# Each gene weighs by the part of its excess that is beyond the threshold. The
# signal's mean is then excessScale times that of all such excess.
.excessIndicator <- function(varying, rows) {
    constants <- .robustConstants
    genes <- which(varying$excess > 0)
    genes <- genes[
        .largest(varying$excess[genes], 1, .bulkLimits$followedGenes)
    ]
    excess <- varying$excess[genes]
    share <- constants$excessScale * sum(varying$excess)
    share <- .clamp(share, constants$leastForeign, constants$mostForeign)
    above <- varying$above[genes]
    .newIndicator(
        rows[genes], varying$baseline[genes, , drop = FALSE], above / share,
        share * excess / (above * sum(excess)),
        least = share * if (length(genes)) .leastSignal else 1,
        variance = constants$excessSpread^2, own = constants$excessVariance
    )
}

# Equation 10. Among the fifth of the genes with the highest floors, the `share`
# whose floor is strangeFold times above every type, and each gene's `excess`
# over that. The floors are first put on the scale of the typical gene. A hundred
# more genes are counted as not strange, so that one cannot decide a small panel.
.strangeGenes <- function(shares, profile, variance, composition) {
    constants <- .robustConstants
    floor <- .rowQuantiles(shares, constants$floorQuantile)
    expected <- as.vector(profile %*% rowMeans(composition))
    count <- ceiling(length(floor) / 5)
    both <- .largest(floor * expected, 1, count)
    scale <- stats::median(floor[both] / expected[both])
    limit <- constants$strangeFold * scale *
        .rowMaxima(profile * (1 + sqrt(variance)))
    high <- .largest(floor, 1, count)
    excess <- numeric(length(floor))
    if (scale > 0) {
        excess[high] <- pmax(floor - limit, 0)[high]
    }
    list(share = sum(excess > 0) / (count + 100), excess = excess)
}
