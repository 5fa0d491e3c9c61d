# The robust model for cells: negative binomial counts, under the paper's
# dropout layer if the data call for it.

# Each entry of a profile has a gamma prior worth this many molecules, centred
# on the gene's mean over the types.
.priorReads <- 0.5

# Left free, the layer can become a step that differs from cell to cell, and
# mimic any excess of zeros. These ranges keep it a dropout curve.
.robustRanges <- list(
    lower = c(-4, 0, 1e-4), upper = c(6, 10, 100), widest = c(2, 1.5)
)

# The estimate from the cells alone, which may be NULL. A state without cells
# keeps its starting profile, with a spread of one.
.fitRobustCells <- function(cells, start, run) {
    reference <- .plainReference(start$profile)
    spread <- array(1, dim(start$profile))
    if (is.null(cells)) {
        return(.robustEstimate(
            reference$profile, spread, list(), NULL,
            reference = reference
        ))
    }
    present <- cells$totals$size > 0L
    amplification <- .amplification(cells)
    molecules <- .measureMolecules(cells, amplification, run)
    observed <- .observedProfile(cells$totals, amplification)
    # The engine sees only the states that have cells.
    packed <- .revise(cells$packed, type = molecules$cells$group)
    problem <- .newProblem(
        .revise(cells, packed = packed),
        setdiff(c("profile", "dispersion"), run$control$fixed),
        .centredPrior(rowMeans(observed$profile))
    )
    profile <- if (is.null(run$control$start$profile)) {
        observed$profile
    } else {
        start$profile[, present, drop = FALSE]
    }
    chosen <- .chooseLayer(
        problem, profile, .robustLayer(start, amplification), molecules, run
    )
    last <- chosen$last$iterate
    corrected <- .correctedProfile(observed, chosen$last, packed)
    isFree <- "profile" %in% problem$free
    reference$profile[, present] <- (if (isFree) corrected else last)$profile
    reference$variance[, present] <- observed$variance
    spread[, present] <- corrected$spread
    .robustEstimate(
        reference$profile, spread,
        .robustParameters(last$layer, chosen$evidence, nrow(profile)),
        chosen$convergence,
        theta = last$theta, reference = reference,
        molecules = molecules[c("gauge", "noise")]
    )
}

.robustLayer <- function(start, amplification) {
    .revise(
        .layerOf(start, nrow(start$profile)),
        amplification = amplification, lower = .robustRanges$lower,
        upper = .robustRanges$upper, widest = .robustRanges$widest
    )
}

.robustParameters <- function(layer, evidence, nGenes) {
    c(
        if (layer$dropout) .layerParameters(layer, nGenes),
        layer[c("dispersion", "amplification")],
        list(dropoutEvidence = evidence)
    )
}

# The prior's centre is the observed level, moved this share of the way to the
# fitted one. A fixed centre holds the weak genes at levels that dropout has
# lowered, and so flattens the dropout curve. A free one steepens it, to a step
# in shallow cells. At this share, simulated curves are recovered without bias.
.centreFreedom <- 0.75

# The gamma prior of the profiles, for the observed levels `anchor`. With r its
# reads, f its freedom and c = anchor + f (mean A - anchor) a gene's centre, the
# log prior is r (sum log A - states / f sum log(c / anchor)), and its slope in
# log A is r (1 - A / c).
.centredPrior <- function(anchor) {
    law <- list(anchor = anchor, reads = .priorReads, freedom = .centreFreedom)
    function(profile, terms) .Call(C_with_centred_prior, profile, law, terms)
}
