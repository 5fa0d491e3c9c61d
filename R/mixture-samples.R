# Each bulk sample's proportions, under an estimated platform or under the
# paper's model, and how well they fit.

## Under a platform

# The .newFractions() of the samples that .platformSamples() `found`. `cohort`
# has what the platform's own samples gave: shared, overdispersion and
# geneFactor. The platform is stored without what belongs to those samples.
.robustFractions <- function(found, bulk, reference, platform, cohort) {
    genes <- platform$genes
    states <- platform$states
    used <- c(platform$initial$signature$rows, unlist(states$markers))
    platform$closure <- platform$closure[c("profiled", "own")]
    for (name in names(Filter(length, platform[c("initial", "refitted")]))) {
        platform[[name]]$iterate["w"] <- list(NULL)
        platform[[name]]$signature["control"] <- list(NULL)
        platform[[name]]["convergence"] <- list(NULL)
    }
    # A profile that is estimated from the bulk is too vague to be compared.
    fractions <- .newFractions(
        found, bulk, reference, genes, which(states$profiled),
        cohort$overdispersion
    )
    .revise(
        fractions,
        geneFactor = fractions$geneFactor * cohort$geneFactor,
        used = seq_along(fractions$used) %in% genes[used],
        foreignGenes = reference@genes$name[genes[platform$foreign]],
        shared = cohort$shared, platform = platform
    )
}

# What .newFractions() takes of the samples that have counts: their signals, put
# under the sum-to-one constraint.
.platformSamples <- function(platform, bulk, run) {
    rows <- union(.platformRows(platform), platform$controls$genes)
    own <- bulk[intersect(c("scale", "total", "probes"), names(bulk))]
    found <- .mapBlocks(
        .storeSamples(bulk, platform$genes[rows], run, once = TRUE),
        .signalKernel, function(j) .subsetRecord(own, j),
        list(platform = platform, rows = rows, threads = run$threads), run
    )
    signal <- found$signal
    last <- nrow(signal)
    constraint <- platform$closure
    # The indicators' signals have no covariance of their own.
    covariance <- matrix(0, last^2, ncol(signal))
    covariance[.blockRows(seq_along(platform$mass), last), ] <- found$covariance
    modes <- .constrainSamples(constraint, platform$mode, signal, covariance)
    if (!is.null(platform$toWhole)) {
        modes <- .rescaleTypes(modes, platform$toWhole)
    }
    foreign <- logical(ncol(signal))
    if (any(constraint$profiled)) {
        # The proportion u of foreign RNA that all samples hold goes to the last
        # column: p becomes (1 - u) p + u (0, ..., 0, 1).
        u <- platform$steady
        p <- .toFractions(modes$w, modes$covariance)
        modes$w <- (1 - u) * p$fraction + u * (seq_len(last) == last)
        modes$covariance <- (1 - u)^2 * p$covariance
        foreign <- !any(platform$states$unknown) &
            .isForeign(platform, signal, modes$w)
    }
    columns <- .stateColumns(platform$states)
    block <- .blockRows(columns, last)
    scale <- exp(platform$mode$b) * (platform$toWhole %||% 1)
    halves <- lapply(found[names(found) %in% .halfNames], function(half) {
        signal[seq_len(nrow(half)), ] <- half
        (signal * scale)[columns, , drop = FALSE]
    })
    c(found[.goodnessMeasures], list(
        w = modes$w[columns, , drop = FALSE], foreign = foreign,
        covariance = modes$covariance[block, , drop = FALSE],
        settled = found$settled == 1L & platform$mode$settled,
        halves = unname(halves)
    ))
}

# Each state's column in a platform.
.stateColumns <- function(states) {
    order(order(!states$profiled))
}

# For one block of samples: every column's `signal` as a proportion of the
# reads, the `covariance` of the profiled types', and the goodness of fit.
.signalKernel <- function(data, own, shared) {
    platform <- shared$platform
    indicators <- platform$indicators
    rows <- shared$rows
    counts <- .scaleColumns(.sampleCounts(data), own$scale)
    control <- .controlLevels(
        platform$controls, counts, own$probes * own$scale, rows
    )
    net <- .lessBackground(
        list(counts = counts, total = own$total * own$scale, control = control),
        platform
    )
    total <- net$total
    observed <- net$observed
    model <- platform$refitted %||% platform$initial
    if (is.null(model)) {
        # Without profiled types, the fit is judged on the markers.
        none <- matrix(0, 0L, length(total))
        signal <- .indicatorSignals(indicators, observed, none, rows)
        mean <- array(0, dim(counts))
        for (k in seq_along(indicators)) {
            i <- match(indicators[[k]]$genes, rows)
            mean[i, ] <- mean[i, ] + indicators[[k]]$level %o% signal[k, ]
        }
        marked <- seq_along(.platformRows(platform))
        mean <- .scaleColumns(mean[marked, , drop = FALSE], total)
        settled <- rep(1L, length(total))
        return(list(sums = list(), each = c(
            .goodnessOfFit(net$counts[marked, , drop = FALSE], mean, mean),
            list(signal = signal, covariance = none, settled = settled)
        )))
    }
    counts <- counts[seq_along(model$signature$rows), , drop = FALSE]
    model$signature$control <- platform$initial$signature$control <- control
    fitUnder <- function(model, w) {
        .fitSignals(model$signature, counts, model$iterate, w, shared$threads)
    }
    modes <- fitUnder(platform$initial, NULL)
    composition <- .normaliseColumns(modes$w)
    indicated <- .indicatorSignals(indicators, observed, composition, rows)
    if (length(model$scale)) {
        fixed <- model$scale * indicated[seq_along(model$scale), , drop = FALSE]
        modes <- fitUnder(model, rbind(modes$w, .scaleColumns(fixed, total)))
    }
    halves <- .halfSignals(model, counts, modes$w, shared$threads)
    background <- .byColumn(modes$loss$background, nrow(counts))
    list(sums = list(), each = c(
        .goodnessOfFit(
            counts, model$signature$profile %*% modes$w + background,
            model$iterate$factored %*% modes$w + background,
            1 / modes$loss$size
        ),
        .joinSignals(modes, platform$mass, indicated, total),
        lapply(halves, function(x) {
            .joinSignals(x, platform$mass, NULL, total)$signal
        })
    ))
}

.halfNames <- c("specific", "unspecific")

# The samples' modes from each half of the signature alone, starting at `w`.
# A state's markers are halved by how specific they are. Such halves get unlike
# spillover, so they share fewer errors than random ones. NULL if a half would
# have fewer genes than there are states.
.halfSignals <- function(model, counts, w, threads) {
    signature <- model$signature
    profiled <- signature$profile[, !signature$fixed, drop = FALSE]
    leader <- max.col(profiled, "first")
    isFirst <- stats::ave(signature$overlap, leader, FUN = function(overlap) {
        rank(overlap, ties.method = "first") <= length(overlap) / 2
    }) == 1
    if (sum(isFirst) < nrow(w)) {
        return(NULL)
    }
    lapply(stats::setNames(list(isFirst, !isFirst), .halfNames), function(i) {
        .fitSignals(
            .subsetRecord(signature, i, "noise"), counts[i, , drop = FALSE],
            .subsetRecord(model$iterate, i, "factored", rows = TRUE), w,
            threads, .negligibleGain
        )
    })
}

# The posterior means of the profiled types' signals, as proportions of the
# reads, above the `indicated` ones.
.joinSignals <- function(modes, mass, indicated, total) {
    types <- seq_along(mass)
    block <- .blockRows(types, nrow(modes$w))
    covariance <- modes$covariance[block, , drop = FALSE]
    w <- .signalMeans(
        modes$w[types, , drop = FALSE],
        covariance[.diagonalRows(length(types)), , drop = FALSE],
        modes$loss$alpha[types]
    )
    reads <- .rescaleTypes(list(w = w, covariance = covariance), mass)
    list(
        signal = rbind(.scaleColumns(reads$w, 1 / total), indicated),
        covariance = .scaleColumns(reads$covariance, 1 / total^2),
        settled = modes$settled
    )
}

# The mode in log w lies above zero even for a type that is absent. Where that
# type has a small alpha, most of the posterior lies far below the mode, and the
# mean shows that.
#
# `w` and `variance` are types x samples, from the Laplace approximation. Less
# the prior's part, they give a normal likelihood of w with the precision
# lambda = 1 / variance - alpha / w^2 and the peak w - alpha / (lambda w).
.signalMeans <- function(w, variance, alpha) {
    # A thousandth of the precision is left where the prior has all of it.
    root <- sqrt(pmax(1 / variance - alpha / w^2, 1e-3 / variance))
    .tiltedMean(alpha + 0 * w, root * w - alpha / (root * w)) / root
}

# The mean of t > 0 with a density proportional to t^(a - 1) exp(z t - t^2 / 2).
#
# Let I(a) be the integral of that. By parts, a I(a) = I(a + 2) - z I(a + 1), so
# the mean is a / (I(a + 2) / I(a + 1) - z). Those two integrals have no spike
# at zero, and the trapezoid rule in log t finds them. A peak too narrow for its
# steps is nearly normal or gamma, and the mean is then the mode of t^power
# exp(z t - t^2 / 2), with a power of a - 1 or a.
.tiltedMean <- function(a, z) {
    modeOf <- function(power) {
        root <- sqrt(pmax(z^2 + 4 * power, 0))
        ifelse(z > 0, (root + z) / 2, 2 * power / (root - z))
    }
    peak <- modeOf(a + 1)
    mean <- modeOf(a - 1 + 1 / (1 + pmax(z, 0)^2 / a))
    wide <- which(peak^2 + a < 64)
    a <- a[wide]
    z <- z[wide]
    peak <- peak[wide]
    first <- second <- 0
    for (step in seq(-16, 3, by = 0.1)) {
        t <- peak * exp(step)
        density <- exp((a + 1) * step + (t - peak) * (z - (t + peak) / 2))
        first <- first + density
        second <- second + density * t
    }
    replace(mean, wide, a / (second / first - z))
}

# A sample holds much RNA of types that the reference lacks if the constraint
# gives the foreign column more than flaggedFraction, or if the other signals
# sum to less than that: the constraint can excuse a wrong tissue as an odd
# platform. Nuclei lack many of the bulk's reads, so that sum is taken of the
# geometric mean of all reads and of those that the common genes imply.
.isForeign <- function(platform, signal, fraction) {
    most <- .robustConstants$flaggedFraction
    last <- nrow(fraction)
    scale <- ifelse(platform$closure$profiled, 1, exp(platform$mode$b))
    explained <- colSums((signal * scale)[-last, , drop = FALSE])
    fraction[last, ] > most | explained < most * sqrt(min(platform$common, 1))
}

## Under the paper's model, with the profiles held fixed

# Returns a .newFractions(). With the Gibbs engine's `sampled` fraction and
# covariance, it only measures how well those fit.
.paperFractions <- function(reference, bulk, run, sampled = NULL) {
    genes <- .sharedGenes(bulk)
    profile <- reference@profile[genes, , drop = FALSE]
    alpha <- reference@parameters[["alpha"]] %||% rep(1, ncol(profile))
    rows <- .informativeGenes(
        profile, reference@variance[genes, , drop = FALSE],
        reference@fittedType, run$control$genesPerType
    )$genes
    loss <- .paperLoss(profile, unname(alpha), 1e-3)
    found <- .mapBlocks(
        .storeSamples(bulk, genes, run, once = TRUE), .paperKernel,
        function(j) .subsetRecord(sampled[c("fraction", "covariance")], j),
        list(loss = loss, rows = rows, threads = run$threads), run
    )
    .newFractions(found, bulk, reference, genes)
}

.paperKernel <- function(data, sampled, shared) {
    counts <- .sampleCounts(data)
    profile <- shared$loss$profile
    if (length(sampled)) {
        modes <- list(
            w = sampled$fraction, settled = rep(1L, ncol(counts)),
            covariance = matrix(sampled$covariance, ncol = ncol(counts))
        )
        # Proportions must be scaled to the samples' reads.
        scale <- colSums(counts) / as.vector(colSums(profile) %*% modes$w)
    } else {
        cold <- matrix(NA_real_, ncol(profile), ncol(counts))
        modes <- .Call(C_fit_samples, counts, shared$loss, cold, shared$threads)
        scale <- rep(1, ncol(counts))
    }
    rows <- shared$rows
    mean <- .scaleColumns(profile[rows, , drop = FALSE] %*% modes$w, scale)
    list(sums = list(), each = c(
        modes[c("w", "covariance", "settled")],
        .goodnessOfFit(counts[rows, , drop = FALSE], mean, mean)
    ))
}

## How well the samples fit, and which types the bulk cannot tell apart

.goodnessMeasures <- c("correlation", "misfit", "overdispersion", "contrast")

# For each sample, on the informative genes. With y, a and m the log1p() of the
# counts, of the `plain` mixture, and of the mixture `fitted` with the platform
# factors, and with c the variance of y from counting:
#   correlation     cor(y, a), since the factors could absorb anything in a
#                   small cohort;
#   misfit          mean |y - m|;
#   overdispersion  the median of (y - m)^2 / qchisq(0.5, 1) - 2 (c + the
#                   variance that `noise` stands for). An absent type's markers
#                   always fit badly, and would set a mean;
#   contrast        var(a) / mean(c): whether a correlation could show.
.goodnessOfFit <- function(counts, plain, fitted, noise = 0) {
    observed <- log1p(counts)
    residual <- observed - log1p(fitted)
    centre <- function(x) x - .byColumn(colMeans(x), nrow(x))
    observed <- centre(observed)
    expected <- centre(log1p(plain))
    correlation <- colSums(observed * expected) /
        sqrt(colSums(observed^2) * colSums(expected^2))
    counting <- fitted / (1 + fitted)^2
    unexpected <- residual^2 / stats::qchisq(0.5, 1) -
        2 * (counting + .variancePerScale * noise)
    list(
        correlation = replace(correlation, !is.finite(correlation), NA),
        misfit = colMeans(abs(residual)),
        overdispersion = pmax(.rowOrderStatistic(t(unexpected), 0.5), 0),
        contrast = colMeans(expected^2) / colMeans(counting)
    )
}

# States x states: whether the reference's profiles are alike in these `genes`.
# Shrinkage draws profiles together, so a reference of cells keeps the answer
# from before it.
.alikeStates <- function(reference, genes) {
    reference@level$alike %||% .alikeProfiles(
        reference@profile[genes, , drop = FALSE],
        reference@variance[genes, , drop = FALSE]
    )
}

# The pairs of the `compared` states that the bulk cannot tell apart, as rows.
# Either they are .alikeStates(), or their proportions can be swapped almost
# freely: in a typical sample var(p_k - p_l) exceeds both 0.1 and
# 20 var(p_k + p_l).
.confoundedPairs <- function(reference, genes, fractions, compared) {
    nTypes <- nrow(fractions$fraction)
    covariance <- matrix(rowMeans(fractions$covariance), nTypes)
    apart <- outer(diag(covariance), diag(covariance), "+") - 2 * covariance
    alike <- apart > pmax(20 * (apart + 4 * covariance), 0.1) & nTypes > 2L
    alike <- alike | .alikeStates(reference, genes)
    asked <- upper.tri(alike) & tcrossprod(seq_len(nTypes) %in% compared)
    unname(which(alike & asked, arr.ind = TRUE))
}

# Any split of a confounded pair's total t is about as likely as another, which
# adds the variance t^2 / 12 along (1, -1).
.widenConfounded <- function(fractions, pairs) {
    covariance <- fractions$covariance
    for (p in seq_len(nrow(pairs))) {
        swap <- replace(numeric(nrow(fractions$fraction)), pairs[p, ], c(1, -1))
        total <- colSums(fractions$fraction[pairs[p, ], , drop = FALSE])
        covariance <- covariance +
            outer(as.vector(outer(swap, swap)), total^2 / 12)
    }
    covariance
}
