# The types' signals, from their signature genes: equations 1 to 3 of
# vignette("model"). 4-platform-variances.R has the variances' equations.

# The genes that the signals are measured on:
#   rows      their places in the reference;
#   profile   genes x types, and `variance`, that of its logarithm;
#   overlap   o: each gene's second highest level over its highest;
#   fixed      flags the types whose w is given, and whose profile is learnt.
.newSignature <- function(rows, profile, variance, overlap,
                          fixed = logical(ncol(profile))) {
    list(
        rows = rows, profile = profile, variance = variance, overlap = overlap,
        fixed = fixed
    )
}

# The iterate:
#   factored        genes x types: gamma A, the profiles as the bulk sees them;
#   alpha           of the Dirichlet prior of w / sum(w);
#   w               types x samples: the signals, in reads, or NULL at first;
#   factorVariance  sigma^2, the variance of log gamma;
#   biological      phi, the variance of a gene between samples;
#   damping         see 2-engine-accelerate.R.
.newSignatureIterate <- function(factored, alpha, w = NULL,
                                 variances = .signatureStart) {
    list(
        factored = factored, alpha = alpha, w = w,
        factorVariance = variances$factorVariance,
        biological = variances$biological, damping = .signatureStart$damping
    )
}

# A `signature` with the `iterate` that solves its equations, and the stage's
# `convergence`. With fixed types, `scale` turns their signals into their w.
.newSignalModel <- function(signature, iterate, convergence) {
    list(
        signature = signature, iterate = iterate, convergence = convergence,
        scale = NULL
    )
}

# The signature of the `profiled` types, less the rows in `without`.
.chooseSignature <- function(profiles, profiled, stateType, perType, without) {
    profile <- profiles$profile[, profiled, drop = FALSE]
    variance <- profiles$variance[, profiled, drop = FALSE]
    chosen <- .informativeGenes(profile, variance, stateType[profiled], perType)
    kept <- !chosen$genes %in% without | all(chosen$genes %in% without)
    rows <- chosen$genes[kept]
    .newSignature(
        rows, profile[rows, , drop = FALSE], variance[rows, , drop = FALSE],
        chosen$overlap[kept]
    )
}

# Solves the equations for the cohort's `counts` of the signature genes.
.fitSignature <- function(stage, signature, counts, start, run) {
    w <- .fitSignals(signature, counts, start, start$w, run$threads)$w
    em <- .runEm(.newEngine(
        stage, .revise(start, w = w), .iterationLimit(run$control),
        step = function(iterate) {
            .signatureStep(signature, counts, iterate, run)
        },
        pack = .packSignature, unpack = .unpackSignature
    ), run)
    .newSignalModel(signature, em$iterate, em$convergence)
}

# The logarithms of the parameters, scaled so that each kind counts alike. With
# many types, the factors and alpha drift together for a hundred plain steps.
.packSignature <- function(iterate) {
    c(
        log(c(iterate$factorVariance, iterate$biological) +
            .robustConstants$smallVariance) / 10,
        log(iterate$alpha) / sqrt(length(iterate$alpha)),
        log(iterate$factored) / sqrt(length(iterate$factored))
    )
}

# The inverse, where no parameter jumps by more than a factor of e^0.5.
.unpackSignature <- function(vector, iterate) {
    move <- vector - .packSignature(iterate)
    factorOf <- function(move, scale) exp(.clamp(move * scale, -0.5, 0.5))
    moved <- function(x, before) {
        x * factorOf(move[before + seq_along(x)], sqrt(length(x)))
    }
    variances <- c(iterate$factorVariance, iterate$biological)
    variances <- pmax(variances * factorOf(move[1:2], 10), .leastVariance)
    .revise(
        iterate,
        factorVariance = variances[1L], biological = variances[2L],
        alpha = moved(iterate$alpha, 2L),
        factored = moved(iterate$factored, 2L + length(iterate$alpha))
    )
}

# d = sigma^2 + phi: how far the bulk is from the paper's model.
.bulkDistance <- function(variances) {
    variances$factorVariance + variances$biological
}

# The variance v + typeShare * d of each log A. A fixed type has the second term
# only, since its profile is learnt.
.profileVariance <- function(signature, iterate) {
    .scaleColumns(signature$variance, !signature$fixed) +
        .robustConstants$typeShare * .bulkDistance(iterate)
}

# Equation 2, less phi: sum_k p_k^2 (v_k + typeShare d) + overlapShare d o^2.
.referenceNoise <- function(signature, iterate, w) {
    typed <- (iterate$factored^2 * .profileVariance(signature, iterate)) %*% w^2
    typed / (iterate$factored %*% w)^2 + .robustConstants$overlapShare *
        .bulkDistance(iterate) * signature$overlap^2
}

# Each sample's mode, with the noise taken at `w`, or at equal signals if that
# is NULL. Returns the kernel's w, covariance and peak, with the noise and the
# loss that they belong to.
.fitSignals <- function(signature, counts, iterate, w, threads) {
    start <- w
    if (is.null(w)) {
        w <- matrix(1, ncol(iterate$factored), ncol(counts))
        start <- w * NA
    }
    noise <- .referenceNoise(signature, iterate, w)
    loss <- list(
        profile = iterate$factored, alpha = iterate$alpha, tolerance = 1e-7,
        size = 1 / (iterate$biological + noise), df = .tailDf,
        fixed = as.integer(signature$fixed)
    )
    modes <- .Call(C_fit_samples, counts, loss, start, threads)
    c(modes, list(noise = noise, loss = loss))
}

# The modes of any samples under a cohort's parameters. The noise depends on w,
# so the two are updated in turn. Returns w and covariance, and each count's
# `noise`: equation 2.
.settleSignals <- function(signature, counts, iterate, w, tolerance, threads) {
    modes <- .fitSignals(signature, counts, iterate, w, threads)
    moving <- seq_len(ncol(counts))
    for (round in seq_len(.bulkLimits$sampleRounds)) {
        before <- modes$w[, moving, drop = FALSE]
        again <- .fitSignals(
            signature, counts[, moving, drop = FALSE], iterate, before, threads
        )
        modes$w[, moving] <- again$w
        modes$covariance[, moving] <- again$covariance
        moved <- abs(.normaliseColumns(again$w) - .normaliseColumns(before))
        moving <- moving[colSums(moved) > tolerance]
        if (!length(moving)) {
            break
        }
    }
    noise <- iterate$biological + .referenceNoise(signature, iterate, modes$w)
    c(modes[c("w", "covariance")], list(noise = noise))
}

# What the cohort's samples say about each gene, at their modes. The list has
#   modes      from .fitSignals(), and `mean`, the expected counts;
#   score      genes x types: the log likelihood's slope in log(gamma A);
#   curvature  genes x samples: minus its second derivative in the mean;
#   weight     genes x samples: the same in the log of the mean;
#   share      genes x types: the types' parts of a gene, averaged by weight;
#   prior      from .signaturePrior();
#   precision  of each log gamma, given the signals.
.signatureEvidence <- function(signature, counts, iterate, threads) {
    modes <- .fitSignals(signature, counts, iterate, iterate$w, threads)
    genes <- .Call(C_score_samples, counts, modes$loss, modes$w, NULL, threads)
    mean <- iterate$factored %*% modes$w
    weight <- genes$curvature * mean^2
    share <- iterate$factored * tcrossprod(genes$curvature * mean, modes$w) /
        rowSums(weight)
    prior <- .signaturePrior(signature, iterate, share)
    list(
        modes = modes, mean = mean, score = genes$score * iterate$factored,
        curvature = genes$curvature, weight = weight, share = share,
        prior = prior, precision = rowSums(weight) + prior$common
    )
}

# Equation 3: Student-t laws on each gene's log `factor`, of variance `spread`,
# and on each of a fixed type's log levels. Returns those two, and
#   common     the factor's precision, as least squares would weigh it;
#   value      the log prior;
#   score, diagonal   genes x types: its slope and that precision. The profiled
#              types share the factor's evenly.
.signaturePrior <- function(signature, iterate, share) {
    fixed <- signature$fixed
    factor <- log(iterate$factored[, 1L] / signature$profile[, 1L])
    spread <- iterate$factorVariance +
        rowSums(share^2 * .profileVariance(signature, iterate))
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

# One Newton step in all factors at once, which allows for how the signals would
# respond, and one scoring step in the variances.
.signatureStep <- function(signature, counts, iterate, run) {
    at <- .signatureEvidence(signature, counts, iterate, run$threads)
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
    # The quadratic model holds for a root mean square of a half, and for single
    # moves of one.
    step <- .clamp(step / max(1, 2 * sqrt(mean(step^2))), -1, 1)

    variances <- .updateVariances(
        counts, iterate, at,
        nLearnt = if (.canLearn(ncol(counts))) sum(signature$fixed) else 0L
    )
    keepsAlpha <- "alpha" %in% run$control$fixed || any(signature$fixed)
    new <- .revise(
        iterate,
        factored = iterate$factored * exp(step), w = at$modes$w,
        factorVariance = variances[1L], biological = variances[2L],
        alpha = if (keepsAlpha) iterate$alpha else .cohortAlpha(at$modes)
    )
    .newStep(
        new, sum(at$modes$peak) + at$prior$value,
        .signatureChange(iterate, new, at$share * step)
    )
}

# The largest of three moves: in the composition, in the genes' expected counts,
# and in d, on which the results depend about ten times less.
.signatureChange <- function(old, new, typeSteps) {
    moved <- abs(.normaliseColumns(new$w) - .normaliseColumns(old$w))
    distance <- function(iterate) {
        log(.bulkDistance(iterate) + .robustConstants$smallVariance)
    }
    max(
        mean(colSums(moved)), mean(abs(rowSums(typeSteps))),
        abs(distance(new) - distance(old)) / 10
    )
}
