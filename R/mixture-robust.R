# Any sample's shares, under a platform that a cohort has taught (see
# platform.R).

# The .newShares() of the samples that .platformSamples() `found`. `cohort` has
# the fields that the platform's own samples gave: shared, overdispersion and
# geneFactor.
.robustShares <- function(found, bulk, reference, platform, cohort) {
    genes <- platform$genes
    states <- platform$states
    used <- c(platform$initial$signature$rows, unlist(states$markers))
    # A profile that is learnt from the bulk is too vague to be compared.
    shares <- .newShares(
        found, bulk, reference, genes, which(states$profiled),
        cohort$overdispersion
    )
    .revise(
        shares,
        geneFactor = shares$geneFactor * cohort$geneFactor,
        used = seq_along(shares$used) %in% genes[used],
        foreignGenes = reference@genes$name[genes[platform$foreign]],
        shared = cohort$shared, platform = .withoutTraining(platform)
    )
}

# What .newShares() takes of the samples that have counts.
.platformSamples <- function(platform, bulk, run) {
    rows <- .platformRows(platform)
    signals <- .mapBlocks(
        .storeSamples(bulk, platform$genes[rows], run, once = TRUE),
        .robustKernel,
        function(columns) {
            list(scale = bulk$scale[columns], total = bulk$total[columns])
        },
        list(platform = platform, rows = rows, threads = run$threads), run
    )
    .closedSignals(platform, signals)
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
    last <- .lastModel(platform)
    if (is.null(last)) {
        return(list(sums = list(), each = .markersAlone(
            platform$indicators, indicated(shares[0L, , drop = FALSE]), counts,
            shared$rows, total
        )))
    }
    counts <- counts[seq_along(last$signature$rows), , drop = FALSE]
    settle <- function(model, w) {
        .fitSignals(model$signature, counts, model$iterate, w, shared$threads)
    }
    modes <- settle(platform$initial, NULL)
    signals <- indicated(.normaliseColumns(modes$w))
    scale <- platform$refitted$scale
    if (length(scale)) {
        fixed <- scale * signals[seq_along(scale), , drop = FALSE]
        modes <- settle(last, rbind(modes$w, .scaleColumns(fixed, total)))
    }
    list(sums = list(), each = c(
        .joinSignals(modes, platform$mass, signals, total),
        .goodnessOfFit(
            counts, last$signature$profile %*% modes$w,
            last$iterate$factored %*% modes$w, 1 / modes$loss$size
        ),
        modes["settled"]
    ))
}

# The profiled types' signals as shares of the reads, above the indicators'.
# Only the former have a covariance of their own.
.joinSignals <- function(modes, mass, indicated, total) {
    profiled <- seq_along(mass)
    block <- .blockRows(profiled, nrow(modes$w))
    own <- list(covariance = modes$covariance[block, , drop = FALSE])
    own$w <- .signalMeans(
        modes$w[profiled, , drop = FALSE],
        own$covariance[.diagonalRows(length(profiled)), , drop = FALSE],
        modes$loss$alpha[profiled]
    )
    own <- .rescaleTypes(own, mass)
    signal <- rbind(.scaleColumns(own$w, 1 / total), indicated)
    covariance <- matrix(0, nrow(signal)^2, ncol(signal))
    covariance[.blockRows(profiled, nrow(signal)), ] <-
        .scaleColumns(own$covariance, 1 / total^2)
    list(signal = signal, covariance = covariance)
}

# The same without profiled types, where the fit is judged on the markers.
.markersAlone <- function(indicators, signal, counts, rows, total) {
    level <- vapply(indicators, function(indicator) {
        replace(numeric(length(rows)), match(indicator$genes, rows),
            indicator$level
        )
    }, numeric(length(rows)))
    mean <- .scaleColumns(matrix(level, length(rows)) %*% signal, total)
    covariance <- matrix(0, nrow(signal)^2, ncol(signal))
    c(
        list(signal = signal, covariance = covariance),
        .goodnessOfFit(counts, mean, mean),
        list(settled = rep(1L, ncol(signal)))
    )
}

# Applies closure to the kernel's `signals`, and then adds the constant share.
.closedSignals <- function(platform, signals) {
    states <- platform$states
    closed <- .closeSamples(
        platform$closure, platform$mode, signals$signal, signals$covariance
    )
    if (!is.null(platform$toWhole)) {
        closed <- .rescaleTypes(closed, platform$toWhole)
    }
    foreign <- logical(ncol(closed$w))
    if (any(states$profiled)) {
        closed <- .addConstantShare(closed, platform$mode$constant)
        foreign <- !any(states$unknown) &
            .isForeign(platform, signals$signal, closed$w)
    }
    columns <- .stateColumns(states)
    block <- .blockRows(columns, nrow(closed$w))
    c(signals[.goodnessMeasures], list(
        w = closed$w[columns, , drop = FALSE], foreign = foreign,
        covariance = closed$covariance[block, , drop = FALSE],
        settled = signals$settled == 1L & !isFALSE(platform$mode$settled)
    ))
}

# Each state's column in a platform.
.stateColumns <- function(states) {
    order(order(!states$profiled))
}

# A sample is foreign if any of these holds, with f = flaggedShare:
# * closure gives the foreign column more than f;
# * its signal is over f, at the foreignScale. Closure misses a type that passes
#   for another, whose genes still show;
# * the other signals sum to less than f. Closure can excuse a wrong tissue as
#   an odd platform.
.isForeign <- function(platform, signal, share) {
    most <- .robustConstants$flaggedShare
    last <- nrow(share)
    shown <- platform$constant +
        (1 - platform$constant) * platform$foreignScale * signal[last, ]
    found <- ifelse(platform$closure$profiled, 1, exp(platform$mode$b))
    explained <- colSums((signal * found)[-last, , drop = FALSE])
    share[last, ] > most | shown > most | explained < most
}

# Normalises the shares, and moves the constant share u to the last column:
# p becomes (1 - u) p + u (0, ..., 0, 1).
.addConstantShare <- function(closed, constant) {
    shares <- .toFractions(closed$w, closed$covariance)
    last <- seq_len(nrow(closed$w)) == nrow(closed$w)
    kept <- 1 - constant[["share"]]
    list(
        w = kept * shares$fraction + constant[["share"]] * last,
        covariance = kept^2 * shares$covariance
    )
}
