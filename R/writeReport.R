# What a report finds, and the tables that it shares with the shell command.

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
        .countFiles(cohort$counts)
    })
    inputs <- c(unlist(inputs), if (.isString(data)) data)
    file <- .prepareOutput(file, "file", inputs)
    page <- .reportPage(.newFindings(x, design, data, coef, block))
    .writeWhole(file, list(function(path) .writeUtf8(page, path)), "file")
    invisible(file)
}

# The findings on a deconvolution `x`:
#   x, result   itself, and its .convertResult();
#   summary     its summary(), which has the diagnosis and the notes;
#   key         the samples' names, as a column that is headed by `one`;
#   words       `one`, which is "sample" or "spot", the `unit`, and the counts
#               of `samples` and of `types`;
#   tests       NULL without a design, or see .runTests().
.newFindings <- function(x, design, data, coef, block = NULL) {
    result <- .convertResult(.readResult(x))
    if (!nrow(x) || all(is.na(result$fraction))) {
        .abort("{.arg x} has no proportions to report.")
    }
    if (is.null(design) && length(c(coef, block))) {
        .abort("{.arg coef} and {.arg block} need a {.arg design}.")
    }
    if (is.null(design) && !is.null(data)) {
        .inform("Without a {.arg design}, {.arg data} is not used.")
    }
    one <- .wordingOf(result)$one
    words <- list(
        one = one, unit = .unitWords[[result$unit]],
        samples = .counted(ncol(x), one),
        types = .counted(nrow(x), paste("cell", result$by))
    )
    list(
        x = x, result = result, words = words,
        key = stats::setNames(list(.validText(.namesOrNumbers(x))), one),
        tests = if (!is.null(design)) .runTests(x, design, data, coef, block),
        summary = summary(x)
    )
}

#   composition, expression   the tests' tables. The latter is NULL if the
#               samples were saved without their counts;
#   design      in words, and `hasDonors`, whether it has a random effect;
#   variables   those that a formula names. A sheet's others may be private;
#   remarks     the text of the messages and warnings, which also reach the
#               user, once each.
.runTests <- function(x, design, data, coef, block) {
    result <- .readResult(x)
    remarks <- character()
    keep <- function(condition) {
        text <- .plainMessage(condition)
        if (text %in% remarks) {
            rlang::cnd_muffle(condition)
        }
        remarks <<- union(remarks, text)
    }
    skip <- function(error) {
        .warn("The genes were not tested: {(.plainMessage(error))}")
        NULL
    }
    tests <- withCallingHandlers(message = keep, warning = keep, {
        variables <- .sampleVariables(result, data)
        data <- variables$sheet
        list(
            composition = testComposition(x, design, coef, NULL, data, block),
            expression = tryCatch(
                testExpression(x, design, coef, data = data, block = block),
                ursm_no_counts = skip
            )
        )
    })
    isFormula <- inherits(design, "formula")
    # The tests have told the user whatever reading the design brings up.
    suppressMessages(suppressWarnings({
        designs <- .readDesigns(result, design, coef, data, block)
        values <- if (isFormula) {
            lapply(
                .operandsOf(design[[length(design)]]), .operandValues,
                variables, environment(design)
            )
        }
    }))
    values <- Filter(function(x) !is.null(x) && .isPlainColumn(x), values)
    c(tests, list(
        remarks = remarks, variables = lapply(values, unname),
        design = if (isFormula) deparse1(design) else "given as a matrix",
        hasDonors = !is.null(designs[[1L]]$donor)
    ))
}

# A condition's text on one line, without colours or bullets.
.plainMessage <- function(condition) {
    text <- cli::ansi_strip(conditionMessage(condition))
    text <- gsub("(^|\n)[!ix*\u2139\u2716\u2022] ", " ", text)
    trimws(gsub("\\s+", " ", text))
}

# A samples x types `assay` as a data frame that starts with the samples, and
# with the places of spots. The unit is in its first heading, so that the rest
# can be read as a matrix.
.wideTable <- function(findings, assay = "fraction") {
    columns <- findings$result$colData
    places <- if (.hasSpots(findings$result)) {
        intersect(c("section", "x", "y"), names(columns))
    }
    key <- findings$key
    names(key) <- paste0(names(key), " (", findings$words$unit, ")")
    values <- t(SummarizedExperiment::assay(findings$x, assay))
    list2DF(c(key, as.list(columns[places]), as.data.frame(values)))
}

# A row for each sample and type, with every assay.
.assayTable <- function(findings) {
    x <- findings$x
    list2DF(c(
        lapply(findings$key, rep, each = nrow(x)),
        list(cellType = rep(findings$result$rows, ncol(x))),
        lapply(as.list(SummarizedExperiment::assays(x)), as.vector),
        list(unit = rep(findings$result$unit, nrow(x) * ncol(x)))
    ))
}

# The samples' verdicts, beside the variables of the design.
.sampleTable <- function(findings) {
    verdicts <- findings$summary$diagnosis$samples
    isNew <- function(x) !identical(x, verdicts$sample)
    variables <- Filter(isNew, findings$tests$variables)
    table <- list2DF(c(findings$key, verdicts[-1L], variables))
    stats::setNames(table, make.unique(names(table)))
}
