# Any sample's shares, under a platform that a cohort has taught (see
# 4-robust-bulk-platform.R).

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
    block <- .blockRows(known, nrow(fit$w))
    own <- list(covariance = fit$covariance[block, , drop = FALSE])
    own$w <- .signalMeans(
        fit$w[known, , drop = FALSE],
        own$covariance[.diagonalRows(length(known)), , drop = FALSE],
        alpha[known]
    )
    own <- .rescaleTypes(own, mass)
    signal <- rbind(.scaleColumns(own$w, 1 / total), indicated)
    covariance <- matrix(0, nrow(signal)^2, ncol(signal))
    covariance[.blockRows(known, nrow(signal)), ] <-
        .scaleColumns(own$covariance, 1 / total^2)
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
    covariance <- matrix(0, nrow(signal)^2, ncol(signal))
    c(
        list(signal = signal, covariance = covariance),
        .goodnessOfFit(counts, mean, mean)
    )
}

# The states' shares (w) and their own covariance, with the kernel's
# diagnostics, the `open` states, and `foreign`: whether a sample holds much RNA
# that is left out of the shares.
.sampleShares <- function(platform, signals, states) {
    closed <- .closeSamples(
        platform$closure, platform$mode, signals$signal, signals$covariance
    )
    if (!is.null(platform[["toWhole"]])) {
        closed <- .rescaleTypes(closed, platform$toWhole)
    }
    foreign <- FALSE
    if (any(states$known)) {
        closed <- .addStanding(closed, platform$mode$standing)
        foreign <- !any(states$unknown) &
            .isForeign(platform, signals$signal, closed$w)
    }
    columns <- .stateColumns(states)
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

# Each state's column in a platform.
.stateColumns <- function(states) {
    order(order(!states$known))
}

# Closure misses a type that passes for another, whose genes still show, and it
# can excuse a wrong tissue as an odd platform, though the signals are faint.
.isForeign <- function(platform, signal, share) {
    most <- .robustConstants$flaggedShare
    last <- nrow(share)
    shown <- platform$standing + (1 - platform$standing) * signal[last, ]
    found <- ifelse(platform$closure$known, 1, exp(platform$mode$b))
    explained <- colSums((signal * found)[-last, , drop = FALSE])
    share[last, ] > most | shown > most |
        explained < most * exp(-platform$sparse)
}

# Normalises the shares, and moves the standing share u to the last column:
# p becomes (1 - u) p + u (0, ..., 0, 1).
.addStanding <- function(closed, standing) {
    shares <- .toFractions(closed$w, closed$covariance)
    last <- seq_len(nrow(closed$w)) == nrow(closed$w)
    kept <- 1 - standing[["share"]]
    list(
        w = kept * shares$fraction + standing[["share"]] * last,
        covariance = kept^2 * shares$covariance
    )
}
