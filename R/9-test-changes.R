# The model of how each type's expression differs between samples, which both
# tests and typeExpression() use: equations 16 to 19 of vignette("model").

# Learns it from the `bulk` of .testedBulk(). Returns
#   fitted  the places in `bulk` of the genes that have enough reads;
#   genes   those: see .newGenes();
#   marked  the places of the markers among the ones that it was learnt from;
#   study   see .newStudy(), with its noise learnt and its amounts corrected;
#   shift   see .estimateShift().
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
    change <- as.vector(crossprod(log(study$amount), study$x)) / sum(study$x^2)
    stretch <- (.stretchSd * (change - stats::median(change)))^2
    applied <- 0 * change
    errors <- .startErrors(study)
    for (round in seq_len(constants$rounds)) {
        pilot <- .fitPilots(study, some, threads, detail = TRUE)
        usable <- which(!is.na(pilot$df))
        pilot <- .someGenes(pilot, usable)
        learnt <- .someGenes(some, usable)
        shift <- .estimateShift(
            .newGeneEffects(study, learnt, pilot, applied),
            marker[chosen[usable]], stretch + errors$variance / sum(study$x^2)
        )
        before <- errors$mean
        errors <- .sampleErrors(
            pilot, study, learnt$loading, shift$trust, errors
        )
        step <- errors$mean - before
        levels <- .levelErrors(pilot, learnt, study)
        study <- .revise(
            study,
            noise = .noiseTerms(pilot, study), levelVariance = levels$variance,
            amount = study$amount * exp(
                step + outer(study$x, shift$mean - applied) +
                    .byColumn(levels$offset, nrow(step))
            )
        )
        applied <- shift$mean
    }
    list(
        fitted = fitted, genes = genes, study = study, shift = shift,
        marked = fitted[intersect(chosen[usable], which(marker))]
    )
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
    variance <- result$own()[rows, samples, drop = FALSE]
    least <- .changeConstants$leastShareSes * sqrt(pmax(variance, 0)) +
        .changeConstants$leastShare
    share <- pmax(result$share[, samples, drop = FALSE], least, na.rm = TRUE)
    unname(t(share)) * depth
}
