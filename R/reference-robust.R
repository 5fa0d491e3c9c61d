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
    layer <- .robustLayer(start, .amplification(cells))
    setUp <- function(cells) .newCellModel(cells, start$profile, layer, run)
    whole <- setUp(cells)
    trial <- .layerTrial(cells, run)
    chosen <- if (is.null(trial)) {
        .chooseLayer(whole, layer, run)
    } else {
        .extendTrial(.chooseLayer(setUp(trial), layer, run), whole, run)
    }
    # The engine takes a gene that a study did not measure for a zero.
    complete <- all(cells$totals$measured == 1)
    corrected <- .correctedProfile(
        whole$observed, if (complete) chosen$last, whole$problem$packed
    )
    isFree <- "profile" %in% whole$problem$free
    profile <- profileSe <- plain$profile
    profile[, present] <- (if (isFree) corrected else whole)$profile
    profileSe[, present] <- pmin(profile[, present] * corrected$spread, 1)
    plain$variance[, present] <- whole$observed$variance
    .newEstimate(
        profile, profileSe,
        .robustParameters(chosen$layer, chosen$evidence, nrow(profile)),
        chosen$convergence,
        theta = .orElse(
            chosen$last$iterate$theta,
            matrix(NA_real_, 3L, length(cells$packed$type))
        ),
        variance = plain$variance, molecules = whole$molecules
    )
}

# The model of some `cells` from .readCells(), over the states that have any:
#   problem    a .newProblem(), with the layer fixed;
#   profile    where its fit starts: the user's `start`, or else the observed;
#   observed   from .observedProfile();
#   molecules  from .measureMolecules().
.newCellModel <- function(cells, start, layer, run) {
    molecules <- .measureMolecules(cells, layer$amplification, run)
    observed <- .observedProfile(cells$totals, layer$amplification)
    packed <- .revise(cells$packed, type = molecules$cells$group)
    list(
        problem = .newProblem(
            .revise(cells, packed = packed),
            setdiff(c("profile", "dispersion"), run$control$fixed),
            .centredPrior(rowMeans(observed$profile))
        ),
        profile = if (is.null(run$control$start$profile)) {
            observed$profile
        } else {
            start[, cells$totals$size > 0L, drop = FALSE]
        },
        observed = observed, molecules = molecules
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
