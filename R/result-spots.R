# What differs between a cohort of bulk samples, of class UrsmCohort, and one of
# spots, of its subclass UrsmSpots. Each generic has its two methods here.

.hasSpots <- function(result) {
    inherits(result$cohorts[[1L]], "UrsmSpots")
}

# Neighbouring spots are not replicates, and a spot has too few counts to show
# the expression of its types.
.refuseSpots <- function(result, argument) {
    if (.hasSpots(result)) {
        .abort(c(
            "{.arg {argument}} holds spots, and this needs bulk samples.",
            i = "Sum the counts of each section or region, and pass the sums to
                {.fn deconvolve}."
        ), class = "ursm_spots")
    }
}

# nolint start: object_name_linter. These are the names of S3 methods.

# The cohort, with its samples `j` alone.
.subsetCohort <- function(cohort, j) UseMethod(".subsetCohort")

#' @export
.subsetCohort.UrsmCohort <- function(cohort, j) {
    for (name in names(Filter(length, cohort[c("separate", "halves")]))) {
        cohort[[name]] <- lapply(cohort[[name]], `[`, , j, drop = FALSE)
    }
    .subsetRecord(cohort, j, c("counts", "foreign", "stamp", .sampleMeasures))
}

#' @export
.subsetCohort.UrsmSpots <- function(cohort, j) {
    each <- c("section", "alpha", "dispersion", "ownSe")
    cohort$spots <- .subsetRecord(
        .subsetRecord(cohort$spots, j, each), j, "coords",
        rows = TRUE
    )
    for (r in seq_along(cohort[["members"]])) {
        own <- .subsetRecord(cohort$members[[r]]$cohort, j, "fraction")
        cohort$members[[r]]$cohort <- .subsetCohort.UrsmSpots(own, j)
    }
    .subsetCohort.UrsmCohort(cohort, j)
}

.sampleMeasures <- c("depth", "correlation", "misfit", "unexplained")

# The columns that a new cohort adds to its deconvolution's colData.
.sampleColumns <- function(cohort) UseMethod(".sampleColumns")

#' @export
.sampleColumns.UrsmCohort <- function(cohort) {
    c(lapply(cohort[.sampleMeasures], as.vector), list(
        composition = t(`colnames<-`(cohort$fraction, NULL)),
        compositionCovariance =
            t(matrix(cohort$covariance, nrow(cohort$fraction)^2))
    ))
}

#' @export
.sampleColumns.UrsmSpots <- function(cohort) {
    spots <- cohort$spots
    c(
        spots["section"], as.data.frame(spots$coords), cohort["depth"],
        spots["dispersion"], cohort["unexplained"],
        list(composition = t(`colnames<-`(cohort$fraction, NULL)))
    )
}

# K^2 x columns: the covariance of the sample-specific errors of some `columns`
# of a cohort of `result`.
.covarianceOf <- function(cohort, columns, result) UseMethod(".covarianceOf")

#' @export
.covarianceOf.UrsmCohort <- function(cohort, columns, result) {
    stored <- result$colData[["compositionCovariance"]]
    if (!.hasShape(stored, c(ncol(result$fraction), nrow(result$fraction)^2))) {
        .abortLostParts("x")
    }
    t(stored[cohort$samples[columns], , drop = FALSE])
}

#' @export
.covarianceOf.UrsmSpots <- function(cohort, columns, result) {
    .checkFiles(cohort$counts, "the result's spots")
    if (is.null(cohort[["members"]])) {
        .spotCovariance(cohort, columns)
    } else {
        .combinedSpotCovariance(cohort, columns)
    }
}

# For each sample, the root of the summed variances of those errors.
.totalError <- function(cohort, result) UseMethod(".totalError")

#' @export
.totalError.UrsmCohort <- function(cohort, result) {
    own <- .covarianceOf(cohort, seq_along(cohort$samples), result)
    sqrt(colSums(own[.diagonalRows(nrow(result$fraction)), , drop = FALSE]))
}

#' @export
.totalError.UrsmSpots <- function(cohort, result) {
    cohort$spots$ownSe
}

# The assays for the fractions `p` with the covariances `own`.
.cohortAssays <- function(cohort, p, own, members) UseMethod(".cohortAssays")

#' @export
.cohortAssays.UrsmCohort <- function(cohort, p, own, members) {
    .fractionAssays(p, own, cohort$conversion, members)
}

#' @export
.cohortAssays.UrsmSpots <- function(cohort, p, own, members) {
    assays <- NextMethod()
    c(assays, list(presence = .presence(assays)))
}

# nolint end

# A type is present from this fraction on. A spot of Visium holds up to about
# ten cells, and the smaller of them must count.
.leastPresent <- 0.075

# The probability that a fraction is at least .leastPresent, under the beta
# distribution with the mean and the whole variance of the `assays`. No
# fraction has a variance above mean (1 - mean), at which it is either 0 or 1.
.presence <- function(assays) {
    mean <- assays$fraction
    variance <- assays$ownSe^2 + assays$sharedSe^2
    size <- .clamp(mean * (1 - mean) / (variance + 1e-300) - 1, 0.01, 1e8)
    chance <- stats::pbeta(
        .leastPresent, mean * size, (1 - mean) * size,
        lower.tail = FALSE
    )
    array(chance, dim(mean), dimnames(mean))
}

# The words of the verdicts:
#   one, counts      what a column is called, and its data;
#   samples, types   the advice for each verdict on one;
#   misfit, noisy, level, platforms, few   the advice of those checks.
.wordingOf <- function(result) {
    if (.hasSpots(result)) .spotWording else .bulkWording
}

.bulkWording <- list(
    one = "sample", counts = "The bulk",
    samples = c(
        ok = "",
        empty = "It has no counts in the model's genes: leave it out.",
        foreign = paste(
            "A third or more of its RNA is foreign to the reference. Add the",
            "missing type's cells or markers, or pass unknown = TRUE."
        ),
        unexplained = paste(
            "It fits badly. See plotFit(), check its tissue and quality, and",
            "leave it out of comparisons."
        ),
        imprecise = "Its own error is large for its cohort: check its depth."
    ),
    types = c(
        reliable = "Compare it between samples.",
        noisy = paste(
            "Much of its variation may be error. Compare groups with",
            "testComposition(), and do not rank single samples."
        ),
        confounded = "Sum it with the types that it is like, by mergeTypes().",
        untested = "Too few explained samples, or no errors, to judge it by."
    ),
    misfit = "See plotFit(), and check that the tissues match.",
    noisy = "For those, compare groups with testComposition().",
    level = "Report differences, or calibrate() on a few measured samples.",
    platforms = "Compare samples within a platform, as testComposition() does.",
    few = "Deconvolve all samples of a platform in one call."
)

.spotWording <- list(
    one = "spot", counts = "The counts",
    samples = c(
        .bulkWording$samples[c("ok", "empty", "foreign")],
        unexplained = "The spots like it fit badly: a type may be missing.",
        imprecise = "Its own error is large for its section: check its depth."
    ),
    types = c(
        reliable = "Compare it between spots.",
        noisy = paste(
            "Much of its variation may be error. Read its map by regions, not",
            "by single spots."
        ),
        .bulkWording$types["confounded"],
        untested = "Too few explained spots to judge it by."
    ),
    misfit = "See where they lie, and check that the tissues match.",
    noisy = "Read their maps by regions, not by single spots.",
    level = "Report where those types lie, rather than how much there is.",
    platforms = "To compare sections, deconvolve them in one call.",
    few = "Deconvolve all spots of an experiment in one call."
)
