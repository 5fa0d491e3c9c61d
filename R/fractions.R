#' Proportions as a matrix, of RNA or of cells
#'
#' The model estimates each type's share of a sample's RNA. A type of large
#' cells gives more RNA than its number of cells suggests, so `unit = "cells"`
#' divides each share by the RNA content of one cell, and rescales.
#'
#' By default the content is the mean count of a type's cells in the reference.
#' That can mislead. It reflects RNA content only where all types were captured
#' and sequenced alike, as in one UMI experiment. It does not for normalised
#' values, for plate protocols that sequence each cell to a similar depth, for
#' nuclei, or for types from different batches. Pass `content` in those cases.
#'
#' A subset of a deconvolution gives the same subset of the whole one's matrix:
#' the types that are left are not rescaled.
#'
#' @param x A [UrsmFit-class], or a `UrsmDeconvolution` from [deconvolution()]
#'   or [deconvolve()].
#' @param unit String. Shares of `"rna"` or of `"cells"`.
#' @param content Named numeric vector or `NULL`, for `unit = "cells"`. The RNA
#'   in one cell of every type or state, on any scale. A state without a value
#'   of its own takes its type's.
#' @param by String. Report each `"type"` or each `"state"`. A deconvolution
#'   keeps its own rows unless this is given.
#'
#' @return A numeric samples x types matrix. Rows sum to one, or are `NA` for a
#'   sample without counts.
#' @examples
#' sim <- simulateUrsm(nSamples = 5)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' fractions(fit)
#' fractions(fit, "cells", content = c(type1 = 1, type2 = 1, type3 = 4))
#' @export
fractions <- function(x, unit = c("rna", "cells"), content = NULL,
                      by = c("type", "state")) {
    unit <- .checkChoice(unit, "unit", c("rna", "cells"))
    if (unit == "rna" && !is.null(content)) {
        .abort("{.arg content} is used only with {.code unit = \"cells\"}.")
    }
    mixture <- .mixture(x)
    by <- if (missing(by)) mixture$by else .checkBy(by)
    share <- mixture$share
    if (unit == "cells") {
        share <- .normaliseColumns(share / .stateContent(mixture, content))
    }
    group <- .reportedAs(mixture$stateType, by)
    held <- .reportedAs(mixture$stateType, mixture$by) %in% mixture$rows
    share <- pmin(.sumStates(share * held, group), 1)
    if (by != mixture$by) {
        return(t(share[levels(group) %in% group[held], , drop = FALSE]))
    }
    share <- share[match(mixture$rows, levels(group)), , drop = FALSE]
    rownames(share) <- mixture$names
    t(share)
}

# What a fit and a deconvolution both know: share (all states x samples),
# stateType, content, and the types or states (by) that are reported (rows)
# with the names that they go by.
.mixture <- function(x) {
    if (is(x, "UrsmDeconvolution")) {
        return(.storedMixture(x))
    }
    if (!is(x, "UrsmFit")) {
        .abort(paste(
            "{.arg x} must be a fit or a deconvolution, not an object of",
            "class {(.examples(class(x)))}."
        ))
    }
    x <- .checkFit(x, "bulk", "x")
    list(
        share = x@bulk$fraction, stateType = x@stateType,
        content = x@cells$content, by = "type", rows = levels(x@stateType),
        names = levels(x@stateType)
    )
}

.storedMixture <- function(x) {
    about <- S4Vectors::metadata(x)
    composition <- SummarizedExperiment::colData(x)[["composition"]]
    column <- if (identical(about$by, "state")) "cellState" else "cellType"
    rows <- as.character(SummarizedExperiment::rowData(x)[[column]])
    sound <- is.factor(about$stateType) &&
        .isOneOf(about$by, c("type", "state")) && length(rows) == nrow(x) &&
        all(rows %in% levels(.reportedAs(about$stateType, about$by))) &&
        .isNumbers(composition, c(ncol(x), length(about$stateType)), 0, 2, TRUE)
    if (!sound) {
        .abort(c(
            paste(
                "{.arg x} has lost its metadata, the labels in its rowData or",
                "the column {.field composition} of its colData."
            ),
            i = "Add to these tables instead of replacing them."
        ))
    }
    share <- t(composition)
    colnames(share) <- colnames(x)
    list(
        share = share, stateType = about$stateType, content = about$content,
        by = about$by, rows = rows, names = rownames(x)
    )
}

# The RNA content of each state, from the user or else from the reference.
.stateContent <- function(mixture, content) {
    states <- names(mixture$stateType)
    if (is.null(content)) {
        known <- as.double(mixture$content)[seq_along(states)]
        lacking <- states[is.na(known) | known <= 0]
        if (length(lacking)) {
            .abort(c(
                "The RNA content of {(.examples(lacking))} is unknown, because
                the reference has no such cells.",
                i = "Pass {.arg content} with a value for every type."
            ))
        }
        return(known)
    }
    if (!.isNumbers(content, length(content), 1e-100, 1e100) ||
        !.namesOnEach(content) || anyDuplicated(names(content))) {
        .abort(paste(
            "{.arg content} must be positive numbers, each with the name of a",
            "different type or state."
        ))
    }
    index <- match(states, names(content))
    index[is.na(index)] <-
        match(mixture$stateType, names(content))[is.na(index)]
    if (anyNA(index)) {
        .abort(
            "{.arg content} has no value for
            {(.examples(states[is.na(index)]))}."
        )
    }
    as.double(content)[index]
}
