# The profiles under the robust model: each state's mean (moments-means.R),
# given the studies that its cells come from (reference-studies.R), and given
# dropout if their zeros call for it (reference-dropout.R).

# The .newEstimate() from the cells, which may be NULL. A state without cells
# keeps its starting profile, with a relative error of one.
.fitRobustCells <- function(data, cells, run) {
    start <- .robustStart(data, run$control)
    plain <- .plainProfiles(start$profile)
    profile <- profileSe <- plain$profile
    variance <- plain$variance
    if (is.null(cells)) {
        return(.newEstimate(
            profile, profileSe, list(), .joinStages(),
            variance = variance
        ))
    }
    present <- cells$totals$size > 0L
    amplification <- .amplification(cells$totals)
    molecules <- .measureMolecules(cells, amplification, run)
    dropout <- .fitDropout(cells, molecules, start, amplification, run)
    moments <- molecules$moments
    moments$relative <- dropout$relative
    if (!is.null(cells$study)) {
        byStudy <- .studyChances(cells, amplification, run)
        moments$relative <- moments$relative * byStudy[, present, drop = FALSE]
    }
    means <- .typeMeans(moments, molecules$noise, run)
    varianceAt <- .profileVariance(cells$totals, amplification)
    variance[, present] <- varianceAt(means$shape)
    means$level$alike <- matrix(FALSE, length(present), length(present))
    means$level$alike[present, present] <-
        .alikeProfiles(molecules$profile, varianceAt(.priorReads))
    isGiven <- "profile" %in% run$control$fixed &&
        !is.null(run$control$start$profile)
    if (!isGiven) {
        profile[, present] <- means$profile
    }
    error <- dropout$weight * dropout$variance +
        (1 - dropout$weight) * variance[, present]
    profileSe[, present] <- profile[, present] * sqrt(error)
    means$level$size <- replace(0 * present, present, means$level$size)
    .newEstimate(
        profile, pmin(profileSe, 1), dropout$parameters, dropout$convergence,
        theta = dropout$theta, variance = variance, molecules = molecules,
        level = if (!isGiven) means$level
    )
}

# The starting values: the user's, or else flat profiles. A state without cells
# gets a prior of its own later, and the unknown state needs no starting value.
.robustStart <- function(data, control) {
    given <- !.isUnknown(data)
    flat <- matrix(1, length(data$genes$name), sum(given))
    data$stateType <- data$stateType[given]
    start <- .startParameters(flat, data, control)
    if (!all(given)) {
        start$profile <- cbind(start$profile, 1 / nrow(flat))
    }
    start
}

# The variance of log A in the states that have cells, as a function of the
# shape r of each gene's prior. With y its pooled molecules, that is
# (Var y + r) / (y + r)^2. Var y is the largest of those between cells, between
# subjects, and the Poisson's.
.profileVariance <- function(totals, amplification) {
    size <- totals$size
    scatter <- .scaleColumns(totals$scatter, size / pmax(size - 1, 1))
    # The cluster-robust variance: with w_d a subject's part of the reads,
    # sum (y_d - w_d y)^2 / (1 - sum w_d^2).
    for (k in which(tabulate(totals$groupType) > 1L)) {
        counts <- totals$grouped[, totals$groupType == k, drop = FALSE]
        weight <- colSums(counts) / sum(counts)
        residual <- counts - outer(rowSums(counts), weight)
        between <- rowSums(residual^2) / max(1 - sum(weight^2), 0.05)
        scatter[, k] <- pmax(scatter[, k], between)
    }
    y <- totals$pooled[, size > 0L, drop = FALSE] / amplification
    scatter <- pmax(scatter[, size > 0L, drop = FALSE] / amplification^2, y)
    function(r) (scatter + r) / (y + r)^2
}
