# Reads a fit's bulk and a deconvolution in one way.

# The record of a result:
#   cohorts     see .newCohort();
#   share       states x samples: the model's shares of RNA;
#   own         a function that gives the covariance of the own errors of the
#               samples at some places, K^2 x samples;
#   colData     the samples' table, or NULL;
#   stateType   as in a fit;
#   by, rows    whether types or states are reported, which ones, and the
#               `names` that they go by.
.readResult <- function(x, argument = "x") {
    if (is(x, "UrsmDeconvolution")) {
        return(.readDeconvolution(x, argument))
    }
    if (!is(x, "UrsmFit")) {
        .abort(c(
            "{.arg {argument}} must be a fit or a deconvolution, not an object
            of class {(.examples(class(x)))}.",
            i = if (is(x, "UrsmReference")) {
                "A reference has no samples: pass it to {.fn deconvolve}."
            }
        ))
    }
    x <- .checkFit(x, "bulk", argument)
    types <- levels(x@stateType)
    list(
        cohorts = list(.newCohort(x)), share = x@bulk$fraction,
        own = function(samples) {
            if (.areSpots(x@bulk)) {
                return(.spotCovariance(x@bulk, samples))
            }
            matrix(x@bulk$covariance[, , samples], length(x@stateType)^2)
        },
        colData = x@bulk$colData, stateType = x@stateType, by = "type",
        rows = types, names = types
    )
}

.readDeconvolution <- function(x, argument) {
    x <- .openDeconvolution(x, argument)
    about <- S4Vectors::metadata(x)
    nStates <- length(about$stateType)
    cohorts <- .storedCohorts(x)
    if (is.null(cohorts) || !all(vapply(cohorts, .isCohort, NA, nStates))) {
        .abortLostParts(argument)
    }
    if (all(vapply(cohorts, .isSpotCohort, NA))) {
        own <- .ownOfSpots(cohorts, nStates, argument)
    } else {
        stored <- x[["compositionCovariance"]]
        if (!.isNumbers(stored, c(ncol(x), nStates^2), missing = TRUE)) {
            .abortLostParts(argument)
        }
        own <- function(samples) t(stored[samples, , drop = FALSE])
    }
    share <- t(x[["composition"]])
    colnames(share) <- colnames(x)
    list(
        cohorts = cohorts, share = share, own = own,
        colData = SummarizedExperiment::colData(x), stateType = about$stateType,
        by = about$by, rows = .rowsOf(x), names = rownames(x)
    )
}

# Checks what every format has, and returns `x` in the current one.
.openDeconvolution <- function(x, argument) {
    about <- S4Vectors::metadata(x)
    rows <- .rowsOf(x)
    shape <- c(ncol(x), length(about$stateType))
    sound <- is.factor(about$stateType) &&
        .isOneOf(about$by, c("type", "state")) && length(rows) == nrow(x) &&
        all(rows %in% levels(.reportedAs(about$stateType, about$by))) &&
        .isNumbers(x[["composition"]], shape, 0, 2, TRUE)
    if (!sound) {
        .abortLostParts(argument)
    }
    group <- as.character(.reportedAs(about$stateType, about$by))
    .migrateResult(x, 1 * outer(rows, group, "=="), argument)
}

.rowsOf <- function(x) {
    byState <- identical(S4Vectors::metadata(x)$by, "state")
    column <- if (byState) "cellState" else "cellType"
    as.character(SummarizedExperiment::rowData(x)[[column]])
}

.abortLostParts <- function(argument) {
    .abort(c(
        "{.arg {argument}} has lost its metadata, the labels in its rowData, or
        one of the columns {.field composition},
        {.field compositionCovariance} and {.field ursmSource} of its colData.",
        i = "Add to these tables instead of replacing them."
    ))
}

# The result with the conversions that a user's `unit` and `content` ask for,
# and with their `unit`. A NULL keeps what it has.
.convertResult <- function(result, unit = NULL, content = NULL) {
    if (is.null(unit)) {
        unit <- unique(vapply(result$cohorts, function(cohort) {
            cohort$conversion$unit
        }, ""))
        if (length(unit) > 1L) {
            .abort(c(
                "The deconvolution joins results in different units.",
                i = "Give them one, with {.arg unit} in {.fn deconvolution}."
            ))
        }
    } else {
        unit <- .checkChoice(unit, "unit", c("rna", "cells"))
    }
    result$unit <- unit
    result$cohorts <- lapply(result$cohorts, function(cohort) {
        .revise(cohort, conversion = .chooseConversion(
            cohort, unit, content, result$stateType
        ))
    })
    result
}

.chooseConversion <- function(cohort, unit, content, stateType) {
    current <- cohort$conversion
    if (is.null(content) && unit == current$unit) {
        return(current)
    }
    if (current$unit == "known") {
        .abort(c(
            "Calibrated shares are in the unit of the known values.",
            i = "Leave out {.arg unit} and {.arg content}, or use the result
                from before {.fn calibrate}."
        ))
    }
    if (unit == "cells") {
        content <- .chooseContent(cohort$content, content, stateType)
    } else if (!is.null(content)) {
        .abort("{.arg content} is used only with {.code unit = \"cells\"}.")
    }
    .priorConversion(cohort$shared, content)
}

# What is reported when a user asks for `by`, or NULL for the result's own:
#   by, rows  as in a result;
#   members   rows x states: one where the row sums the state. States that a
#             subset has dropped are in no row.
.chooseRows <- function(result, by = NULL) {
    by <- .checkBy(.orElse(by, result$by))
    held <- .heldStates(result)
    group <- .reportedAs(result$stateType, by)
    same <- by == result$by
    rows <- if (same) result$rows else intersect(levels(group), group[held])
    members <- .scaleColumns(outer(rows, as.character(group), "=="), 1 * held)
    rownames(members) <- if (same) result$names else rows
    list(by = by, rows = rows, members = members)
}

.heldStates <- function(result) {
    .reportedAs(result$stateType, result$by) %in% result$rows
}
