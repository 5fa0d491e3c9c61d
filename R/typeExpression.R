#' Each sample's expression in one type
#'
#' Splits each bulk count between the types, whose parts add up to the bulk. It
#' is the posterior of the model behind [testExpression()], in which every
#' type's expression varies from sample to sample. Divide by the column sums to
#' compare samples, since a part also grows with the type's share.
#'
#' A departure from the profiles is put down to a type where other genes move as
#' they do among that type's cells in the reference. What is left goes mostly to
#' the types that give most of the gene and vary most.
#'
#' How types vary is learnt from the samples of `fit`, each cohort by itself, so
#' take columns of the matrix and not a subset of `fit`. That takes some seconds
#' for the first type, and is kept for the next. With under three samples a
#' count is split by profile times proportion. A row that matches none of the
#' model's genes is split by the proportions alone, or equally if the sample has
#' none.
#'
#' @section What it can and cannot tell apart:
#' One count cannot say which of many types moved it. Where a type gives little
#' of a gene, its values mostly follow the other types, and a change in one type
#' shows in the others too, though smaller. For eQTL, co-expression or survival,
#' keep the genes whose `"own"` value is over 0.2 or so. The values are
#' expectations and not counts, so tests that assume counts overstate their
#' precision. To ask in which type a condition changed a gene, use
#' [testExpression()].
#'
#' A table of profiles, or a fit from ursm 0.99.1 or earlier, does not say how
#' cells vary, and separates the types less well.
#'
#' @param fit A [UrsmFit-class] with bulk samples, or a `UrsmDeconvolution`.
#' @param type String. The name of a type, or else of a state.
#' @param value String. `"counts"`, or `"own"` for the measure to filter by.
#'
#' @return For `"counts"`, a DelayedMatrix with the rows and columns of the
#'   bulk; for joined cohorts, with the rows that all have. It is computed when
#'   it is read, and only for the block that is read.
#'
#'   For `"own"`, a number from 0 to 1 for each row: the part of the gene's
#'   scatter between samples that is this type's own. The rest is that of other
#'   types, and noise. It is 0 where nothing was learnt.
#' @examples
#' sim <- simulateUrsm(nSamples = 30, biologicalSd = 0.3)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' own <- typeExpression(fit, "type1", "own")
#' typeExpression(fit, "type1")[order(-own)[1:5], ]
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
