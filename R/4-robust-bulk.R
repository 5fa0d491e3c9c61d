# Deconvolution under the robust model: learns the platform from the cohort (see
# 4-robust-bulk-platform.R), then gives every sample's shares
# (4-robust-bulk-samples.R).

# The states of a model for bulk:
#   stateType  as in a fit;
#   markers    for each state, the genes that stand in for its cells, if any;
#   known      flags the states that have a profile;
#   unknown    flags the state, if any, that stands for foreign RNA. It is last.
.newStates <- function(stateType, markers, unknown) {
    list(
        stateType = stateType, markers = markers, unknown = unknown,
        known = !unknown & lengths(markers) == 0L
    )
}

# The states with only those markers that `bulk` has. One that loses them all
# goes by its profile.
.statesInBulk <- function(states, bulk) {
    markers <- lapply(states$markers, intersect, .sharedGenes(bulk))
    .newStates(states$stateType, markers, states$unknown)
}

# The samples that a platform is learnt from:
#   genes    places among the model's genes;
#   samples  places among the samples that have counts;
#   counts   genes x samples, and their `total`s.
.newCohort <- function(genes, samples, counts) {
    list(
        genes = genes, samples = samples, counts = counts,
        total = colSums(counts)
    )
}

# A deconvolution under the robust model:
#   cohort      see .newCohort();
#   signals     states x its samples: w, on the scale of the reference;
#   variances   platform and biological;
#   shares      of all samples (see .newShares());
#   learnt      see .newLearnt();
#   parameters, convergence   as in a fit.
.newSolved <- function(cohort, signals, variances, shares, learnt, alpha,
                       convergence) {
    list(
        cohort = cohort, signals = signals, variances = variances,
        shares = shares, learnt = learnt, convergence = convergence,
        parameters = list(
            alpha = alpha, platformVariance = variances$platform,
            biologicalVariance = variances$biological,
            typeVariance = .robustConstants$typeShare * .bulkDistance(variances)
        )
    )
}

# `markersOnly` says that the reference is a signature of marker genes.
.deconvolveRobust <- function(reference, cohort, bulk, states, alpha, run,
                              markersOnly = FALSE) {
    # The platform's rows are the cohort's genes.
    shared <- lapply(reference, function(x) x[cohort$genes, , drop = FALSE])
    inCohort <- .revise(
        states,
        markers = lapply(states$markers, match, cohort$genes)
    )
    platform <- .learnPlatform(shared, cohort, inCohort, alpha, run)
    if (markersOnly) {
        platform <- .withWholeScale(platform)
    }
    shares <- .platformShares(platform, cohort$genes, bulk, inCohort, run)
    .newSolved(
        cohort, .referenceSignals(platform, cohort, shares$w, states$known),
        .cohortVariances(platform), shares,
        .newLearnt(platform, cohort$genes, bulk, inCohort, shares),
        if ("alpha" %in% run$control$fixed) alpha else .cohortAlpha(shares),
        .joinStages(platform$first$convergence, platform$beside$convergence)
    )
}

# The .newSamples() of a solved cohort. A gene's platform factor is its reads
# over those that the final `profile` and the shares predict.
.robustSamples <- function(solved, reference, profile) {
    cohort <- solved$cohort
    shares <- solved$shares$w[, cohort$samples, drop = FALSE]
    expected <- profile[cohort$genes, , drop = FALSE] %*%
        (.normaliseColumns(shares) %*% cohort$total)
    .learntSamples(
        solved$shares, solved$learnt, reference,
        rowSums(cohort$counts) / as.vector(expected)
    )
}

# All samples' shares under a platform, whose rows are the model's `genes`.
.platformShares <- function(platform, genes, bulk, states, run) {
    rows <- .platformRows(platform)
    scale <- bulk$scale
    signals <- .mapBlocks(
        .storeSamples(bulk, genes[rows], run, once = TRUE), .robustKernel,
        function(columns) {
            list(scale = scale[columns], total = bulk$total[columns])
        },
        list(
            platform = platform, rows = rows, threads = run$threads,
            tolerance = run$control$tolerance
        ),
        run
    )
    .sampleShares(platform, signals, states)
}

# The rows that a platform reads, the signature's first.
.platformRows <- function(platform) {
    union(platform$first$signature$rows, .indicatorRows(platform$indicators))
}

# The representative samples, over the shared genes that they express and the
# states' markers, whose absence is evidence too. A large cohort is ranked by
# sum(sqrt(share)) over 50 genes, which follows composition and not depth.
.readCohort <- function(bulk, states) {
    genes <- .sharedGenes(bulk)
    scale <- bulk$scale
    most <- .bulkLimits$cohortSamples
    key <- bulk$total
    if (sum(bulk$total > 0) > most) {
        probes <- unique(genes[round(seq(1, length(genes), length.out = 50L))])
        key <- unlist(lapply(
            .splitEvenly(seq_along(scale), 2^14),
            function(j) colSums(sqrt(.denseBlock(bulk, j, probes)))
        )) / sqrt(bulk$total)
    }
    samples <- .representatives(bulk$total, most, key)
    counts <- .scaleColumns(.denseBlock(bulk, samples, genes), scale[samples])
    seen <- rowSums(counts) > 0 | genes %in% unlist(states$markers)
    .newCohort(
        genes[seen], match(samples, which(bulk$total > 0)),
        counts[seen, , drop = FALSE]
    )
}

# The cohort's w of every state, on the scale at which the known types' factors
# centre on one. `shares` are all samples'.
.referenceSignals <- function(platform, cohort, shares, known) {
    w <- .scaleColumns(shares[, cohort$samples, drop = FALSE], cohort$total)
    if (any(known)) {
        fitted <- .lastModel(platform)$iterate$w[seq_len(sum(known)), ]
        w <- w * sum(fitted) / sum(w[known, ])
        w[known, ] <- fitted
    }
    w
}
