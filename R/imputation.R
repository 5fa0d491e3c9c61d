#' Dropout probabilities and imputed counts
#'
#' Gives the probability that each zero in the single cells is a dropout, and
#' fills in the zeros that probably are. Observed counts never change.
#'
#' Take a zero of a gene with profile value \eqn{a} in the cell's type. It is a
#' dropout with probability
#' \deqn{1 - \mathrm{logistic}(\kappa + \tau a + \log p_0),}{
#'     1 - logistic(kappa + tau a + log p0),}
#' where \eqn{p_0}{p0} is the chance of a zero count without dropout. A fit by
#' Gibbs sampling uses its sampled probabilities instead. A dropout is replaced
#' by \eqn{a} times the cell's depth under `model = "paper"`, and by the count
#' that the cell would be expected to show under `model = "robust"`.
#'
#' A cell without a label is treated as its most probable type. Cells without
#' counts, and rows that the model left out, come back as they were, with
#' probability zero. A gene that has several rows is a zero only where all of
#' them are, and its imputed count is shared out as its observed counts are.
#'
#' Imputed values come from the profile of a cell's type, so they make the
#' types look more distinct by construction. Do not use them to test for
#' differences between those types.
#'
#' @section Large data:
#' The assays are computed when they are read, and only for the block that is
#' read. Subset before calling `as.matrix()`, or stream a whole assay to disk
#' with `HDF5Array::writeHDF5Array()`.
#'
#' @inheritParams profiles
#' @param threshold Number from 0 to 1. A zero is imputed if its probability of
#'   being a dropout exceeds this.
#'
#' @return A `UrsmImputation`: a [SummarizedExperiment::SummarizedExperiment]
#'   with the rows and columns of `sc` and the DelayedArray assays `"dropout"`
#'   and `"imputed"`. `rowData` is the input's. `colData` is the input's, and:
#'   * `cellType`, and `cellState` in a fit with states: the label used;
#'   * `kappa` and `tau`: the cell's dropout curve, `NA` in a fit without
#'     dropout;
#'   * `depth`: the cell's counts in the model's genes;
#'   * `typeProbability`, and `stateProbability` in a fit with states: for a
#'     cell that had no label, the probability of the one it was given.
#'
#'   An input column that has one of these names and other values is kept with
#'   the prefix `input.`.
#' @seealso [addImputation()], [plotDropout()], [plotImputation()]
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' imputed <- imputation(fit)
#' imputed
#' SummarizedExperiment::assay(imputed, "imputed")[1:5, 1:4]
#' @export
imputation <- function(fit, threshold = 0.5, capture = 0.2) {
    fit <- .checkFit(fit, "cells")
    threshold <- .checkNumber(threshold, "threshold", 0, 1)
    capture <- .checkCapture(capture)
    cells <- fit@cells
    .newResult(
        "UrsmImputation", .cellAssays(fit, threshold, capture),
        .annotation(cells$rowData, nrow(cells$counts)),
        .addColumns(
            .annotation(cells$colData, ncol(cells$counts)), .cellColumns(fit)
        ),
        list(stateType = fit@stateType, threshold = threshold, capture = capture)
    )
}

.checkCapture <- function(capture) {
    capture <- .checkNumber(capture, "capture", 0, 1)
    if (capture == 0) {
        .abort("{.arg capture} must be above 0: it is the share that is seen.")
    }
    capture
}

# A robust fit of format 1 keeps the dropouts that it was saved with.
.cellAssays <- function(fit, threshold, capture) {
    .checkStoredCounts(fit, "cells")
    values <- c(
        "dropout", "imputed",
        if (fit@model == "robust") c("denoised", "denoisedSe")
    )
    lapply(stats::setNames(nm = values), function(value) {
        byLayer <- value %in% c("dropout", "imputed") && !.isLearnt(fit)
        DelayedArray::DelayedArray(if (byLayer) {
            .cellSeed(fit, value, threshold)
        } else {
            .expressionSeed(fit, value, threshold, capture)
        })
    })
}

# Whether the fit has a model of expression that held-out molecules chose.
.isLearnt <- function(fit) {
    !is.null(fit@cells[["expression"]][["heldOut"]])
}

.cellTypes <- function(fit) {
    unname(fit@stateType)[as.integer(fit@cells$state)]
}

.cellColumns <- function(fit) {
    cells <- fit@cells
    columns <- list(
        cellType = .cellTypes(fit), cellState = unname(cells$state),
        kappa = as.double(cells$kappa), tau = as.double(cells$tau),
        depth = as.double(cells$depth),
        typeProbability = .labelProbability(fit, "type"),
        stateProbability = .labelProbability(fit, "state")
    )
    if (!.hasStates(fit@stateType)) {
        columns[c("cellState", "stateProbability")] <- NULL
    }
    columns
}

.labelProbability <- function(fit, by) {
    cells <- fit@cells
    result <- rep(NA_real_, length(cells$given))
    typed <- which(is.na(cells$given))
    if (length(typed)) {
        group <- .reportedAs(fit@stateType, by)
        label <- as.integer(group)[as.integer(cells$state[typed])]
        probability <- .sumStates(t(cells$probability), group)
        result[typed] <- pmin(probability[cbind(label, seq_along(typed))], 1)
    }
    result
}
