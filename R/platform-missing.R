# Missing types, which have no cells: equations 7 and 8 of vignette("model").
#
# A missing type's signal comes from its own few genes alone. Were it fitted on
# the signature genes too, its free profile would take up a donor or a batch.

# A rule that gives a sample's signal of a missing type:
#   genes     rows of the cohort;
#   baseline  genes x columns: what the profiled types' composition, and then
#             the signals of any earlier indicators, put into those genes;
#   level     each gene's mean excess over its baseline, for a signal of one;
#   weight    of that excess in the signal;
#   least     added, so that the signal is positive;
#   variance  the prior variance of b, whose prior mean is zero;
#   own       the variance of e.
.newIndicator <- function(genes, baseline, level, weight, least, variance,
                          own) {
    list(
        genes = genes, baseline = baseline, level = level, weight = weight,
        least = least, variance = variance, own = own
    )
}

# Indicators x samples: the signals least + sum(weight (x - baseline)_+). The
# rows of the `shares` x are the cohort's `rows`, and `composition` is the
# profiled types'.
.indicatorSignals <- function(indicators, shares, rows, composition) {
    signals <- matrix(0, 0L, ncol(shares))
    for (indicator in indicators) {
        before <- rbind(composition, signals)
        excess <- shares[match(indicator$genes, rows), , drop = FALSE] -
            indicator$baseline %*%
            before[seq_len(ncol(indicator$baseline)), , drop = FALSE]
        signals <- rbind(
            signals, indicator$weight %*% pmax(excess, 0) + indicator$least
        )
    }
    signals
}

# Equation 7: the indicator of a type from its markers, the cohort's `genes`.
# `profile` is the profiled types' there, and `level` and `variance` are the
# prior of the type's own. The signal's mean is the geometric mean of the shares
# that those levels imply. The variance of e is sum(omega^2) times the markers'
# scatter around their common pattern.
.markerIndicator <- function(training, genes, profile, composition, level,
                             variance) {
    constants <- .robustConstants
    shares <- .scaleColumns(
        training$counts[genes, , drop = FALSE], 1 / training$total
    )
    oneRead <- .byColumn(1 / training$total, length(genes))
    expected <- profile %*% composition + 1e-300
    # The bulk may lack the ambient RNA that the cells carry.
    factor <- pmin(.rowQuantiles((shares + oneRead) / expected, 0), 1)
    excess <- pmax(shares - factor * expected, 0)
    mean <- rowMeans(excess) + 0.01 / sum(training$total)
    relative <- excess / mean

    weight <- sqrt(mean) * .markerAgreement(relative)^2
    weight <- weight / sum(weight)
    pattern <- colSums(weight * relative)
    scatter <- sum(weight * (relative - .byColumn(pattern, length(genes)))^2)
    # One more sample has the usual variance.
    free <- (ncol(shares) - 1) * (1 - sum(weight^2))
    scatter <- (scatter / max(mean(pattern^2), 1) + constants$usualVariance) /
        (free + 1)
    share <- min(exp(sum(weight * log(mean / level))), 1)
    .newIndicator(
        genes, factor * profile, mean / share, share * weight / mean,
        least = constants$leastShare * share, variance = sum(weight * variance),
        own = scatter * sum(weight^2)
    )
}

.canLearn <- function(nSamples) {
    nSamples >= .robustConstants$fewSamples
}

# Each marker's correlation with the sum of the others, on the scale of square
# roots. It is next to zero for a false marker.
.markerAgreement <- function(relative) {
    if (nrow(relative) < 3L || !.canLearn(ncol(relative))) {
        return(1)
    }
    own <- sqrt(relative) - rowMeans(sqrt(relative))
    others <- .byColumn(colSums(own), nrow(own)) - own
    correlation <- rowSums(own * others) /
        sqrt(rowSums(own^2) * rowSums(others^2) + 1e-300)
    pmax(correlation, 0.01)
}

# Equation 8: the .newProfiles() that a new type has a priori, as vectors, given
# the `profile` of the profiled types.
.newTypePrior <- function(profile) {
    level <- log(profile)
    .newProfiles(
        exp(rowMeans(level)),
        .robustConstants$wideVariance +
            rowSums((level - rowMeans(level))^2) / max(ncol(level) - 1L, 1L)
    )
}

# Gives that prior to the profiles that a reference still needs, and to the
# unknown type's, which differs from cohort to cohort. Where no type is
# profiled, the cohort's mean stands in for them. A marker gets the level at
# which its type has an even share, since the user expects it to be there.
.withPriorProfiles <- function(reference, training) {
    new <- reference@needsProfile | reference@unknown
    if (!any(new)) {
        return(reference)
    }
    profile <- reference@profile
    variance <- reference@variance
    typical <- numeric(nrow(profile))
    typical[training$genes] <- training$counts %*% (1 / training$total) /
        length(training$total)
    typical <- pmax(typical, .profileFloor(length(typical)))
    markers <- reference@markers
    missing <- reference@unknown | lengths(markers) > 0L
    prior <- .newTypePrior(
        if (all(missing)) cbind(typical) else profile[, !missing, drop = FALSE]
    )
    profile[, new] <- prior$profile
    variance[, new] <- prior$variance
    # A marker is all but absent from the other types.
    marked <- unlist(markers)
    profile[marked, new] <- pmin(
        prior$profile, .robustConstants$leastShare * typical
    )[marked]
    for (k in which(new)) {
        profile[markers[[k]], k] <- ncol(profile) * typical[markers[[k]]]
        variance[markers[[k]], k] <- .robustConstants$scaleSpread^2
    }
    initialize(
        reference,
        profile = profile, variance = variance,
        needsProfile = logical(length(new))
    )
}

# Fits the profiled types again together with the missing ones, whose signals
# are fixed at `w` and whose levels of the signature genes are learnt. That
# takes out of the profiled types' signals what the missing types put into their
# markers. `initial` is the .newSignalModel() without them.
.refitWithMissing <- function(initial, profiles, missing, w, training, run) {
    signature <- initial$signature
    iterate <- initial$iterate
    rows <- signature$rows
    factor <- iterate$factored[, 1L] / signature$profile[, 1L]
    centre <- factor * profiles$profile[rows, missing, drop = FALSE]
    variance <- profiles$variance[rows, missing, drop = FALSE]
    if (!.canLearn(ncol(w))) {
        variance[] <- .leastVariance
    }
    wider <- .revise(
        signature,
        profile = cbind(signature$profile, centre),
        variance = cbind(signature$variance, variance),
        fixed = c(signature$fixed, rep(TRUE, nrow(w))),
        alpha = c(signature$alpha, rep(1, nrow(w)))
    )
    start <- .newSignatureIterate(
        cbind(iterate$factored, centre), rbind(iterate$w, w),
        iterate$factorVariance, iterate$biological
    )
    counts <- training$counts[rows, , drop = FALSE]
    .fitSignature("missing types", wider, counts, start, run)
}

# Refits the profiled types, given the missing ones' signals, and solves closure
# again. A missing type of mean signal m is fixed at the share
# max(m e^b, min(m, 1 / K)), since m e^b lacks whatever part of it has passed
# for profiled types.
.withMissingTypes <- function(platform, profiles, training, run) {
    profiled <- platform$states$profiled
    closure <- platform$closure
    columns <- sum(profiled) + seq_len(sum(!profiled))
    mean <- rowMeans(closure$signal)
    closed <- mean * exp(platform$mode$b)
    share <- pmin(pmax(closed, pmin(mean, 1 / length(profiled))), 1)[columns]
    perShare <- sum(mean[closure$profiled] / platform$mass) /
        sum(closed[closure$profiled])
    scale <- perShare * share / mean[columns]
    w <- scale * closure$signal[columns, , drop = FALSE]
    refitted <- .refitWithMissing(
        platform$initial, profiles, !profiled, .scaleColumns(w, training$total),
        training, run
    )
    platform <- .withClosure(
        .revise(platform, refitted = .revise(refitted, scale = scale)),
        profiles, training, run
    )
    covariance <- platform$mode$covariance
    diag(covariance)[columns] <- diag(covariance)[columns] +
        .robustConstants$likenessVariance
    .revise(platform, mode = .revise(platform$mode, covariance = covariance))
}

# A marker's level is as uncertain as in the reference, plus the bulk's distance
# from that.
.markerIndicators <- function(platform, profiles, training) {
    states <- platform$states
    profile <- profiles$profile
    mass <- if (length(platform$mass)) mean(platform$mass) else 1
    distance <- .bulkDistance(.cohortVariances(platform))
    lapply(which(lengths(states$markers) > 0L), function(k) {
        genes <- states$markers[[k]]
        .markerIndicator(
            training, genes,
            profile[genes, states$profiled, drop = FALSE] / mass,
            .trainingComposition(platform, training), profile[genes, k] / mass,
            profiles$variance[genes, k] + distance
        )
    })
}

.indicatorRows <- function(indicators) {
    unique(as.integer(unlist(lapply(indicators, `[[`, "genes"))))
}
