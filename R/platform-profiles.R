# What a cohort tells of the profiles: "Profiles" in vignette("model").
#
# The bulk's mean is a prior for each gene's level (see .levelPrior()). Its
# samples also show the gene's expression in each type. That differs from the
# reference's by a platform factor, an error for each type, and the reference's
# sampling error. The profile moves by the sampling error's part: all of it
# where the paper's model holds, and little across platforms.

# The new profile, profileSe and variance, given the training samples'
# proportions, with the `levelPrior` and the update's `convergence`. A profiled
# type keeps its sum over the platform's genes, and a missing one gets their
# mean sum. Profiles that the user has fixed stay as they are. In a cohort that
# is `foreign`, the types' proportions mean too little to move more than levels.
.updateProfiles <- function(reference, platform, training, fraction, foreign,
                            run) {
    missing <- !platform$states$profiled
    isFixed <- "profile" %in% run$control$fixed
    genes <- platform$genes
    profile <- reference@profile
    variance <- pmin((reference@profileSe / profile)^2, 1, na.rm = TRUE)
    variance[, missing] <- reference@variance[, missing]
    levelPrior <- NULL
    if (length(reference@level) && !isFixed) {
        bulk <- rowMeans(.normaliseColumns(training$counts + .priorReads))
        levelPrior <- .levelPrior(reference@level, genes, bulk)
        moved <- .withLevelPrior(profile, reference@level, levelPrior)
        profile[, !missing] <- moved[, !missing]
    }
    updated <- list(
        profile = profile, variance = variance, levelPrior = levelPrior,
        profileSe = pmin(reference@profileSe * (profile / reference@profile), 1)
    )
    moves <- missing | !(isFixed || foreign)
    if (!any(moves)) {
        return(updated)
    }
    before <- profile[genes, , drop = FALSE]
    problem <- .ratioProblem(
        before, variance[genes, , drop = FALSE], platform, training, fraction
    )
    found <- .shiftProfiles(problem, missing, run)
    inside <- colSums(before)
    inside[missing] <- if (all(missing)) 1 else mean(inside[!missing])
    outside <- pmax(colSums(profile) - colSums(before), 1e-12)
    profile <- .scaleColumns(
        profile, ifelse(missing, pmax(1 - inside, 0) / outside, 1)
    )
    after <- before * exp(found$shift)
    profile[genes, ] <- .scaleColumns(after, inside / colSums(after))
    variance[genes, ] <- found$variance
    profile <- .floorProfile(profile)
    updated$profile[, moves] <- profile[, moves]
    updated$profileSe[, moves] <- pmin(profile * sqrt(variance), 1)[, moves]
    updated$variance <- variance
    c(updated, found["convergence"])
}

# What the update holds fixed. Its parameters are the log ratios, genes x
# states, of the bulk's expression to the `profile`:
#   counts, w       of the training samples, and the `loss` that relates them;
#   factorVariance  of a gene's log factor;
#   spread          the variance of the rest of a log ratio: that of the
#                   `sampling` error, plus `byType`, typePart (sigma^2 + phi).
.ratioProblem <- function(profile, sampling, platform, training, fraction) {
    profiled <- platform$states$profiled
    counts <- training$counts
    w <- .scaleColumns(fraction, training$total)
    if (any(profiled)) {
        # On the scale of the fitted signals, the factors centre on one.
        model <- platform$refitted %||% platform$initial
        fitted <- model$iterate$w[seq_len(sum(profiled)), ]
        w <- w * sum(fitted) / sum(w[profiled, ])
        w[profiled, ] <- fitted
    }
    variances <- .cohortVariances(platform)
    loss <- list(alpha = rep(1, nrow(w)), tolerance = 0, df = .tailDf)
    scatter <- 0
    # The platform's variances are those of the markers, and other genes may
    # stray further. Unless a missing type is the cause, sigma^2 is at least the
    # Student-t scale of the factors of genes with 20 reads. A gene's dispersion
    # is at least its own about its factor, and then needs no heavy tails.
    if (all(profiled)) {
        mean <- profile %*% w
        factor <- .platformFactors(counts, profile, rowSums(w), 1)
        expected <- rowSums(mean)
        explained <- 1 / expected + .referenceVariance(
            list(profile = profile, variance = sampling, fixed = !profiled)
        )
        excess <- log(factor)^2 / stats::qf(0.5, 1, .tailDf) - explained
        variances$factorVariance <- max(
            variances$factorVariance, stats::median(excess[expected > 20]),
            na.rm = TRUE
        )
        mean <- mean * factor
        scatter <- rowSums((counts - mean)^2 - mean) / rowSums(mean^2)
        loss$df <- 100
    }
    byType <- .robustConstants$typePart * .bulkDistance(variances)
    dispersion <- pmax(variances$biological + byType, scatter)
    list(
        profile = profile, counts = counts, w = w, sampling = sampling,
        factorVariance = variances$factorVariance, byType = byType,
        spread = sampling + byType,
        loss = c(loss, list(size = array(1 / dispersion, dim(counts))))
    )
}

# The log posterior at `ratio` (the `objective`), and each gene's Newton system
# for C_invert_blocks. The `prior` is that of src/robust_prior.h.
.ratioObjective <- function(problem, ratio, run) {
    profile <- problem$profile * exp(ratio)
    w <- problem$w
    loss <- c(problem$loss, list(profile = profile))
    genes <- .Call(C_score_samples, problem$counts, loss, w, NULL, run$threads)
    prior <- .Call(
        C_factor_prior, ratio, problem$factorVariance, problem$spread, .tailDf,
        run$threads
    )
    list(
        objective = sum(prior$value) - sum(genes$loss), prior = prior,
        profile = profile, score = genes$score * profile + prior$score,
        diagonal = prior$own, lowRank = prior$lowRank, w = w,
        weight = genes$curvature, covariance = matrix(0, nrow(w)^2, ncol(w)),
        workspace = run$workspace
    )
}

# The mode of the ratios, by Newton steps of at most one in each. A step's
# change is the largest L1 move of a profile.
.fitRatios <- function(problem, missing, run) {
    # A gene starts at its platform factor. Heavy tails give a gene far above
    # the profiles two optima. A missing type is the likelier source, so where
    # there is one, it starts with all of the excess.
    profile <- problem$profile
    reads <- rowSums(problem$w)
    factor <- .platformFactors(problem$counts, profile, reads, 1)
    ratio <- array(log(factor), dim(profile))
    if (any(missing)) {
        excess <- pmax(rowSums(problem$counts) - profile %*% reads, 0)
        ratio <- pmin(ratio, 0)
        ratio[, missing] <- ratio[, missing] +
            log1p(as.vector(excess / (profile %*% (reads * missing) + 1)))
    }
    start <- list(ratio = ratio, damping = 0)
    moved <- function(iterate, by) .revise(iterate, ratio = iterate$ratio + by)
    .runEm(.newEngine(
        "sharpening", start, .iterationLimit(run$control),
        step = function(iterate) {
            at <- .ratioObjective(problem, iterate$ratio, run)
            step <- .Call(C_invert_blocks, at, FALSE, run$threads)$solution
            step <- .clamp(step, -1, 1)
            change <- max(colSums(profile * abs(step)))
            .newStep(
                moved(iterate, step), at$objective, change,
                volume = 0, noise = .negligibleGain,
                final = change < 10 * run$control$tolerance
            )
        },
        pack = function(iterate) as.vector(iterate$ratio),
        unpack = function(vector, iterate) {
            moved(iterate, .clamp(vector - iterate$ratio, -2, 2))
        }
    ), run)
}

# The `shift` in log A is the sampling error at the mode. For a missing type
# that is -v g, for its variance v and the log prior's slope g. The Student-t
# prior acts as a normal one whose variance is divided by a tail weight t, and v
# is divided by t too. An outlier of a profiled type is the platform's doing, so
# there t counts as at least one, and the shift is .samplingPart().
#
# With P = diag(d) - u u' the prior precision of a gene's ratios, and C their
# posterior covariance, the `variance` falls from v by the diagonal of
# v^2 (P - P C P).
.shiftProfiles <- function(problem, missing, run) {
    em <- .fitRatios(problem, missing, run)
    at <- .ratioObjective(problem, em$iterate$ratio, run)
    d <- at$diagonal
    u <- at$lowRank
    tail <- d * problem$spread
    tail[, !missing] <- pmax(tail[, !missing], 1)
    v <- problem$sampling / tail
    blocks <- .Call(C_invert_blocks, .revise(at, score = u), TRUE, run$threads)
    left <- d^2 * blocks$variance - 2 * d * u * blocks$solution +
        u^2 * rowSums(u * blocks$solution)
    shift <- -v * at$prior$score
    shift[, !missing] <- .samplingPart(
        -at$prior$score / d, problem$sampling, problem$byType
    )[, !missing]
    list(
        shift = shift, convergence = em$convergence,
        variance = .clamp(v - v^2 * (d - u^2 - left), 1e-12, v)
    )
}

# The part x of a log ratio's `rest` that is sampling error. A mean from counts
# has a gamma posterior, whose log is (x - e^x) / sampling, so it cannot be far
# too low. rest - x is Student-t. Newton steps start from the normal's answer.
.samplingPart <- function(rest, sampling, byType) {
    x <- pmin(rest * sampling / (sampling + byType), 1)
    for (step in seq_len(4L)) {
        precision <- .tailWeight((rest - x)^2 / byType) / byType
        growth <- exp(x)
        x <- x + pmin((precision * (rest - x) - (growth - 1) / sampling) /
            (precision + growth / sampling), 1)
    }
    x
}
