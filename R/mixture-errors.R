# The errors that all samples of a cohort share: equation 13 of
# vignette("model"). They cancel when samples are compared, and known samples
# can measure them.

# The covariance of b is closure's, and the background is
# O_kl = (o_kl + hiddenBackground) .spillSd()_k. `shares` are the cohort's,
# states x samples.
#
# The constant share u of foreign RNA is not scaled by b, so b counts only for
# the rest of the unknown type. var(u) / (1 - u)^2 is added to that type's O^2.
#
# Pure samples can match the bulk so well that closure leaves b no error. But
# the types yield unequal reads for their RNA, so a reference `ofSamples` adds
# yieldSd^2 to the variance of each profiled type's b.
.sharedError <- function(platform, shares, ofSamples) {
    states <- platform$states
    profiled <- platform$closure$profiled
    last <- length(profiled)
    covariance <- platform$mode$covariance +
        diag(ofSamples * profiled * .robustConstants$yieldSd^2, last)
    level <- matrix(.robustConstants$hiddenBackground, last, last)
    if (any(profiled)) {
        level[profiled, profiled] <- level[profiled, profiled] +
            .markerBackground(platform$initial$signature)
    }
    background <- .spillSd(platform) * level
    if (any(states$unknown)) {
        constant <- platform$mode$constant
        constantPart <- constant[["share"]] / mean(shares[states$unknown, ])
        varying <- replace(rep(1, last), last, max(1 - constantPart, 0))
        covariance <- covariance * outer(varying, varying)
        background[last, ] <- sqrt(background[last, ]^2 +
            constant[["variance"]] / (1 - constant[["share"]])^2)
    }
    diag(background) <- 0
    columns <- .stateColumns(states)
    .newSharedError(
        covariance[columns, columns, drop = FALSE],
        background[columns, columns, drop = FALSE]
    )
}

# For each column, the root of spillShare (sigma^2 + phi + psi).
.spillSd <- function(platform) {
    distance <- .bulkDistance(.cohortVariances(platform))
    sqrt(.robustConstants$spillShare * (distance + platform$scatter))
}

# Entry (k, l) is the median level of k's signature genes in l, over their level
# in k. A type that leads in no gene has the background of a twin.
.markerBackground <- function(signature) {
    profile <- signature$profile
    leader <- max.col(profile, "first")
    types <- seq_len(ncol(profile))
    do.call(rbind, lapply(types, function(k) {
        own <- profile[leader == k, , drop = FALSE]
        if (nrow(own) == 0L) {
            return(rep(1, length(types)))
        }
        .rowQuantiles(t(own / own[, k]), 0.5)
    }))
}
