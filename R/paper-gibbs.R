# The Gibbs-EM algorithm of Zhu, Lei, Devlin and Roeder (2018), section 3.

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

# The iterate:
#   seed        two integers, from which every random stream derives;
#   iteration   the steps taken;
#   parameters  as from .startParameters(), and the `recent` ones, oldest first;
#   cells, bulk   the chains of each block, or NULL.
.newGibbsIterate <- function(seed, iteration, parameters, recent, cells, bulk) {
    list(
        seed = seed, iteration = iteration, parameters = parameters,
        recent = recent, cells = cells, bulk = bulk
    )
}

.fitGibbs <- function(data, cells, run) {
    control <- run$control
    if (!is.null(data$bulk) && is.null(control$start$profile) &&
        !"profile" %in% control$fixed) {
        run$control$start <- .laplaceStart(data, cells, run)
    }
    sampled <- .runGibbs(data, run)
    .newEstimate(
        sampled$profile, sampled$profileSe, sampled$parameters,
        sampled$convergence, sampled$draws,
        sampled = sampled[c("cells", "bulk")]
    )
}

# The Laplace engine's optimum, as the `start` of ursmControl(). Gibbs-EM takes
# plain EM steps, which crawl along the ridge between the profiles and the
# proportions, and the more slowly the deeper the bulk is.
.laplaceStart <- function(data, cells, run) {
    run$control["maxIterations"] <- list(NULL)
    estimate <- .fitPaper(data, cells, .revise(run, checkpoint = NULL))
    found <- estimate$parameters
    list(
        profile = unname(estimate$profile), alpha = unname(found$alpha),
        kappa = c(found$muKappa, found$sigmaKappa),
        tau = c(found$muTau, found$sigmaTau)
    )
}

# Returns a .newSampled().
.runGibbs <- function(data, run) {
    control <- run$control
    parts <- .gibbsData(data)
    # The standard errors that the test needs come from a last E-step. That of
    # the final test gives the results, so it is kept.
    latest <- new.env(parent = emptyenv())
    isSettled <- function(iterate) {
        if (!identical(latest$iteration, iterate$iteration)) {
            latest$iteration <- iterate$iteration
            latest$sampled <- .newSampled(
                iterate$parameters,
                .gibbsEStep(iterate, parts, run, last = TRUE), parts, data,
                control
            )
        }
        .gibbsSettled(iterate$recent, parts, latest$sampled$profileSe, control)
    }
    em <- .runEm(.newEngine(
        "gibbs", .gibbsStart(parts, data, run),
        .orElse(control$maxIterations, .gibbsRange[["most"]]),
        step = function(iterate) .gibbsStep(iterate, parts, run),
        finished = function(step) {
            done <- step$iterate$iteration
            is.null(control$maxIterations) && done >= .gibbsRange[["least"]] &&
                done %% .settleWindow == 0L && isSettled(step$iterate)
        }
    ), run)
    convergence <- .newConvergence(isSettled(em$iterate), em$convergence$trace)
    .revise(latest$sampled, convergence = convergence)
}

.gibbsStart <- function(parts, data, run) {
    naive <- .orElse(parts$cells$naive, .naiveProfile(data, NULL))
    parameters <- .startParameters(naive, data, run$control)
    .newGibbsIterate(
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

.gibbsEStep <- function(iterate, parts, run, last = FALSE) {
    control <- run$control
    plan <- list(
        key = c(iterate$seed, iterate$iteration), burnIn = control$burnIn,
        samples = control$samples * if (last) .lastStepFactor else 1L,
        thin = control$thin, threads = as.integer(run$threads), last = last
    )
    update <- switch(control$bulkUpdate,
        sample = .sampleBulkBlock,
        map = .maximiseBulkBlock
    )
    list(
        cells = if (!is.null(parts$cells)) {
            .sampleCells(parts$cells, iterate$cells, iterate$parameters, plan)
        },
        bulk = if (!is.null(parts$bulk)) {
            .updateBulk(
                parts$bulk, iterate$bulk, iterate$parameters, plan, update
            )
        }
    )
}

.gibbsStep <- function(iterate, parts, run) {
    means <- .gibbsEStep(iterate, parts, run)
    before <- iterate$parameters
    after <- .gibbsMStep(before, means$cells, means$bulk, run$control$fixed)
    .newStep(
        .newGibbsIterate(
            iterate$seed, iterate$iteration + 1L, after,
            c(utils::tail(iterate$recent, .settleWindow), list(after)),
            means$cells$chains, means$bulk$chains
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
.gibbsSettled <- function(recent, parts, profileSe, control) {
    drift <- .gibbsDrift(recent, parts, profileSe)
    drift <- drift[setdiff(names(drift), control$fixed)]
    !length(drift) || (length(recent) > .settleWindow && all(drift < 0.5))
}

.gibbsDrift <- function(recent, parts, profileSe) {
    now <- recent[[length(recent)]]
    driftOf <- function(read, yardstick) {
        path <- do.call(rbind, lapply(recent, function(p) c(read(p))))
        .netDrift(t(t(path) / c(yardstick)))
    }
    drift <- c(profile = driftOf(function(p) p$profile, profileSe))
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

# With d a column's n steps, sqrt(mean(sum(d)^2 - sum(d^2)) n / (n - 1)) over
# the columns of `path`: their whole move, less what steps of random sign would
# give.
.netDrift <- function(path) {
    path <- path[, is.finite(colSums(path)), drop = FALSE]
    steps <- path[-1L, , drop = FALSE] - path[-nrow(path), , drop = FALSE]
    if (nrow(steps) < 2L || !ncol(steps)) {
        return(0)
    }
    excess <- mean(colSums(steps)^2 - colSums(steps^2))
    sqrt(max(excess, 0) * nrow(steps) / (nrow(steps) - 1))
}
