# How far a response has biased the estimated change of each state's share:
# equation 19 of vignette("model").

# What the detailed pilot fits say of each gene and the `k`-th tested variable,
# as if the amounts had not been shifted by `applied`: its `effect`, with that
# one's `variance` and `df`; each state's `share` of it (genes x states); and
# the `noise` that each sample's or donor's residuals stand for in the effect
# (genes x those).
.newGeneEffects <- function(study, genes, pilot, applied, k) {
    share <- .geneShares(study, pilot)
    x <- study$x[, k]
    slope <- .effectWeights(x, study, pilot)
    noise <- slope * pilot$residual / sqrt(pmax(1 - pilot$leverage, 0.1))
    noise <- unname(rowsum(noise, .orElse(study$donor, seq_along(x))))
    scatter <- .moderatedScatter(genes, pilot, local = FALSE)
    list(
        effect = pilot$effect[k, ] + as.vector(share %*% applied),
        variance = scatter$scale * pilot$effectVariance[k, ], df = scatter$df,
        share = share, noise = t(noise) / colSums(slope * x)
    )
}

.someEffects <- function(effects, which) {
    lapply(effects, function(part) {
        if (is.matrix(part)) part[which, , drop = FALSE] else part[which]
    })
}

# The posterior of the shifts delta. They are the sum of a bias from the
# response of the genes that `marker` flags, and of errors with the variances
# `other`.
#   mean              of delta. Only differences between states matter;
#   bias, covariance  the mean and covariance of its first part;
#   markers           see .markerResponses();
#   trust             for each gene, a weight from 0 to 1 that is high if it did
#                     not change.
.estimateShift <- function(effects, marker, other) {
    constants <- .changeConstants
    typical <- .typicalEffects(effects)
    markers <- .markerResponses(.someEffects(effects, marker))
    # What all states share is a change of depth, and is left free.
    ofOther <- diag(other, length(other)) + constants$widestShift^2
    doubt <- (typical$spread^2 / constants$tightSpread)^2
    error <- typical$covariance + diag(doubt, length(doubt))
    # Markers can respond as one, so the bias is Student-t: EM widens its prior.
    widening <- 1 + 0 * other
    for (iteration in seq_len(constants$iterations)) {
        ofBias <- markers$covariance * tcrossprod(sqrt(widening))
        precision <- solve(ofBias + ofOther + error)
        bias <- as.vector(ofBias %*% precision %*% typical$mean)
        covariance <- ofBias - ofBias %*% precision %*% ofBias
        square <- (bias^2 + diag(covariance)) /
            (diag(markers$covariance) + .Machine$double.eps)
        widening <- pmax(1 / .tailWeight(square), 1)
    }
    list(
        mean = bias + as.vector(ofOther %*% precision %*% typical$mean),
        bias = bias, covariance = covariance, markers = markers,
        trust = .tailWeight(typical$departure^2 / effects$variance) /
            .tailWeight(0) /
            (1 + as.vector(effects$share %*% doubt) / effects$variance)
    )
}

# Each gene's effect is Cauchy around share %*% mean, with the squared scale
# variance + share %*% spread^2. EM finds each state's `mean`, with its
# `covariance`, and its `spread`, and each gene's `departure` from the means. A
# wide normal prior keeps those together.
# With such tails the spread is near zero as long as half of the genes agree.
.typicalEffects <- function(effects) {
    constants <- .changeConstants
    share <- effects$share
    effect <- effects$effect
    prior <- (diag(ncol(share)) - 1 / ncol(share)) / constants$widestShift^2
    mean <- rep(stats::median(effect), ncol(share))
    spread <- rep(constants$startSpread, ncol(share))
    for (iteration in seq_len(constants$iterations)) {
        scale <- effects$variance + as.vector(share %*% spread^2)
        square <- as.vector(effect - share %*% mean)^2 / scale
        weight <- .tailWeight(square, 1) / scale
        covariance <- solve(crossprod(share, weight * share) + prior)
        mean <- as.vector(covariance %*% crossprod(share, weight * effect))
        spread <- spread *
            sqrt(colSums(share * weight * square) / colSums(share / scale))
    }
    # Genes share much of their noise, which the scatter between samples shows.
    ofSamples <- covariance %*% crossprod(weight * share, effects$noise)
    list(
        mean = mean, covariance = covariance + tcrossprod(ofSamples),
        spread = spread, departure = as.vector(effect - share %*% mean)
    )
}

# How the markers disagree. A change in number moves all of a state's alike.
#   departure, pValue  each one's effect, less the typical one among markers;
#   covariance         of the error that this gives the states' log shares.
# That is the sandwich H^-1 sum(w^2 e s s') H^-1 of a regression on the states'
# shares s of each marker, with H = sum(w s s') and a wide prior. A departure r
# of variance v has the weight w = 1 / (v + markerSd^2), and its squared
# response e is what r^2 has beyond the 95% reach of its noise.
.markerResponses <- function(effects) {
    constants <- .changeConstants
    share <- effects$share
    departure <- .typicalEffects(effects)$departure
    weight <- 1 / (effects$variance + constants$markerSd^2)
    response <- .clamp(
        departure^2 - .reach95^2 * effects$variance, 0, constants$markerReach^2
    )
    influence <- (weight * share) %*% solve(
        crossprod(share, weight * share) +
            diag(ncol(share)) / constants$widestShift^2
    )
    list(
        departure = departure,
        pValue = .twoSided(departure / sqrt(effects$variance), effects$df),
        covariance = constants$markersTogether *
            crossprod(sqrt(response) * influence)
    )
}
