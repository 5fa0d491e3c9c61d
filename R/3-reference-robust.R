# The robust model for cells: negative binomial counts, under the paper's
# dropout layer if the data call for it.

# Left free, the layer can become a step that differs from cell to cell, and
# mimic any excess of zeros. These ranges keep it a dropout curve.
.robustRanges <- list(
    lower = c(-4, 0, 1e-4), upper = c(6, 10, 100), widest = c(2, 1.5)
)

# The .newEstimate() from the cells, which may be NULL. A state without cells
# keeps its starting profile, with a relative error of one.
.fitRobustCells <- function(data, cells, run) {
    start <- .robustStart(.naiveProfile(data, cells), data, run$control)
    plain <- .plainProfiles(start$profile)
    if (is.null(cells)) {
        return(.newEstimate(
            plain$profile, plain$profile, list(), .joinStages(),
            variance = plain$variance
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
    first <- if (is.null(run$control$start$profile)) {
        observed$profile
    } else {
        start$profile[, present, drop = FALSE]
    }
    chosen <- .chooseLayer(
        problem, first, .robustLayer(start, amplification), molecules, run
    )
    last <- chosen$last$iterate
    corrected <- .correctedProfile(observed, chosen$last, packed)
    isFree <- "profile" %in% problem$free
    profile <- profileSe <- plain$profile
    profile[, present] <- (if (isFree) corrected else last)$profile
    profileSe[, present] <- pmin(profile[, present] * corrected$spread, 1)
    plain$variance[, present] <- observed$variance
    .newEstimate(
        profile, profileSe,
        .robustParameters(last$layer, chosen$evidence, nrow(profile)),
        chosen$convergence,
        theta = last$theta, variance = plain$variance, molecules = molecules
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

# The starting values. A state without cells starts flat, since it gets a prior
# of its own, and the unknown state needs no starting value from the user.
.robustStart <- function(naive, data, control) {
    naive[is.na(naive)] <- 1
    given <- !.isUnknown(data)
    data$stateType <- data$stateType[given]
    start <- .startParameters(naive[, given, drop = FALSE], data, control)
    if (!all(given)) {
        start$profile <- cbind(start$profile, 1 / nrow(naive))
    }
    start
}
