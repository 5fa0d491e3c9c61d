# The Gibbs-EM algorithm of Zhu, Lei, Devlin and Roeder (2018), section 3.
#
# The state is plain data: the parameters, the chains, the iteration, the recent
# parameters, and the seed from which every random stream derives.

# The E-step that follows the last M-step gives the results, and keeps this many
# times `samples` draws: the 2.5% and 97.5% quantiles of 100 draws cover only
# 93%, even if the draws are independent.
.lastStepFactor <- 4L

# How many of the last iterations the test of convergence looks at.
.settleWindow <- 10L

# By default a fit takes the least of these iterations, and then goes on, a
# window at a time, until it has settled. The most keep the paper's own setting
# within a minute.
.gibbsRange <- c(least = 50L, most = 180L)

.fitGibbs <- function(data, run) {
    control <- run$control
    .checkGibbsSize(data, control)
    parts <- .gibbsData(data)
    finish <- function(state) {
        last <- .gibbsEStep(state, parts, run, last = TRUE)
        .gibbsResult(state$parameters, last, parts, data, control)
    }
    # The standard errors that the test needs come from a last E-step. That of
    # the final test is the result.
    latest <- new.env(parent = emptyenv())
    isSettled <- function(state) {
        if (!identical(latest$iteration, state$iteration)) {
            latest$iteration <- state$iteration
            latest$result <- finish(state)
        }
        .gibbsSettled(state$recent, parts, latest$result, control)
    }
    em <- .runEm(list(
        stage = "gibbs", state = .gibbsStart(parts, data, run),
        iterations = .orElse(control$maxIterations, .gibbsRange[["most"]]),
        step = function(state) .gibbsStep(state, parts, run),
        finished = function(result) {
            done <- result$state$iteration
            is.null(control$maxIterations) && done >= .gibbsRange[["least"]] &&
                done %% .settleWindow == 0L && isSettled(result$state)
        }
    ), run)
    converged <- isSettled(em$state)
    c(latest$result, list(
        convergence = list(converged = converged, trace = em$trace)
    ))
}

.gibbsStart <- function(parts, data, run) {
    naive <- parts$cells$naive
    if (is.null(naive)) {
        naive <- matrix(
            NA_real_, length(data$genes$name), length(data$stateType)
        )
    }
    parameters <- .startParameters(naive, data, run$control)
    list(
        seed = sample.int(.Machine$integer.max, 2L, replace = TRUE),
        iteration = 0L, parameters = parameters, recent = list(parameters),
        cells = if (!is.null(parts$cells)) {
            .startCellChains(parts$cells, parameters)
        },
        bulk = if (!is.null(parts$bulk)) {
            .startBulkChains(parts$bulk, parameters, as.integer(run$threads))
        }
    )
}

.gibbsEStep <- function(state, parts, run, last = FALSE) {
    control <- run$control
    plan <- list(
        key = c(state$seed, state$iteration), burnIn = control$burnIn,
        samples = control$samples * if (last) .lastStepFactor else 1L,
        thin = control$thin, threads = as.integer(run$threads), last = last
    )
    update <- switch(control$bulkUpdate,
        sample = .sampleBulkBlock,
        map = .maximiseBulkBlock
    )
    list(
        cells = if (!is.null(parts$cells)) {
            .sampleCells(parts$cells, state$cells, state$parameters, plan)
        },
        bulk = if (!is.null(parts$bulk)) {
            .updateBulk(parts$bulk, state$bulk, state$parameters, plan, update)
        }
    )
}

.gibbsStep <- function(state, parts, run) {
    means <- .gibbsEStep(state, parts, run)
    before <- state$parameters
    after <- .gibbsMStep(before, means$cells, means$bulk, run$control$fixed)
    list(
        state = list(
            seed = state$seed, iteration = state$iteration + 1L,
            parameters = after,
            recent = c(utils::tail(state$recent, .settleWindow), list(after)),
            cells = means$cells$chains, bulk = means$bulk$chains
        ),
        objective = .gibbsElbo(after, means$cells, means$bulk),
        change = max(colSums(abs(after$profile - before$profile)))
    )
}

# Monte Carlo EM never stands still, so the test is on its drift: the movement
# over the last iterations that noise does not explain. In each group of
# parameters its root mean square must be below half a yardstick. That is the
# standard error for a profile or a mean proportion, and the spread between
# cells for the priors of kappa and tau. A crawl slower than this passes.
.gibbsSettled <- function(recent, parts, result, control) {
    drift <- .gibbsDrift(recent, parts, result)
    drift <- drift[setdiff(names(drift), control$fixed)]
    !length(drift) || (length(recent) > .settleWindow && all(drift < 0.5))
}

.gibbsDrift <- function(recent, parts, result) {
    now <- recent[[length(recent)]]
    driftOf <- function(read, yardstick) {
        path <- do.call(rbind, lapply(recent, function(p) c(read(p))))
        .netDrift(t(t(path) / c(yardstick)))
    }
    drift <- c(profile = driftOf(function(p) p$profile, result$profileSe))
    if (!is.null(parts$bulk)) {
        share <- now$alpha / sum(now$alpha)
        size <- length(.gather(parts$bulk$blocks, "unit"))
        se <- sqrt(share * (1 - share) / (sum(now$alpha) + 1) / size)
        drift[["alpha"]] <- driftOf(
            function(p) p$alpha / sum(p$alpha), pmax(se, 0.005)
        )
    }
    if (!is.null(parts$cells)) {
        spread <- c(now$sigmaKappa, now$sigmaTau)
        drift[["dropout"]] <- driftOf(
            function(p) c(p$muKappa, p$muTau, p$sigmaKappa, p$sigmaTau),
            rep(pmax(spread, 0.1 * c(1, nrow(now$profile))), 2L)
        )
    }
    drift
}

# The root mean square, over the columns of `path`, of the move from the first
# row to the last, less what the same steps with random signs would give.
.netDrift <- function(path) {
    path <- path[, is.finite(colSums(path)), drop = FALSE]
    steps <- path[-1L, , drop = FALSE] - path[-nrow(path), , drop = FALSE]
    if (nrow(steps) < 2L || !ncol(steps)) {
        return(0)
    }
    excess <- mean(colSums(steps)^2 - colSums(steps^2))
    sqrt(max(excess, 0) * nrow(steps) / (nrow(steps) - 1))
}
