# The objective of the platform, equation 3 of vignette("model"), and a step
# that climbs it. With rho = .tailLoss(), it is minus the sum of
#
#   counts    rho(D_ij) + log(1 + y_ij V_i) / 2
#   factors   rho(log(gamma_i)^2 / S_i) + log(1 + S_i H_i) / 2
#   signals   -alpha_k log(w_kj / sum(w_j))
#
# D is the negative binomial deviance at the variance V = phi + r, and
# S = sigma^2 + v. H_i = sum_j h_ij, with h = y / (1 + y V), is the counts'
# information on log gamma, which is integrated out. A fixed type adds
# rho(log(level / its prior centre)^2 / variance) for each gene.

# The objective at `iterate`, with the signals at their modes. The list has
#   value      the objective;
#   modes      from .fitSignals(), and `mean`, the expected counts;
#   score      genes x types: the counts' slope in log(gamma A);
#   curvature  genes x samples: minus their second derivative in the mean;
#   prior      from .signaturePrior();
#   variance   V, and `information`, h.
.signatureObjective <- function(signature, counts, iterate, threads) {
    modes <- .fitSignals(signature, counts, iterate, iterate$w, threads)
    genes <- .Call(C_score_samples, counts, modes$loss, modes$w, NULL, threads)
    prior <- .signaturePrior(signature, iterate)
    variance <- iterate$biological + signature$noise
    information <- counts / (1 + counts * variance)
    list(
        value = sum(modes$peak) + prior$value - sum(
            log1p(counts * variance), log1p(prior$spread * rowSums(information))
        ) / 2,
        modes = modes, mean = iterate$factored %*% modes$w,
        score = genes$score * iterate$factored, curvature = genes$curvature,
        prior = prior, variance = variance, information = information
    )
}

# Student-t laws on each gene's log `factor`, of the squared scale `spread`, and
# on each of a fixed type's log levels. Returns those two, and
#   common     the factor's precision, as least squares would weigh it;
#   value      the log prior;
#   score, diagonal   genes x types: its slope and that precision. The profiled
#              types share the factor's evenly.
.signaturePrior <- function(signature, iterate) {
    fixed <- signature$fixed
    factor <- log(iterate$factored[, 1L] / signature$profile[, 1L])
    spread <- iterate$factorVariance + .referenceVariance(signature)
    common <- .tailWeight(factor^2 / spread) / spread
    level <- log(iterate$factored[, fixed, drop = FALSE] /
        signature$profile[, fixed, drop = FALSE])
    variance <- signature$variance[, fixed, drop = FALSE]
    own <- .tailWeight(level^2 / variance) / variance
    shared <- function(x) matrix(x / sum(!fixed), length(x), sum(!fixed))
    list(
        factor = factor, spread = spread, common = common,
        value = -sum(
            .tailLoss(factor^2 / spread), .tailLoss(level^2 / variance)
        ),
        score = -cbind(shared(common * factor), own * level),
        diagonal = cbind(shared(common), own)
    )
}

# The objective's `score` in (sigma^2, phi), and its expected `information` with
# the factors held. The deviance has the slope -2 (u - 1 - log u) / V^2 in V,
# where u = (1 + y V) / (1 + mean V). `at` is from .signatureObjective().
.varianceScores <- function(counts, at) {
    prior <- at$prior
    total <- rowSums(at$information)
    squares <- rowSums(at$information^2)
    resolved <- total / (1 + prior$spread * total)
    posterior <- prior$spread / (1 + prior$spread * total)
    excess <- (counts - at$mean) * at$variance / (1 + at$mean * at$variance)
    logU <- log1p(excess)
    deviance <- 2 * pmax(
        counts * (log(counts / at$mean + 1e-100) - logU) - logU / at$variance, 0
    )
    misfit <- 2 * rowSums(.tailWeight(deviance) * (excess - logU)) /
        at$variance^2
    list(
        score = c(
            sum(prior$common * prior$factor^2 / prior$spread - resolved),
            sum(misfit - total + posterior * squares)
        ) / 2,
        information = c(
            sum(2 * resolved / prior$spread - resolved^2),
            sum(squares) * (1 - 1 / max(ncol(counts), 2L))
        ) / 2
    )
}

# A scoring step in (sigma^2, phi), by a factor of five at most, or up to a
# small variance. One sample leaves phi as it is.
.stepVariances <- function(counts, iterate, at) {
    old <- c(iterate$factorVariance, iterate$biological)
    scores <- .varianceScores(counts, at)
    step <- scores$score / (scores$information + 1e-300) *
        c(1, ncol(counts) > 1L)
    .clamp(
        old + step, pmax(old / 5, .leastVariance),
        5 * old + .robustConstants$smallVariance
    )
}

# A Newton step in all log factors at once, which allows for how the signals
# would respond. Its quadratic model holds for a root mean square of a half, and
# for single moves of one.
.stepFactors <- function(signature, iterate, at, run) {
    # In log x the curvature is x^2 times that in x, less the score. The second
    # term is kept for a fixed type's level where it adds.
    falling <- .scaleColumns(pmax(-at$score, 0), signature$fixed)
    step <- .Call(C_solve_newton, list(
        profile = iterate$factored, diagonal = at$prior$diagonal + falling,
        tied = sum(!signature$fixed), score = at$score + at$prior$score,
        w = at$modes$w, weight = at$curvature, covariance = at$modes$covariance,
        onSimplex = FALSE, trust = 1 - iterate$damping, iterations = 100L,
        tolerance = 1e-3, workspace = run$workspace
    ), run$threads)$step
    .clamp(step / max(1, 2 * sqrt(mean(step^2))), -1, 1)
}

# Both steps point uphill, and .accelerate() shortens any move that lowers the
# objective by more than the modes' tolerance can.
.signatureStep <- function(signature, counts, iterate, run) {
    at <- .signatureObjective(signature, counts, iterate, run$threads)
    variances <- .stepVariances(counts, iterate, at)
    step <- .stepFactors(signature, iterate, at, run)
    new <- .revise(
        iterate,
        factored = iterate$factored * exp(step), w = at$modes$w,
        factorVariance = variances[1L], biological = variances[2L]
    )
    .newStep(
        new, at$value, .signatureChange(iterate, new),
        volume = 0, noise = 100 * at$modes$loss$tolerance * ncol(counts)
    )
}

# The largest of three moves: in the composition, in the genes' expected counts,
# and in the packed variances.
.signatureChange <- function(old, new) {
    reads <- rowSums(new$w)
    max(
        mean(colSums(abs(.normaliseColumns(new$w) - .normaliseColumns(old$w)))),
        mean(abs(log(new$factored %*% reads / old$factored %*% reads))),
        abs(.packVariances(new) - .packVariances(old))
    )
}
