# The Laplace engine for the profiles: cells under either model, with or without
# bulk under the paper's. The E-step finds each cell's and sample's mode and the
# curvature there. The M-step is one Newton step in the profiles, the prior
# means and the dispersion together, with closed forms for the rest.

# The engine of a stage, which starts at `profile`, `alpha` and `layer`. Its
# `problem` is what it holds fixed:
#   packed, totals  from .packCells() and .sumCells(), or NULL without cells;
#   free      which of "profile", "alpha", "dropout" and "dispersion" move;
#   prior     NULL, or function(profile, terms): the log prior's `value`, and
#             the `score` and `information` of `terms` with its own added;
#   bulkData  NULL, or the samples' `blocks` over the shared `genes`, the
#             `depth` of each, and whether its curvature is `inHessian`.
# Its iterate is
#   profile  A, genes x states, and the Dirichlet's `alpha`;
#   layer    see .layerOf();
#   theta    3 x cells: the modes of kappa, tau / N and log(u / N);
#   anchor   the prior means under which those were found;
#   w        states x samples: their modes, so that A w is their mean count;
#   damping  see .newEngine();
#   steps    for a caller that gives up a stage early.
.laplaceEngine <- function(stage, problem, profile, alpha, layer, run) {
    start <- list(
        profile = profile, alpha = alpha, layer = layer,
        theta = matrix(NA_real_, 3L, length(problem$packed$type)),
        anchor = layer$mean,
        w = matrix(NA_real_, length(alpha), length(problem$bulkData$depth)),
        damping = 0.1, steps = 0L
    )
    step <- function(iterate) {
        .laplaceUpdate(problem, .laplaceExpect(problem, iterate, run), run)
    }
    # The packed form is (h / 10, log(alpha) / 50, sqrt(A)), where h has the two
    # prior means, half the logarithms of the two standard deviations, and
    # log(dispersion + 0.1). The root makes distances between profiles
    # Hellinger's, and the divisors keep the rest from outweighing them.
    pack <- function(iterate) {
        layer <- iterate$layer
        h <- c(layer$mean, log(layer$sd) / 2, log(layer$dispersion + 0.1))
        others <- c(0.1 * h, 0.02 * log(iterate$alpha))
        .Call(C_roots_of_profile, iterate$profile, others)
    }
    # A jump moves only the free parameters: a prior mean m by at most
    # 1 + |m| / 2, and alpha at most tenfold.
    unpack <- function(vector, iterate) {
        h <- 10 * vector[seq_len(5L)]
        layer <- iterate$layer
        reach <- 1 + abs(layer$mean) / 2
        mean <- .clamp(h[1:2], layer$mean - reach, layer$mean + reach)
        hyper <- c(mean, exp(h[5L]) - 0.1)
        iterate$layer <- .setHyper(layer, hyper, exp(2 * h[3:4]), problem$free)
        if ("alpha" %in% problem$free) {
            alpha <- exp(50 * vector[5L + seq_along(iterate$alpha)])
            alpha <- .clamp(alpha, iterate$alpha / 10, iterate$alpha * 10)
            iterate$alpha <- .clamp(alpha, .alphaRange[1L], .alphaRange[2L])
        }
        if ("profile" %in% problem$free) {
            old <- iterate$profile
            least <- .profileFloor(nrow(old))
            iterate$profile <- .Call(C_profile_of_roots, old, least, vector)
        }
        iterate
    }
    .newEngine(stage, start, .iterationLimit(run$control), step, pack, unpack)
}

# Sets the two prior means and the dispersion to `hyper`, and the priors' `sd`,
# as far as they are free and within their ranges. An sd changes at most
# threefold.
.setHyper <- function(layer, hyper, sd, free) {
    hyper <- .clamp(hyper, layer$lower, layer$upper)
    if ("dropout" %in% free) {
        layer$mean <- hyper[1:2]
        sd <- .clamp(sd, layer$sd / 3, 3 * layer$sd)
        layer$sd <- .clamp(sd, 0.01, layer$widest)
    }
    if ("dispersion" %in% free) {
        layer$dispersion <- hyper[3L]
    }
    layer
}

# The E-step: the sum of the terms of the cells, the prior and the bulk. Returns
#   iterate      with the new modes;
#   objective, volume, noise   as in .newStep();
#   score, information   genes x states, in log A;
# and what .expectCells() and .expectSamples() add.
.laplaceExpect <- function(problem, iterate, run) {
    at <- if (is.null(problem$packed)) {
        list(
            iterate = iterate, objective = 0, volume = 0, noise = 0,
            score = 0 * iterate$profile, information = 0 * iterate$profile
        )
    } else {
        .expectCells(problem, iterate, run)
    }
    if (!is.null(problem$prior)) {
        summed <- problem$prior(iterate$profile, at)
        at$objective <- at$objective + summed$value
        at[c("score", "information")] <- summed[c("score", "information")]
    }
    if (!is.null(problem$bulkData)) {
        at <- .expectSamples(at, problem$bulkData, run)
    }
    at
}

# The cells' objective is the sum of their log posteriors at the modes and their
# volumes, plus .dispersionTerm(). They add
#   hyperScore  the slope in the two prior means and the dispersion. That in a
#               mean m is sum(theta - m) / sd^2;
#   coupling    see src/laplace_cells.h;
#   sd          the next ones of kappa and tau / N. EM's update, sd^2 =
#               mean(deviation^2 + variance), crawls when each cell says little.
#               sd^2 = sum(deviation^2) / sum(1 - variance / sd^2) has the same
#               fixed point and does not.
.expectCells <- function(problem, iterate, run) {
    packed <- problem$packed
    layer <- iterate$layer
    # The search for each mode starts where the move in its prior has taken it.
    start <- iterate$theta + c(layer$mean - iterate$anchor, 0)
    cells <- .cellStep(packed, iterate$profile, layer, start, run)
    # R collects when its heap has grown by a part of itself, so beside this
    # many non-zeros it would let gigabytes of garbage pile up.
    if (sum(as.double(packed$detected)) > 5e7) {
        gc(verbose = FALSE, full = FALSE)
    }
    counted <- .dispersionTerm(problem$totals, layer)
    fitted <- packed$type > 0L
    theta <- cells$theta[1:2, fitted, drop = FALSE]
    informed <- rowSums(1 - cells$variance[, fitted, drop = FALSE] / layer$sd^2)
    volume <- sum(cells$volume)
    list(
        iterate = .revise(iterate, theta = cells$theta, anchor = layer$mean),
        objective = sum(cells$peak) + volume + counted$value, volume = volume,
        # What interpolation and unfinished modes can move the objective by.
        noise = 1e-3 * sum(fitted) +
            1e-7 * sum(packed$depth) / layer$amplification,
        score = cells$score, coupling = cells$coupling,
        information = .Call(
            C_bounded_information, cells$expected, cells$observed
        ),
        hyperScore = c(
            rowSums(theta - layer$mean) / layer$sd^2,
            sum(cells$dispersionScore) + counted$score
        ),
        sd = sqrt(rowSums((theta - rowMeans(theta))^2) / pmax(informed, 1e-8))
    )
}

# Finds each cell's mode from its column of `theta`, or afresh where that is NA.
# src/laplace_cells.h has the results; with `sums = FALSE` they are only those
# of each cell. A cell of type 0 is skipped.
.cellStep <- function(packed, profile, layer, theta, run, sums = TRUE,
                      type = packed$type) {
    .passOverCells(
        "modes", packed, list(type = type, theta = theta), run,
        profile = profile, layer = layer, sums = sums
    )
}

# The part of the negative binomial log likelihood that involves only the counts
# y and the dispersion, sum log(Gamma(y + r) / (Gamma(r) r^y)) with r its
# inverse, and the derivative in the dispersion.
.dispersionTerm <- function(totals, layer) {
    if (layer$dispersion == 0) {
        return(list(value = 0, score = 0))
    }
    y <- totals$value / layer$amplification
    r <- 1 / layer$dispersion
    list(
        value = sum(totals$frequency * (lgamma(y) - lbeta(y, r) - y * log(r))),
        score = r^2 * sum(
            totals$frequency * (y / r - digamma(y + r) + digamma(r))
        )
    )
}

# Adds the bulk's terms to the E-step `at`, with
#   reads      the modes w of the types' reads, and their covariance;
#   curvature  the samples' part of a Newton system. Those `inHessian` stand for
#              all, so their information is scaled by all the reads over theirs.
#
# The Dirichlet prior is on mass * w, the types' reads of the shared genes. The
# kernel leaves the scale of w free. For a sample of R reads, and a =
# sum(alpha), adding
#
#     log Gamma(a) - sum log Gamma(alpha) + sum alpha log(mass)
#         + a - (R + a) log(R + a) + R log R + log(R + a) / 2
#
# takes that scale out again, and leaves the multinomial and the Dirichlet.
#
# A step is linear in A, so the cells' curvature along it is their information
# in log A plus their score. Alone, their score is near zero. But bulk can hold
# an entry far below its cells' counts, and without the score the step would
# then overshoot. A negative score is left out, which only shortens the step.
.expectSamples <- function(at, bulk, run) {
    alpha <- at$iterate$alpha
    w <- at$iterate$w
    genes <- bulk$genes
    profile <- at$iterate$profile[genes, , drop = FALSE]
    modes <- .mapBlocks(
        bulk$blocks, .bulkKernel,
        function(j) list(w = w[, j, drop = FALSE], used = bulk$inHessian[j]),
        list(loss = .paperLoss(profile, alpha), threads = run$threads), run
    )
    filled <- bulk$depth > 0
    depth <- bulk$depth[filled]
    mass <- colSums(profile)
    total <- sum(alpha)
    reads <- depth + total
    prior <- length(depth) * (lgamma(total) - sum(lgamma(alpha)) + total +
        sum(alpha * log(mass))) - sum(reads * log(reads) - depth * log(depth))
    volume <- sum(modes$volume) + sum(log(reads)) / 2
    byMass <- .byColumn(length(depth) * alpha / mass, length(genes))
    at$iterate$w[, filled] <- modes$w
    at$objective <- at$objective + sum(modes$peak) + prior + volume
    at$volume <- at$volume + volume
    at$noise <- at$noise + 1e-2 * length(depth)
    at$information <- at$information + pmax(at$score, 0)
    at$score[genes, ] <- at$score[genes, ] + profile * (modes$score + byMass)

    used <- bulk$inHessian[filled]
    scale <- sum(depth) / sum(depth[used])
    weight <- matrix(0, nrow(at$score), sum(used))
    weight[genes, ] <- modes$weight * scale
    c(at, list(reads = .rescaleTypes(modes, mass), curvature = list(
        weight = weight, w = modes$w[, used, drop = FALSE],
        covariance = modes$response / scale
    )))
}

.paperLoss <- function(profile, alpha, tolerance = 1e-6) {
    list(profile = profile, alpha = alpha, tolerance = tolerance)
}

# Fits the samples (see src/laplace_sample.h), and sums their score for the
# profiles. Only those `used` in the Hessian return a weight for each gene.
.bulkKernel <- function(data, own, shared) {
    counts <- .sampleCounts(data)
    loss <- shared$loss
    modes <- .Call(C_fit_samples, counts, loss, own$w, shared$threads)
    genes <- .Call(
        C_score_samples, counts, loss, modes$w, modes$covariance, shared$threads
    )
    if (!all(own$used)) {
        counts <- counts[, own$used, drop = FALSE]
    }
    w <- modes$w[, own$used, drop = FALSE]
    weights <- .Call(C_weigh_samples, counts, loss, w, shared$threads)
    list(sums = genes["score"], each = c(modes, weights))
}

# The M-step. A becomes A (1 + size step). Being linear in A, that follows the
# ridge between the profiles and the proportions exactly. The size is one, or
# less if a hyperparameter would move beyond its `reach`.
.laplaceUpdate <- function(problem, at, run) {
    old <- new <- at$iterate
    layer <- old$layer
    newton <- .laplaceNewton(problem, at, run)
    reach <- c(1.5, 1 + abs(layer$mean[2L]) / 2, 0.5 + layer$dispersion)
    size <- 1 / max(1, abs(newton$hyper) / reach)
    hyper <- c(layer$mean, layer$dispersion) + size * newton$hyper
    if (layer$dispersion > 0.1) {
        hyper[3L] <- max(hyper[3L], layer$dispersion / 4)
    }
    new$layer <- .setHyper(layer, hyper, at$sd, problem$free)
    if ("profile" %in% problem$free) {
        new$profile <- .Call(
            C_stepped_profile, old$profile, .profileFloor(nrow(old$profile)),
            newton$step, size
        )
    }
    if ("alpha" %in% problem$free) {
        # E log W = log p + digamma(s) - log(s) takes a proportion p for gamma
        # with the shape s = p^2 / variance. That is right near zero and far
        # from it.
        found <- .toFractions(at$reads$w, at$reads$covariance)
        p <- found$fraction
        variance <- found$covariance[.diagonalRows(nrow(p)), , drop = FALSE]
        shape <- .clamp(p^2 / pmax(variance, 1e-300), 1e-3, 1e12)
        meanLog <- rowMeans(log(p) + digamma(shape) - log(shape))
        new$alpha <- .fitDirichlet(meanLog, old$alpha)
    }
    .newStep(
        new, at$objective, .laplaceChange(old, new, at$reads), at$volume,
        at$noise, at$information
    )
}

# Solves the Newton system of src/laplace_curvature.h. The ridge between the
# profiles and the proportions is a tiny part of the residual, so with bulk the
# conjugate gradients get a tighter tolerance. A hyperparameter that would leave
# its range within a tenth of its step goes to the end of the range, and the
# system is solved again without it.
.laplaceNewton <- function(problem, at, run) {
    profile <- at$iterate$profile
    layer <- at$iterate$layer
    isFree <- "profile" %in% problem$free
    hasBulk <- !is.null(problem$bulkData)
    constrained <- .Call(
        C_profile_system, profile, .profileFloor(nrow(profile)), at$score,
        at$information, isFree
    )
    hyperFree <- c("dropout", "dropout", "dispersion") %in% problem$free
    system <- c(constrained, at$curvature, list(
        profile = profile, onSimplex = isFree, trust = 1 - at$iterate$damping,
        coupling = at$coupling, hyperScore = at$hyperScore,
        hyperFree = as.integer(hyperFree), workspace = run$workspace,
        iterations = if (hasBulk) 25L else 60L,
        tolerance = if (hasBulk) 1e-4 else 0.01
    ))
    hyper <- c(layer$mean, layer$dispersion)
    forced <- numeric(3L)
    repeat {
        newton <- .Call(C_solve_newton, system, run$threads)
        room <- .clamp(hyper + newton$hyper, layer$lower, layer$upper) - hyper
        leaving <- which(abs(room) < 0.1 * abs(newton$hyper))
        if (!length(leaving)) {
            return(.revise(newton, hyper = newton$hyper + forced))
        }
        forced[leaving] <- room[leaving]
        system$hyperFree[leaving] <- 0L
    }
}

# The largest move between two iterates in what the data can see. A prior mean
# may run off to infinity, and so may alpha with few or alike samples, while
# these stand still:
# - each profile, in L1;
# - the dispersion, and the dropout curve at a few levels of expression, for an
#   average cell and for one a standard deviation away;
# - the proportions p, in mean L1. A mode w of the `reads`, with covariance V,
#   moves by d = V (change in alpha / w), and p by (d - p sum(d)) / sum(w).
.laplaceChange <- function(old, new, reads) {
    visible <- function(layer, a = c(0, 0.3, 1, 3)) {
        width <- sqrt(layer$sd[1L]^2 + (layer$sd[2L] * a)^2)
        kappa <- layer$mean[1L] - c(0 * width, width)
        curve <- .dropoutCurve(a, kappa, layer$mean[2L])
        c(curve * layer$dropout, log1p(layer$dispersion))
    }
    change <- max(
        colSums(abs(new$profile - old$profile)),
        abs(visible(new$layer) - visible(old$layer))
    )
    if (is.null(reads)) {
        return(change)
    }
    w <- reads$w
    types <- seq_len(nrow(w))
    pull <- (new$alpha - old$alpha) / w
    pull <- pull[rep(types, each = nrow(w)), , drop = FALSE]
    move <- rowsum(reads$covariance * pull, rep(types, nrow(w)))
    move <- move - .scaleColumns(.normaliseColumns(w), colSums(move))
    max(change, mean(colSums(abs(move)) / colSums(w)))
}
