# What a fit and a deconvolution both know of their samples, and how it is to be
# reported.

# A mixture:
#   share       states x samples: the model's shares of RNA;
#   own         a function that gives the covariance of each sample's own error,
#               K^2 x samples, which takes a copy;
#   shared      see .newSharedError();
#   stateType   as in a fit;
#   conversion  the one in which it is reported;
#   by, rows    whether types or states are reported, which ones, and the
#               `names` that they go by;
#   content     a function that gives the default content, which takes work.
.newMixture <- function(share, own, shared, stateType, content,
                        conversion = .priorConversion(shared), by = "type",
                        rows = levels(stateType), names = rows) {
    list(
        share = share, own = own, shared = shared, stateType = stateType,
        conversion = conversion, by = by, rows = rows, names = names,
        content = content
    )
}

.mixture <- function(x, argument = "x") {
    if (is(x, "UrsmDeconvolution")) {
        return(.storedMixture(x, argument))
    }
    x <- .checkBulkFit(x, argument)
    .slotMixture(x@bulk, x@stateType, function() .fitContent(x))
}

# For an argument that may also be a deconvolution.
.checkBulkFit <- function(x, argument) {
    if (!is(x, "UrsmFit")) {
        .abort(paste(
            "{.arg {argument}} must be a fit or a deconvolution, not an object",
            "of class {(.examples(class(x)))}."
        ))
    }
    .checkFit(x, "bulk", argument)
}

# From a fit's `bulk` slot. Format 1 has no shared error.
.slotMixture <- function(bulk, stateType, content) {
    .newMixture(
        bulk$fraction, function() matrix(bulk$covariance, length(stateType)^2),
        .orElse(bulk[["shared"]], .noSharedError(length(stateType))), stateType,
        content
    )
}

.storedMixture <- function(x, argument) {
    about <- S4Vectors::metadata(x)
    table <- SummarizedExperiment::colData(x)
    column <- if (identical(about$by, "state")) "cellState" else "cellType"
    rows <- as.character(SummarizedExperiment::rowData(x)[[column]])
    nStates <- length(about$stateType)
    basis <- .orElse(about[["basis"]], .firstReleaseBasis(about))
    own <- .orElse(
        table[["compositionCovariance"]], matrix(NA_real_, ncol(x), nStates^2)
    )
    sound <- c(
        is.factor(about$stateType) && .isOneOf(about$by, c("type", "state")) &&
            all(rows %in% levels(.reportedAs(about$stateType, about$by))),
        length(rows) == nrow(x), .isReportBasis(basis, nStates),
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
    .checkOneUnit(about, argument)
    share <- t(table[["composition"]])
    colnames(share) <- colnames(x)
    .newMixture(
        share, function() t(own), basis$shared, about$stateType,
        function() basis$known$content, basis$conversion, about$by, rows,
        rownames(x)
    )
}

# cbind() keeps the metadata of all its parts, of which only the first is read.
.checkOneUnit <- function(about, argument) {
    bases <- about[names(about) == "basis"]
    if (length(unique(lapply(bases, function(x) x$conversion$mean))) > 1L) {
        .abort(c(
            "{.arg {argument}} joins results in different units or
            calibrations.",
            i = "Use each part alone, or read the joined ones with {.fn assay}."
        ))
    }
}

.isReportBasis <- function(basis, nStates) {
    if (!is.list(basis) || !all(vapply(basis, is.list, NA))) {
        return(FALSE)
    }
    conversion <- basis$conversion
    .isSharedError(basis$shared, nStates) &&
        .isNumbers(conversion$mean, 2L * nStates) &&
        .isNumbers(conversion$covariance, rep(2L * nStates, 2L)) &&
        .isNumbers(basis$known$content$value, nStates, 0)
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
        content <- .chooseContent(mixture$content(), content, mixture$stateType)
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
