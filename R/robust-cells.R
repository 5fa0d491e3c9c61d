# The robust model for cells: negative binomial counts, under the paper's
# dropout layer if the data call for it.

# Each entry of a profile has a gamma prior worth this many reads, centred on
# the gene's mean over the types.
.priorReads <- 0.5

# Fits the states that have cells. Returns their profile, the variance of its
# log, layer, theta, evidence and convergence.
.fitRobustCells <- function(data, cells, run) {
    control <- run$control
    present <- cells$totals$size > 0L
    start <- .startParameters(cells$totals$mean, data, control)
    start$profile <- start$profile[, present, drop = FALSE]
    start$alpha <- 1
    typed <- cells$packed$type > 0L
    cells$packed$type[typed] <- cumsum(present)[cells$packed$type[typed]]
    centre <- rowMeans(start$profile)
    problem <- c(cells, list(
        prior = .centredPrior(centre),
        free = setdiff(c("profile", "dispersion"), control$fixed)
    ))
    state <- .startState(start, cells)
    state$layer <- utils::modifyList(state$layer, getOption('box', list()))
    if (is.null(control$start$profile)) {
        reads <- rowsum(cells$packed$depth[typed], cells$packed$type[typed])
        reads <- rep(reads, each = length(centre))
        state$profile <- .ontoSimplex(
            (state$profile * reads + .priorReads) /
                (reads + .priorReads / centre)
        )
    }
    chosen <- .chooseLayer(problem, state, run)
    at <- .laplaceExpect(problem, chosen$state, run, detail = 2L)
    list(
        profile = at$state$profile, variance = .sandwich(at),
        layer = at$state$layer, theta = at$state$theta,
        evidence = chosen$evidence, convergence = chosen$convergence
    )
}

.centredPrior <- function(centre) {
    function(profile) {
        expected <- profile * (.priorReads / centre)
        list(
            value = .priorReads * sum(log(profile)) - sum(expected),
            score = .priorReads - expected, information = expected
        )
    }
}

# Fits without the dropout layer and then with it, and keeps the layer if it
# gains more than the Bayesian information criterion asks for its four
# hyperparameters.
.chooseLayer <- function(problem, state, run) {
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
    evidence <- inflated$objective - plain$objective
    kept <- if (insisted || evidence > needed) inflated else plain
    list(
        state = kept$state, evidence = evidence,
        convergence = list(
            converged = plain$converged && inflated$converged,
            trace = rbind(plain$trace, inflated$trace)
        )
    )
}

# Without dropout the layer fades away only in the limit. The fit is over once
# the objective, far from `goal`, has stopped climbing.
.unlessHopeless <- function(step, goal) {
    force(step)
    function(state) {
        result <- step(state)
        climb <- abs(result$objective - c(state$objective, -Inf)[1L])
        if (result$objective + 10 * (result$gain + climb) < goal) {
            result$change <- 0
        }
        result$state$objective <- result$objective
        result
    }
}

# The variance of log A from the spread of the cells' scores, which holds
# whatever a gene's own dispersion is. The model's variance is its lower bound.
.sandwich <- function(at) {
    cells <- at$cells
    prior <- at$information - pmax(cells$expected, cells$observed / 1.5)
    information <- pmax(cells$expected, 0) + pmax(prior, 0)
    excess <- pmax(cells$squares - cells$expected, 0)
    information <- pmax(information, .priorReads)
    (information + excess) / information^2
}
