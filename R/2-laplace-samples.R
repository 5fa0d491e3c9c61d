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

# The bulk as the engine holds it:
#   blocks   from .storeSamples(), over the shared `genes`;
#   filled   the samples that have counts, and their `depth`;
#   bending  flags the samples whose curvature the Newton step uses: one block's
#            worth, or ten for each type.
.newBulkData <- function(bulk, nTypes, run) {
    genes <- .sharedGenes(bulk)
    filled <- which(bulk$total > 0)
    most <- max(.bulkBlockDoubles %/% length(genes), 10 * nTypes)
    bending <- logical(length(bulk$total))
    bending[.representatives(bulk$total, most)] <- TRUE
    list(
        blocks = .storeSamples(bulk, genes, run), genes = genes,
        filled = filled, depth = bulk$total[filled], bending = bending
    )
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
    modes <- .Call(C_fit_samples, counts, shared$loss, own$w, shared$threads)
    genes <- .Call(
        C_score_samples, counts, shared$loss, modes$w, modes$covariance,
        shared$threads
    )
    if (!all(own$bending)) {
        counts <- counts[, own$bending, drop = FALSE]
    }
    weights <- .Call(
        C_weigh_samples, counts, shared$loss,
        modes$w[, own$bending, drop = FALSE], shared$threads
    )
    list(sums = genes["score"], each = c(modes, weights))
}

# Rows of a K^2 x M matrix of covariances that hold the variances.
.diagonalRows <- function(nTypes) {
    seq(1L, nTypes^2, by = nTypes + 1L)
}

# Its rows that hold the covariances among the `types`.
.blockRows <- function(types, nTypes) {
    as.vector(outer(types, (types - 1L) * nTypes, "+"))
}

# The fractions p = w / sum(w), and by the delta method their covariance
# J V J', where J = (I - p 1') / sum(w). Both covariances are K^2 x M.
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

# The w and covariance of `modes`, with each type's w multiplied by `scale`.
.rescaleTypes <- function(modes, scale) {
    list(
        w = modes$w * scale,
        covariance = modes$covariance * as.vector(outer(scale, scale))
    )
}

# The mean over samples of E log W = log p + digamma(s) - log(s). That takes a
# fraction p for gamma with the shape s = p^2 / variance, which is right both
# near zero and far from it.
.meanLogFraction <- function(modes) {
    shares <- .toFractions(modes$w, modes$covariance)
    variance <- shares$covariance[.diagonalRows(nrow(modes$w)), , drop = FALSE]
    shape <- .clamp(shares$fraction^2 / pmax(variance, 1e-300), 1e-3, 1e12)
    rowMeans(log(shares$fraction) + digamma(shape) - log(shape))
}
