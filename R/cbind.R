#' Subset and join results
#'
#' `x[, samples]` keeps some samples of a fit or a deconvolution, and `cbind()`
#' joins deconvolutions. Nothing is fitted again, so each sample keeps its
#' shares and intervals. A subset keeps its own samples' counts, and what the
#' whole cohort taught. Of a DelayedArray it keeps a view, behind which the
#' other samples remain.
#'
#' The samples of one call of [ursm()] or [deconvolve()] are a cohort. In a
#' joined result each keeps its cohort's errors and calibration, in any order.
#' [testComposition()], [testExpression()] and [calibrate()] treat each platform
#' apart. Later samples (see [deconvolve()]) and the parts of a split cohort
#' count as one platform, which [profiles()], `coef()` and [deconvolve()] need.
#'
#' @param x A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`.
#' @param i Rows of a deconvolution to keep. A fit keeps all its types.
#' @param j The samples to keep: names, positions, or a logical vector.
#' @param ... For `cbind()`, deconvolutions with the same rows, from references
#'   with the same types and states. Any release may have saved them. A column
#'   of `colData` that only some have is `NA` for the others.
#' @param drop,deparse.level Ignored.
#'
#' @return An object of the class of `x`, or a `UrsmDeconvolution`.
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' reference <- ursmReference(sim$sc, sim$cellType)
#' first <- deconvolve(reference, sim$bulk[, 1:10])
#' second <- deconvolve(reference, sim$bulk[, 11:20])
#' joined <- cbind(first, second)
#' fractions(joined[, 9:12], unit = "cells")
#' @name ursm-subsets
NULL

# nolint start: object_name_linter. The generic names the argument.

#' @rdname ursm-subsets
#' @export
cbind.UrsmDeconvolution <- function(..., deparse.level = 1) {
    parts <- lapply(Filter(Negate(is.null), unname(list(...))), function(x) {
        if (!is(x, "UrsmDeconvolution")) {
            .abort(
                "A deconvolution can be joined only to others, not to an object
                of class {(.examples(class(x)))}."
            )
        }
        .openDeconvolution(x, "...")
    })
    .checkJoinable(parts)
    parts <- lapply(.withSameColumns(parts), as, "SummarizedExperiment")
    joined <- do.call(SummarizedExperiment::cbind, parts)
    about <- S4Vectors::metadata(joined)
    repeated <- duplicated(Map(list, names(about), about))
    S4Vectors::metadata(joined) <- about[!repeated]
    new("UrsmDeconvolution", joined)
}

# nolint end

# Importing Bioconductor's generic would slow every cbind() of the package. At
# the top level, lintr cannot read a generic that is named with its package.
invisible(setMethod(
    SummarizedExperiment::cbind, "UrsmDeconvolution", cbind.UrsmDeconvolution
))

.checkJoinable <- function(parts) {
    layouts <- unique(lapply(parts, function(x) {
        list(S4Vectors::metadata(x)[c("stateType", "by")], .rowsOf(x))
    }))
    if (length(layouts) > 1L) {
        .abort(c(
            "Deconvolutions can be joined only if they have the same types and
            states, in the same order, and the same rows.",
            "*" = "One has the rows {(.examples(layouts[[1L]][[2L]], 10L))}, of
                the states
                {(.examples(names(layouts[[1L]][[1L]]$stateType)))}.",
            "*" = "Another has {(.examples(layouts[[2L]][[2L]], 10L))}, of
                {(.examples(names(layouts[[2L]][[1L]]$stateType)))}.",
            i = "Use one reference for all, or join their {.fn fractions}."
        ))
    }
    assays <- lapply(parts, SummarizedExperiment::assayNames)
    odd <- setdiff(unlist(assays), Reduce(intersect, assays))
    if (length(odd)) {
        .abort(c(
            "Only some deconvolutions have the assays {(.examples(odd))}.",
            i = "Use the same references, or join their {.fn fractions}."
        ))
    }
}

# Gives each part the colData columns of the others.
.withSameColumns <- function(parts) {
    columns <- do.call(c, lapply(parts, function(x) {
        as.list(SummarizedExperiment::colData(x))
    }))
    columns <- columns[!duplicated(names(columns))]
    lapply(parts, function(x) {
        own <- names(SummarizedExperiment::colData(x))
        for (name in setdiff(names(columns), own)) {
            x[[name]] <- S4Vectors::extractROWS(
                columns[[name]], rep(NA_integer_, ncol(x))
            )
        }
        x
    })
}

#' @rdname ursm-subsets
#' @export
setMethod(
    "[", c("UrsmDeconvolution", "ANY", "ANY"),
    function(x, i, j, ..., drop = TRUE) {
        x <- callNextMethod()
        cohorts <- if (!missing(j)) .storedCohorts(x)
        if (is.null(cohorts)) x else .storeCohorts(x, cohorts)
    }
)

#' @rdname ursm-subsets
#' @export
setMethod(
    "[", c("UrsmFit", "ANY", "ANY"),
    function(x, i, j, ..., drop = TRUE) {
        if (!missing(i) || ...length()) {
            .abort("A fit is subset by its samples, as in {.code fit[, 1:5]}.")
        }
        if (missing(j)) {
            return(x)
        }
        x <- .checkFit(x, "bulk", "x")
        .checkStoredCounts(x, "bulk")
        .someSamples(x, .samplePositions(j, x@bulk$fraction))
    }
)

# The positions that `j` selects among `n`, or NULL if it is no such index.
.indexPositions <- function(j, n, names) {
    if (is.character(j) || is.factor(j)) {
        .matchOnce(as.character(j), names)
    } else if (is.logical(j)) {
        if (length(j) == n) seq_len(n)[j]
    } else if (is.numeric(j) && isTRUE(all(j >= 0) | all(j <= 0))) {
        seq_len(n)[j]
    }
}

# The columns of `share` that the index `j` selects.
.samplePositions <- function(j, share) {
    n <- ncol(share)
    positions <- .indexPositions(j, n, colnames(share))
    if (!length(positions) || anyNA(positions)) {
        .abort(c(
            "The index must select some of the fit's {n} samples: by position,
            by a name that one sample has, or by a logical value for each.",
            x = if (anyNA(positions) && !is.logical(j)) {
                "Not among them:
                {(.examples(setdiff(j, c(0:n, .namesOrNumbers(share)))))}."
            }
        ))
    }
    positions
}
