#' Dropout probabilities, and imputed and denoised counts
#'
#' Gives the probability that each zero in the single cells is a dropout, fills
#' in the zeros that probably are, and estimates every entry's expression.
#'
#' * `dropout` is, for a zero, the probability that the cell held the
#'   transcript although none was seen.
#' * `imputed` is the counts with the probable dropouts filled. Observed counts
#'   never change, so use it where they must stay as they are.
#' * `denoised` is each entry's posterior mean, at the cell's depth. Use it for
#'   plots, for clustering within types and for correlations between genes.
#'   Normalise it by the column `depth`, or by size factors from the raw counts:
#'   its own totals would make weak genes move together.
#' * `denoisedSe` is that entry's posterior standard deviation.
#'
#' Tests belong on the raw counts. The values of a type's cells share that
#' type's mean, so they are not independent, and they make the types look more
#' distinct. They are no evidence for the labels. Types that held-out cells do
#' not tell apart are denoised as one, so labels without meaning leave no mark,
#' but a few cells with the wrong label of a real type are drawn to that type.
#' [predict()] finds such cells, and denoises each as the type that it fits.
#'
#' @section Cells of several conditions:
#' Pass `condition` to [ursm()] if the cells are control and treated, healthy
#' and diseased, or from several time points. Each type then has a mean in each
#' condition, and strong changes keep nearly all of their size.
#'
#' ursm also looks for groups that you have not named among a type's cells. It
#' takes two groups to be distinct if ten genes differ fourfold between them.
#' The columns of the cells' annotation suggest groups, and so do the counts.
#' Cells that have no labels at all are grouped in the same way. The counts
#' alone misplace some cells, and miss groups of few or shallow cells, so name
#' the conditions that you know.
#'
#' Conditions that held-out cells do not tell apart are denoised as one, so
#' labels without meaning leave no mark. So are, within a type, those with fewer
#' than three cells. `summary(fit)` reports both.
#'
#' @section The robust model:
#' A cell's expression of a gene has a prior mean \eqn{m}, from its type, its
#' condition, its donor and the genes that move with it. The gene has the
#' dispersion \eqn{\phi}.
#' Given the count \eqn{y}, the posterior mean is
#' \eqn{m (1 + \phi y) / (1 + \phi m)}. A zero is a dropout with probability
#' \deqn{1 - \left(\frac{1 + \phi m}{1 + \phi m / c}\right)^{1 / \phi},}{
#'     1 - ((1 + phi m) / (1 + phi m / c))^(1 / phi),}
#' where \eqn{c} is `capture`, and is filled with its posterior mean. A gene
#' that a donor does not express stays zero in that donor.
#' `vignette("model", package = "ursm")` adds the dropout layer, full-length
#' reads and TPM. `summary(fit)` says how well the model predicted molecules
#' that were held out of your data.
#'
#' A robust fit that ursm 0.99.0 saved keeps its `dropout` and `imputed`, and is
#' denoised by its type's mean and one dispersion. Fit it again to get the model
#' above.
#'
#' @section The paper's model:
#' It has only the assays `dropout` and `imputed`, and ignores `capture`. A zero
#' of a gene with profile value \eqn{a} in the cell's type is a dropout with
#' probability
#' \deqn{1 - \mathrm{logistic}(\kappa + \tau a + \log p_0),}{
#'     1 - logistic(kappa + tau a + log p0),}
#' where \eqn{p_0}{p0} is the chance of a zero count without dropout. A fit by
#' Gibbs sampling uses its sampled probabilities instead. A dropout is replaced
#' by \eqn{a} times the cell's depth.
#'
#' @section Special cells and genes:
#' A cell without a label is treated as its most probable type. Cells without
#' counts, and rows that the model left out, come back as they were, with
#' probability zero and the square root of the count as their error. A gene that
#' has several rows is a zero only where all of them are, and its values are
#' shared out as its observed counts are.
#'
#' @section Large data:
#' The assays are computed when they are read, and only for the block that is
#' read. Subset before calling `as.matrix()`, or stream a whole assay to disk
#' with `HDF5Array::writeHDF5Array()`.
#'
#' @param fit A [UrsmFit-class] with cells. A robust one needs `denoise = TRUE`.
#' @param threshold Number from 0 to 1. A zero is imputed if its probability of
#'   being a dropout exceeds this.
#' @param capture Number above 0, up to 1. The share of a cell's molecules that
#'   the assay sees, which the data cannot tell. A smaller one makes more zeros
#'   dropouts, in nearly the same order, and leaves `denoised` as it is. At 1
#'   only the dropout layer makes any, if the fit has it.
#'
#' @return A `UrsmImputation`: a [SummarizedExperiment::SummarizedExperiment]
#'   with the rows and columns of `sc` and the assays above, as DelayedArrays.
#'   `rowData` is the input's. `colData` is the input's, and:
#'   * `cellType`, and `cellState` in a fit with states: the label used;
#'   * `condition`, if one was given;
#'   * `kappa` and `tau`: the cell's dropout curve, `NA` in a fit without
#'     the dropout layer;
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
#' SummarizedExperiment::assay(imputed, "denoised")[1:5, 1:4]
#' @export
imputation <- function(fit, threshold = 0.5, capture = 0.2) {
    fit <- .checkFit(fit, c("cells", "denoiser"))
    threshold <- .checkNumber(threshold, "threshold", 0, 1)
    capture <- .checkCapture(capture)
    .cellResult(
        "UrsmImputation", fit, .cellAssays(fit, threshold, capture),
        list(threshold = threshold, capture = capture)
    )
}

# The `assays` of a fit's cells, with their annotation.
.cellResult <- function(class, fit, assays, metadata) {
    cells <- fit@cells
    .newResult(
        class, assays, .annotation(cells$rowData, nrow(cells$counts)),
        .addColumns(
            .annotation(cells$colData, ncol(cells$counts)), .cellColumns(fit)
        ),
        c(list(stateType = fit@reference@stateType), metadata)
    )
}

.checkCapture <- function(capture) {
    capture <- .checkNumber(capture, "capture", 0, 1)
    if (capture == 0) {
        .abort("{.arg capture} must be above 0: it is the share that is seen.")
    }
    capture
}

# Without a trained model of expression, the dropouts are those of the paper's
# dropout model alone.
.cellAssays <- function(fit, threshold, capture) {
    cells <- fit@cells
    .checkStoredCounts(cells$counts, "cells")
    isRobust <- fit@reference@model == "robust"
    seedOf <- function(class, value, ...) {
        DelayedArray::DelayedArray(new(class,
            counts = cells$counts, gene = cells$gene, value = value,
            threshold = threshold, rowShare = as.double(cells$rowShare), ...
        ))
    }
    values <- c("dropout", "imputed", if (isRobust) c("denoised", "denoisedSe"))
    lapply(stats::setNames(nm = values), function(value) {
        if (.isTrained(fit) || value %in% c("denoised", "denoisedSe")) {
            model <- cells$expression$model
            return(seedOf(
                "UrsmExpressionSeed", value,
                profile = model$share, capture = capture, model = model,
                cells = cells$expression$cells
            ))
        }
        canDrop <- cells$hasDropout & cells$depth > 0
        seedOf(
            "UrsmCellSeed", value,
            profile = cells$profile,
            state = replace(as.integer(cells$state), !canDrop, NA),
            kappa = as.double(cells$kappa), tau = as.double(cells$tau),
            rate = .moleculeRate(fit),
            scale = as.double(if (isRobust) cells$rate else cells$depth),
            dispersion = fit@reference@parameters[["dispersion"]] %||% 0,
            dropout = cells[["dropout"]] %||% matrix(0, 0L, 0L)
        )
    })
}

.cellColumns <- function(fit) {
    cells <- fit@cells
    columns <- list(
        cellType = .cellTypes(fit), cellState = unname(cells$state),
        condition = cells[["condition"]],
        kappa = as.double(cells$kappa), tau = as.double(cells$tau),
        depth = as.double(cells$depth),
        typeProbability = .labelProbability(fit, "type"),
        stateProbability = .labelProbability(fit, "state")
    )
    if (!.hasStates(fit@reference@stateType)) {
        columns[c("cellState", "stateProbability")] <- NULL
    }
    Filter(Negate(is.null), columns)
}
