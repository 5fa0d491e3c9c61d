# The bulk's evidence on the profiles, given the proportions.
#
# A gene's level in the bulk differs from the reference by a platform factor, an
# error for each type, and the reference's own sampling error. The bulk measures
# their sum, and the profile moves by the sampling error's share of it: all of
# it where the paper's model holds, next to none across platforms.

# Returns, for the cohort's genes, shift (in log A) and variance, with the
# profiles as the bulk sees them (factored) and convergence.
.sharpenProfiles <- function(cohort, open, run) {
    nGenes <- nrow(cohort$profile)
    byType <- .robustConstants$typeShare *
        (cohort$state$platform + cohort$state$biological)
    sampling <- cohort$variance
    sampling[, open] <- 2
    problem <- list(
        ownSpread = sampling + byType,
        loss = list(
            alpha = rep(1, length(open)), tolerance = 0,
            df = .robustConstants$df,
            size = 0 * cohort$counts + 1 / (cohort$state$biological + byType)
        )
    )
    expected <- as.vector(cohort$profile %*% rowSums(cohort$w))
    start <- log((rowSums(cohort$counts) + 1) / (expected + 1))
    engine <- list(
        stage = "sharpening", iterations = .iterationLimit(run$control),
        state = list(ratio = matrix(start, nGenes, length(open)), damping = 0),
        step = function(state) .sharpenStep(problem, cohort, state, run)
    )
    engine$finished <- function(result) {
        result$change < 10 * run$control$tolerance
    }
    em <- .runEm(engine, run)
    system <- .sharpenSystem(problem, cohort, em$state$ratio, run)
    # The tail weights narrow the prior of a gene that fits well.
    sampling <- sampling / pmax(system$diagonal * problem$ownSpread, 1)
    list(
        shift = -sampling * system$prior$score,
        variance = .sharpenedVariance(system, sampling, run),
        factored = system$profile, convergence = em[c("converged", "trace")]
    )
}

.sharpenSystem <- function(problem, cohort, ratio, run) {
    profile <- cohort$profile * exp(ratio)
    genes <- .Call(
        C_score_samples, cohort$counts,
        c(problem$loss, list(profile = profile)), cohort$w, NULL, run$threads
    )
    prior <- .factorPrior(ratio, cohort$state$platform, problem$ownSpread)
    list(
        profile = profile, score = genes$score * profile + prior$score,
        diagonal = prior$own, lowRank = prior$lowRank, w = cohort$w,
        weight = genes$curvature,
        covariance = matrix(0, nrow(cohort$w)^2, ncol(cohort$w)),
        prior = prior, objective = prior$value - sum(genes$loss)
    )
}

.sharpenStep <- function(problem, cohort, state, run) {
    system <- .sharpenSystem(problem, cohort, state$ratio, run)
    step <- .Call(C_invert_blocks, system, run$threads)$solution
    step <- .clamp(step, -1, 1)
    list(
        state = list(ratio = state$ratio + step), objective = system$objective,
        change = max(colSums(cohort$profile * abs(step)))
    )
}

# With P the prior precision of a gene's log ratios and C their posterior
# covariance, the sampling error's variance v falls by v^2 (P - P C P).
.sharpenedVariance <- function(system, sampling, run) {
    own <- system$diagonal
    u <- system$lowRank
    system$score <- u
    blocks <- .Call(C_invert_blocks, system, run$threads)
    left <- own^2 * blocks$variance - 2 * own * u * blocks$solution +
        u^2 * rowSums(u * blocks$solution)
    .clamp(sampling - sampling^2 * (own - u^2 - left), 1e-12, sampling)
}
