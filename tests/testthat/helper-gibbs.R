# Inputs for the Gibbs engine, and slow, obvious twins of its parts.

gibbsControl <- function(...) {
    settings <- list(maxIterations = 3L, burnIn = 5L, samples = 10L)
    do.call(ursmControl, utils::modifyList(settings, list(...)))
}

gibbsSimulation <- function(seed = 1L, ...) {
    settings <- utils::modifyList(list(
        nGenes = 40L, nCells = c(8L, 8L, 8L), nSamples = 10L, nMarkers = 3L,
        nAntiMarkers = 2L, nHousekeeping = 5L
    ), list(...))
    withr::with_seed(seed, do.call(simulateUrsm, settings))
}

# Most of these fits are too short to converge.
gibbsFit <- function(sim, ..., seed = 1L, threads = 1L, checkpoint = NULL) {
    withr::local_seed(seed)
    suppressWarnings(classes = "ursm_not_converged", quietFit(
        sim,
        markers = sim$markers, method = "gibbs", control = gibbsControl(...),
        threads = threads, checkpoint = checkpoint
    ))
}

gibbsAtTruth <- function(sim, ...) {
    gibbsFit(
        sim,
        maxIterations = 1L, fixed = c("profile", "alpha", "dropout"),
        start = list(
            profile = sim$truth$profile, alpha = sim$truth$alpha,
            kappa = c(-1, 0.5), tau = c(1.5, 0.15) * nrow(sim$truth$profile)
        ), ...
    )
}

gibbsSweeps <- function(key, count, burnIn = 0L, thin = 1L, first = 0L) {
    list(key = key, first = first, count = count, burnIn = burnIn, thin = thin)
}

# The distribution function of PG(1, tilt), from its density as an alternating
# sum of inverse Gaussians, integrated term by term.
polyaGammaCdf <- function(q, tilt) {
    z <- abs(tilt) / 2
    root <- sqrt(4 * q)
    total <- 0
    for (n in 0:40) {
        level <- 2 * n + 1
        term <- function(sign) {
            exp(z + sign * level * z + stats::pnorm(
                -sign * z * root - level / root,
                log.p = TRUE
            ))
        }
        total <- total + (-1)^n * (term(-1) + term(1))
    }
    (1 + exp(-2 * z)) * total
}

# The supplement's projection onto the floored simplex.
projectOnSimplex <- function(v, least) {
    sorted <- sort(v, decreasing = TRUE)
    j <- seq_along(v)
    shift <- (1 - cumsum(sorted) - (length(v) - j) * least) / j
    pmax(v + shift[max(which(sorted + shift > least))], least)
}

# The paper's projected gradient ascent with backtracking.
projectedAscent <- function(x, objective, gradient, project, steps = 2000L) {
    size <- 1
    for (step in seq_len(steps)) {
        slope <- gradient(x)
        size <- 2 * size
        repeat {
            move <- project(x + size * slope) - x
            promised <- sum(slope * move) - sum(move^2) / (2 * size)
            gain <- objective(x + move) - objective(x)
            if (gain >= promised || size < 1e-20) {
                break
            }
            size <- size / 2
        }
        x <- x + move
        if (size < 1e-20 || all(move == 0)) {
            break
        }
    }
    x
}

# Posterior means for one cell: every S at its zeros, on a grid of kappa, tau.
enumerateCell <- function(counts, profile, kappa, tau) {
    nodes <- seq(-6, 6, length.out = 61L)
    grid <- expand.grid(kappa = nodes, tau = nodes)
    prior <- stats::dnorm(grid$kappa) * stats::dnorm(grid$tau)
    grid$kappa <- kappa[1L] + kappa[2L] * grid$kappa
    grid$tau <- tau[1L] + tau[2L] * grid$tau
    chance <- stats::plogis(grid$kappa + outer(grid$tau, profile))
    states <- as.matrix(expand.grid(lapply(counts, function(y) {
        if (y > 0) 1 else 0:1
    })))
    weight <- apply(states, 1L, function(s) {
        prior * exp(log(chance) %*% s + log1p(-chance) %*% (1 - s)) *
            stats::dmultinom(counts, prob = profile * s)
    })
    weight <- weight / sum(weight)
    list(
        dropout = as.vector(colSums(weight) %*% (1 - states)),
        kappa = sum(weight * grid$kappa), tau = sum(weight * grid$tau)
    )
}

# Posterior means for one bulk sample, over every allocation of every read.
enumerateSample <- function(counts, profile, alpha) {
    gene <- rep(seq_along(counts), counts)
    types <- seq_along(alpha)
    allocations <- as.matrix(expand.grid(rep(list(types), length(gene))))
    shape <- alpha + apply(allocations, 1L, tabulate, length(alpha))
    weight <- exp(colSums(lgamma(shape))) *
        apply(allocations, 1L, function(z) prod(profile[cbind(gene, z)]))
    weight <- weight / sum(weight)
    total <- sum(alpha) + sum(counts)
    reads <- vapply(types, function(k) {
        byRead <- as.vector(weight %*% (allocations == k))
        as.vector(outer(seq_along(counts), gene, "==") %*% byRead)
    }, numeric(length(counts)))
    list(
        fraction = as.vector(shape %*% weight) / total, reads = reads,
        meanLog = as.vector(digamma(shape) %*% weight) - digamma(total)
    )
}

# For each column, the z statistic of the difference between two samples' means.
meanGaps <- function(x, y) {
    variance <- function(m) apply(m, 2L, stats::var) / nrow(m)
    (colMeans(x) - colMeans(y)) / sqrt(variance(x) + variance(y))
}
