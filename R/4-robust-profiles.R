# The bulk's evidence on the profiles, given the proportions.
#
# A gene's level in the bulk differs from the reference by a platform factor, an
# error for each type, and the reference's own sampling error. The bulk measures
# their sum, and the profile moves by the sampling error's share of it: all of
# it where the paper's model holds, next to none across platforms.

# What the stage holds fixed, over the cohort's genes:
#   profile    A before the stage, genes x states;
#   counts     genes x samples, and their signals `w`;
#   platform   the variance of a gene's factor;
#   ownSpread  the variance of the rest of each log ratio: that of the
#              `sampling` error, plus typeShare d;
#   loss       the counts' law, as C_score_samples takes it.
# Its iterate has `ratio`, genes x states: the bulk's log level less log A.
.newSharpening <- function(profile, sampling, solved) {
    counts <- solved$cohort$counts
    variances <- solved$variances
    byType <- .robustConstants$typeShare * .bulkDistance(variances)
    list(
        profile = profile, counts = counts, w = solved$signals,
        platform = variances$platform, ownSpread = sampling + byType,
        loss = list(
            alpha = rep(1, ncol(profile)), tolerance = 0,
            df = .robustConstants$df,
            size = array(1 / (variances$biological + byType), dim(counts))
        )
    )
}

# `variance` is that of log(profile), and `solved` a .newSolved(). Returns the
# new profile and variance, with convergence. A known type keeps its sum over
# the cohort's genes, and an `open` one gets the known types' mean sum.
.sharpenProfiles <- function(profile, variance, solved, open, run) {
    genes <- solved$cohort$genes
    before <- profile[genes, , drop = FALSE]
    sampling <- variance[genes, , drop = FALSE]
    found <- .shiftProfiles(
        .newSharpening(before, sampling, solved), sampling, open, run
    )
    after <- before * exp(found$shift)
    inside <- colSums(before)
    inside[open] <- if (all(open)) 1 else mean(inside[!open])
    outside <- colSums(profile) - colSums(before)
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

# Finds the mode of the log ratios. With v the variance of the `sampling` error
# and g the log prior's slope there, that error's mean is -v g: the `shift` in
# log A. Returns it, with its variance and the convergence.
#
# The Student-t prior acts as a normal one whose variance is divided by a tail
# weight t, and v is divided by t too. t is below one for an outlier. In a known
# type that is the platform's doing, so t counts as at least one there.
.shiftProfiles <- function(sharpening, sampling, open, run) {
    em <- .runEm(.newEngine(
        "sharpening", list(ratio = .startRatios(sharpening, open)),
        .iterationLimit(run$control),
        step = function(iterate) .sharpenStep(sharpening, iterate$ratio, run),
        finished = function(step) step$change < 10 * run$control$tolerance
    ), run)
    system <- .sharpenSystem(sharpening, em$iterate$ratio, run)
    tail <- system$diagonal * sharpening$ownSpread
    tail[, !open] <- pmax(tail[, !open], 1)
    sampling <- sampling / tail
    list(
        shift = -sampling * system$prior$score,
        variance = .sharpenedVariance(system, sampling, run),
        convergence = em$convergence
    )
}

# Each gene starts at the log ratio of its reads to those expected. Heavy tails
# give a gene far above that two optima. An open type is the likelier source, so
# where there is one, it starts with all of the excess.
.startRatios <- function(sharpening, open) {
    reads <- rowSums(sharpening$w)
    observed <- rowSums(sharpening$counts) + 1
    expected <- as.vector(sharpening$profile %*% reads) + 1
    ratio <- matrix(log(observed / expected), length(observed), length(open))
    if (any(open)) {
        ratio <- pmin(ratio, 0)
        ratio[, open] <- ratio[, open] + log1p(pmax(observed - expected, 0) /
            as.vector(sharpening$profile %*% (reads * open) + 1))
    }
    ratio
}

# Each gene's Newton system at `ratio`, for C_invert_blocks, with the `prior` of
# src/robust_prior.h and the log posterior as `objective`.
.sharpenSystem <- function(sharpening, ratio, run) {
    profile <- sharpening$profile * exp(ratio)
    w <- sharpening$w
    genes <- .Call(
        C_score_samples, sharpening$counts,
        c(sharpening$loss, list(profile = profile)), w, NULL, run$threads
    )
    prior <- .Call(
        C_factor_prior, ratio, sharpening$platform, sharpening$ownSpread,
        .robustConstants$df, run$threads
    )
    list(
        profile = profile, score = genes$score * profile + prior$score,
        diagonal = prior$own, lowRank = prior$lowRank, w = w,
        weight = genes$curvature, covariance = matrix(0, nrow(w)^2, ncol(w)),
        prior = prior, objective = sum(prior$value) - sum(genes$loss),
        workspace = run$workspace
    )
}

# A Newton step of at most one in each ratio. Its change is the largest L1 move
# of a profile.
.sharpenStep <- function(sharpening, ratio, run) {
    system <- .sharpenSystem(sharpening, ratio, run)
    step <- .Call(C_invert_blocks, system, FALSE, run$threads)$solution
    step <- .clamp(step, -1, 1)
    .newStep(
        list(ratio = ratio + step), system$objective,
        max(colSums(sharpening$profile * abs(step)))
    )
}

# With P = diag(own) - u u' the prior precision of a gene's log ratios, and C
# their posterior covariance, the sampling error's variance v falls by the
# diagonal of v^2 (P - P C P).
.sharpenedVariance <- function(system, sampling, run) {
    own <- system$diagonal
    u <- system$lowRank
    blocks <- .Call(
        C_invert_blocks, .revise(system, score = u), TRUE, run$threads
    )
    left <- own^2 * blocks$variance - 2 * own * u * blocks$solution +
        u^2 * rowSums(u * blocks$solution)
    .clamp(sampling - sampling^2 * (own - u^2 - left), 1e-12, sampling)
}
