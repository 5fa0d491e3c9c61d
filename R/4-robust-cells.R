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

# Fits the states that have cells. Returns their `reference` (see
# 4-robust-cells-reference.R), and layer, theta, evidence, convergence, and the gauge
# and noise of their `molecules`.
.fitRobustCells <- function(cells, start, run) {
    present <- cells$totals$size > 0L
    amplification <- .amplification(cells)
    molecules <- .measureMolecules(cells, amplification, run)
    cells$packed$type <- molecules$cells$group
    start$profile <- start$profile[, present, drop = FALSE]
    start$alpha <- 1
    state <- .startState(start, cells)
    state$layer[names(.robustRanges)] <- .robustRanges
    state$layer$amplification <- amplification
    observed <- .observedProfile(cells$totals, amplification)
    if (is.null(run$control$start$profile)) {
        state$profile <- observed$profile
    }
    problem <- c(cells, list(
        prior = .centredPrior(rowMeans(observed$profile)),
        free = setdiff(c("profile", "dispersion"), run$control$fixed)
    ))
    chosen <- .chooseLayer(problem, state, molecules, run)
    state <- chosen$state
    reference <- .correctedProfile(observed, chosen, cells$packed)
    if (!"profile" %in% problem$free) {
        reference$profile <- state$profile
    }
    list(
        reference = reference, layer = state$layer, theta = state$theta,
        evidence = chosen$evidence, convergence = chosen$convergence,
        molecules = molecules[c("gauge", "noise")]
    )
}

# The prior's centre is the observed level, moved this share of the way to the
# fitted one. A fixed centre holds the weak genes at levels that dropout has
# lowered, and so flattens the dropout curve. A free one steepens it, to a step
# in shallow cells. At this share, simulated curves are recovered without bias.
.centreFreedom <- 0.75

# The gamma prior of the profiles, for the observed levels `anchor`.
.centredPrior <- function(anchor) {
    function(profile) {
        centre <- anchor + .centreFreedom * (rowMeans(profile) - anchor)
        expected <- profile * (.priorReads / centre)
        value <- sum(log(profile)) -
            ncol(profile) / .centreFreedom * sum(log(centre / anchor))
        list(
            value = .priorReads * value, score = .priorReads - expected,
            information = expected
        )
    }
}
