# What a cohort teaches about its platform, which then gives any sample's
# shares.

# A platform's columns are the known states, then those that markers give, and
# last, if any state is known, the foreign RNA. Its rows are the cohort's genes,
# as are the reference's in this file.
#   first       the known types' .newSignalModel(), or NULL if there are none;
#   mass        each known profile's sum over the rows;
#   indicators  for the other columns (see .newIndicator());
#   foreign     the rows that show foreign RNA;
#   standing    the prior median of the foreign share that all samples hold.
# .withClosure() fills in
#   closure     and its `mode` (see 4-robust-bulk-closure.R);
#   sparse      how far sparse counts may lower the log signals;
#   scatter     psi of each column; for an indicator, the variance of its e.
# Where they apply, there are also
#   beside      the known types' model beside the open ones;
#   toWhole     the factors of .withWholeScale().
.newPlatform <- function(first, mass, indicators = list(), foreign = integer(),
                         standing = NULL) {
    list(
        first = first, mass = mass, indicators = indicators, foreign = foreign,
        standing = standing, closure = NULL, mode = NULL, sparse = NULL,
        scatter = NULL, beside = NULL, toWhole = NULL
    )
}

.learnPlatform <- function(reference, cohort, states, alpha, run) {
    known <- states$known
    mass <- colSums(reference$profile)[known]
    first <- NULL
    composition <- matrix(0, 0L, length(cohort$total))
    if (any(known)) {
        first <- .fitKnown(reference, cohort, states, alpha, run)
        composition <- .normaliseColumns(first$iterate$w)
    }
    marked <- .markerIndicators(
        reference, cohort, states, composition,
        .bulkDistance(.cohortVariances(.newPlatform(first, mass)))
    )
    platform <- if (any(known)) {
        foreign <- .findForeign(
            cohort, reference$profile[, known, drop = FALSE],
            reference$variance[, known, drop = FALSE], composition,
            .cohortIndicated(marked, cohort, composition)
        )
        .newPlatform(
            first, mass, c(marked, list(foreign$indicator)), foreign$genes,
            foreign$standing
        )
    } else {
        .newPlatform(first, mass, marked)
    }
    signals <- .cohortIndicated(platform$indicators, cohort, composition)
    closed <- .withClosure(platform, reference, cohort, known, signals, run)
    if (any(known) && !all(known)) {
        return(.withOpenTypes(closed, reference, cohort, known, signals, run))
    }
    closed
}

.fitKnown <- function(reference, cohort, states, alpha, run) {
    signature <- .chooseSignature(
        reference, states$known, states$stateType, run$control$genesPerType,
        without = unlist(states$markers)
    )
    .fitSignature(
        "platform", signature, cohort$counts[signature$rows, , drop = FALSE],
        .newSignatureIterate(signature$profile, alpha[states$known]), run
    )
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

# The platform's latest model of the known types.
.lastModel <- function(platform) {
    .orElse(platform$beside, platform$first)
}

# The variances platform and biological. Without known types there is no
# platform to differ from, and only the markers' scatter tells the rest.
.cohortVariances <- function(platform) {
    iterate <- .lastModel(platform)$iterate
    if (!is.null(iterate)) {
        return(iterate[c("platform", "biological")])
    }
    own <- vapply(platform$indicators, `[[`, 0, "own")
    biological <- if (length(own)) mean(own) else .robustConstants$usualVariance
    list(platform = .leastVariance, biological = biological)
}

# Sets up equation 5 from the latest model and the indicators' `signals`, and
# solves equation 6.
.withClosure <- function(platform, reference, cohort, known, signals, run) {
    prior <- .knownPrior(platform, reference, cohort, known, run)
    field <- function(name) vapply(platform$indicators, `[[`, 0, name)
    closure <- .newClosure(
        signal = rbind(prior$signal, signals),
        known = rep(c(TRUE, FALSE), c(sum(known), nrow(signals))),
        centre = c(prior$centre, numeric(nrow(signals))),
        variance = c(prior$variance, field("variance")), level = prior$level,
        own = c(prior$own, field("own")), standing = platform$standing
    )
    .revise(
        platform,
        closure = closure, mode = .solveClosure(closure), sparse = prior$sparse,
        scatter = c(prior$scatter, field("own"))
    )
}

# Closure gives shares of the reads in the cohort's genes. If those are markers
# only, they are a part mass * e^b of each type's RNA, which is divided out.
# Closure then says nothing of the shares' level, whose error is the prior's.
.withWholeScale <- function(platform) {
    known <- platform$closure$known
    part <- platform$mass * exp(platform$mode$b[known])
    .revise(
        platform,
        toWhole = replace(rep(1, length(known)), known, mean(part) / part),
        mode = .revise(
            platform$mode,
            covariance = solve(platform$closure$precision)
        )
    )
}

# The known columns' part of the arguments of .newClosure(): equations 4 and 5.
# Also their `scatter` psi, and `sparse` = sparseBias mean(1 / (1 + mu)).
.knownPrior <- function(platform, reference, cohort, known, run) {
    last <- .lastModel(platform)
    if (is.null(last)) {
        return(list(level = 0))
    }
    constants <- .robustConstants
    iterate <- last$iterate
    counts <- cohort$counts[last$signature$rows, , drop = FALSE]
    at <- .signatureEvidence(last$signature, counts, iterate, run$threads)
    columns <- seq_len(sum(known))
    scatter <- lapply(.markerScatter(counts, iterate, at), `[`, columns)
    w <- at$modes$w[columns, , drop = FALSE]
    sparse <- constants$sparseBias * mean(1 / (1 + at$mean))
    list(
        signal = .scaleColumns(w * platform$mass, 1 / cohort$total),
        centre = .logMass(
            cohort$counts, reference$profile[, known, drop = FALSE], w,
            .bulkDistance(iterate)
        ),
        variance = .leastVariance + constants$sharedShare *
            (pmin(scatter$shared, constants$mostPlatform) + scatter$own),
        level = constants$levelShare *
            min(iterate$platform, constants$mostPlatform) + sparse^2,
        sparse = sparse, scatter = scatter$own,
        own = .leastVariance + constants$ownShare * scatter$own
    )
}

# Fits the known types beside the open ones, and closes again. With m an open
# type's mean signal, it is held at the share max(m e^b, min(m, 1 / K)): the one
# that closure has found lacks whatever part of it has passed for known types.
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
        platform$first, reference, !known,
        .scaleColumns(scale * signals[open, , drop = FALSE], cohort$total),
        cohort, run
    )
    closed <- .withClosure(
        .revise(platform, beside = .revise(beside, scale = scale)), reference,
        cohort, known, signals, run
    )
    covariance <- closed$mode$covariance
    diagonal <- cbind(sum(known) + open, sum(known) + open)
    covariance[diagonal] <- covariance[diagonal] +
        .robustConstants$likenessVariance
    .revise(closed, mode = .revise(closed$mode, covariance = covariance))
}
