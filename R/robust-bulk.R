# Deconvolution under the robust model: learns the platform from the cohort (see
# robust-platform.R), then fits every sample.

# A larger cohort is represented by this many samples when the platform is
# learnt, which keeps the cost linear.
.cohortSamples <- 200L

# Returns the samples' fraction, covariance and goodness of fit, with platform,
# used, parameters and convergence, and `cohort` for .sharpenProfiles().
.deconvolveRobust <- function(reference, bulk, stateType, alpha, run,
                              open = logical(length(stateType))) {
    cohort <- .readCohort(bulk, run)
    shared <- lapply(reference, function(x) x[cohort$genes, , drop = FALSE])
    shared$variance[, open] <- 0
    markers <- .informativeGenes(
        shared$profile, shared$variance, stateType, run$control$genesPerType
    )
    rows <- markers$genes
    problem <- list(
        counts = cohort$counts[rows, , drop = FALSE],
        variance = shared$variance[rows, , drop = FALSE],
        overlap = markers$overlap, open = open,
        fitAlpha = !"alpha" %in% run$control$fixed
    )
    cohort$profile <- shared$profile
    problem$profile <- cohort$profile[rows, , drop = FALSE]
    em <- .runEm(.platformEngine("platform", problem, alpha, run), run)
    state <- em$state
    cohort$w <- state$w
    cohort$variance <- shared$variance
    cohort$state <- state[c("platform", "biological")]
    problem$counts <- NULL
    fit <- .fitAllSamples(bulk, cohort, rows, problem, state, run)
    list(
        fit = fit, cohort = cohort, used = cohort$genes[rows],
        typeCovariance = .typeCovariance(em),
        designEffect = .designEffect(em$residual, state),
        parameters = list(
            alpha = state$alpha, platformVariance = state$platform,
            biologicalVariance = mean(state$phi),
            typeVariance = .robustConstants$typeShare *
                (state$platform + state$biological)
        ),
        convergence = em[c("converged", "trace")]
    )
}

# Values that are not counts carry no depth, and are put on the scale of TPM.
.countScale <- function(bulk) {
    if (bulk$whole) rep(1, length(bulk$total)) else 1e6 / bulk$total
}

# The representative samples, over the shared genes that they express.
.readCohort <- function(bulk, run) {
    genes <- .sharedGenes(bulk)
    scale <- .countScale(bulk)
    key <- if (sum(bulk$total > 0) > .cohortSamples) {
        probes <- genes[round(seq(1, length(genes), length.out = 50L))]
        unlist(lapply(
            .splitEvenly(seq_along(scale), 2^14),
            function(j) colSums(sqrt(.denseBlock(bulk, j, unique(probes))))
        )) / sqrt(bulk$total)
    }
    samples <- .representatives(
        bulk$total, .cohortSamples, if (is.null(key)) bulk$total else key
    )
    counts <- .scaleColumns(.denseBlock(bulk, samples, genes), scale[samples])
    seen <- rowSums(counts) > 0
    list(
        genes = genes[seen], counts = counts[seen, , drop = FALSE],
        scale = scale
    )
}

.fitAllSamples <- function(bulk, cohort, rows, problem, state, run) {
    genes <- cohort$genes[rows]
    blocks <- .storeSamples(bulk, genes, run, once = TRUE)
    .mapBlocks(
        blocks, .robustKernel, function(columns) cohort$scale[columns],
        list(
            problem = problem, state = state[names(state) != "w"],
            run = list(threads = run$threads),
            tolerance = run$control$tolerance
        ),
        run
    )
}

# The noise depends on w, so the two are updated in turn.
.robustKernel <- function(data, scale, shared) {
    counts <- .scaleColumns(.sampleCounts(data), scale)
    fitAt <- function(columns, w) {
        .fitRobustSamples(
            counts[, columns, drop = FALSE], shared$problem, shared$state, w,
            shared$run
        )
    }
    moving <- seq_len(ncol(counts))
    fit <- fitAt(moving, NULL)
    for (round in seq_len(30L)) {
        before <- fit$w[, moving, drop = FALSE]
        again <- fitAt(moving, before)
        fit$w[, moving] <- again$w
        fit$covariance[, moving] <- again$covariance
        fit$loss$size[, moving] <- again$loss$size
        moved <- abs(.normaliseColumns(again$w) - .normaliseColumns(before))
        moving <- moving[colSums(moved) > shared$tolerance]
        if (!length(moving)) {
            break
        }
    }
    mean <- shared$state$factored %*% fit$w
    deviance <- .nbDeviance(counts, mean, fit$loss$size)
    # A sample that fits worse than its cohort is that much less certain.
    excess <- pmax(colMeans(pmin(deviance, 25)), 1)
    list(sums = list(), each = c(
        list(w = fit$w, covariance = .scaleColumns(fit$covariance, excess)),
        .goodnessOfFit(counts, shared$problem$profile %*% fit$w, mean)
    ))
}

# The covariance of the error that a type's log proportion has in all samples
# alike. Its markers' platform factors do not average to exactly one, and part
# of each factor is common to them all, which no number of genes removes.
.typeCovariance <- function(em) {
    nTypes <- ncol(em$share)
    weighted <- em$share * em$precision
    bread <- solve(crossprod(weighted, em$share) + diag(nTypes))
    extra <- em$state$platform + em$state$biological
    em$state$platform * bread %*% crossprod(weighted) %*% bread +
        diag(.robustConstants$commonShare * extra, nTypes)
}

# Genes do not err independently: a donor or a batch moves many at once. The
# spread of the correlations between samples' residuals measures how many, and
# would be the factor on the variance if they all pushed along the proportions.
# They push there only in part, so its square root is taken. Too few samples to
# measure it get a value typical of real cohorts, unless nothing is amiss.
.designEffect <- function(residual, state) {
    if (ncol(residual) < 4L) {
        return(sqrt(min(1 + 200 * (state$platform + state$biological), 20)))
    }
    residual <- .clamp(residual, -3, 3)
    unit <- .scaleColumns(residual, 1 / sqrt(colSums(residual^2) + 1e-12))
    together <- crossprod(unit)[upper.tri(diag(ncol(unit)))]
    sqrt(max(nrow(unit) * stats::var(together) / 2, 1))
}

# The mean platform factor of each type's transcripts, which turns shares of the
# reference's reads into shares of the bulk's. Factors far out in the tails are
# genes that no type explains, and count as one.
.platformMass <- function(cohort, profile, open) {
    expected <- as.vector(profile %*% rowSums(cohort$w))
    factor <- (rowSums(cohort$counts) + 1) / (expected + 1)
    spread <- cohort$state$platform + cohort$state$biological + 0.01
    believed <- factor^(1 / (1 + (log(factor)^2 / (9 * spread))^4))
    whole <- ifelse(open, 1, colSums(profile))
    list(factor = factor, mass = colSums(profile * believed) / whole)
}
