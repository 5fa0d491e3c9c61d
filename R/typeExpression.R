#' The part of each bulk sample that comes from one type
#'
#' Splits each bulk count between the types, in proportion to the gene's value
#' in each type's profile times the type's share of the sample. The parts of
#' all types add up to the bulk.
#'
#' A row that matches none of the model's genes has no profile, and is split by
#' the sample's proportions alone. If a sample has counts only in such rows,
#' they are split equally between the states.
#'
#' @section Use in a differential test:
#' All samples share one profile for each type, so a gene that rises in one type
#' is seen to rise in every type that expresses it. The result can describe a
#' gene that one type dominates, after dividing by the column sums to remove
#' changes in that type's abundance. It cannot show which type a change in a
#' shared gene comes from: use [testExpression()]. The values are expectations
#' and not counts, so tests that assume counts overstate their precision.
#'
#' @param fit A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`.
#' @param type String. The name of a type, or else of a state.
#'
#' @return A DelayedMatrix with the rows and columns of the bulk; for joined
#'   cohorts, with the rows that all have. It is computed when it is read, and
#'   only for the block that is read.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' typeExpression(fit, "type1")
#' @export
typeExpression <- function(fit, type) {
    result <- .readWithCounts(fit, "fit")
    stateType <- result$stateType
    types <- levels(stateType)
    if (missing(type) || !is.atomic(type) ||
        !.isOneOf(type, c(types, names(stateType)))) {
        .abort("{.arg type} must be one of {(.examples(types, 10L))}.")
    }
    labels <- if (type %in% types) stateType else names(stateType)
    parts <- lapply(result$cohorts, function(cohort) {
        bulk <- cohort$fit@bulk
        fraction <- bulk$fraction
        fraction[is.na(fraction)] <- 1 / nrow(fraction)
        DelayedArray::DelayedArray(new("UrsmTypeSeed",
            counts = bulk$counts, gene = bulk$gene,
            profile = cohort$fit@profile, fraction = fraction,
            chosen = labels %in% type
        ))
    })
    joined <- parts[[1L]]
    if (length(parts) > 1L) {
        place <- order(unlist(lapply(result$cohorts, `[[`, "samples")))
        joined <- do.call(DelayedArray::acbind, .commonRows(parts))
        joined <- joined[, place, drop = FALSE]
    }
    if (is(fit, "UrsmDeconvolution")) {
        colnames(joined) <- colnames(fit)
    }
    joined
}

# Matrices whose rows differ keep those with a name that each has once.
.commonRows <- function(parts) {
    rows <- lapply(parts, function(x) list(nrow(x), rownames(x)))
    if (length(unique(rows)) == 1L) {
        return(parts)
    }
    common <- Reduce(intersect, lapply(parts, function(x) {
        setdiff(rownames(x), rownames(x)[duplicated(rownames(x))])
    }))
    if (!length(common)) {
        .abort(c(
            "The joined cohorts have no row's name in common.",
            i = "Take the samples of one at a time."
        ))
    }
    lapply(parts, function(x) x[match(common, rownames(x)), , drop = FALSE])
}

#' @rdname ursm-seeds
setMethod("extract_array", "UrsmTypeSeed", function(x, index) {
    index <- .fullIndex(x, index)
    block <- .readCountBlock(x@counts, index[[1L]], index[[2L]])
    if (!length(block)) {
        return(block)
    }
    profile <- x@profile[x@gene[index[[1L]]], , drop = FALSE]
    profile[is.na(profile)] <- 0
    width <- .entriesPerTemporary / nrow(block)
    for (run in .splitEvenly(seq_len(ncol(block)), width)) {
        fraction <- x@fraction[, index[[2L]][run], drop = FALSE]
        own <- fraction * x@chosen
        share <- (profile %*% own) / (profile %*% fraction)
        # Where no type is expected to express the row, use the fractions.
        blank <- which(is.nan(share))
        byFraction <- colSums(own) / colSums(fraction)
        share[blank] <- byFraction[(blank - 1L) %/% nrow(block) + 1L]
        block[, run] <- block[, run] * share
    }
    block
})
