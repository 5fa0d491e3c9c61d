# What a deconvolution of spots has beyond one of bulk, and what it cannot do.

.isSpotCohort <- function(cohort) {
    !is.null(cohort$fit) && .areSpots(cohort$fit@bulk)
}

.hasSpots <- function(result) {
    any(vapply(result$cohorts, .isSpotCohort, NA))
}

# The function `own` of a result whose `cohorts` are spots.
.ownOfSpots <- function(cohorts, nStates, argument) {
    shares <- lapply(cohorts, function(cohort) {
        .checkFit(cohort$fit, "bulk", argument)@bulk
    })
    function(samples) {
        own <- matrix(NA_real_, nStates^2, length(samples))
        for (k in seq_along(cohorts)) {
            place <- match(samples, cohorts[[k]]$samples)
            held <- !is.na(place)
            if (any(held)) {
                .checkFiles(shares[[k]]$counts, "the result's spots")
                own[, held] <- .spotCovariance(shares[[k]], place[held])
            }
        }
        own
    }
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

# A type is present from this share on. A spot of Visium holds up to about ten
# cells, and the smaller of them must count.
.leastPresent <- 0.075

# The probability that a share is at least .leastPresent, under the beta
# distribution with the mean and the whole variance of the `assays`. No share
# has a variance above mean (1 - mean), at which it is either 0 or 1.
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

# What a deconvolution adds to the colData for each spot, beside its shares.
.spotColumns <- function(shares) {
    spots <- shares$spots
    c(
        list(section = spots$section), as.data.frame(spots$coords),
        shares["depth"], spots["dispersion"], shares["unexplained"]
    )
}
