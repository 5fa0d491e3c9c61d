#' Proportions of the cell types in bulk samples
#'
#' Gives the proportions with their intervals, as shares of RNA, which are the
#' matrix `W` of Zhu et al. (2018), or as shares of cells. [fractions()] gives
#' them as a plain matrix.
#'
#' An estimate has two errors. The *shared* one comes from the platform, the
#' reference and the RNA content. It moves all samples alike, so it mostly
#' cancels when they are compared, and [calibrate()] reduces it. The other is
#' the sample's *own*.
#'
#' The 95% intervals allow for both. They are symmetric on a scale that runs
#' from the logit, for a well measured type, to the plain one, for a share near
#' what the other types could mimic. A lower limit of zero says that the type
#' may be absent. Gibbs sampling gives quantiles of its draws for shares of RNA.
#' The interval of a type with several states is that of their sum, which can be
#' narrow even where the states cannot be told apart.
#'
#' @param fit A [UrsmFit-class], or a `UrsmDeconvolution` that is to be reported
#'   in another way.
#' @inheritParams fractions
#'
#' @return A `UrsmDeconvolution`: a types x samples
#'   [SummarizedExperiment::SummarizedExperiment] with the assays `"fraction"`,
#'   `"lower"`, `"upper"`, and the standard errors `"ownSe"` and `"sharedSe"`,
#'   all `NA` for a sample without counts. `rowData` has `cellType`, and
#'   `cellState` with `by = "state"`. `colData` is the input's, and:
#'   * `depth`: the sample's counts in the model's genes;
#'   * `correlation`: of observed and fitted counts, on the log scale;
#'   * `misfit`: the typical size of a log residual;
#'   * `unexplained`: `TRUE` if a third or more of the sample's RNA seems
#'     foreign to the reference, or if it fits badly in another way;
#'   * `composition`, `compositionCovariance`: matrices with every state's share
#'     of RNA and the covariance of their own errors, which let all functions
#'     work on any subset.
#'
#'   An input column that has one of these names and other values is kept with
#'   the prefix `input.`. `metadata()` has:
#'   * `unit`: `"rna"`, `"cells"`, or `"known"` after [calibrate()];
#'   * `content`: for shares of cells, the table of the RNA contents that were
#'     used (see [fractions()]);
#'   * `foreignGenes`: up to 20 genes with the most reads that no type explains.
#'     They tell what the type `"unknown"` is, or why samples are unexplained.
#'     Every real cohort has a few.
#' @seealso [deconvolve()] for new samples, [plotFractions()], [ursm-tables]
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' mixture <- deconvolution(fit)
#' mixture
#' SummarizedExperiment::assay(mixture, "lower")[, 1:3]
#'
#' cells <- deconvolution(fit, unit = "cells")
#' S4Vectors::metadata(cells)$content
#' @export
deconvolution <- function(fit, by = c("type", "state"),
                          unit = c("rna", "cells"), content = NULL) {
    .report(
        fit, if (!missing(by)) by, if (!missing(unit)) unit, content, "fit"
    )
}

# A fit or a deconvolution, as a deconvolution. NULL keeps what it has.
.report <- function(x, by = NULL, unit = NULL, content = NULL, argument = "x") {
    isResult <- is(x, "UrsmDeconvolution")
    if (isResult && is.null(by) && is.null(unit) && is.null(content)) {
        return(x)
    }
    mixture <- .readResult(x, argument)
    conversion <- .chooseConversion(mixture, unit, content)
    rows <- .chooseRows(mixture, by)
    same <- rows$by == mixture$by && identical(conversion, mixture$conversion)
    if (isResult && same) x else .restate(x, mixture, conversion, rows)
}

# The fit or deconvolution `x` in another conversion, or with other `rows`.
.restate <- function(x, mixture, conversion, rows) {
    assays <- .shareAssays(mixture, conversion, rows$members)
    rowData <- .rowLabels(mixture$stateType, rows)
    fit <- mixture$fit
    if (is(x, "UrsmFit")) {
        if (conversion$unit == "rna") {
            assays <- .withFitLimits(assays, fit, rows$members)
        }
        about <- list(
            stateType = fit@stateType, foreignGenes = fit@bulk$foreignGenes
        )
        colData <- .sampleColumns(fit@bulk)
        fit <- initialize(fit, cells = list(), draws = list())
    } else {
        about <- S4Vectors::metadata(x)
        about <- about[!duplicated(names(about))]
        colData <- SummarizedExperiment::colData(x)
        if (rows$by == mixture$by) {
            rowData <- SummarizedExperiment::rowData(x)
        }
    }
    about$by <- rows$by
    about$unit <- conversion$unit
    about$content <- if (!is.null(conversion$content)) {
        .contentTable(conversion$content, about$stateType)
    }
    about$basis <- NULL
    about$basis <- .newCohort(fit, mixture$shared, mixture$content, conversion)
    .newResult("UrsmDeconvolution", assays, rowData, colData, about)
}

# The bulk's colData, with the columns that a deconvolution adds.
.sampleColumns <- function(bulk) {
    composition <- t(bulk$fraction)
    rownames(composition) <- NULL
    measures <- bulk[c("depth", "correlation", "misfit", "unexplained")]
    .addColumns(
        .annotation(bulk$colData, nrow(composition)),
        c(lapply(measures, as.vector), list(
            composition = composition, compositionCovariance =
                t(matrix(bulk$covariance, ncol(composition)^2))
        ))
    )
}

.rowLabels <- function(stateType, rows) {
    labels <- S4Vectors::DataFrame(.labelColumns(stateType, rows$by))
    labels[match(rows$rows, labels[[ncol(labels)]]), , drop = FALSE]
}
