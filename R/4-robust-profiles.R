# The bulk's evidence on the profiles, given the proportions.
#
# A gene's level in the bulk differs from the reference by a platform factor, an
# error for each type, and the reference's own sampling error. The bulk measures
# their sum, and the profile moves by the sampling error's share of it: all of
# it where the paper's model holds, next to none across platforms.

# `variance` is that of log(profile), and `cohort` is from .deconvolveRobust().
# Returns the new profile and variance, with convergence. A known type keeps its
# sum over the cohort's genes, and an `open` one gets the known types' mean sum.
.sharpenProfiles <- function(profile, variance, cohort, open, run) {
    genes <- cohort$genes
    cohort$profile <- profile[genes, , drop = FALSE]
    found <- .shiftProfiles(cohort, variance[genes, , drop = FALSE], open, run)
    after <- cohort$profile * exp(found$shift)
    inside <- colSums(cohort$profile)
    inside[open] <- if (all(open)) 1 else mean(inside[!open])
    outside <- colSums(profile) - colSums(cohort$profile)
    profile[, open] <- .scaleColumns(
        profile[, open, drop = FALSE],
        pmax(1 - inside[open], 0) / pmax(outside[open], 1e-12)
    )
    profile[genes, ] <- .scaleColumns(after, inside / colSums(after))
    variance[genes, ] <- found$variance
    list(
        profile = .floorProfile(profile), variance = variance,
        convergence = found$convergence
    )
}

# Returns, for the cohort's genes, the shift in log A and its variance, given
# the variance of its `sampling` error.
.shiftProfiles <- function(cohort, sampling, open, run) {
    byType <- .robustConstants$typeShare * .bulkDistance(cohort$state)
    problem <- list(
        ownSpread = sampling + byType,
        loss = list(
            alpha = rep(1, ncol(sampling)), tolerance = 0,
            df = .robustConstants$df,
            size = 0 * cohort$counts + 1 / (cohort$state$biological + byType)
        )
    )
    engine <- list(
        stage = "sharpening", iterations = .iterationLimit(run$control),
        state = list(ratio = .startRatios(cohort, open)),
        step = function(state) .sharpenStep(problem, cohort, state, run)
    )
    engine$finished <- function(result) {
        result$change < 10 * run$control$tolerance
    }
    em <- .runEm(engine, run)
    system <- .sharpenSystem(problem, cohort, em$state$ratio, run)
    # A tail weight divides the prior variance. Where it is below one, the gene
    # is an outlier: the platform's in a known type, and its own in an open one.
    tail <- system$diagonal * problem$ownSpread
    tail[, !open] <- pmax(tail[, !open], 1)
    sampling <- sampling / tail
    list(
        shift = -sampling * system$prior$score,
        variance = .sharpenedVariance(system, sampling, run),
        convergence = em[c("converged", "trace")]
    )
}

# Each gene starts at the log ratio of its reads to those expected. Heavy tails
# give a gene far above that two optima. An open type is the likelier source, so
# where there is one, it starts with all of the excess.
.startRatios <- function(cohort, open) {
    reads <- rowSums(cohort$w)
    observed <- rowSums(cohort$counts) + 1
    expected <- as.vector(cohort$profile %*% reads) + 1
    ratio <- matrix(log(observed / expected), length(observed), length(open))
    if (any(open)) {
        ratio <- pmin(ratio, 0)
        ratio[, open] <- ratio[, open] + log1p(pmax(observed - expected, 0) /
            as.vector(cohort$profile %*% (reads * open) + 1))
    }
    ratio
}

.sharpenSystem <- function(problem, cohort, ratio, run) {
    profile <- cohort$profile * exp(ratio)
    genes <- .Call(
        C_score_samples, cohort$counts,
        c(problem$loss, list(profile = profile)), cohort$w, NULL, run$threads
    )
    prior <- .Call(
        C_factor_prior, ratio, cohort$state$platform, problem$ownSpread,
        .robustConstants$df, run$threads
    )
    list(
        profile = profile, score = genes$score * profile + prior$score,
        diagonal = prior$own, lowRank = prior$lowRank, w = cohort$w,
        weight = genes$curvature,
        covariance = matrix(0, nrow(cohort$w)^2, ncol(cohort$w)),
        prior = prior, objective = sum(prior$value) - sum(genes$loss),
        workspace = run$workspace
    )
}

.sharpenStep <- function(problem, cohort, state, run) {
    system <- .sharpenSystem(problem, cohort, state$ratio, run)
    step <- .Call(C_invert_blocks, system, FALSE, run$threads)$solution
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
    blocks <- .Call(C_invert_blocks, system, TRUE, run$threads)
    left <- own^2 * blocks$variance - 2 * own * u * blocks$solution +
        u^2 * rowSums(u * blocks$solution)
    .clamp(sampling - sampling^2 * (own - u^2 - left), 1e-12, sampling)
}
