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
    key <- rlang::hash(lapply(result$cohorts, function(cohort) {
        c(cohort[c("counts", "gene", "fraction")], attributes(cohort$reference))
    }))
    if (!identical(.lastParts$last$key, key)) {
        parts <- lapply(result$cohorts, .estimateParts, .defaultThreads())
        .lastParts$last <- list(key = key, parts = parts)
    }
    seeds <- Map(function(cohort, parts) {
        seed <- new("UrsmTypeSeed",
            counts = cohort$counts, gene = cohort$gene,
            chosen = labels %in% type, profile = cohort$estimate$profile,
            fraction = .evenIfEmpty(cohort$fraction)
        )
        if (is.null(parts)) seed else new("UrsmPartsSeed", seed, parts = parts)
    }, result$cohorts, .lastParts$last$parts)
    if (value == "own") {
        own <- do.call(cbind, .commonRows(lapply(seeds, .ownVariation)))
        return((own %*% proportions(vapply(seeds, ncol, 0L)))[, 1L])
    }
    arrays <- lapply(seeds, DelayedArray::DelayedArray)
    joined <- arrays[[1L]]
    if (length(arrays) > 1L) {
        place <- order(unlist(lapply(result$cohorts, `[[`, "samples")))
        joined <- do.call(DelayedArray::acbind, .commonRows(arrays))
        joined <- joined[, place, drop = FALSE]
    }
    if (is(fit, "UrsmDeconvolution")) {
        colnames(joined) <- colnames(fit)
    }
    joined
}

# The models of the last call, and a hash of what they were estimated from,
# since users ask for one type after another.
.lastParts <- new.env(parent = emptyenv())

.evenIfEmpty <- function(fraction) {
    replace(fraction, is.na(fraction), 1 / nrow(fraction))
}

# The model of one cohort, as its seed keeps it, or NULL if the cohort has too
# few samples or genes to show how types vary.
#   study  see .newStudy(), with a row for every sample;
#   genes  see .newGenes(), with flags for those that were `fitted`. Their
#          `centre` is the fitted log levels;
#   reads  the factor that turns each sample's values into the model's reads.
.estimateParts <- function(cohort, threads) {
    constants <- .changeConstants
    samples <- which(!is.na(colSums(cohort$fraction)))
    if (length(samples) < 3L) {
        return(NULL)
    }
    reference <- cohort$reference
    genes <- .newGenes(.profilesOf(reference), reference@programmes)
    genes$fitted <- logical(ncol(genes$centre))
    shared <- .sharedGenes(cohort)
    profiles <- .subsetRecord(.profilesOf(reference), shared, rows = TRUE)
    few <- .withMarkers(c(profiles, list(place = shared)), few = TRUE)$place
    counts <- .denseBlock(cohort, samples, few, threads)
    reads <- .readsPerValue(counts)
    few <- c(.subsetRecord(genes, few), list(counts = t(counts) * reads))
    few <- .subsetRecord(few, colMeans(few$counts) >= constants$leastMean)
    if (ncol(few$counts) < constants$fewestGenes) {
        return(NULL)
    }
    fraction <- unname(t(.evenIfEmpty(cohort$fraction)))
    # A sample without such counts is taken to have one read.
    one <- rep(1, nrow(fraction))
    depth <- replace(one, samples, rowSums(few$counts) + 1)
    sizes <- vapply(reference@programmes, ncol, 0L)
    whole <- .newStudy(
        (fraction + constants$leastFraction) * depth, reference@stateType,
        programmeState = rep(seq_along(sizes), sizes)
    )
    whole$levelVariance <- 0
    study <- .estimateStudy(.someSamplesOf(whole, samples), few, threads)$study
    for (run in .splitEvenly(shared, .bulkBlockDoubles / length(samples))) {
        some <- .subsetRecord(genes, run)
        some$counts <- t(.denseBlock(cohort, samples, run, threads)) * reads
        pilot <- .fitGenes(study, some, "pilot", threads)
        fitted <- !is.na(pilot$df) & colSums(some$counts) > 0
        level <- pilot$level + .byColumn(pilot$intercept, nrow(pilot$level))
        genes$centre[, run[fitted]] <- level[, fitted]
        genes$fitted[run] <- fitted
    }
    whole$amount[samples, ] <- study$amount
    whole$score[samples, ] <- study$score
    whole$noise <- study$noise
    list(study = whole, genes = genes, reads = replace(one, samples, reads))
}

# Some `samples` of a study without a design.
.someSamplesOf <- function(study, samples) {
    study$strata <- .stratify(matrix(1, length(samples)))
    fields <- c("amount", "depth", "x", "score")
    .subsetRecord(study, samples, fields, rows = TRUE)
}

# A column with, for each row of a `seed`, the part of equation 17's variance in
# the mean sample that is the chosen states' own: sum(s^2 T) over them, over V.
.ownVariation <- function(seed) {
    own <- numeric(nrow(seed@profile))
    if (is(seed, "UrsmPartsSeed")) {
        genes <- seed@parts$genes
        noise <- .studyForC(seed@parts$study)
        reads <- exp(genes$centre) * colMeans(noise$amount)
        typed <- .normaliseColumns(reads)^2 * colMeans(noise$typed)
        total <- mean(noise$counting) / colSums(reads) + mean(noise$common) +
            colSums(typed)
        own <- genes$fitted * colSums(typed * seed@chosen) / total
    }
    own <- replace(own[seed@gene], is.na(seed@gene), 0)
    matrix(own, dimnames = list(rownames(seed), NULL))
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
    if (is(x, "UrsmPartsSeed")) {
        parts <- x@parts
    } else {
        # No state deviates, so a count is split by profile times proportion.
        tiny <- .Machine$double.eps
        states <- factor(seq_along(x@chosen))
        study <- .newStudy(unname(t(x@fraction)) + tiny, states)
        study$noise[c("typed", "cells")] <- 0
        profile <- unname(x@profile) + tiny^2
        genes <- .newGenes(list(profile = profile, variance = 0 * profile))
        parts <- list(study = study, genes = genes, reads = rep(1, ncol(x)))
    }
    .extractWholeGenes(x, index, function(seed, counts, rows, columns) {
        # A row without a profile is split by the proportions.
        fraction <- seed@fraction[, columns, drop = FALSE]
        part <- colSums(fraction * seed@chosen) / colSums(fraction)
        part <- matrix(part, length(rows), length(columns), byrow = TRUE)
        # The others are split by equation 22.
        known <- !is.na(seed@gene[rows])
        gene <- seed@gene[rows[known]]
        genes <- .subsetRecord(parts$genes, gene)
        totals <- .geneTotals(counts[known, , drop = FALSE], gene)
        genes$counts <- t(totals) * parts$reads[columns]
        part[known, ] <- t(.Call(
            C_split_counts, .studyForC(.someSamplesOf(parts$study, columns)),
            genes, as.double(seed@chosen), .defaultThreads()
        ))
        counts * part
    })
})
