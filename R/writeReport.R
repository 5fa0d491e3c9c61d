#' A report to hand over
#'
#' Writes one HTML file that a collaborator can read without R or a network. It
#' opens with the verdicts of [diagnose()]. Then come the shares with their
#' errors, the maps of spots, the tests of a `design`, what was dropped or
#' matched in the input, and a paragraph of methods with versions and the
#' citation. A link under each table saves it as CSV.
#'
#' The report names the samples, and holds the columns of `data` that `design`
#' names. It holds no other column of `data`, and no counts. What the tests say
#' or warn of is written in it too. Without them a report takes seconds, and
#' with them as long as [testExpression()] does.
#'
#' A table shows up to 50,000 values, and can be saved with up to a million.
#' `file` is replaced only when the whole report has been written, and never if
#' it is one of the inputs.
#'
#' @param x A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`, which
#'   is reported in its own unit and rows. For shares of cells, pass
#'   `deconvolution(x, unit = "cells")`.
#' @param file String. The path of the report, in a folder that exists.
#' @param design Formula, numeric matrix or `NULL`. What [testComposition()] and
#'   [testExpression()] test: see [ursm-designs].
#' @inheritParams testComposition
#'
#' @return `file`, invisibly.
#' @seealso [ursm-command], which writes the report from a shell
#' @examples
#' sim <- simulateUrsm(nSamples = 12)
#' result <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
#' sheet <- data.frame(sample = colnames(result), group = c("control", "drug"))
#' writeReport(result, tempfile(fileext = ".html"), ~group, sheet)
#' @export
writeReport <- function(x, file, design = NULL, data = NULL, coef = NULL,
                        block = NULL) {
    if (missing(x) || missing(file)) {
        .abort("{.arg x} and {.arg file} must be given.")
    }
    x <- .report(x)
    inputs <- lapply(.readResult(x)$cohorts, function(cohort) {
        if (!is.null(cohort$fit)) .countFiles(cohort$fit@bulk$counts)
    })
    file <- .prepareOutput(
        file, "file", c(unlist(inputs), if (.isString(data)) data)
    )
    page <- .reportPage(.newFindings(x, design, data, coef, block))
    .writeWhole(file, list(function(path) .writeUtf8(page, path)), "file")
    invisible(file)
}
