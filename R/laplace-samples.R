# The Laplace E-step for bulk samples (see src/laplace_sample.h).
#
# A sample's `w` is on the scale of its counts: `profile %*% w` is their mean.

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

# The mean over samples of E log W = log p + digamma(s) - log(s). That takes a
# fraction p for gamma with the shape s = p^2 / variance, which is right both
# near zero and far from it.
.meanLogFraction <- function(modes) {
    shares <- .toFractions(modes$w, modes$covariance)
    variance <- shares$covariance[.diagonalRows(nrow(modes$w)), , drop = FALSE]
    shape <- .clamp(shares$fraction^2 / pmax(variance, 1e-300), 1e-3, 1e12)
    rowMeans(log(shares$fraction) + digamma(shape) - log(shape))
}
