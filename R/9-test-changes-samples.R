# The errors of each sample's shares, as the genes that did not change show them:
# epsilon in equation 17 of vignette("model").

#   mean      samples x states: the posterior mean of each log amount's error;
#   variance  of each state's errors, beyond the one that all states share.
.newSampleErrors <- function(mean, variance) {
    list(mean = mean, variance = variance)
}

# Each sample's residuals are regressed on the states' shares of the genes, with
# the genes' weights times their `trust`. The `amount` already has the errors
# `before`.
.sampleErrors <- function(pilot, amount, trust, before) {
    level <- exp(pilot$level)
    weight <- .scaleColumns(pilot$weight, trust / pilot$scale)
    equations <- lapply(seq_len(nrow(amount)), function(j) {
        share <- .normaliseColumns(level * amount[j, ])
        normal <- tcrossprod(.scaleColumns(share, sqrt(weight[j, ])))
        score <- share %*% (weight[j, ] * pilot$residual[j, ])
        list(normal = normal, score = score + normal %*% before[j, ])
    })
    constants <- .changeConstants
    fit <- .randomEffects(
        equations, rep(constants$startError^2, ncol(amount)),
        constants$widestShift^2
    )
    .newSampleErrors(before + .shortStep(t(fit$mean) - before), fit$variance)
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

# The pilots' residuals once the log amounts have moved by `step`.
.lessErrors <- function(pilot, amount, step) {
    level <- exp(pilot$level)
    pilot$residual - ((amount * step) %*% level) / (amount %*% level)
}

# The corrections are linear only near the amounts that they start from.
.shortStep <- function(step) {
    .clamp(step, -.changeConstants$longestStep, .changeConstants$longestStep)
}
