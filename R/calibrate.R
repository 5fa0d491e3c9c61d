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
#' [deconvolve()]. Calibrating a calibrated result starts afresh.
#'
#' @inheritParams fractions
#' @param known Numeric matrix or data frame, samples x types or samples x
#'   states. Rows are matched by name, which a data frame may hold in a column.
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
    mixture <- .readResult(x)
    if (missing(known)) {
        .abort("{.arg known} must be given.")
    }
    measured <- .newMeasured(mixture, .readKnown(known, mixture))
    priors <- .calibrationPriors(
        mixture$shared, .orElse(mixture$conversion$content, mixture$content)
    )
    result <- .restate(
        x, mixture, .calibrateConversion(measured, priors),
        .chooseRows(mixture, NULL)
    )
    S4Vectors::metadata(result)$calibration <- .heldOutErrors(measured, priors)
    result
}

# Bounds the number of refits.
.mostFolds <- 20L

.heldOutErrors <- function(measured, priors) {
    known <- measured$value
    estimate <- function(conversion) {
        measured$members %*% .convertShares(measured$share, conversion)$share
    }
    rmse <- function(x) {
        square <- stats::na.omit(as.vector(x - known)^2)
        if (length(square)) sqrt(mean(square)) else NA_real_
    }
    calibrated <- constant <- NA * known
    fold <- seq_len(ncol(known)) %% .mostFolds
    # One sample leaves no other to learn from.
    folds <- if (ncol(known) > 1L) split(seq_along(fold), fold) else list()
    for (left in folds) {
        others <- .someMeasured(measured, -left)
        calibrated[, left] <-
            estimate(.calibrateConversion(others, priors))[, left]
        constant[, left] <- rowMeans(others$value, na.rm = TRUE)
    }
    plain <- lapply(priors, estimate)
    uncalibrated <- plain[[which.min(vapply(plain, rmse, 0))]]
    table <- data.frame(
        sample = colnames(known)[col(known)],
        cellType = rownames(known)[row(known)], known = c(known),
        calibrated = c(calibrated), uncalibrated = c(uncalibrated)
    )
    list(
        heldOut = `rownames<-`(table[!is.na(table$known), ], NULL),
        rmse = c(
            calibrated = rmse(calibrated), uncalibrated = rmse(uncalibrated),
            constant = rmse(constant)
        )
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
