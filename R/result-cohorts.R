# Work on a result whose samples may come from several cohorts.

# f(cohort) gives a list of matrices, with a column for each of the cohort's
# samples. Returns those of all samples, in their order.
.mapCohorts <- function(result, f) {
    parts <- lapply(result$cohorts, f)
    if (length(parts) == 1L) {
        return(parts[[1L]])
    }
    place <- order(unlist(lapply(result$cohorts, `[[`, "samples")))
    lapply(.joinColumns(parts), function(x) x[, place, drop = FALSE])
}

# Numbers the cohorts' platforms. Later samples and the parts of a split cohort
# have that cohort's, and with it the same shared errors.
.platformNumbers <- function(cohorts) {
    traits <- lapply(cohorts, function(cohort) {
        fit <- cohort$fit
        c(
            cohort[c("shared", "content", "conversion")],
            if (!is.null(fit)) list(fit@bulk$platform, fit@reference$profile)
        )
    })
    distinct <- unique(traits)
    vapply(traits, function(own) {
        Position(function(other) identical(own, other), distinct)
    }, 0L)
}

# The cohorts, with those of one platform as one. The fit is that of the first.
.byPlatform <- function(cohorts) {
    unname(lapply(split(cohorts, .platformNumbers(cohorts)), function(same) {
        samples <- sort(unlist(lapply(same, `[[`, "samples")))
        .revise(same[[1L]], samples = samples)
    }))
}

# FALSE for a cohort that was saved without its bulk's counts.
.hasCounts <- function(cohort) {
    !is.null(cohort$fit) && nrow(cohort$fit@bulk$counts) > 0L
}

# A result whose cohorts have checked fits, with counts that can be read.
.readWithCounts <- function(x, argument) {
    result <- .readResult(x, argument)
    .refuseSpots(result, argument)
    result$cohorts <- lapply(result$cohorts, function(cohort) {
        if (!is.null(cohort$fit)) {
            cohort$fit <- .checkFit(cohort$fit, "bulk", argument)
        }
        if (!.hasCounts(cohort)) {
            .abort(c(
                "{.arg {argument}} has samples that were saved without their
                counts, by ursm 0.99.1 or earlier.",
                i = "Pass their bulk to {.fn deconvolve} again."
            ), class = "ursm_no_counts")
        }
        .checkStoredCounts(cohort$fit, "bulk")
        cohort
    })
    result
}

# The checked fit that has the profiles and parameters of a fit, a reference or
# a deconvolution. It leaves out the types that a reference has no profile for.
.fitOf <- function(x, argument = "fit") {
    if (is(x, "UrsmReference")) {
        x <- .checkReference(x, argument)
        return(.newFit(.someStates(x, which(!x@needsProfile))))
    }
    if (is(x, "UrsmDeconvolution")) {
        cohorts <- .byPlatform(.readResult(x, argument)$cohorts)
        if (length(cohorts) > 1L || is.null(cohorts[[1L]]$fit)) {
            .abort(c(
                "{.arg {argument}} does not hold one cohort's platform and
                profiles: it joins several, or comes from ursm 0.99.0.",
                i = "Use the samples of one cohort, or pass the bulk to
                    {.fn deconvolve} in one call."
            ))
        }
        x <- cohorts[[1L]]$fit
    }
    .checkFit(x, argument = argument)
}
