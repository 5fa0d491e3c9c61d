# The robust model for bulk, on the informative genes of one cohort.
#
# Sample j's count of gene i has mean m = gamma_i (A w_j)_i, a platform factor
# log gamma_i ~ t(platform), and heavy tails. With p the types' shares of m, its
# squared coefficient of variation is
#
#   1 / m + phi_i + sum_k p_k^2 (v_ik + typeShare * extra) + extra * overlap_i^2
#
# phi_i is the gene's biological variance, shrunk to `biological`, and v the
# reference's own. extra = platform + biological is how far this bulk is from
# the paper's model. It scales two errors that a cohort cannot measure, because
# they look like a change of composition: one that differs between types, and
# one in the genes that several types express, whose errors move together.
#
# The reference's errors count as noise and are not learnt from the bulk: a
# cohort's samples share donors and batches, which would be taken for types.
# Only a state without cells (`open`) takes its profile from the bulk.

.robustConstants <- list(
    df = 4, # of the Student-t tails
    typeShare = 0.25,
    overlapShare = 1,
    commonShare = 0.1, # for intervals: of `extra`, common to a type's markers
    geneDf = 5, # the weight of `biological` in each phi_i, in samples
    biologicalGuess = 0.05, # for `biological`, with the weight of one gene
    priorSamples = 2 # of a flat Dirichlet, in the estimate of alpha
)

.leastVariance <- 1e-5

.tailWeight <- function(square) {
    (.robustConstants$df + 1) / (.robustConstants$df + square)
}

.nbDeviance <- function(y, mean, size) {
    half <- y * log(y / mean + 1e-100) -
        (y + size) * log((y + size) / (mean + size))
    2 * pmax(half, 0)
}

# `problem` holds counts, profile, variance, overlap, open and fitAlpha. The
# state holds factored (gamma A), w, phi, platform, biological and alpha.
.platformEngine <- function(stage, problem, alpha, run) {
    state <- list(
        factored = problem$profile, alpha = alpha, platform = 0.5,
        biological = 0.3, phi = rep(0.3, nrow(problem$profile)), damping = 0.3
    )
    state$w <- .fitRobustSamples(problem$counts, problem, state, NULL, run)$w
    list(
        stage = stage, state = state,
        iterations = .iterationLimit(run$control),
        step = function(state) .platformStep(problem, state, run),
        pack = .packPlatform, unpack = .unpackPlatform
    )
}

.platformParts <- c("factored", "w", "phi", "platform", "biological", "alpha")

.packPlatform <- function(state) {
    parts <- lapply(state[.platformParts], function(x) log(x) / sqrt(length(x)))
    parts$w <- 3 * sqrt(.normaliseColumns(state$w) / ncol(state$w))
    for (name in c("phi", "platform", "biological")) {
        parts[[name]] <- 0.2 * log(state[[name]] + 0.003) /
            sqrt(length(state[[name]]))
    }
    parts$alpha <- 0.1 * parts$alpha
    unlist(parts, use.names = FALSE)
}

.unpackPlatform <- function(vector, state) {
    sizes <- lengths(state[.platformParts])
    parts <- split(vector, factor(rep(.platformParts, sizes), .platformParts))
    parts <- Map(`*`, parts, sqrt(sizes))
    new <- list(
        factored = exp(parts$factored), alpha = exp(10 * parts$alpha),
        w = pmax(parts$w, 0)^2 / (9 * nrow(state$w)) *
            .byColumn(colSums(state$w), nrow(state$w))
    )
    for (name in c("phi", "platform", "biological")) {
        new[[name]] <- pmax(exp(5 * parts[[name]]) - 0.003, .leastVariance)
    }
    for (name in .platformParts) {
        old <- state[[name]]
        state[[name]][] <- .clamp(new[[name]], old / 2, 2 * old)
    }
    state
}

# The variance of log A for each type, and the rest of the squared coefficient
# of variation that is neither Poisson nor phi.
.referenceNoise <- function(problem, state, w) {
    extra <- state$platform + state$biological
    variance <- problem$variance + .robustConstants$typeShare * extra
    typed <- (state$factored^2 * variance) %*% w^2 / (state$factored %*% w)^2
    shared <- .robustConstants$overlapShare * extra * problem$overlap^2
    list(variance = variance, total = typed + shared)
}

.robustLoss <- function(state, noise) {
    list(
        profile = state$factored, alpha = state$alpha, tolerance = 1e-7,
        size = 1 / (state$phi + noise), df = .robustConstants$df
    )
}

# One round: the noise at `w` (or at equal shares), then the samples' modes.
.fitRobustSamples <- function(counts, problem, state, w, run) {
    start <- w
    if (is.null(w)) {
        w <- matrix(1, ncol(state$factored), ncol(counts))
        start <- w * NA
    }
    noise <- .referenceNoise(problem, state, w)
    loss <- .robustLoss(state, noise$total)
    fit <- .Call(C_fit_samples, counts, loss, start, run$threads)
    c(fit, list(noise = noise, loss = loss))
}

.platformStep <- function(problem, state, run) {
    fit <- .fitRobustSamples(problem$counts, problem, state, state$w, run)
    genes <- .Call(
        C_score_samples, problem$counts, fit$loss, fit$w, NULL, run$threads
    )
    mean <- state$factored %*% fit$w
    weight <- genes$curvature * mean^2
    share <- state$factored * ((genes$curvature * mean) %*% t(fit$w)) /
        rowSums(weight)
    spread <- state$platform + rowSums(share^2 * fit$noise$variance)
    ownSpread <- .byColumn(ifelse(problem$open, 2, 1e-7), nrow(share))
    prior <- .factorPrior(
        log(state$factored / problem$profile), spread, ownSpread
    )
    newton <- .Call(C_solve_newton, list(
        profile = state$factored, diagonal = prior$own, lowRank = prior$lowRank,
        score = genes$score * state$factored + prior$score, w = fit$w,
        weight = genes$curvature, covariance = fit$covariance,
        onSimplex = FALSE, trust = 1 - state$damping, iterations = 100L,
        tolerance = 1e-3
    ), run$threads)

    precision <- rowSums(weight) + prior$common
    fit$deviance <- .nbDeviance(problem$counts, mean, fit$loss$size)
    new <- .updateVariances(
        problem, state, fit, weight / precision,
        list(prior = prior, spread = spread, left = prior$common / precision)
    )
    step <- newton$step / max(1, 2 * sqrt(mean(newton$step^2)))
    new$factored <- state$factored * exp(.clamp(step, -1, 1))
    new$w <- fit$w
    list(
        state = new, objective = sum(fit$peak) + prior$value, volume = 0,
        noise = Inf, change = .platformChange(state, new, share, step),
        residual = sign(problem$counts - mean) * sqrt(fit$deviance),
        share = share, precision = prior$common * (1 - prior$common / precision)
    )
}

.platformChange <- function(old, new, share, step) {
    moved <- abs(.normaliseColumns(new$w) - .normaliseColumns(old$w))
    extra <- function(state) log(state$platform + state$biological + 0.01)
    max(
        mean(colSums(moved)), mean(abs(rowSums(share * step))),
        abs(extra(new) - extra(old)) / 10
    )
}

# Splits each gene's log ratios into a factor common to the types and a rest for
# each type, both Student-t. Returns the factor, and the prior's value, score
# and precision: diag(own) - lowRank lowRank' for each gene.
.factorPrior <- function(ratio, spread, ownSpread) {
    own <- 0 * ratio + 1 / ownSpread
    common <- 1 / spread
    for (round in seq_len(4L)) {
        factor <- rowSums(own * ratio) / (common + rowSums(own))
        own <- .tailWeight((ratio - factor)^2 / ownSpread) / ownSpread
        common <- .tailWeight(factor^2 / spread) / spread
    }
    total <- common + rowSums(own)
    factor <- rowSums(own * ratio) / total
    rest <- ratio - factor
    df <- .robustConstants$df
    list(
        factor = factor, rest = rest, own = own, common = common,
        lowRank = own / sqrt(total), score = -own * rest,
        value = -(df + 1) / 2 * (sum(log1p(factor^2 / spread / df)) +
            sum(log1p(rest^2 / ownSpread / df)))
    )
}

# Scoring steps for the variances. `leverage` is the part of each residual that
# the gene's factor has absorbed, and `left` the part of the factor's prior
# variance that the bulk has not resolved.
.updateVariances <- function(problem, state, fit, leverage, factors) {
    constants <- .robustConstants
    prior <- factors$prior
    excess <- sum(prior$common * prior$factor^2 / factors$spread) /
        sum((1 - factors$left) / factors$spread)
    state$platform <- max(
        state$platform * .clamp(excess^2, 0.2, 3), .leastVariance
    )

    mean <- state$factored %*% fit$w
    other <- 1 / mean + fit$noise$total
    deviance <- fit$deviance
    free <- pmax(1 - leverage * (1 + sum(problem$open)), 0.01) *
        max(1 - ncol(state$factored) / nrow(mean), 0.1)
    variance <- other + state$phi
    own <- state$phi + rowSums(
        (.tailWeight(deviance) * deviance - free) / variance
    ) / rowSums(free / variance^2)
    usual <- 1 / rowMeans(1 / (other + state$biological))
    information <- rowSums(free / (other + state$biological)^2)
    trust <- information / (information + constants$geneDf / usual^2)
    state$phi <- pmax(
        trust * own + (1 - trust) * state$biological, .leastVariance
    )
    weight <- 1 /
        (usual * pmax(usual + state$phi - state$biological, usual / 2))
    guess <- 1 / (state$biological + constants$biologicalGuess)^2
    move <- (sum(weight * trust * (own - state$biological)) +
        guess * (constants$biologicalGuess - state$biological)) /
        (sum(weight * trust) + guess)
    state$biological <- max(
        state$biological + move, state$biological / 3, .leastVariance
    )
    if (problem$fitAlpha) {
        state$alpha <- .cohortAlpha(fit, state$alpha)
    }
    state
}

# The flat pseudo-samples keep alpha finite in a small or uniform cohort.
.cohortAlpha <- function(fit, alpha) {
    flat <- digamma(1) - digamma(length(alpha))
    count <- c(ncol(fit$w), .robustConstants$priorSamples)
    meanLog <- (count[1L] * .meanLogFraction(fit) + count[2L] * flat)
    .fitDirichlet(meanLog / sum(count), alpha)
}
