# Bulk samples under the paper's model, with the profiles held fixed.

# Returns a .newShares(). With the Gibbs engine's `sampled` fraction and
# covariance, it only measures how well those fit.
.paperShares <- function(reference, bulk, run, sampled = NULL) {
    genes <- .sharedGenes(bulk)
    profile <- reference@profile[genes, , drop = FALSE]
    alpha <- .orElse(reference@parameters[["alpha"]], rep(1, ncol(profile)))
    rows <- .informativeGenes(
        profile, reference@variance[genes, , drop = FALSE],
        reference@fittedType, run$control$genesPerType
    )$genes
    givenModes <- function(columns) {
        if (!is.null(sampled)) {
            list(
                w = sampled$fraction[, columns, drop = FALSE],
                covariance = matrix(
                    sampled$covariance[, , columns],
                    ncol = length(columns)
                )
            )
        }
    }
    found <- .mapBlocks(
        .storeSamples(bulk, genes, run, once = TRUE), .paperKernel, givenModes,
        list(
            loss = .paperLoss(profile, unname(alpha), 1e-3), rows = rows,
            threads = run$threads
        ),
        run
    )
    .newShares(found, bulk, reference, genes)
}

# Given modes are fractions, which are first scaled to the samples' reads.
.paperKernel <- function(data, modes, shared) {
    counts <- .sampleCounts(data)
    profile <- shared$loss$profile
    if (is.null(modes)) {
        cold <- matrix(NA_real_, ncol(profile), ncol(counts))
        modes <- .Call(C_fit_samples, counts, shared$loss, cold, shared$threads)
        scale <- rep(1, ncol(counts))
    } else {
        scale <- colSums(counts) / as.vector(colSums(profile) %*% modes$w)
        modes$settled <- rep(1L, ncol(counts))
    }
    rows <- shared$rows
    mean <- .scaleColumns(profile[rows, , drop = FALSE] %*% modes$w, scale)
    list(sums = list(), each = c(
        modes[c("w", "covariance", "settled")],
        .goodnessOfFit(counts[rows, , drop = FALSE], mean, mean)
    ))
}
