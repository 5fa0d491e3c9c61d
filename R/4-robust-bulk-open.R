# Types without cells ("open"): equations 7 and 8 of vignette("model").
#
# An open type's signal comes from its own few genes alone. Were it fitted on
# the signature genes too, its free profile would take up a donor or a batch.

# A rule that gives a sample's signal of an open type:
#   genes     rows of the cohort;
#   baseline  genes x columns: what the known types' composition, and then the
#             signals of any earlier indicators, put into those genes;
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
# rows of the `shares` x are the cohort's `rows`, and `composition` is the known
# types'.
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
# `profile` is the known types' there, and `level` and `variance` are the prior
# of the type's own. The signal's mean is a geometric mean, by precision, of the
# share that those levels imply and an `even` one, since the user expects the
# type to be there. The variance of e is sum(omega^2) times the markers' scatter
# around their common pattern.
.markerIndicator <- function(cohort, genes, profile, composition, level,
                             variance, even) {
    constants <- .robustConstants
    shares <- .scaleColumns(
        cohort$counts[genes, , drop = FALSE], 1 / cohort$total
    )
    oneRead <- .byColumn(1 / cohort$total, length(genes))
    expected <- profile %*% composition + 1e-300
    # The bulk may lack the ambient RNA that the cells carry.
    factor <- pmin(.rowQuantiles((shares + oneRead) / expected, 0), 1)
    excess <- pmax(shares - factor * expected, 0)
    mean <- rowMeans(excess) + 0.01 / sum(cohort$total)
    relative <- excess / mean

    weight <- sqrt(mean) *
        pmax(.markerAgreement(relative), .markerNovelty(mean, profile))^2
    weight <- weight / sum(weight)
    pattern <- colSums(weight * relative)
    scatter <- sum(weight * (relative - .byColumn(pattern, length(genes)))^2)
    # One more sample has the usual variance.
    free <- (ncol(shares) - 1) * (1 - sum(weight^2))
    scatter <- (scatter / max(mean(pattern^2), 1) + constants$usualVariance) /
        (free + 1)
    precision <- 1 / c(sum(weight * variance), constants$newVariance)
    share <- min(exp(stats::weighted.mean(
        c(sum(weight * log(mean / level)), log(even)), precision
    )), 1)
    .newIndicator(
        genes, factor * profile, mean / share, share * weight / mean,
        least = constants$leastSignal * share, variance = 1 / precision[1L],
        own = scatter * sum(weight^2)
    )
}

.canLearn <- function(nSamples) {
    nSamples >= .robustConstants$fewSamples
}

# The least rho of a marker: (1 - strangeFold max A / its mean excess) / 2. That
# nears a half for one far above every known type, whatever the others say.
.markerNovelty <- function(mean, profile) {
    if (!ncol(profile)) {
        return(0)
    }
    (1 - .robustConstants$strangeFold * .rowMaxima(profile) / mean) / 2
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

# Equation 8: puts the prior of an open type's profile into the columns `new` of
# a reference. Where no type is known, the cohort's mean stands in for them.
.withOpenProfiles <- function(reference, states, new, cohort) {
    if (!any(new)) {
        return(reference)
    }
    typical <- numeric(nrow(reference$profile))
    typical[cohort$genes] <- cohort$counts %*% (1 / cohort$total) /
        length(cohort$total)
    markers <- states$markers
    constants <- .robustConstants
    known <- log(reference$profile[, states$known, drop = FALSE])
    centre <- typical
    scatter <- constants$newVariance
    if (ncol(known)) {
        centre <- exp(rowMeans(known))
        scatter <- rowSums((known - rowMeans(known))^2) /
            max(ncol(known) - 1L, 1L)
    }
    marked <- unlist(markers)
    centre[marked] <- pmin(centre, constants$markerLeak * typical)[marked]
    profile <- reference$profile
    variance <- reference$variance
    profile[, new] <- pmax(centre, .profileFloor(length(centre)))
    variance[, new] <- constants$newVariance + scatter
    for (k in which(new)) {
        profile[markers[[k]], k] <- constants$markerLevel / length(centre)
        variance[markers[[k]], k] <- constants$markerSpread^2
    }
    .newReference(profile, variance)
}

# Fits the known types again beside the open ones, whose signals are held at `w`
# and whose levels of the signature genes are learnt. That takes out of the
# known types' signals what the open types put into their markers. `first` is
# the .newSignalModel() without them.
.fitBesideOpen <- function(first, reference, open, w, cohort, run) {
    signature <- first$signature
    iterate <- first$iterate
    rows <- signature$rows
    factor <- iterate$factored[, 1L] / signature$profile[, 1L]
    centre <- factor * reference$profile[rows, open, drop = FALSE]
    variance <- reference$variance[rows, open, drop = FALSE]
    if (!.canLearn(ncol(w))) {
        variance[] <- .leastVariance
    }
    wider <- .newSignature(
        rows, cbind(signature$profile, centre),
        cbind(signature$variance, variance), signature$overlap,
        held = c(signature$held, rep(TRUE, nrow(w)))
    )
    start <- .newSignatureIterate(
        cbind(iterate$factored, centre), c(iterate$alpha, rep(1, nrow(w))),
        rbind(iterate$w, w), iterate$platform, iterate$biological
    )
    counts <- cohort$counts[rows, , drop = FALSE]
    .fitSignature("open types", wider, counts, start, run)
}
