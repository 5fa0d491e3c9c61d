# Deconvolution under the robust model: learns the platform from the cohort (see
# robust-platform.R), then gives every sample's shares.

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
#   used        the genes that the shares rest on, and `foreignGenes`;
#   parameters  and convergence, as a fit has them.
.deconvolveRobust <- function(reference, cohort, bulk, states, alpha, run) {
    shared <- lapply(reference, function(x) x[cohort$genes, , drop = FALSE])
    states$markers <- lapply(states$markers, match, cohort$genes)
    platform <- .learnPlatform(shared, cohort, states, alpha, run)
    signatureRows <- platform[["first"]]$signature$rows
    rows <- union(signatureRows, .indicatorRows(platform$indicators))
    signals <- .mapBlocks(
        .storeSamples(bulk, cohort$genes[rows], run, once = TRUE),
        .robustKernel,
        function(columns) {
            list(scale = cohort$scale[columns], total = bulk$total[columns])
        },
        list(
            platform = platform, rows = rows, threads = run$threads,
            tolerance = run$control$tolerance
        ),
        run
    )
    samples <- .sampleShares(platform, signals, states)
    fixed <- "alpha" %in% run$control$fixed
    cohort$state <- .cohortVariances(platform)
    cohort$w <- .referenceSignals(platform, cohort, samples$w, states$known)
    list(
        samples = samples, cohort = cohort,
        used = cohort$genes[c(signatureRows, unlist(states$markers))],
        foreignGenes = cohort$genes[platform[["foreign"]]],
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

# The representative samples, over the shared genes that they express and the
# states' markers, whose absence is evidence too:
#   genes    places among the model's genes;
#   samples  places among the samples that have counts;
#   counts   genes x samples, and their `total`s;
#   scale    for every sample, the factor on its values. Those that are not
#            counts carry no depth, and are put on the scale of TPM.
.readCohort <- function(bulk, states) {
    genes <- .sharedGenes(bulk)
    scale <- if (bulk$whole) rep(1, length(bulk$total)) else 1e6 / bulk$total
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
        counts = counts[seen, , drop = FALSE], total = colSums(counts),
        scale = scale
    )
}

# One block of samples: every column's signal, with its covariance and the
# goodness of fit.
.robustKernel <- function(data, own, shared) {
    platform <- shared$platform
    counts <- .scaleColumns(.sampleCounts(data), own$scale)
    total <- own$total * own$scale
    shares <- .scaleColumns(counts, 1 / total)
    indicated <- function(composition) {
        .indicatorSignals(platform$indicators, shares, shared$rows, composition)
    }
    last <- .lastFit(platform)
    if (is.null(last)) {
        return(list(sums = list(), each = .markersAlone(
            platform$indicators, indicated(shares[0L, , drop = FALSE]), counts,
            shared$rows, total
        )))
    }
    counts <- counts[seq_along(last$signature$rows), , drop = FALSE]
    settle <- function(stage, w) {
        .settleSignals(
            stage$signature, counts, stage$fit$state, w, shared$tolerance,
            shared$threads
        )
    }
    fit <- settle(platform$first, NULL)
    signals <- indicated(.normaliseColumns(fit$w))
    scale <- platform[["beside"]]$scale
    if (length(scale)) {
        held <- scale * signals[seq_along(scale), , drop = FALSE]
        fit <- settle(last, rbind(fit$w, .scaleColumns(held, total)))
    }
    list(sums = list(), each = c(
        .joinSignals(fit, last$fit$state$alpha, platform$mass, signals, total),
        .goodnessOfFit(
            counts, last$signature$profile %*% fit$w,
            last$fit$state$factored %*% fit$w, fit$noise
        )
    ))
}

# The known types' signals as shares of the reads, above the indicators'. Only
# the former have a covariance of their own.
.joinSignals <- function(fit, alpha, mass, indicated, total) {
    known <- seq_along(mass)
    w <- .signalMeans(
        fit$w[known, , drop = FALSE],
        fit$covariance[.diagonalRows(nrow(fit$w))[known], , drop = FALSE],
        alpha[known]
    )
    signal <- rbind(.scaleColumns(w * mass, 1 / total), indicated)
    covariance <- matrix(0, nrow(signal)^2, ncol(signal))
    covariance[.blockRows(known, nrow(signal)), ] <- .scaleColumns(
        fit$covariance[.blockRows(known, nrow(fit$w)), , drop = FALSE] *
            as.vector(outer(mass, mass)),
        1 / total^2
    )
    list(signal = signal, covariance = covariance)
}

# The same without known types, where the fit is judged on the markers.
.markersAlone <- function(indicators, signal, counts, rows, total) {
    level <- vapply(indicators, function(indicator) {
        replace(numeric(length(rows)), match(indicator$genes, rows),
            indicator$level
        )
    }, numeric(length(rows)))
    mean <- .scaleColumns(matrix(level, length(rows)) %*% signal, total)
    c(
        list(signal = signal, covariance = matrix(0, nrow(signal)^2, ncol(mean))),
        .goodnessOfFit(counts, mean, mean)
    )
}

# The states' shares (w) and their covariance, with the kernel's diagnostics,
# the `open` states, and `foreign`: whether a sample holds much RNA that is left
# out of the shares.
.sampleShares <- function(platform, signals, states) {
    closed <- .closeSamples(
        platform$closure, platform$mode, signals$signal, signals$covariance
    )
    foreign <- FALSE
    if (any(states$known)) {
        closed <- .addStanding(closed, platform$mode$standing)
        foreign <- !any(states$unknown) &
            .isForeign(platform, signals$signal, closed$w)
    }
    columns <- order(order(!states$known))
    signals$w <- closed$w[columns, , drop = FALSE]
    signals$covariance <- closed$covariance[
        .blockRows(columns, nrow(closed$w)), ,
        drop = FALSE
    ]
    signals$signal <- NULL
    signals$foreign <- rep_len(foreign, ncol(signals$w))
    signals$open <- which(!states$known)
    signals
}

# Closure misses a type that passes for another, whose genes still show, and it
# can excuse a wrong tissue as an odd platform, though the signals are faint.
.isForeign <- function(platform, signal, share) {
    most <- .robustConstants$flaggedShare
    last <- nrow(share)
    shown <- platform$standing + (1 - platform$standing) * signal[last, ]
    found <- ifelse(platform$closure$known, 1, exp(platform$mode$b))
    explained <- colSums((signal * found)[-last, , drop = FALSE])
    share[last, ] > most | shown > most | explained < most
}

# Normalises the shares, and moves the standing share u to the last column:
# p becomes (1 - u) p + u (0, ..., 0, 1).
.addStanding <- function(closed, standing) {
    shares <- .toFractions(closed$w, closed$covariance)
    last <- seq_len(nrow(closed$w)) == nrow(closed$w)
    kept <- 1 - standing[["share"]]
    list(
        w = kept * shares$fraction + standing[["share"]] * last,
        covariance = kept^2 * shares$covariance +
            standing[["variance"]] * .columnProducts(last - shares$fraction)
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
