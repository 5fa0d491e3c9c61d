# How each sample departs from its estimated shares and from the profiles, as the
# genes show it: epsilon and z in equation 17 of vignette("model").

# For the K states' log amounts and then the P programmes:
#   mean      samples x (K + P): the posterior means;
#   variance  of each between samples, beyond the error that all amounts share;
#   residual  samples x genes: what the means leave of the pilots' residuals.
.newSampleErrors <- function(mean, variance, residual = NULL) {
    list(mean = mean, variance = variance, residual = residual)
}

.startErrors <- function(study) {
    variance <- rep(
        c(.changeConstants$startError, .changeConstants$widestError)^2,
        c(ncol(study$amount), ncol(study$score))
    )
    .newSampleErrors(matrix(0, nrow(study$amount), length(variance)), variance)
}

# Each sample's residuals are regressed on each state's share s of the genes, and
# on s times the `loading` of its programmes. The genes' weights are multiplied by
# their `trust`. The study already has the `last` errors.
.sampleErrors <- function(pilot, study, loading, trust, last) {
    level <- exp(pilot$level)
    states <- seq_len(nrow(level))
    ofState <- outer(states, study$programmeState, "==")
    slopes <- function(j) {
        share <- level * study$amount[j, ]
        if (nrow(loading)) {
            share <- share * exp(ofState %*% (loading * study$score[j, ]))
        }
        share <- .normaliseColumns(share)
        rbind(share, share[study$programmeState, , drop = FALSE] * loading)
    }
    root <- sqrt(.scaleColumns(pilot$weight, trust / pilot$scale))
    samples <- seq_len(nrow(root))
    equations <- lapply(samples, function(j) {
        weighted <- .scaleColumns(slopes(j), root[j, ])
        normal <- tcrossprod(weighted)
        score <- weighted %*% (root[j, ] * pilot$residual[j, ])
        list(normal = normal, score = score + normal %*% last$mean[j, ])
    })
    isAmount <- seq_along(last$variance) %in% states
    fit <- .randomEffects(
        equations, last$variance,
        .changeConstants$widestShift^2 * tcrossprod(isAmount)
    )
    step <- .shortStep(t(fit$mean) - last$mean)
    moved <- vapply(
        samples, function(j) as.vector(step[j, ] %*% slopes(j)), pilot$scale
    )
    .newSampleErrors(last$mean + step, fit$variance, pilot$residual - t(moved))
}

# EM for the `variance` of effects that each sample has its own of. `equations`
# holds each sample's `normal` equations H and `score` g. The effects' prior
# covariance P is diag(variance) + shared, and their posterior mean is
# (H + P^-1)^-1 g. Returns that `mean`, with a column for each sample, and the
# `variance`.
.randomEffects <- function(equations, variance, shared) {
    for (iteration in seq_len(.changeConstants$errorIterations)) {
        precision <- solve(diag(variance, length(variance)) + shared)
        covariances <- lapply(equations, function(x) {
            chol2inv(chol(x$normal + precision))
        })
        mean <- matrix(
            mapply(function(x, covariance) covariance %*% x$score, equations, covariances),
            length(variance)
        )
        unknown <- Reduce(`+`, covariances) / length(equations)
        # The expected square of the part of each effect that is not shared.
        variance <- variance + variance^2 * (rowMeans((precision %*% mean)^2) -
            diag(precision - precision %*% unknown %*% precision))
        variance <- pmin(variance, .changeConstants$widestError^2)
    }
    list(mean = mean, variance = variance)
}

# The corrections are linear only near the amounts that they start from.
.shortStep <- function(step) {
    .clamp(step, -.changeConstants$longestStep, .changeConstants$longestStep)
}
