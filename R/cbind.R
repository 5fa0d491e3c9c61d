#' Subset and join results
#'
#' `x[, samples]` keeps some samples of a fit or a deconvolution, and `cbind()`
#' joins deconvolutions. Nothing is fitted again, so each sample keeps its
#' shares and intervals. A subset keeps its own samples' counts, and what was
#' estimated from the whole cohort. Of a DelayedArray it keeps a view, behind
#' which the other samples remain.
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
    results <- lapply(Filter(Negate(is.null), unname(list(...))), function(x) {
        if (!is(x, "UrsmDeconvolution")) {
            .abort(
                "A deconvolution can be joined only to others, not to an object
                of class {(.examples(class(x)))}."
            )
        }
        .readResult(x, "...")
    })
    parts <- lapply(results, `[[`, "object")
    .checkJoinable(parts)
    before <- cumsum(c(0L, vapply(parts, ncol, 0L)))
    cohorts <- Map(function(result, before) {
        lapply(result$cohorts, function(cohort) {
            .revise(cohort, samples = cohort$samples + before)
        })
    }, results, before[seq_along(parts)])
    # Each part gets the colData columns of the others.
    tables <- lapply(lapply(parts, SummarizedExperiment::colData), as.list)
    columns <- do.call(c, tables)
    parts <- Map(function(x, own) {
        for (name in setdiff(names(columns), names(own))) {
            x[[name]] <- S4Vectors::extractROWS(
                columns[[name]], rep(NA_integer_, ncol(x))
            )
        }
        as(x, "SummarizedExperiment")
    }, parts, tables)
    joined <- do.call(SummarizedExperiment::cbind, parts)
    about <- S4Vectors::metadata(joined)
    repeated <- duplicated(Map(list, names(about), about))
    S4Vectors::metadata(joined) <- about[!repeated]
    .storeCohorts(new("UrsmDeconvolution", joined), do.call(c, cohorts))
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

#' @rdname ursm-subsets
#' @export
setMethod(
    "[", c("UrsmDeconvolution", "ANY", "ANY"),
    function(x, i, j, ..., drop = TRUE) {
        x <- callNextMethod()
        if (missing(j)) {
            return(x)
        }
        # An object that has lost a part can still be subset.
        tryCatch(ursm_error = function(e) x, {
            result <- .readResult(x)
            .storeCohorts(result$object, result$cohorts)
        })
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
        j <- .samplePositions(j, .readWithCounts(x, "x")$fraction)
        x@deconvolution <- x@deconvolution[, j]
        x@draws <- .subsetRecord(x@draws, j, "fraction")
        x
    }
)

# The columns of `fraction` that the index `j` selects.
.samplePositions <- function(j, fraction) {
    n <- ncol(fraction)
    isIndex <- is.logical(j) && length(j) == n ||
        is.numeric(j) && isTRUE(all(j >= 0) | all(j <= 0))
    positions <- if (isIndex) {
        seq_len(n)[j]
    } else if (is.character(j) || is.factor(j)) {
        .matchOnce(as.character(j), colnames(fraction))
    }
    if (!length(positions) || anyNA(positions)) {
        .abort(c(
            "The index must select some of the fit's {n} samples: by position,
            by a name that one sample has, or by a logical value for each.",
            x = if (anyNA(positions) && !is.logical(j)) {
                "Not among them:
                {(.examples(setdiff(j, c(0:n, .namesOrNumbers(fraction)))))}."
            }
        ))
    }
    positions
}
