# Reads a fit's bulk and a deconvolution in one way.

# The fields of its .newCohort(), and
#   share       states x samples: the model's shares of RNA;
#   own         a function that gives the covariance of each sample's own error,
#               K^2 x samples, which takes a copy;
#   stateType   as in a fit;
#   by, rows    whether types or states are reported, which ones, and the
#               `names` that they go by.
.readResult <- function(x, argument = "x") {
    if (is(x, "UrsmDeconvolution")) {
        return(.readDeconvolution(x, argument))
    }
    if (!is(x, "UrsmFit")) {
        .abort(paste(
            "{.arg {argument}} must be a fit or a deconvolution, not an object",
            "of class {(.examples(class(x)))}."
        ))
    }
    x <- .checkFit(x, "bulk", argument)
    types <- levels(x@stateType)
    c(.newCohort(x), list(
        share = x@bulk$fraction,
        own = function() matrix(x@bulk$covariance, length(x@stateType)^2),
        stateType = x@stateType, by = "type", rows = types, names = types
    ))
}

.readDeconvolution <- function(x, argument) {
    about <- S4Vectors::metadata(x)
    table <- SummarizedExperiment::colData(x)
    column <- if (identical(about$by, "state")) "cellState" else "cellType"
    rows <- as.character(SummarizedExperiment::rowData(x)[[column]])
    nStates <- length(about$stateType)
    cohorts <- .migrateCohorts(x)
    own <- .orElse(
        table[["compositionCovariance"]], matrix(NA_real_, ncol(x), nStates^2)
    )
    sound <- c(
        is.factor(about$stateType) && .isOneOf(about$by, c("type", "state")) &&
            all(rows %in% levels(.reportedAs(about$stateType, about$by))),
        length(rows) == nrow(x), .isCohort(cohorts[[1L]], nStates),
        .isNumbers(table[["composition"]], c(ncol(x), nStates), 0, 2, TRUE),
        .isNumbers(own, c(ncol(x), nStates^2), missing = TRUE)
    )
    if (!all(sound)) {
        .abort(c(
            paste(
                "{.arg {argument}} has lost its metadata, the labels in its",
                "rowData or the column {.field composition} of its colData."
            ),
            i = "Add to these tables instead of replacing them."
        ))
    }
    if (length(unique(lapply(cohorts, function(x) x$conversion$mean))) > 1L) {
        .abort("{.arg {argument}} joins results in different units.")
    }
    share <- t(table[["composition"]])
    colnames(share) <- colnames(x)
    c(cohorts[[1L]], list(
        share = share, own = function() t(own), stateType = about$stateType,
        by = about$by, rows = rows, names = rownames(x)
    ))
}

.isCohort <- function(cohort, nStates) {
    conversion <- cohort$conversion
    .isSharedError(cohort$shared, nStates) &&
        .isNumbers(conversion$mean, 2L * nStates) &&
        .isNumbers(conversion$covariance, rep(2L * nStates, 2L)) &&
        .isContent(cohort$content, nStates)
}

# The conversion that a user's `unit` and `content` ask for. A NULL keeps what
# the mixture has.
.chooseConversion <- function(mixture, unit, content) {
    current <- mixture$conversion
    if (!is.null(unit)) {
        unit <- .checkChoice(unit, "unit", c("rna", "cells"))
    }
    if (is.null(content) && .orElse(unit, current$unit) == current$unit) {
        return(current)
    }
    if (current$unit == "known") {
        .abort(c(
            "Calibrated shares are in the unit of the known values.",
            i = "Leave out {.arg unit} and {.arg content}, or use the result
                from before {.fn calibrate}."
        ))
    }
    if (.orElse(unit, current$unit) == "cells") {
        content <- .chooseContent(mixture$content, content, mixture$stateType)
    } else if (!is.null(content)) {
        .abort("{.arg content} is used only with {.code unit = \"cells\"}.")
    }
    .priorConversion(mixture$shared, content)
}

# What is reported when a user asks for `by`, or NULL for the mixture's own:
#   by, rows  as in a mixture;
#   members   rows x states: one where the row sums the state. States that a
#             subset has dropped are in no row.
.chooseRows <- function(mixture, by) {
    by <- .checkBy(.orElse(by, mixture$by))
    held <- .reportedAs(mixture$stateType, mixture$by) %in% mixture$rows
    group <- .reportedAs(mixture$stateType, by)
    same <- by == mixture$by
    rows <- if (same) mixture$rows else intersect(levels(group), group[held])
    members <- .scaleColumns(outer(rows, as.character(group), "=="), 1 * held)
    rownames(members) <- if (same) mixture$names else rows
    list(by = by, rows = rows, members = members)
}
