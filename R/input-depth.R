# How many reads a bulk sample's values stand for. Each sample is judged alone.

# Normalised values carry no depth, and count as this many reads: those of TPM.
.normalisedReads <- 1e6

# Counts can be estimated or corrected, and then some are not whole.
.areCounts <- function(fractional, positive) {
    2 * fractional <= positive
}

# The factor that turns each sample's values into reads, from the `summary` of
# .scanInput(). Where most genes are zero, the small values are single reads, as
# in a shallow spot that was normalised or cleared of ambient RNA. The lower
# quartile of the positive values is then taken for one read.
.readScales <- function(counts, summary) {
    scale <- rep(1, ncol(counts))
    scaled <- summary$total > 0 &
        !.areCounts(summary$fractional, summary$positive)
    scale[scaled] <- .normalisedReads / summary$total[scaled]
    sparse <- which(scaled & 2 * summary$positive < nrow(counts))
    for (columns in .splitEvenly(sparse, .entriesPerRead / nrow(counts))) {
        oneRead <- vapply(
            .positiveValues(counts, columns, "bulk"), stats::quantile, 0, 0.25,
            names = FALSE
        )
        scale[columns] <- pmin(scale[columns], 1 / oneRead)
    }
    scale
}

# No real level is the least of all in this share of the entries.
.floorShare <- 0.01

# Genes x samples, for testExpression(), which learns the noise of counting and
# so needs no true depth. A least value that many entries hold is a floor or a
# pseudocount, and is taken off: it has no scatter, so any error in the depths
# would pass for a change.
.testedCounts <- function(bulk, samples, genes, threads) {
    counts <- .denseBlock(bulk, samples, genes, threads)
    least <- min(counts)
    if (least > 0 && mean(counts == least) > .floorShare) {
        counts <- counts - least
    }
    .scaleColumns(counts, .readsPerValue(counts))
}

# Values that are not counts may be on any scale, so a sample with a smaller
# total is raised to that of TPM.
.readsPerValue <- function(counts) {
    counted <- .areCounts(colSums(counts != round(counts)), colSums(counts > 0))
    ifelse(counted, 1, pmax(.normalisedReads / colSums(counts), 1))
}
