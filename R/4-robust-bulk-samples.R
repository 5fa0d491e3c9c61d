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
    last <- .lastModel(platform)
    if (is.null(last)) {
        return(list(sums = list(), each = .markersAlone(
            platform$indicators, indicated(shares[0L, , drop = FALSE]), counts,
            shared$rows, total
        )))
    }
    counts <- counts[seq_along(last$signature$rows), , drop = FALSE]
    settle <- function(model, w) {
        .settleSignals(
            model$signature, counts, model$iterate, w, shared$tolerance,
            shared$threads
        )
    }
    modes <- settle(platform$first, NULL)
    signals <- indicated(.normaliseColumns(modes$w))
    scale <- platform$beside$scale
    if (length(scale)) {
        held <- scale * signals[seq_along(scale), , drop = FALSE]
        modes <- settle(last, rbind(modes$w, .scaleColumns(held, total)))
    }
    list(sums = list(), each = c(
        .joinSignals(modes, last$iterate$alpha, platform$mass, signals, total),
        .goodnessOfFit(
            counts, last$signature$profile %*% modes$w,
            last$iterate$factored %*% modes$w, modes$noise
        )
    ))
}

# The known types' signals as shares of the reads, above the indicators'. Only
# the former have a covariance of their own.
.joinSignals <- function(modes, alpha, mass, indicated, total) {
    known <- seq_along(mass)
    block <- .blockRows(known, nrow(modes$w))
    own <- list(covariance = modes$covariance[block, , drop = FALSE])
    own$w <- .signalMeans(
        modes$w[known, , drop = FALSE],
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

# The .newShares() of the kernel's `signals`: closure, and then the standing
# share.
.sampleShares <- function(platform, signals, states) {
    closed <- .closeSamples(
        platform$closure, platform$mode, signals$signal, signals$covariance
    )
    if (!is.null(platform$toWhole)) {
        closed <- .rescaleTypes(closed, platform$toWhole)
    }
    foreign <- FALSE
    if (any(states$known)) {
        closed <- .addStanding(closed, platform$mode$standing)
        foreign <- !any(states$unknown) &
            .isForeign(platform, signals$signal, closed$w)
    }
    columns <- .stateColumns(states)
    block <- .blockRows(columns, nrow(closed$w))
    .newShares(
        closed$w[columns, , drop = FALSE],
        closed$covariance[block, , drop = FALSE], signals[.goodnessMeasures],
        rep_len(foreign, ncol(closed$w)), which(!states$known)
    )
}

# Each state's column in a platform.
.stateColumns <- function(states) {
    order(order(!states$known))
}

# A sample is foreign if any of these holds, with f = flaggedShare:
# * closure gives the foreign column more than f;
# * its signal before closure is over f. Closure misses a type that passes for
#   another, whose genes still show;
# * the other signals sum to less than f. Closure can excuse a wrong tissue as
#   an odd platform.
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
