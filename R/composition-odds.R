# The effect of a variable on the odds of some states against others: equation
# 16 of vignette("model").

# What the tests need of a mixture, for the design's n samples:
#   share       states x n: the model's shares of RNA;
#   conversion  as in the mixture;
#   reported    states x n: the shares after it;
#   own         K^2 x n: the covariance of their own errors, or zeros if the
#               object does not hold it;
#   design      see .newDesign().
.newShareData <- function(mixture, design) {
    share <- mixture$share[, design$samples, drop = FALSE]
    converted <- .convertShares(share, mixture$conversion)
    own <- .ownCovariance(mixture)[, design$samples, drop = FALSE]
    own <- .toFractions(
        converted$share, own * .columnProducts(converted$inShare)
    )$covariance
    list(
        share = share, conversion = mixture$conversion,
        reported = converted$share,
        own = mixture$conversion$ownScale * replace(own, is.na(own), 0),
        design = design
    )
}

# A part of a sample counts as at least this, so that its odds are finite.
.leastPart <- 1e-6

# With a the sum of the `member` states of `share` and r that of the `reference`
# states, u = a / (a + r) in each sample, and its slopes in a and in r.
.pairShare <- function(share, member, reference) {
    a <- colSums(share * member) + .leastPart
    r <- colSums(share * reference) + .leastPart
    list(u = a / (a + r), inMember = r / (a + r)^2, inReference = -a / (a + r)^2)
}

# Each sample's own variance of u, over u (1 - u), as in equation 14.
.ownDispersion <- function(data, member, reference) {
    pair <- .pairShare(data$reported, member, reference)
    over <- function(rows, columns) {
        colSums(data$own[outer(rows, columns, "&"), , drop = FALSE])
    }
    variance <- pmax(
        pair$inMember^2 * over(member, member) +
            pair$inReference^2 * over(reference, reference) +
            2 * pair$inMember * pair$inReference * over(member, reference),
        0
    )
    variance / (pair$u * (1 - pair$u) + sqrt(variance))
}

# Own errors can be overstated, so at least this part of the scatter is taken to
# be real.
.leastRealScatter <- 0.25

# The logistic regression of u. An unweighted fit tells how much of the scatter
# is not the samples' own error, which gives the weights. Returns the estimate,
# in natural logarithms, and its variance between samples.
.fitOdds <- function(data, member, reference) {
    design <- data$design
    u <- .pairShare(data$reported, member, reference)$u
    columns <- cbind(design$nuisance, design$x)
    fit <- function(weight) {
        # A type that is absent from a group takes the odds near zero, of which
        # glm.fit() warns. The variance then says the same.
        mean <- suppressWarnings(stats::glm.fit(
            columns, u, weight / mean(weight),
            family = stats::quasibinomial(), control = list(maxit = 100L)
        ))$fitted.values
        spread <- mean * (1 - mean)
        list(
            logit = stats::qlogis(mean), spread = spread,
            dispersion = sum(weight * (u - mean)^2 / spread) / design$df
        )
    }
    own <- .ownDispersion(data, member, reference)
    total <- fit(rep(1, length(u)))$dispersion + .leastPart^2
    weight <- 1 / (own + max(total - mean(own), .leastRealScatter * total))
    final <- fit(weight)
    information <- weight * final$spread
    x <- stats::lm.wfit(design$nuisance, design$x, information)$residuals
    c(
        estimate = sum(design$adjusted * final$logit) / sum(design$adjusted^2),
        # The floor keeps rounding errors from passing for an effect.
        variance = max(final$dispersion / sum(information * x^2), 1e-12 / sum(x^2))
    )
}
