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
    if (!is(x, "UrsmDeconvolution")) {
        return(.fitDeconvolution(x, by, unit, content, argument))
    }
    if (is.null(by) && is.null(unit) && is.null(content)) {
        return(x)
    }
    mixture <- .mixture(x, argument)
    conversion <- .chooseConversion(mixture, unit, content)
    rows <- .chooseRows(mixture, by)
    if (rows$by == mixture$by && identical(conversion, mixture$conversion)) {
        return(x)
    }
    .restate(x, mixture, conversion, rows)
}

.fitDeconvolution <- function(fit, by, unit, content, argument) {
    fit <- .checkBulkFit(fit, argument)
    known <- .fromFit(fit)
    mixture <- .slotMixture(fit@bulk, fit@stateType, function() known$content)
    conversion <- .chooseConversion(mixture, unit, content)
    rows <- .chooseRows(mixture, by)
    assays <- .shareAssays(mixture, conversion, rows$members)
    if (conversion$unit == "rna" && length(fit@draws[["fraction"]])) {
        assays <- .withLimits(
            assays, .drawnLimits(fit@draws[["fraction"]], rows$members)
        )
    } else if (conversion$unit == "rna" && is.null(fit@bulk[["shared"]])) {
        assays <- .withLimits(assays, .firstReleaseLimits(assays))
    }
    .newDeconvolution(fit@bulk, known, mixture, conversion, rows, assays)
}

# A fit as a deconvolution without intervals, for .restate() to give it others.
.bareDeconvolution <- function(fit) {
    fit <- .checkBulkFit(fit, "x")
    mixture <- .slotMixture(fit@bulk, fit@stateType, NULL)
    rows <- .chooseRows(mixture, NULL)
    .newDeconvolution(
        fit@bulk, .fromFit(fit), mixture, mixture$conversion, rows,
        list(fraction = rows$members %*% mixture$share)
    )
}

# `bulk` is laid out as a fit's slot, and `known` is what its samples were
# deconvolved with (see .newKnown()). The metadata's `basis` is internal: it
# lets the result be converted, calibrated and applied to later samples.
.newDeconvolution <- function(bulk, known, mixture, conversion, rows, assays) {
    stateType <- mixture$stateType
    composition <- t(bulk$fraction)
    dimnames(composition) <- list(NULL, names(stateType))
    measures <- bulk[c("depth", "correlation", "misfit", "unexplained")]
    colData <- .addColumns(
        .annotation(bulk$colData, nrow(composition)),
        c(lapply(measures, as.vector), list(
            composition = composition,
            compositionCovariance = t(mixture$own())
        ))
    )
    known$platform <- bulk[["learnt"]]
    about <- list(
        stateType = stateType, foreignGenes = bulk[["foreignGenes"]],
        basis = list(known = known, shared = mixture$shared)
    )
    .newResult(
        "UrsmDeconvolution", assays, .rowLabels(stateType, rows), colData,
        .withConversion(about, conversion, rows$by)
    )
}

# The deconvolution `x` in another conversion, or with other `rows`.
.restate <- function(x, mixture, conversion, rows) {
    about <- S4Vectors::metadata(x)
    about$basis <- .orElse(about[["basis"]], .firstReleaseBasis(about))
    # Of the parts that cbind() joined, the first speaks for all.
    about <- about[!duplicated(names(about))]
    rowData <- if (rows$by == mixture$by) {
        SummarizedExperiment::rowData(x)
    } else {
        .rowLabels(mixture$stateType, rows)
    }
    .newResult(
        "UrsmDeconvolution", .shareAssays(mixture, conversion, rows$members),
        rowData, SummarizedExperiment::colData(x),
        .withConversion(about, conversion, rows$by)
    )
}

.rowLabels <- function(stateType, rows) {
    labels <- S4Vectors::DataFrame(.labelColumns(stateType, rows$by))
    labels[match(rows$rows, labels[[ncol(labels)]]), , drop = FALSE]
}

.withConversion <- function(about, conversion, by) {
    about$by <- by
    about$unit <- conversion$unit
    about$content <- if (!is.null(conversion$content)) {
        .contentTable(conversion$content, about$stateType)
    }
    about$basis$conversion <- conversion
    about
}
