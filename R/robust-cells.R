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
# robust-reference.R), and layer, theta, evidence and convergence.
.fitRobustCells <- function(cells, start, run) {
    present <- cells$totals$size > 0L
    amplification <- .amplification(cells$totals)
    gauge <- .newGauge(cells$packed, cells$totals$pooled, amplification)
    counted <- .countMolecules(cells$packed, cells$packed$type, gauge)
    typed <- cells$packed$type > 0L
    cells$packed$type[typed] <- cumsum(present)[cells$packed$type[typed]]
    counted$group <- cells$packed$type
    moments <- .groupMoments(cells$packed, counted, sum(present), run)
    noise <- .amplificationNoise(moments, gauge)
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
    chosen <- .chooseLayer(problem, state, run, function(state) {
        counted$curve <- .cellCurves(
            .cellParameters(state$theta, state$layer, nrow(state$profile)),
            cells$packed$depth, TRUE
        )
        .zeroEvidence(moments, counted, state$profile, noise)
    })
    state <- chosen$state
    reference <- .correctedProfile(observed, chosen, cells$packed)
    if (!"profile" %in% problem$free) {
        reference$profile <- state$profile
    }
    list(
        reference = reference, layer = state$layer, theta = state$theta,
        evidence = chosen$evidence, convergence = chosen$convergence,
        molecules = list(gauge = gauge, noise = noise)
    )
}

# The centre is `anchor`, the observed level, moved a quarter of the way to the
# fitted one. A fixed centre would hold the weak genes at levels that dropout
# has lowered, and a free one lets the curves of shallow cells turn into steps.
.centredPrior <- function(anchor) {
    function(profile) {
        centre <- 0.75 * anchor + 0.25 * rowMeans(profile)
        expected <- profile * (.priorReads / centre)
        value <- sum(log(profile)) -
            4 * ncol(profile) * sum(log(centre / anchor))
        list(
            value = .priorReads * value, score = .priorReads - expected,
            information = expected
        )
    }
}

# Fits without the dropout layer and then with it, and keeps the layer if it
# gains more than the Bayesian information criterion asks for its four
# hyperparameters.
.chooseLayer <- function(problem, state, run, zeroEvidence) {
    layer <- state$layer
    state$layer$dropout <- FALSE
    state$layer$dispersion <- 0.3
    plain <- .runEm(.laplaceEngine("no dropout", problem, state, run), run)
    needed <- 2 * log(max(sum(problem$packed$type > 0L), 20))

    layer$dispersion <- max(plain$state$layer$dispersion / 2, .leastDispersion)
    state$layer <- layer
    state$profile <- plain$state$profile
    problem$free <- setdiff(c(problem$free, "dropout"), run$control$fixed)
    engine <- .laplaceEngine("dropout", problem, state, run)
    insisted <- "dropout" %in% run$control$fixed
    if (!insisted) {
        engine$step <- .unlessHopeless(engine$step, plain$objective + needed)
    }
    inflated <- .runEm(engine, run)
    evidence <- min(
        inflated$objective - plain$objective, zeroEvidence(inflated$state)
    )
    kept <- if (insisted || evidence > needed) inflated else plain
    list(
        state = kept$state, information = kept$information, evidence = evidence,
        convergence = .joinStages(plain, inflated)
    )
}

# Without dropout the layer fades away only in the limit. The fit is over once
# the objective, far from `goal`, has stopped climbing.
.unlessHopeless <- function(step, goal) {
    force(step)
    function(state) {
        result <- step(state)
        climb <- abs(result$objective - c(state$objective, -Inf)[1L])
        if (isTRUE(result$objective + 10 * (result$gain + climb) < goal)) {
            result$change <- 0
        }
        result$state$objective <- result$objective
        result
    }
}
