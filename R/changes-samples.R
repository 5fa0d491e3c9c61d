# How each sample departs from its estimated shares and from the profiles, as
# the genes show it: epsilon and z in equation 16 of vignette("model").

# For the K states' log amounts and then the P programmes:
#   mean      samples x (K + P): the posterior means;
#   variance  of each between samples, beyond the error that all amounts share.
.newSampleErrors <- function(mean, variance) {
    list(mean = mean, variance = variance)
}

.startErrors <- function(study) {
    variance <- rep(
        c(.changeConstants$startError, .changeConstants$widestError)^2,
        c(ncol(study$amount), ncol(study$score))
    )
    .newSampleErrors(matrix(0, nrow(study$amount), length(variance)), variance)
}

# Each sample's residuals are regressed on each state's share s of the genes,
# and on s times the `loading` of its programmes. The genes' weights are
# multiplied by their `trust`. The study already has the `last` errors.
.sampleErrors <- function(pilot, study, loading, trust, last) {
    level <- exp(pilot$level)
    states <- seq_len(nrow(level))
    ofProgramme <- study$programmeState
    # The state of each slope, and what that state's share is multiplied by.
    state <- c(states, ofProgramme)
    factor <- rbind(1 + 0 * level, loading)
    varying <- unique(ofProgramme)
    root <- sqrt(.scaleColumns(pilot$weight, trust / pilot$scale))
    equations <- lapply(seq_len(nrow(root)), function(j) {
        reads <- level * study$amount[j, ]
        reads[varying, ] <- reads[varying, ] *
            exp(rowsum(loading * study$score[j, ], ofProgramme))
        share <- .scaleColumns(reads, root[j, ] / colSums(reads))
        weighted <- factor * share[state, , drop = FALSE]
        normal <- tcrossprod(weighted)
        score <- weighted %*% (root[j, ] * pilot$residual[j, ])
        list(normal = normal, score = score + normal %*% last$mean[j, ])
    })
    isAmount <- seq_along(last$variance) %in% states
    fit <- .randomEffects(
        equations, last$variance,
        .changeConstants$widestShift^2 * tcrossprod(isAmount)
    )
    step <- t(fit$mean) - last$mean
    # An error of the depth is linear at any size. A few genes can make it huge.
    depth <- rowSums(step[, states] * proportions(study$amount, 1L))
    step <- .shortStep(step - outer(depth, isAmount)) + outer(depth, isAmount)
    .newSampleErrors(last$mean + step, fit$variance)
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
        scores <- lapply(equations, `[[`, "score")
        mean <- do.call(cbind, Map(`%*%`, covariances, scores))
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
