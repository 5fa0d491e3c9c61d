# What a report tells, and the command writes as tables.

#   x          the deconvolution, and `result`, its .convertResult();
#   summary    its summary(), which has the diagnosis and the notes;
#   sheet      a list of the samples' variables that are shown;
#   tests      NULL, or see .runTests().
.newFindings <- function(x, design = NULL, data = NULL, coef = NULL,
                         block = NULL) {
    x <- .report(x)
    result <- .convertResult(.readResult(x))
    if (!nrow(x) || all(is.na(result$share))) {
        .abort("{.arg x} has no proportions to report.")
    }
    if (is.null(design) && length(c(coef, block))) {
        .abort("{.arg coef} and {.arg block} need a {.arg design}.")
    }
    if (is.null(design) && !is.null(data)) {
        .inform("Without a {.arg design}, {.arg data} is not used.")
    }
    tests <- if (!is.null(design)) .runTests(x, design, data, coef, block)
    list(
        x = x, result = result, summary = summary(x), tests = tests,
        # The tests have told the user whatever matching the sheet brings up.
        sheet = .silently(.shownVariables(result, data, design))
    )
}

.silently <- function(code) {
    suppressMessages(suppressWarnings(code))
}

#   composition, expression   the tests' tables. The latter is NULL if the
#                             samples were saved without their counts;
#   design     in words, and `hasDonors`, whether it has a random effect;
#   remarks    the text of the messages and warnings, which also reach the
#              user, once each.
.runTests <- function(x, design, data, coef, block) {
    remarks <- character()
    keep <- function(condition) {
        text <- .plainMessage(condition)
        if (text %in% remarks) {
            rlang::cnd_muffle(condition)
        }
        remarks <<- union(remarks, text)
    }
    withCallingHandlers(
        {
            composition <- testComposition(x, design, coef, NULL, data, block)
            expression <- tryCatch(
                testExpression(x, design, coef, data = data, block = block),
                ursm_no_counts = function(error) {
                    .warn("The genes were not tested: {(.plainMessage(error))}")
                    NULL
                }
            )
        },
        message = keep, warning = keep
    )
    isFormula <- inherits(design, "formula")
    list(
        composition = composition, expression = expression, remarks = remarks,
        design = if (isFormula) deparse1(design) else "given as a matrix",
        hasDonors = !is.null(block) || (isFormula && "|" %in% all.names(design))
    )
}

# A condition's text on one line, without colours or bullets.
.plainMessage <- function(condition) {
    text <- cli::ansi_strip(conditionMessage(condition))
    text <- gsub("(^|\n)[!ix*\u2139\u2716\u2022] ", " ", text)
    trimws(gsub("\\s+", " ", text))
}

# The variables that a formula names. A sheet's other columns may be private.
.shownVariables <- function(result, data, design) {
    if (!inherits(design, "formula")) {
        return(list())
    }
    values <- lapply(
        .operandsOf(design[[length(design)]]), .operandValues,
        .sampleVariables(result, data), environment(design)
    )
    lapply(Filter(function(x) !is.null(x) && .isPlainColumn(x), values), unname)
}

# A samples x types `assay` as a data frame that starts with the samples, and
# with the places of spots. The unit is in its first heading, so that the rest
# can be read as a matrix.
.wideShares <- function(findings, assay = "fraction") {
    x <- findings$x
    places <- if (.hasSpots(findings$result)) {
        intersect(c("section", "x", "y"), names(findings$result$colData))
    }
    key <- .sampleKey(findings)
    names(key) <- paste0(
        names(key), " (", .unitWords[[findings$result$unit]], ")"
    )
    list2DF(c(
        key, as.list(findings$result$colData[places]),
        .columnList(t(SummarizedExperiment::assay(x, assay)))
    ))
}

.columnList <- function(x) {
    lapply(stats::setNames(seq_len(ncol(x)), colnames(x)), function(k) {
        unname(x[, k])
    })
}

.sampleKey <- function(findings) {
    stats::setNames(
        list(.validText(.namesOrNumbers(findings$x))),
        .wordingOf(findings$result)$one
    )
}

# A row for each sample and type, with every assay.
.longShares <- function(findings) {
    x <- findings$x
    list2DF(c(
        lapply(.sampleKey(findings), rep, each = nrow(x)),
        list(cellType = rep(findings$result$rows, ncol(x))),
        lapply(as.list(SummarizedExperiment::assays(x)), as.vector),
        list(unit = rep(findings$result$unit, nrow(x) * ncol(x)))
    ))
}

# The samples' verdicts, beside the variables that are shown.
.sampleTable <- function(findings) {
    verdicts <- findings$summary$diagnosis$samples
    sheet <- Filter(function(x) !identical(x, verdicts$sample), findings$sheet)
    table <- list2DF(c(.sampleKey(findings), verdicts[-1L], sheet))
    stats::setNames(table, make.unique(names(table)))
}
