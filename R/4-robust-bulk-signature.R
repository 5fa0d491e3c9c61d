# The types' signals, from their signature genes: equations 1 to 3 of
# vignette("model"). 4-robust-bulk-variances.R has the variances' equations.
#
# The parameters are a list of
#   factored    genes x types: gamma A, the profiles as the bulk sees them;
#   w           types x samples: the signals, in reads;
#   biological  phi, the variance of a gene between samples;
#   platform    the variance of log gamma;
#   alpha       of the Dirichlet prior of w / sum(w);
#   damping     from 0 to 1: how little the Newton step trusts the coupling of
#               factors and signals. It fades as the variances settle.

# The signature genes of the `known` types, less the rows in `without`.
#   rows      their places in the reference;
#   profile   genes x types, and `variance`, that of its logarithm;
#   overlap   each gene's second highest level over its highest;
#   held      flags the types whose w is given, and whose profile is learnt.
.newSignature <- function(reference, known, stateType, perType, without) {
    profile <- reference$profile[, known, drop = FALSE]
    variance <- reference$variance[, known, drop = FALSE]
    chosen <- .informativeGenes(profile, variance, stateType[known], perType)
    kept <- !chosen$genes %in% without | all(chosen$genes %in% without)
    rows <- chosen$genes[kept]
    list(
        rows = rows, profile = profile[rows, , drop = FALSE],
        variance = variance[rows, , drop = FALSE],
        overlap = chosen$overlap[kept], held = logical(sum(known))
    )
}

# Solves the equations for the cohort's `counts` of the signature genes. Returns
# the parameters (state), with converged and trace.
.fitSignature <- function(stage, signature, counts, start, run) {
    start$w <- .fitSignals(signature, counts, start, start$w, run$threads)$w
    engine <- list(
        stage = stage, state = start,
        iterations = .iterationLimit(run$control),
        step = function(state) .signatureStep(signature, counts, state, run),
        pack = .packSignature, unpack = .unpackSignature
    )
    .runEm(engine, run)[c("state", "converged", "trace")]
}

# The logarithms of the parameters, scaled so that each kind counts alike. With
# many types, the factors and alpha drift together for a hundred plain steps.
.packSignature <- function(state) {
    c(
        log(c(state$platform, state$biological) +
            .robustConstants$smallVariance) / 10,
        log(state$alpha) / sqrt(length(state$alpha)),
        log(state$factored) / sqrt(length(state$factored))
    )
}

# No parameter jumps by more than a factor of e^0.5.
.unpackSignature <- function(vector, state) {
    sizes <- c(
        variances = 2L, alpha = length(state$alpha),
        factored = length(state$factored)
    )
    move <- split(
        vector - .packSignature(state), factor(rep(1:3, sizes), 1:3, names(sizes))
    )
    factorOf <- function(move, scale) exp(.clamp(move * scale, -0.5, 0.5))
    variances <- c(state$platform, state$biological)
    state[c("platform", "biological")] <- as.list(
        pmax(variances * factorOf(move$variances, 10), .leastVariance)
    )
    for (name in c("alpha", "factored")) {
        state[[name]] <- state[[name]] *
            factorOf(move[[name]], sqrt(sizes[[name]]))
    }
    state
}

# d: how far the bulk is from the paper's model.
.bulkDistance <- function(state) {
    state$platform + state$biological
}

# The variance v + typeShare * d of each log A. A held type has the second term
# only, since its profile is learnt.
.profileVariance <- function(signature, state) {
    .scaleColumns(signature$variance, !signature$held) +
        .robustConstants$typeShare * .bulkDistance(state)
}

# Equation 2, less phi: sum_k p_k^2 (v_k + typeShare d) + overlapShare d o^2.
.referenceNoise <- function(signature, state, w) {
    typed <- (state$factored^2 * .profileVariance(signature, state)) %*% w^2
    typed / (state$factored %*% w)^2 + .robustConstants$overlapShare *
        .bulkDistance(state) * signature$overlap^2
}

# Each sample's mode, with the noise taken at `w`, or at equal signals if that
# is NULL. Returns the kernel's w, covariance and peak, with the noise and the
# loss that they belong to.
.fitSignals <- function(signature, counts, state, w, threads) {
    start <- w
    if (is.null(w)) {
        w <- matrix(1, ncol(state$factored), ncol(counts))
        start <- w * NA
    }
    noise <- .referenceNoise(signature, state, w)
    loss <- list(
        profile = state$factored, alpha = state$alpha, tolerance = 1e-7,
        size = 1 / (state$biological + noise), df = .robustConstants$df,
        held = as.integer(signature$held)
    )
    fit <- .Call(C_fit_samples, counts, loss, start, threads)
    c(fit, list(noise = noise, loss = loss))
}

# The modes of any samples under a cohort's parameters. The noise depends on w,
# so the two are updated in turn. Returns w and covariance, and each count's
# `noise`: equation 2.
.settleSignals <- function(signature, counts, state, w, tolerance, threads) {
    fit <- .fitSignals(signature, counts, state, w, threads)
    moving <- seq_len(ncol(counts))
    for (round in seq_len(.bulkLimits$sampleRounds)) {
        before <- fit$w[, moving, drop = FALSE]
        again <- .fitSignals(
            signature, counts[, moving, drop = FALSE], state, before, threads
        )
        fit$w[, moving] <- again$w
        fit$covariance[, moving] <- again$covariance
        moved <- abs(.normaliseColumns(again$w) - .normaliseColumns(before))
        moving <- moving[colSums(moved) > tolerance]
        if (!length(moving)) {
            break
        }
    }
    noise <- state$biological + .referenceNoise(signature, state, fit$w)
    c(fit[c("w", "covariance")], list(noise = noise))
}

# What the cohort's samples say about each gene, at their modes. The list has
#   fit        from .fitSignals(), and `mean`, the expected counts;
#   score      genes x types: the log likelihood's slope in log(gamma A);
#   curvature  genes x samples: minus its second derivative in the mean;
#   weight     genes x samples: the same in the log of the mean;
#   share      genes x types: the types' parts of a gene, averaged by weight;
#   prior      from .signaturePrior();
#   precision  of each log gamma, given the signals.
.signatureEvidence <- function(signature, counts, state, threads) {
    fit <- .fitSignals(signature, counts, state, state$w, threads)
    genes <- .Call(C_score_samples, counts, fit$loss, fit$w, NULL, threads)
    mean <- state$factored %*% fit$w
    weight <- genes$curvature * mean^2
    share <- state$factored * tcrossprod(genes$curvature * mean, fit$w) /
        rowSums(weight)
    prior <- .signaturePrior(signature, state, share)
    list(
        fit = fit, mean = mean, score = genes$score * state$factored,
        curvature = genes$curvature, weight = weight, share = share,
        prior = prior, precision = rowSums(weight) + prior$common
    )
}

# Equation 3: Student-t laws on each gene's log `factor`, of variance `spread`,
# and on each of a held type's log levels. Returns those two, and
#   common     the factor's precision, as least squares would weigh it;
#   value      the log prior;
#   score, diagonal   genes x types: its slope and that precision. The known
#              types share the factor's evenly.
.signaturePrior <- function(signature, state, share) {
    held <- signature$held
    factor <- log(state$factored[, 1L] / signature$profile[, 1L])
    spread <- state$platform +
        rowSums(share^2 * .profileVariance(signature, state))
    common <- .tailWeight(factor^2 / spread) / spread
    level <- log(state$factored[, held, drop = FALSE] /
        signature$profile[, held, drop = FALSE])
    variance <- signature$variance[, held, drop = FALSE]
    own <- .tailWeight(level^2 / variance) / variance
    shared <- function(x) matrix(x / sum(!held), length(x), sum(!held))
    list(
        factor = factor, spread = spread, common = common,
        value = -sum(.tailLoss(factor^2 / spread), .tailLoss(level^2 / variance)),
        score = -cbind(shared(common * factor), own * level),
        diagonal = cbind(shared(common), own)
    )
}

# One Newton step in all factors at once, which allows for how the signals would
# respond, and one scoring step in the variances.
.signatureStep <- function(signature, counts, state, run) {
    at <- .signatureEvidence(signature, counts, state, run$threads)
    # A level that falls meets this further curvature on the log scale.
    falling <- .scaleColumns(pmax(-at$score, 0), signature$held)
    step <- .Call(C_solve_newton, list(
        profile = state$factored, diagonal = at$prior$diagonal + falling,
        tied = sum(!signature$held), score = at$score + at$prior$score,
        w = at$fit$w, weight = at$curvature, covariance = at$fit$covariance,
        onSimplex = FALSE, trust = 1 - state$damping, iterations = 100L,
        tolerance = 1e-3, workspace = run$workspace
    ), run$threads)$step
    # The quadratic model holds for moves of about a half, and one at most.
    step <- .clamp(step / max(1, 2 * sqrt(mean(step^2))), -1, 1)

    new <- state
    new$factored <- state$factored * exp(step)
    new$w <- at$fit$w
    new[c("platform", "biological")] <- .updateVariances(
        counts, state, at, sum(signature$held) * .canLearn(ncol(counts))
    )
    if (!"alpha" %in% run$control$fixed && !any(signature$held)) {
        new$alpha <- .cohortAlpha(at$fit)
    }
    list(
        state = new, objective = sum(at$fit$peak) + at$prior$value,
        change = .signatureChange(state, new, at$share * step)
    )
}

# The largest of three moves: in the composition, in the genes' expected counts,
# and in d, on which the results depend about ten times less.
.signatureChange <- function(old, new, typeSteps) {
    moved <- abs(.normaliseColumns(new$w) - .normaliseColumns(old$w))
    distance <- function(state) {
        log(.bulkDistance(state) + .robustConstants$smallVariance)
    }
    max(
        mean(colSums(moved)), mean(abs(rowSums(typeSteps))),
        abs(distance(new) - distance(old)) / 10
    )
}
