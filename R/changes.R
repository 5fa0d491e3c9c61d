# The model of how each type's expression differs between samples, which both
# tests and typeExpression() use: equations 16 to 19 of vignette("model").

# Learns it from the `bulk` of .testedBulk(). Returns
#   fitted  the places in `bulk` of the genes that have enough reads;
#   genes   those: see .newGenes();
#   marked  the places of the markers among the ones that it was learnt from;
#   study   see .newStudy(), with its noise learnt and its amounts corrected;
#   shifts  for each tested variable, see .estimateShift().
.learnChanges <- function(result, design, bulk, threads) {
    constants <- .changeConstants
    fitted <- .fittedGenes(bulk$counts)
    genes <- .newGenes(
        bulk$counts[fitted, , drop = FALSE],
        lapply(bulk$profiles, `[`, fitted, , drop = FALSE)
    )
    marker <- rowSums(bulk$marker)[fitted] > 0
    # Where the bulk all but lacks the markers, the shares rest on other genes.
    marker <- marker | sum(marker) < constants$fewestGenes
    chosen <- sort(union(
        which(marker),
        .thin(order(colMeans(genes$counts)), constants$learntGenes)
    ))
    some <- .someGenes(genes, chosen)
    study <- .newStudy(
        .startAmounts(result, design$samples, colSums(bulk$counts)),
        result$stateType, design
    )
    change <- .scaleColumns(
        crossprod(log(study$amount), study$x), 1 / colSums(study$x^2)
    )
    typical <- apply(change, 2L, stats::median)
    stretch <- (.stretchSd * sweep(change, 2L, typical))^2
    learnt <- .newLearning(study, .startErrors(study), 0 * change)
    for (round in seq_len(constants$rounds)) {
        learnt <- .learningRound(
            learnt, design, some, marker[chosen], stretch, threads
        )
    }
    list(
        fitted = fitted, genes = genes, study = learnt$study,
        shifts = learnt$shifts,
        marked = fitted[intersect(chosen[learnt$usable], which(marker))]
    )
}

# What the rounds of learning move:
#   study, shifts  as from .learnChanges();
#   errors         see .newSampleErrors();
#   applied        states x tested variables: the shifts that the amounts have;
#   usable         the genes that the last round could fit.
.newLearning <- function(study, errors, applied, shifts = NULL, usable = NULL) {
    list(
        study = study, errors = errors, applied = applied, shifts = shifts,
        usable = usable
    )
}

# The next .newLearning(), from the `genes`, of which some are flagged as a
# `marker`. `stretch` is a variance for each entry of `applied`.
.learningRound <- function(last, design, genes, marker, stretch, threads) {
    study <- last$study
    pilot <- .fitPilots(study, genes, threads, detail = TRUE)
    usable <- which(!is.na(pilot$df))
    pilot <- .someGenes(pilot, usable)
    genes <- .someGenes(genes, usable)
    shifts <- lapply(seq_len(ncol(study$x)), function(k) {
        .estimateShift(
            .newGeneEffects(study, genes, pilot, last$applied[, k], k),
            marker[usable], stretch[, k] + last$errors$variance /
                .informationOn(study$x[, k], study, 0, 1)
        )
    })
    # Levels that were fitted to a few donors have followed their effects.
    # Errors that are read from such levels exaggerate how the donors' shares
    # differ.
    level <- if (is.null(study$donor)) pilot$level else genes$centre
    errors <- .sampleErrors(
        .revise(pilot, level = level), study, genes$loading,
        do.call(pmin, lapply(shifts, `[[`, "trust")), last$errors
    )
    levels <- .levelErrors(pilot, genes, study)
    ratio <- .learnDonorRatio(pilot, study)
    x <- .testedVariables(design, ratio)
    applied <- do.call(cbind, lapply(shifts, `[[`, "mean"))
    step <- errors$mean - last$errors$mean + .byColumn(levels$offset, nrow(x)) +
        tcrossprod(x, applied) - tcrossprod(study$x, last$applied)
    study <- .revise(
        study,
        noise = .noiseTerms(pilot, study), levelVariance = levels$variance,
        amount = study$amount * exp(step), x = x, donorRatio = ratio
    )
    .newLearning(study, errors, applied, shifts, usable)
}

.fittedGenes <- function(counts) {
    constants <- .changeConstants
    fitted <- which(rowMeans(counts) >= constants$leastMean)
    if (length(fitted) < constants$fewestGenes) {
        .abort(c(
            "Only {length(fitted)} gene{?s} of the bulk can be tested.",
            i = "The test learns from genes that do not change, and needs
                {constants$fewestGenes} with a read in the mean sample."
        ), class = "ursm_too_few")
    }
    fitted
}

# Samples x states: the reads of each. A share that is estimated as nearly zero
# is raised to what its error allows, since the model takes logarithms.
.startAmounts <- function(result, samples, depth) {
    rows <- .diagonalRows(nrow(result$share))
    variance <- result$own(samples)[rows, , drop = FALSE]
    least <- .changeConstants$leastShareSes * sqrt(pmax(variance, 0)) +
        .changeConstants$leastShare
    share <- pmax(result$share[, samples, drop = FALSE], least, na.rm = TRUE)
    unname(t(share)) * depth
}
