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
    for (run in .runs(length(sparse), .entriesPerRead / nrow(counts))) {
        columns <- sparse[run]
        oneRead <- vapply(
            .positiveValues(counts, columns, "bulk"), stats::quantile, 0, 0.25,
            names = FALSE
        )
        scale[columns] <- pmin(scale[columns], 1 / oneRead)
    }
    scale
}
