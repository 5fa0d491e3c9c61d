# What a cohort teaches about its platform, which then gives any sample's
# shares.
#
# Its columns are the known states, then those that markers give, and last, if
# any state is known, the foreign RNA. A platform is a list of
#   first       the known types' signature and fit, or NULL if there are none;
#   mass        each known profile's sum over the cohort's genes;
#   indicators  for the other columns (see 4-robust-bulk-open.R);
#   beside      NULL, or the signature and fit beside the open types, with the
#               `scale` from those types' signals to their w;
#   closure     and its `mode` (see 4-robust-bulk-closure.R);
#   sparse      how far sparse counts may lower the log signals;
#   scatter     psi of each column; for an indicator, the variance of its e;
#   foreign     the rows that show foreign RNA;
#   standing    the prior median of the foreign share that all samples hold;
#   toWhole     NULL, or the factors of .withWholeScale().
# Rows are those of the cohort, as are the reference's here.

.learnPlatform <- function(reference, cohort, states, alpha, run) {
    known <- states$known
    platform <- list(mass = colSums(reference$profile)[known])
    composition <- matrix(0, 0L, length(cohort$total))
    if (any(known)) {
        platform$first <- .fitKnown(reference, cohort, states, alpha, run)
        composition <- .normaliseColumns(platform$first$fit$state$w)
    }
    platform$indicators <- .markerIndicators(
        reference, cohort, states, composition,
        .bulkDistance(.cohortVariances(platform))
    )
    signals <- .cohortIndicated(platform$indicators, cohort, composition)
    if (any(known)) {
        foreign <- .findForeign(
            cohort, reference$profile[, known, drop = FALSE],
            reference$variance[, known, drop = FALSE], composition, signals
        )
        platform$indicators <- c(platform$indicators, list(foreign$indicator))
        platform[c("foreign", "standing")] <- foreign[c("genes", "standing")]
        signals <- .cohortIndicated(platform$indicators, cohort, composition)
    }
    platform <- .withClosure(platform, reference, cohort, known, signals, run)
    if (any(known) && !all(known)) {
        platform <- .withOpenTypes(
            platform, reference, cohort, known, signals, run
        )
    }
    platform
}

.fitKnown <- function(reference, cohort, states, alpha, run) {
    signature <- .newSignature(
        reference, states$known, states$stateType, run$control$genesPerType,
        without = unlist(states$markers)
    )
    start <- c(
        list(factored = signature$profile, alpha = alpha[states$known]),
        .signatureStart
    )
    list(signature = signature, fit = .fitSignature(
        "platform", signature, cohort$counts[signature$rows, , drop = FALSE],
        start, run
    ))
}

# A marker's level is as uncertain as in the reference, plus the bulk's
# `distance` from that.
.markerIndicators <- function(reference, cohort, states, composition,
                              distance) {
    known <- reference$profile[, states$known, drop = FALSE]
    mass <- if (ncol(known)) mean(colSums(known)) else 1
    lapply(which(lengths(states$markers) > 0L), function(k) {
        genes <- states$markers[[k]]
        .markerIndicator(
            cohort, genes, known[genes, , drop = FALSE] / mass, composition,
            reference$profile[genes, k] / mass,
            reference$variance[genes, k] + distance,
            even = 1 / length(states$known)
        )
    })
}

.cohortIndicated <- function(indicators, cohort, composition) {
    rows <- .indicatorRows(indicators)
    shares <- .scaleColumns(
        cohort$counts[rows, , drop = FALSE], 1 / cohort$total
    )
    .indicatorSignals(indicators, shares, rows, composition)
}

.indicatorRows <- function(indicators) {
    unique(as.integer(unlist(lapply(indicators, `[[`, "genes"))))
}

# The platform's latest fit of the known types.
.lastFit <- function(platform) {
    .orElse(platform[["beside"]], platform[["first"]])
}

# The variances platform and biological. Without known types there is no
# platform to differ from, and only the markers' scatter tells the rest.
.cohortVariances <- function(platform) {
    state <- .lastFit(platform)$fit$state
    if (!is.null(state)) {
        return(state[c("platform", "biological")])
    }
    own <- vapply(platform[["indicators"]], `[[`, 0, "own")
    biological <- if (length(own)) mean(own) else .robustConstants$usualVariance
    list(platform = .leastVariance, biological = biological)
}

# Sets up equation 5 from the latest fit and the indicators' `signals`, and
# solves equation 6.
.withClosure <- function(platform, reference, cohort, known, signals, run) {
    prior <- .knownPrior(platform, reference, cohort, known, run)
    field <- function(name) vapply(platform$indicators, `[[`, 0, name)
    platform$closure <- .newClosure(
        signal = rbind(prior$signal, signals),
        known = seq_len(sum(known) + nrow(signals)) <= sum(known),
        centre = c(prior$centre, numeric(nrow(signals))),
        variance = c(prior$variance, field("variance")), level = prior$level,
        own = c(prior$own, field("own")), standing = platform[["standing"]]
    )
    platform$sparse <- prior$sparse
    platform$scatter <- c(prior$scatter, field("own"))
    platform$mode <- .solveClosure(platform$closure)
    platform
}

# Closure gives shares of the reads in the cohort's genes. If those are markers
# only, they are a part mass * e^b of each type's RNA, which is divided out.
# Closure then says nothing of the shares' level, whose error is the prior's.
.withWholeScale <- function(platform) {
    known <- platform$closure$known
    part <- platform$mass * exp(platform$mode$b[known])
    platform$toWhole <- replace(rep(1, length(known)), known, mean(part) / part)
    platform$mode$covariance <- solve(platform$closure$precision)
    platform
}

# The known columns' part of the arguments of .newClosure(), with the
# platform's `sparse` and `scatter`.
.knownPrior <- function(platform, reference, cohort, known, run) {
    last <- .lastFit(platform)
    if (is.null(last)) {
        return(list(level = 0))
    }
    constants <- .robustConstants
    state <- last$fit$state
    counts <- cohort$counts[last$signature$rows, , drop = FALSE]
    at <- .signatureEvidence(last$signature, counts, state, run$threads)
    columns <- seq_len(sum(known))
    scatter <- lapply(.markerScatter(counts, state, at), `[`, columns)
    w <- at$fit$w[columns, , drop = FALSE]
    sparse <- constants$sparseBias * mean(1 / (1 + at$mean))
    list(
        signal = .scaleColumns(w * platform$mass, 1 / cohort$total),
        centre = .logMass(
            cohort$counts, reference$profile[, known, drop = FALSE], w,
            .bulkDistance(state)
        ),
        variance = .leastVariance + constants$sharedShare *
            (pmin(scatter$shared, constants$mostPlatform) + scatter$own),
        level = constants$levelShare *
            min(state$platform, constants$mostPlatform) + sparse^2,
        sparse = sparse, scatter = scatter$own,
        own = .leastVariance + constants$ownShare * scatter$own
    )
}

# Fits the known types beside the open ones, and closes again. An open type is
# held at the larger of its prior share and the one that closure has found,
# which lacks whatever part of the type has passed for known ones.
.withOpenTypes <- function(platform, reference, cohort, known, signals, run) {
    open <- seq_len(sum(!known))
    closure <- platform$closure
    b <- platform$mode$b
    mean <- rowMeans(closure$signal)
    share <- pmin(
        pmax(mean * exp(b), pmin(mean, 1 / length(known))), 1
    )[!closure$known][open]
    perShare <- sum(mean[closure$known] / platform$mass) /
        sum((mean * exp(b))[closure$known])
    scale <- perShare * share / mean[!closure$known][open]
    beside <- .fitBesideOpen(
        platform$first$signature, platform$first$fit, reference, !known,
        .scaleColumns(scale * signals[open, , drop = FALSE], cohort$total),
        cohort, run
    )
    platform$beside <- c(beside, list(scale = scale))
    platform <- .withClosure(platform, reference, cohort, known, signals, run)
    diagonal <- cbind(sum(known) + open, sum(known) + open)
    platform$mode$covariance[diagonal] <- platform$mode$covariance[diagonal] +
        .robustConstants$likenessVariance
    platform
}
