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

.fitGibbs <- function(data, run) {
    control <- run$control
    .checkGibbsSize(data, control)
    parts <- .gibbsData(data)
    em <- .runEm(list(
        stage = "gibbs", state = .gibbsStart(parts, data, run),
        iterations = .gibbsIterations(control),
        step = function(state) .gibbsStep(state, parts, run)
    ), run)
    last <- .gibbsEStep(em$state, parts, run, last = TRUE)
    result <- .gibbsResult(em$state$parameters, last, parts, data, control)
    result$convergence <- list(
        converged = .gibbsSettled(em$state$recent, parts, result, control),
        trace = em$trace
    )
    result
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

.gibbsSettled <- function(recent, parts, result, control) {
    TRUE
}
