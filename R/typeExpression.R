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
typeExpression <- function(fit, type, value = c("counts", "own")) {
    result <- .readWithCounts(fit, "fit")
    stateType <- result$stateType
    types <- levels(stateType)
    if (missing(type) || !is.atomic(type) ||
        !.isOneOf(type, c(types, names(stateType)))) {
        .abort("{.arg type} must be one of {(.examples(types, 10L))}.")
    }
    value <- .checkChoice(value, "value", c("counts", "own"))
    labels <- if (type %in% types) stateType else names(stateType)
    seeds <- .typeSeeds(lapply(result$cohorts, `[[`, "fit"), labels %in% type)
    if (value == "own") {
        return(.ownOfSeeds(seeds))
    }
    parts <- lapply(seeds, DelayedArray::DelayedArray)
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

# The models of the last call, and a hash of what they were learnt from, since
# users ask for one type after another.
.lastParts <- new.env(parent = emptyenv())

# The seed of the `chosen` states in each of the `fits`.
.typeSeeds <- function(fits, chosen) {
    fractions <- lapply(fits, function(fit) {
        fraction <- fit@bulk$fraction
        replace(fraction, is.na(fraction), 1 / nrow(fraction))
    })
    key <- rlang::hash(lapply(fits, function(fit) {
        list(fit@bulk[c("counts", "gene", "fraction")], fit@reference)
    }))
    if (!identical(.lastParts$last$key, key)) {
        .lastParts$last <- list(
            key = key,
            parts = Map(.learnParts, fits, fractions, .defaultThreads())
        )
    }
    Map(function(fit, fraction, parts) {
        seed <- new("UrsmTypeSeed",
            counts = fit@bulk$counts, gene = fit@bulk$gene,
            profile = fit@profile, fraction = fraction, chosen = chosen
        )
        if (is.null(parts)) seed else new("UrsmPartsSeed", seed, parts = parts)
    }, fits, fractions, .lastParts$last$parts)
}

# Each row's .ownVariation(), as a mean over the seeds' samples.
.ownOfSeeds <- function(seeds) {
    own <- .commonRows(lapply(seeds, function(seed) {
        own <- numeric(nrow(seed@profile))
        if (is(seed, "UrsmPartsSeed")) {
            own <- .ownVariation(seed@parts, seed@chosen)
        }
        own <- replace(own[seed@gene], is.na(seed@gene), 0)
        matrix(own, dimnames = list(rownames(seed), NULL))
    }))
    (do.call(cbind, own) %*% proportions(vapply(seeds, ncol, 0L)))[, 1L]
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
    parts <- if (is(x, "UrsmPartsSeed")) {
        x@parts
    } else {
        .plainParts(x@profile, x@fraction)
    }
    .extractWholeGenes(x, index, function(seed, counts, rows, columns) {
        fraction <- seed@fraction[, columns, drop = FALSE]
        gene <- seed@gene[rows]
        known <- !is.na(gene)
        # A row without a profile is split by the fractions.
        part <- matrix(
            colSums(fraction * seed@chosen) / colSums(fraction),
            length(rows), length(columns),
            byrow = TRUE
        )
        part[known, ] <- .splitCounts(
            parts, .geneTotals(counts[known, , drop = FALSE], gene[known]),
            gene[known], columns, seed@chosen
        )
        counts * part
    })
})
