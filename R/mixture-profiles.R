# The bulk's evidence on the profiles, given the proportions.
#
# A gene's level in the bulk differs from the reference by a platform factor, an
# error for each type, and the reference's own sampling error. The bulk measures
# their sum, and the profile moves by the sampling error's share of it: all of
# it where the paper's model holds, next to none across platforms.

# What the stage holds fixed, over the platform's genes:
#   profile         A before the stage, genes x states;
#   counts          of the training samples, and their signals `w`;
#   factorVariance  of a gene's log factor;
#   ownSpread       the variance of the rest of each log ratio: that of the
#                   `sampling` error, plus typeShare (sigma^2 + phi);
#   loss            the counts' law, as C_score_samples takes it.
# Its iterate has `ratio`, genes x states: the bulk's log level less log A.
#
# The signals are on the scale at which the profiled types' factors centre on
# one, and `shares` give the missing types theirs.
.newSharpening <- function(profile, sampling, platform, training, shares) {
    profiled <- platform$states$profiled
    w <- .scaleColumns(shares, training$total)
    if (any(profiled)) {
        fitted <- .lastModel(platform)$iterate$w[seq_len(sum(profiled)), ]
        w <- w * sum(fitted) / sum(w[profiled, ])
        w[profiled, ] <- fitted
    }
    variances <- .cohortVariances(platform)
    byType <- .robustConstants$typeShare * .bulkDistance(variances)
    size <- array(1 / (variances$biological + byType), dim(training$counts))
    list(
        profile = profile, counts = training$counts, w = w,
        factorVariance = variances$factorVariance,
        ownSpread = sampling + byType, loss = list(
            alpha = rep(1, ncol(profile)), tolerance = 0, df = .tailDf,
            size = size
        )
    )
}

# The .newEstimate() of the profiles, given the training samples' `shares`. A
# profiled type keeps its sum over the platform's genes, and a missing one gets
# their mean sum. Profiles that the user has fixed stay as they are.
.sharpenProfiles <- function(reference, platform, training, shares, run) {
    missing <- !platform$states$profiled
    stays <- !missing & "profile" %in% run$control$fixed
    profile <- reference@profile
    # A standard error counts for no less than half a molecule's information.
    variance <- pmin(
        (reference@profileSe / profile)^2,
        pmax(reference@variance, 1 / .priorReads),
        na.rm = TRUE
    )
    variance[, missing] <- reference@variance[, missing]
    if (all(stays)) {
        return(.newEstimate(
            profile, reference@profileSe, list(), NULL,
            variance = variance
        ))
    }
    genes <- platform$genes
    before <- profile[genes, , drop = FALSE]
    sampling <- variance[genes, , drop = FALSE]
    found <- .shiftProfiles(
        .newSharpening(before, sampling, platform, training, shares), sampling,
        missing, run
    )
    after <- before * exp(found$shift)
    inside <- colSums(before)
    inside[missing] <- if (all(missing)) 1 else mean(inside[!missing])
    outside <- colSums(profile) - colSums(before)
    profile[, missing] <- .scaleColumns(
        profile[, missing, drop = FALSE],
        pmax(1 - inside[missing], 0) / pmax(outside[missing], 1e-12)
    )
    profile[genes, ] <- .scaleColumns(after, inside / colSums(after))
    variance[genes, ] <- found$variance
    profile <- .floorProfile(profile)
    profileSe <- pmin(profile * sqrt(variance), 1)
    profile[, stays] <- reference@profile[, stays]
    profileSe[, stays] <- reference@profileSe[, stays]
    .newEstimate(
        profile, profileSe, list(), found$convergence,
        variance = variance
    )
}

# Finds the mode of the log ratios. With v the variance of the `sampling` error
# and g the log prior's slope there, that error's mean is -v g: the `shift` in
# log A. Returns it, with its variance and the convergence.
#
# The Student-t prior acts as a normal one whose variance is divided by a tail
# weight t, and v is divided by t too. t is below one for an outlier. In a
# profiled type that is the platform's doing, so t counts as at least one there.
.shiftProfiles <- function(sharpening, sampling, missing, run) {
    start <- list(ratio = .startRatios(sharpening, missing), damping = 0)
    em <- .runEm(.newEngine(
        "sharpening", start, .iterationLimit(run$control),
        step = function(iterate) .sharpenStep(sharpening, iterate, run),
        pack = function(iterate) as.vector(iterate$ratio),
        unpack = function(vector, iterate) {
            move <- .clamp(vector - iterate$ratio, -2, 2)
            .revise(iterate, ratio = iterate$ratio + move)
        }
    ), run)
    system <- .sharpenSystem(sharpening, em$iterate$ratio, run)
    tail <- system$diagonal * sharpening$ownSpread
    tail[, !missing] <- pmax(tail[, !missing], 1)
    sampling <- sampling / tail
    list(
        shift = -sampling * system$prior$score,
        variance = .sharpenedVariance(system, sampling, run),
        convergence = em$convergence
    )
}

# Each gene starts at the log ratio of its reads to those expected. Heavy tails
# give a gene far above that two optima. A missing type is the likelier source,
# so where there is one, it starts with all of the excess.
.startRatios <- function(sharpening, missing) {
    reads <- rowSums(sharpening$w)
    observed <- rowSums(sharpening$counts) + 1
    expected <- as.vector(sharpening$profile %*% reads) + 1
    ratio <- matrix(log(observed / expected), length(observed), length(missing))
    if (any(missing)) {
        ratio <- pmin(ratio, 0)
        excess <- pmax(observed - expected, 0)
        ratio[, missing] <- ratio[, missing] + log1p(excess /
            as.vector(sharpening$profile %*% (reads * missing) + 1))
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
        C_factor_prior, ratio, sharpening$factorVariance, sharpening$ownSpread,
        .tailDf, run$threads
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
# of a profile, and the stage ends below ten tolerances.
.sharpenStep <- function(sharpening, iterate, run) {
    system <- .sharpenSystem(sharpening, iterate$ratio, run)
    step <- .Call(C_invert_blocks, system, FALSE, run$threads)$solution
    step <- .clamp(step, -1, 1)
    change <- max(colSums(sharpening$profile * abs(step)))
    .newStep(
        .revise(iterate, ratio = iterate$ratio + step), system$objective,
        change,
        volume = 0, noise = .negligibleGain,
        final = change < 10 * run$control$tolerance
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
