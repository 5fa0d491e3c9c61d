# The bulk that testExpression() takes from a result of one or more cohorts.

# For the `samples` of a result from .readWithCounts():
#   genes     the names of those that every cohort and its reference have;
#   counts    genes x samples;
#   profiles  see .newProfiles(). Where cohorts differ in them, as in those of a
#             missing type, their mean over the samples;
#   foreign   whether some sample has much foreign RNA.
.testedBulk <- function(result, samples, threads) {
    cohorts <- Filter(function(x) any(x$samples %in% samples), result$cohorts)
    genes <- Reduce(intersect, lapply(cohorts, function(cohort) {
        cohort$fit@genes$name[.sharedGenes(cohort$fit@bulk)]
    }))
    if (!length(genes)) {
        .abort("The joined cohorts have no gene's name in common.")
    }
    counts <- matrix(0, length(genes), length(samples))
    profiles <- .newProfiles(0, 0)
    foreign <- FALSE
    for (cohort in cohorts) {
        fit <- cohort$fit
        rows <- match(genes, fit@genes$name)
        columns <- which(cohort$samples %in% samples)
        counts[, match(cohort$samples[columns], samples)] <-
            .testedCounts(fit@bulk, columns, rows, threads)
        profiles <- Map(function(total, own) {
            total + own[rows, , drop = FALSE] * (length(columns) / ncol(counts))
        }, profiles, fit@reference[names(profiles)])
        foreign <- foreign || any(fit@bulk$foreign)
    }
    list(genes = genes, counts = counts, profiles = profiles, foreign = foreign)
}

# Each platform has its own factor on every gene, so the design gains a column
# for each one that it does not yet tell apart.
.adjustForPlatforms <- function(design, cohorts) {
    platforms <- vapply(.byPlatform(cohorts), function(platform) {
        1 * (design$samples %in% platform$samples)
    }, numeric(length(design$samples)))
    columns <- cbind(design$nuisance, platforms)
    decomposition <- qr(columns)
    rank <- decomposition$rank
    if (rank == ncol(design$nuisance)) {
        return(design)
    }
    adjusted <- .newDesign(
        design$samples, design$name, design$x,
        columns[, decomposition$pivot[seq_len(rank)], drop = FALSE]
    )
    if (adjusted$df < .fewestResidualDf ||
        qr(cbind(columns, design$x))$rank == rank) {
        .warn(c(
            "{.val {design$name}} cannot be told from the cohorts that were
            joined, so any difference of their platforms counts as a change.",
            i = "If they are of one platform, pass all samples to
                {.fn deconvolve} in one call."
        ), class = "ursm_cohorts")
        return(design)
    }
    .inform("Each gene is adjusted for the cohorts that were joined.")
    adjusted
}
