# The Laplace engine for the profiles: cells under either model, with or without
# bulk under the paper's. This file has its records and its E-step.

# What a stage holds fixed:
#   packed, totals  from .packCells() and .sumCells(), or NULL without cells;
#   free      which of "profile", "alpha", "dropout" and "dispersion" move;
#   prior     NULL, or function(profile, terms): the log prior's `value`, and
#             the `score` and `information` of `terms` with its own added;
#   bulkData  NULL, or a .newBulkData().
.newProblem <- function(cells, free, prior = NULL, bulkData = NULL) {
    list(
        packed = cells$packed, totals = cells$totals, free = free,
        prior = prior, bulkData = bulkData
    )
}

# The iterate, before any mode is known:
#   profile  A, genes x states, and the Dirichlet's `alpha`;
#   layer    see .newLayer();
#   theta    3 x cells: the modes of kappa, tau / N and log(u / N);
#   anchor   the prior means under which those were found;
#   w        states x samples: the samples' modes;
#   damping  see engine-accelerate.R;
#   objective, steps   what .unlessHopeless() remembers.
.newLaplaceIterate <- function(profile, alpha, layer, nCells, nSamples = 0L) {
    list(
        profile = profile, alpha = alpha, layer = layer,
        theta = matrix(NA_real_, 3L, nCells), anchor = layer$mean,
        w = matrix(NA_real_, length(alpha), nSamples), damping = 0.1,
        objective = NULL, steps = 0L
    )
}

# What an E-step finds:
#   iterate      with the new modes;
#   objective, volume, noise   as in .newStep();
#   score, information   genes x states, in log A.
# With cells also
#   hyperScore   the slope in the two prior means and the dispersion;
#   sd           the next standard deviations of kappa and tau / N;
#   coupling     see src/laplace_cells.h.
# With bulk also
#   modes        from .bulkStep();
#   mass         each profile's sum over the shared genes.
.newExpectation <- function(iterate, score, information, objective = 0,
                            volume = 0, noise = 0, hyperScore = NULL,
                            sd = NULL, coupling = NULL) {
    list(
        iterate = iterate, objective = objective, volume = volume,
        noise = noise, score = score, information = information,
        hyperScore = hyperScore, sd = sd, coupling = coupling, modes = NULL,
        mass = NULL
    )
}

.laplaceEngine <- function(stage, problem, start, run) {
    .newEngine(
        stage, start, .iterationLimit(run$control),
        step = function(iterate) {
            .laplaceUpdate(problem, .laplaceExpect(problem, iterate, run), run)
        },
        pack = .packLaplace,
        unpack = function(vector, iterate) {
            .unpackLaplace(vector, iterate, problem$free)
        }
    )
}

# (h / 10, log(alpha) / 50, sqrt(A)), where h has the two prior means, half the
# logarithms of the two standard deviations, and log(dispersion + 0.1). The root
# makes distances between profiles Hellinger's, and the divisors keep the few
# other numbers from outweighing them.
.packLaplace <- function(iterate) {
    layer <- iterate$layer
    hyper <- c(layer$mean, log(layer$sd) / 2, log(layer$dispersion + 0.1))
    .Call(
        C_roots_of_profile, iterate$profile,
        c(0.1 * hyper, 0.02 * log(iterate$alpha))
    )
}

# The inverse, for the `free` parameters. A jump moves a prior mean m by at most
# 1 + |m| / 2, a standard deviation threefold, and alpha tenfold.
.unpackLaplace <- function(vector, iterate, free) {
    hyper <- 10 * vector[seq_len(5L)]
    layer <- iterate$layer
    reach <- 1 + abs(layer$mean) / 2
    mean <- .clamp(hyper[1:2], layer$mean - reach, layer$mean + reach)
    layer <- .setHyper(layer, c(mean, exp(hyper[5L]) - 0.1), free)
    if ("dropout" %in% free) {
        sd <- .clamp(exp(2 * hyper[3:4]), layer$sd / 3, 3 * layer$sd)
        layer$sd <- .clamp(sd, .leastSd, layer$widest)
    }
    alpha <- iterate$alpha
    if ("alpha" %in% free) {
        wanted <- exp(50 * vector[5L + seq_along(alpha)])
        alpha <- .clamp(wanted, alpha / 10, alpha * 10)
        alpha <- .clamp(alpha, .alphaRange[1L], .alphaRange[2L])
    }
    profile <- iterate$profile
    if ("profile" %in% free) {
        profile <- .Call(
            C_profile_of_roots, profile, .profileFloor(nrow(profile)), vector
        )
    }
    .revise(iterate, layer = layer, alpha = alpha, profile = profile)
}

# The E-step: the sum of the terms of the cells, the prior and the bulk.
.laplaceExpect <- function(problem, iterate, run) {
    at <- if (is.null(problem$packed)) {
        .newExpectation(iterate, 0 * iterate$profile, 0 * iterate$profile)
    } else {
        .expectCells(problem, iterate, run)
    }
    if (!is.null(problem$prior)) {
        summed <- problem$prior(iterate$profile, at)
        at <- .revise(
            at,
            objective = at$objective + summed$value, score = summed$score,
            information = summed$information
        )
    }
    if (is.null(problem$bulkData)) {
        return(at)
    }
    .expectSamples(at, problem$bulkData, run)
}

# R collects when its heap has grown by a share of itself, so beside more
# non-zeros than this it would let gigabytes of garbage pile up.
.nonZerosToCollect <- 5e7

# The objective is the sum over the cells of the log posterior at the mode and
# its volume, plus .dispersionTerm(). The slope in a prior mean m is the sum of
# (theta - m) / sd^2 over the cells.
.expectCells <- function(problem, iterate, run) {
    layer <- iterate$layer
    # The search for each mode starts where the move in its prior has taken it.
    start <- iterate$theta + c(layer$mean - iterate$anchor, 0)
    cells <- .cellStep(problem$packed, iterate$profile, layer, start, run)
    if (sum(as.double(problem$packed$detected)) > .nonZerosToCollect) {
        gc(verbose = FALSE, full = FALSE)
    }
    counted <- .dispersionTerm(problem$totals, layer)
    fitted <- problem$packed$type > 0L
    theta <- cells$theta[1:2, fitted, drop = FALSE]
    volume <- sum(cells$volume)
    .newExpectation(
        .revise(iterate, theta = cells$theta, anchor = layer$mean), cells$score,
        .Call(C_bounded_information, cells$expected, cells$observed),
        objective = sum(cells$peak) + volume + counted$value, volume = volume,
        # What interpolation and unfinished modes can move the objective by.
        noise = 1e-3 * sum(fitted) +
            1e-7 * sum(problem$packed$depth) / layer$amplification,
        hyperScore = c(
            rowSums(theta - layer$mean) / layer$sd^2,
            sum(cells$dispersionScore) + counted$score
        ),
        sd = .updateSpread(
            layer$sd, theta, cells$variance[, fitted, drop = FALSE]
        ),
        coupling = cells$coupling
    )
}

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
.expectSamples <- function(at, bulkData, run) {
    iterate <- at$iterate
    alpha <- iterate$alpha
    genes <- bulkData$genes
    profile <- iterate$profile[genes, , drop = FALSE]
    modes <- .bulkStep(
        bulkData$blocks, .paperLoss(profile, alpha), iterate$w,
        bulkData$bending, run
    )
    w <- iterate$w
    w[, bulkData$filled] <- modes$w
    mass <- colSums(profile)
    count <- length(bulkData$filled)
    byMass <- rep(count * alpha / mass, each = nrow(profile))
    score <- at$score
    score[genes, ] <- score[genes, ] + profile * (modes$score + byMass)
    total <- sum(alpha)
    depth <- bulkData$depth
    reads <- depth + total
    prior <- count * (lgamma(total) - sum(lgamma(alpha)) + total +
        sum(alpha * log(mass))) - sum(reads * log(reads) - depth * log(depth))
    volume <- sum(modes$volume) + sum(log(reads)) / 2
    .revise(
        at,
        iterate = .revise(iterate, w = w), score = score,
        information = at$information + pmax(at$score, 0),
        objective = at$objective + sum(modes$peak) + prior + volume,
        volume = at$volume + volume, noise = at$noise + 1e-2 * count,
        modes = modes, mass = mass
    )
}
