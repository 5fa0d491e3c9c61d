#' Calibrate proportions on a few measured samples
#'
#' Most of a deconvolution's error is shared by all samples: each type's RNA
#' content, the platform's effect on its markers, and what it takes from similar
#' types. Samples whose proportions were measured, by flow cytometry, imaging or
#' single cells of the same tissue, reveal that error. `calibrate()` takes it
#' out of the whole cohort.
#'
#' One sample is enough to start, and three give most of the gain. Choose
#' samples in which every type is present, from different batches and groups. An
#' error that only the known samples share is put into all the others, and
#' leaving one out does not show that.
#'
#' The known values are weighed as noisy, so a known sample's result is not its
#' known value, and among several a wrong one has little effect. The result has
#' any bias that the measuring method has.
#'
#' To calibrate later samples of the same platform, pass the result to
#' [deconvolve()]. Calibrating a calibrated result starts afresh. Joined cohorts
#' are each calibrated on their own known samples.
#'
#' @inheritParams fractions
#' @param known Numeric matrix or data frame, samples x types or samples x
#'   states. Rows are matched to the samples by name (see [ursm-inputs]).
#'   Types may be left out, and `NA` marks what was not measured. Values are
#'   shares of all the reference's types together, or percentages if any is over
#'   1.05. A row that has every type is scaled to sum to one.
#'
#' @return A `UrsmDeconvolution` of all samples, as from [deconvolution()], in
#'   the unit of `known`, with shares that sum to one. `metadata()$calibration`
#'   is a list of:
#'   * `heldOut`: a data frame of each `known` value, by `sample` and
#'     `cellType`, with the estimate that the other known samples give it
#'     (`calibrated`) and the `uncalibrated` one. That is of cells, or of RNA if
#'     the known values are nearer to those. More than 20 samples are left out
#'     in 20 groups;
#'   * `rmse`: the root mean squared errors of the two, and that of a `constant`
#'     guess, the mean of the other known samples. If the guess is the best, the
#'     bulk tells little about how these samples differ. With one known sample
#'     nothing can be left out, and only the uncalibrated error is given.
#' @seealso [fractions()] for shares of cells without known samples.
#' @examples
#' sim <- simulateUrsm(nSamples = 20, platformSd = 0.5)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#'
#' # Counts of cells, where those of type 3 hold four times the RNA
#' cells <- proportions(t(t(sim$truth$fraction) / c(1, 1, 4)), 1)
#' calibrated <- calibrate(fit, 100 * cells[1:3, ])
#' calibrated
#' round(cbind(fractions(calibrated), cells)[4:8, ], 2)
#' @export
calibrate <- function(x, known) {
    result <- .readResult(x)
    .refuseSpots(result, "x")
    if (missing(known)) {
        .abort("{.arg known} must be given.")
    }
    known <- .readKnown(known, result)
    result$cohorts <- lapply(result$cohorts, function(cohort) {
        .revise(cohort, conversion = .priorConversion(
            cohort$shared, cohort$conversion$content
        ))
    })
    platforms <- lapply(
        .byPlatform(result$cohorts), .calibratePlatform, result, known
    )
    conversions <- .calibratedConversions(platforms)
    result$cohorts <- Map(
        function(cohort, own) .revise(cohort, conversion = conversions[[own]]),
        result$cohorts, .platformNumbers(result$cohorts)
    )
    reported <- .restate(x, .convertResult(result), .chooseRows(result))
    about <- S4Vectors::metadata(reported)
    S4Vectors::metadata(reported) <- c(
        about[names(about) != "calibration"],
        list(calibration = .heldOutErrors(platforms, known))
    )
    reported
}

# Returns a platform's `priors`, and if some of its samples are `known`, their
# places among those as `columns`, the `posteriors`, and .heldOutShares().
.calibratePlatform <- function(platform, result, known) {
    priors <- .calibrationPriors(
        platform$shared, .orElse(platform$conversion$content, platform$content)
    )
    columns <- which(known$samples %in% platform$samples)
    if (!length(columns)) {
        .warn(c(
            "No sample is known in the cohort of
            {(.examples(.namesOrNumbers(result$share)[platform$samples]))}, so
            its shares are only put into the unit of {.arg known}.",
            i = "A cohort's errors are its own. Samples of one platform share
                them if they are passed to {.fn deconvolve} in one call."
        ), class = "ursm_cohorts")
        return(list(priors = priors))
    }
    measured <- .someMeasured(
        .newMeasured(result, known, platform$shared), columns
    )
    posteriors <- lapply(priors, .fitConversion, measured)
    list(
        priors = priors, columns = columns, posteriors = posteriors,
        heldOut = .heldOutShares(measured, priors)
    )
}

# A platform without known samples keeps its priors, weighted by the evidence of
# the others.
.calibratedConversions <- function(platforms) {
    evidence <- Reduce(`+`, lapply(platforms, function(platform) {
        if (is.null(platform$columns)) 0 else .evidenceOf(platform$posteriors)
    }))
    lapply(platforms, function(platform) {
        background <- platform$priors[[1L]]$background
        if (is.null(platform$columns)) {
            unmoved <- lapply(platform$priors, c, noise = 1 / .variancePerScale)
            .averageConversion(unmoved, background, evidence)
        } else {
            .averageConversion(platform$posteriors, background)
        }
    })
}

# Bounds the number of refits.
.mostFolds <- 20L

.rmse <- function(x, known) {
    square <- stats::na.omit(as.vector(x - known)^2)
    if (length(square)) sqrt(mean(square)) else NA_real_
}

# Groups x known samples: the `calibrated` share and the `constant` guess that
# the other samples give, and the `uncalibrated` share.
.heldOutShares <- function(measured, priors) {
    known <- measured$value
    estimate <- function(conversion) {
        measured$members %*% .convertShares(measured$share, conversion)$share
    }
    calibrated <- constant <- NA * known
    fold <- seq_len(ncol(known)) %% .mostFolds
    # One sample leaves no other to learn from.
    folds <- if (ncol(known) > 1L) split(seq_along(fold), fold) else list()
    for (left in folds) {
        others <- .someMeasured(measured, -left)
        calibrated[, left] <- estimate(.averageConversion(
            lapply(priors, .fitConversion, others), priors[[1L]]$background
        ))[, left]
        constant[, left] <- rowMeans(others$value, na.rm = TRUE)
    }
    plain <- lapply(priors, estimate)
    list(
        calibrated = calibrated,
        uncalibrated = plain[[which.min(vapply(plain, .rmse, 0, known))]],
        constant = constant
    )
}

.heldOutErrors <- function(platforms, known) {
    place <- order(unlist(lapply(platforms, `[[`, "columns")))
    shares <- lapply(
        .joinColumns(Filter(length, lapply(platforms, `[[`, "heldOut"))),
        function(x) x[, place, drop = FALSE]
    )
    value <- known$value
    table <- data.frame(
        sample = colnames(value)[col(value)],
        cellType = rownames(value)[row(value)], known = c(value),
        calibrated = c(shares$calibrated), uncalibrated = c(shares$uncalibrated)
    )
    list(
        heldOut = `rownames<-`(table[!is.na(table$known), ], NULL),
        rmse = vapply(shares, .rmse, 0, value)
    )
}

# The lines that show() adds for a calibration.
.describeCalibration <- function(calibration) {
    rmse <- calibration$rmse
    samples <- length(unique(calibration$heldOut$sample))
    c(
        paste("calibrated on", .counted(samples, "known sample")),
        if (!is.na(rmse[["calibrated"]])) {
            sprintf(
                "leave-one-out RMSE: %.3f (uncalibrated %.3f, constant %.3f)",
                rmse[["calibrated"]], rmse[["uncalibrated"]], rmse[["constant"]]
            )
        },
        if (isTRUE(rmse[["calibrated"]] > rmse[["uncalibrated"]])) {
            "the known samples show no gain: their errors are not shared"
        }
    )
}
