# Finds the samples of another platform among those of one call: "Two platforms"
# in vignette("model").
#
# A platform moves nearly every gene, and a treatment or a donor moves few. A
# change of types moves many too, so two groups must also hold the same types.

.groupConstants <- list(
    # The variance of the common genes' log ratio between two groups must exceed
    # this. Groups of donors or batches reach 0.34, and platforms 0.4 to 1.5.
    leastDistance = 0.4,
    # It must also be this many times the variance within either group, which a
    # trend that is cut in two does not reach.
    leastRatio = 4,
    # The most of their compositions in which the groups may differ.
    mostChange = 0.5
)

# The columns of `bulk` in each platform, in the order of their first samples.
.platformGroups <- function(reference, bulk, run) {
    all <- seq_along(bulk$total)
    profiled <- .statesOf(reference)$profiled
    if (reference@model != "robust" || run$control$onePlatform ||
        !any(profiled)) {
        return(list(all))
    }
    genes <- .sharedGenes(bulk)
    common <- .commonGenes(reference@profile[genes, profiled, drop = FALSE])
    common <- genes[.thin(common, .bulkLimits$typicalGenes)]
    divide <- function(columns) {
        second <- .secondPlatform(reference, bulk, columns, common, run)
        if (!any(second)) {
            return(list(columns))
        }
        c(divide(columns[!second]), divide(columns[second]))
    }
    groups <- divide(which(bulk$total > 0))
    groups <- groups[order(-lengths(groups))]
    if (length(groups) > 1L) {
        others <- .namesOrNumbers(bulk$counts)[sort(unlist(groups[-1L]))]
        .warn(c(
            "The bulk seems to be of {length(groups)} platforms, which were
            fitted apart.",
            "*" = paste(
                "Most genes differ between", .counted(length(others), "sample"),
                "and the rest: {(.examples(others))}."
            ),
            i = "Any difference between these groups may be technical. If
                all were prepared and quantified alike, pass
                {.code control = ursmControl(onePlatform = TRUE)}."
        ), class = "ursm_platforms")
    }
    # Samples without counts go with the most.
    groups[[1L]] <- setdiff(all, unlist(groups[-1L]))
    groups[order(vapply(groups, min, 0L))]
}

# Flags those of the `columns` that the `common` genes show to be of a second
# platform, or is FALSE. A lone odd sample is left to be flagged as unexplained.
# Fewer than six samples can fall into two groups by chance.
.secondPlatform <- function(reference, bulk, columns, common, run) {
    constants <- .groupConstants
    if (length(columns) < 6L || !length(common)) {
        return(FALSE)
    }
    # Genes x samples: the log reads, less each sample's mean.
    logsOf <- function(j) {
        reads <- .scaleColumns(.denseBlock(bulk, j, common), bulk$scale[j])
        logs <- log(reads + 0.5)
        logs - .byColumn(colMeans(logs), length(common))
    }
    some <- columns[.representatives(
        bulk$total[columns], .bulkLimits$cohortSamples
    )]
    logs <- logsOf(some)

    # The cut of the first principal component that leaves the least variance.
    score <- svd(logs - rowMeans(logs), 0L, 1L)$v[, 1L]
    k <- seq_len(length(score) - 1L)
    between <- cumsum(sort(score))[k]^2 / (k * rev(k))
    isUpper <- rank(score, ties.method = "first") > which.max(between)
    parts <- list(logs[, isUpper, drop = FALSE], logs[, !isUpper, drop = FALSE])
    means <- vapply(parts, rowMeans, numeric(length(common)))
    ratio <- means[, 1L] - means[, 2L]
    within <- max(vapply(parts, function(x) {
        stats::median(matrixStats::rowVars(x, useNames = FALSE))
    }, 0))
    least <- max(constants$leastDistance, constants$leastRatio * within)
    if (!isTRUE(stats::mad(ratio)^2 > least) ||
        .changeOfTypes(reference, bulk, split(some, isUpper), run) >
            constants$mostChange) {
        return(FALSE)
    }
    # Each sample goes with the nearer mean.
    unlist(lapply(.splitEvenly(columns, 2^12), function(j) {
        crossprod(ratio, logsOf(j) - rowMeans(means)) > 0
    }))
}

# Half of the L1 distance between the types' proportions in two `groups` of
# samples, from a rough fit to the sum of each.
.changeOfTypes <- function(reference, bulk, groups, run) {
    genes <- .sharedGenes(bulk)
    profiles <- .subsetRecord(.profilesOf(reference), genes, rows = TRUE)
    states <- .statesOf(reference)
    type <- states$type[states$profiled]
    # Missing types' markers are positions among all genes, and not needed here.
    states$markers <- list()
    signature <- .revise(
        .chooseSignature(profiles, states, reference@genesPerType),
        noise = 0, alpha = rep(1, length(type)), control = numeric(2L)
    )
    sums <- vapply(groups, function(j) {
        as.vector(.denseBlock(bulk, j, genes[signature$rows]) %*% bulk$scale[j])
    }, numeric(length(signature$rows)))
    plain <- list(
        factored = signature$profile, background = 0,
        biological = .robustConstants$wideVariance
    )
    w <- .fitSignals(signature, sums, plain, NULL, run$threads)$w
    mass <- colSums(profiles$profile)[states$profiled]
    p <- rowsum(.normaliseColumns(w * mass), type)
    sum(abs(p[, 1L] - p[, 2L])) / 2
}
