# The Laplace engine for the profiles: cells under either model, with or without
# bulk under the paper's.
#
# `problem` holds packed and totals (the cells; may be NULL), samples (the bulk;
# may be NULL), prior (a function of the profile; may be NULL) and free (which
# of "profile", "alpha", "dropout" and "dispersion" move). The state holds
# profile, layer, theta, alpha, w and damping.

.laplaceEngine <- function(stage, problem, state, run) {
    state$damping <- 0.1
    state$anchor <- state$layer$mean
    list(
        stage = stage, state = state,
        iterations = .iterationLimit(run$control),
        step = function(state) {
            .laplaceUpdate(problem, .laplaceExpect(problem, state, run), run)
        },
        pack = .packState,
        unpack = function(vector, state) .unpackState(vector, state, problem)
    )
}

# The square root makes distances between profiles Hellinger's.
.packState <- function(state) {
    layer <- state$layer
    hyper <- c(layer$mean, log(layer$sd) / 2, log(layer$dispersion + 0.1))
    c(0.1 * hyper, 0.02 * log(state$alpha), sqrt(state$profile))
}

.unpackState <- function(vector, state, problem) {
    hyper <- 10 * vector[seq_len(5L)]
    free <- problem$free
    layer <- state$layer
    reach <- 1 + abs(layer$mean) / 2
    mean <- .clamp(hyper[1:2], layer$mean - reach, layer$mean + reach)
    layer <- .setHyper(layer, c(mean, exp(hyper[5L]) - 0.1), free)
    if ("dropout" %in% free) {
        sd <- .clamp(exp(2 * hyper[3:4]), layer$sd / 3, 3 * layer$sd)
        layer$sd <- .clamp(sd, .leastSd, layer$widest)
    }
    state$layer <- layer
    first <- 5L + length(state$alpha)
    if ("alpha" %in% free) {
        alpha <- exp(50 * vector[seq.int(6L, first)])
        alpha <- .clamp(alpha, state$alpha / 10, state$alpha * 10)
        state$alpha <- .clamp(alpha, .alphaRange[1L], .alphaRange[2L])
    }
    if ("profile" %in% free) {
        state$profile <- .Call(
            C_profile_of_roots, state$profile,
            .profileFloor(nrow(state$profile)), vector
        )
    }
    state
}

# Normalises, and lifts what falls below the floor.
.ontoSimplex <- function(profile) {
    least <- .profileFloor(nrow(profile))
    profile[] <- pmax.int(.normaliseColumns(profile), least)
    profile
}

# The E-step. Returns the state with the new modes, the objective and its
# volume term, and the score and information in log A.
.laplaceExpect <- function(problem, state, run) {
    profile <- state$profile
    at <- list(objective = 0, volume = 0, noise = 0)
    if (is.null(problem$packed)) {
        at$score <- at$information <- 0 * profile
    } else {
        # The cells' modes follow their prior means.
        state$theta[1:2, ] <- state$theta[1:2, ] +
            (state$layer$mean - state$anchor)
        state$anchor <- state$layer$mean
        cells <- .cellStep(
            problem$packed, profile, state$layer, state$theta, run
        )
        state$theta <- cells$theta
        at <- .addCells(cells, problem, state$layer)
    }
    if (!is.null(problem$prior)) {
        prior <- problem$prior(profile)
        at$objective <- at$objective + prior$value
        at$score <- at$score + prior$score
        at$information <- at$information + prior$information
    }
    at$state <- state
    if (is.null(problem$samples)) at else .addSamples(at, problem$samples, run)
}

.addCells <- function(cells, problem, layer) {
    counted <- .dispersionTerm(problem$totals, layer)
    fitted <- problem$packed$type > 0L
    theta <- cells$theta[1:2, fitted, drop = FALSE]
    volume <- sum(cells$volume)
    list(
        objective = sum(cells$peak) + volume + counted$value, volume = volume,
        # What interpolation and unfinished modes can move the objective by.
        noise = 1e-3 * sum(fitted) +
            1e-7 * sum(problem$packed$depth) / layer$amplification,
        score = cells$score,
        information = .Call(
            C_bounded_information, cells$expected, cells$observed
        ),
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

# The Dirichlet prior is on the types' shares of the reads of the shared genes,
# `mass * w`.
.addSamples <- function(at, samples, run) {
    state <- at$state
    profile <- state$profile[samples$genes, , drop = FALSE]
    bulk <- .bulkStep(
        samples$blocks, .paperLoss(profile, state$alpha), state$w,
        samples$bending, run
    )
    at$state$w[, samples$filled] <- bulk$w
    mass <- colSums(profile)
    count <- length(samples$filled)
    byMass <- rep(count * state$alpha / mass, each = nrow(profile))
    at$score[samples$genes, ] <- at$score[samples$genes, ] +
        profile * (bulk$score + byMass)
    # The free scale of w has a maximum that depends on alpha; taking it out
    # leaves the multinomial and the Dirichlet.
    total <- sum(state$alpha)
    reads <- samples$depth + total
    prior <- count * (lgamma(total) - sum(lgamma(state$alpha)) + total +
        sum(state$alpha * log(mass))) -
        sum(reads * log(reads) - samples$depth * log(samples$depth))
    volume <- sum(bulk$volume) + sum(log(reads)) / 2
    at$objective <- at$objective + sum(bulk$peak) + prior + volume
    at$volume <- at$volume + volume
    at$noise <- at$noise + 1e-2 * count
    at$bulk <- bulk
    at$mass <- mass
    at
}
