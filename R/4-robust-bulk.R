# Deconvolution under the robust model: learns the platform from the cohort (see
# 4-robust-bulk-platform.R), then gives every sample's shares (4-robust-bulk-samples.R).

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

# Returns
#   samples     w and covariance of the shares, and the diagnostics of each;
#   cohort      from .readCohort(), with the `w` of its samples on the scale of
#               the reference, and the variances (`state`);
#   learnt      see .newLearnt();
#   parameters  and convergence, as a fit has them.
# `markersOnly` says that the reference is a signature of marker genes.
.deconvolveRobust <- function(reference, cohort, bulk, states, alpha, run,
                              markersOnly = FALSE) {
    shared <- lapply(reference, function(x) x[cohort$genes, , drop = FALSE])
    states$markers <- lapply(states$markers, match, cohort$genes)
    platform <- .learnPlatform(shared, cohort, states, alpha, run)
    if (markersOnly) {
        platform <- .withWholeScale(platform)
    }
    samples <- .platformShares(platform, cohort$genes, bulk, states, run)
    fixed <- "alpha" %in% run$control$fixed
    cohort$state <- .cohortVariances(platform)
    cohort$w <- .referenceSignals(platform, cohort, samples$w, states$known)
    list(
        samples = samples, cohort = cohort,
        learnt = .newLearnt(platform, cohort$genes, bulk, states, samples),
        parameters = list(
            alpha = if (fixed) alpha else .cohortAlpha(samples),
            platformVariance = cohort$state$platform,
            biologicalVariance = cohort$state$biological,
            typeVariance = .robustConstants$typeShare *
                .bulkDistance(cohort$state)
        ),
        convergence = .joinStages(
            platform[["first"]]$fit, platform[["beside"]]$fit
        )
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
    union(
        platform[["first"]]$signature$rows, .indicatorRows(platform$indicators)
    )
}

# The representative samples, over the shared genes that they express and the
# states' markers, whose absence is evidence too:
#   genes    places among the model's genes;
#   samples  places among the samples that have counts;
#   counts   genes x samples, and their `total`s.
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
    list(
        genes = genes[seen], samples = match(samples, which(bulk$total > 0)),
        counts = counts[seen, , drop = FALSE], total = colSums(counts)
    )
}

# The cohort's w of every state, on the scale at which the known types' factors
# centre on one. `shares` are all samples'.
.referenceSignals <- function(platform, cohort, shares, known) {
    w <- .scaleColumns(shares[, cohort$samples, drop = FALSE], cohort$total)
    if (any(known)) {
        fitted <- .lastFit(platform)$fit$state$w[seq_len(sum(known)), ]
        w <- w * sum(fitted) / sum(w[known, ])
        w[known, ] <- fitted
    }
    w
}
