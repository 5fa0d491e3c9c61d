# The Laplace E-step for bulk samples (see src/laplace_sample.h).
#
# A sample's `w` is on the scale of its counts: `profile %*% w` is their mean.

# Doubles in one dense block of samples.
.bulkBlockDoubles <- 2^22

# Blocks of the samples that have counts, over `genes`.
.sampleBlocks <- function(bulk, genes, run) {
    size <- min(.bulkBlockDoubles %/% length(genes), run$control$blockSize)
    .splitEvenly(which(bulk$total > 0), max(size, 1))
}

# Blocks are cut from the input when they are needed, so that it stays as it is:
# perhaps sparse, or on disk. They are stored only for workers, or for a step
# that is repeated and would otherwise read the disk again.
.storeSamples <- function(bulk, genes, run, once = FALSE) {
    runs <- .sampleBlocks(bulk, genes, run)
    fromDisk <- is(bulk$counts, "DelayedArray")
    recut <- is.null(run$BPPARAM) &&
        (once || (!fromDisk && length(runs) > 1L))
    lapply(runs, function(columns) {
        if (recut) {
            view <- list(bulk = bulk, columns = columns, genes = genes)
            return(list(columns = columns, data = view))
        }
        .storeBlock(columns, .denseBlock(bulk, columns, genes), fromDisk, run)
    })
}

.sampleCounts <- function(data) {
    if (is.matrix(data)) {
        return(data)
    }
    .denseBlock(data$bulk, data$columns, data$genes)
}

.paperLoss <- function(profile, alpha, tolerance = 1e-6) {
    list(profile = profile, alpha = alpha, tolerance = tolerance)
}

# Fits the samples under the paper's model, and sums their score for the
# profiles. The weights for the Newton step, one for each gene and sample, come
# back only for the samples flagged in `bending`.
.bulkStep <- function(blocks, loss, w, bending, run) {
    .mapBlocks(
        blocks, .bulkKernel,
        function(columns) {
            list(w = w[, columns, drop = FALSE], bending = bending[columns])
        },
        list(loss = loss, threads = run$threads), run
    )
}

.bulkKernel <- function(data, own, shared) {
    counts <- .sampleCounts(data)
    fit <- .Call(C_fit_samples, counts, shared$loss, own$w, shared$threads)
    genes <- .Call(
        C_score_samples, counts, shared$loss, fit$w, fit$covariance,
        shared$threads
    )
    if (!all(own$bending)) {
        counts <- counts[, own$bending, drop = FALSE]
    }
    weights <- .Call(
        C_weigh_samples, counts, shared$loss,
        fit$w[, own$bending, drop = FALSE], shared$threads
    )
    list(sums = genes["score"], each = c(fit, weights))
}

# Rows of a K^2 x M matrix of covariances that hold the variances.
.diagonalRows <- function(nTypes) {
    seq(1L, nTypes^2, by = nTypes + 1L)
}

# Its rows that hold the covariances among the `types`.
.blockRows <- function(types, nTypes) {
    as.vector(outer(types, (types - 1L) * nTypes, "+"))
}

# The fractions w / sum(w) and their covariances, by the delta method. Both
# covariances are K^2 x M.
.toFractions <- function(w, covariance) {
    nTypes <- nrow(w)
    row <- rep(seq_len(nTypes), nTypes)
    column <- rep(seq_len(nTypes), each = nTypes)
    fraction <- .normaliseColumns(w)
    covariance <- covariance / rep(colSums(w)^2, each = nTypes^2)
    withTotal <- rowsum(covariance, row)
    ofTotal <- rep(colSums(withTotal), each = nTypes^2)
    left <- fraction[row, , drop = FALSE]
    right <- fraction[column, , drop = FALSE]
    covariance <- covariance + left * right * ofTotal -
        left * withTotal[column, , drop = FALSE] -
        right * withTotal[row, , drop = FALSE]
    list(fraction = fraction, covariance = unname(covariance))
}

# Multiplies each type's w by `scale`.
.rescaleTypes <- function(fit, scale) {
    fit$w <- fit$w * scale
    fit$covariance <- fit$covariance * as.vector(outer(scale, scale))
    fit
}

# The mean over samples of E log W. Each fraction is taken as gamma with its
# mode and variance, which is right both near zero and far from it.
.meanLogFraction <- function(fit) {
    shares <- .toFractions(fit$w, fit$covariance)
    variance <- shares$covariance[.diagonalRows(nrow(fit$w)), , drop = FALSE]
    shape <- .clamp(shares$fraction^2 / pmax(variance, 1e-300), 1e-3, 1e12)
    rowMeans(log(shares$fraction) + digamma(shape) - log(shape))
}
