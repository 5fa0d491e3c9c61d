# The Laplace engine's M-step: one Newton step in the profiles, the prior means
# and the dispersion together (see src/laplace_curvature.h), and closed forms for the
# rest.

.laplaceUpdate <- function(problem, at, run) {
    state <- at$state
    system <- .laplaceSystem(problem, at)
    newton <- .boundedNewton(system, state$layer, run)
    new <- .takeStep(state, newton, problem$free)
    if ("dropout" %in% problem$free) {
        new$layer$sd <- pmin(at$sd, state$layer$widest)
    }
    change <- max(
        colSums(abs(new$profile - state$profile)),
        abs(.layerFootprint(new$layer) - .layerFootprint(state$layer))
    )
    if (!is.null(at$bulk)) {
        shares <- .rescaleTypes(at$bulk, at$mass)
        if ("alpha" %in% problem$free) {
            new$alpha <- .fitDirichlet(.meanLogFraction(shares), state$alpha)
        }
        change <- max(change, .alphaEffect(shares, new$alpha - state$alpha))
    }
    list(
        state = new, objective = at$objective, volume = at$volume,
        noise = at$noise, change = change, gain = newton$gain,
        information = at$information
    )
}

# A hyperparameter that would leave its range almost at once goes to the end of
# it, and the step is taken again without it.
.boundedNewton <- function(system, layer, run) {
    value <- c(layer$mean, layer$dispersion)
    forced <- numeric(3L)
    system$workspace <- run$workspace
    repeat {
        newton <- .Call(C_solve_newton, system, run$threads)
        room <- .clamp(value + newton$hyper, layer$lower, layer$upper) - value
        leaving <- which(abs(room) < 0.1 * abs(newton$hyper))
        if (!length(leaving)) {
            newton$hyper <- newton$hyper + forced
            return(newton)
        }
        forced[leaving] <- room[leaving]
        system$hyperFree[leaving] <- 0L
    }
}

# Sets the prior means and the dispersion, within their ranges.
.setHyper <- function(layer, value, free) {
    value <- .clamp(value, layer$lower, layer$upper)
    if ("dropout" %in% free) {
        layer$mean <- value[1:2]
    }
    if ("dispersion" %in% free) {
        layer$dispersion <- value[3L]
    }
    layer
}

# How far a change in alpha moves the fractions, in L1, on average. With few or
# alike samples alpha grows without end, and only this stops changing.
.alphaEffect <- function(fit, step) {
    nTypes <- nrow(fit$w)
    pull <- (step / fit$w)[rep(seq_len(nTypes), each = nTypes), , drop = FALSE]
    move <- rowsum(fit$covariance * pull, rep(seq_len(nTypes), nTypes))
    fraction <- .normaliseColumns(fit$w)
    move <- move - fraction * rep(colSums(move), each = nTypes)
    mean(colSums(abs(move)) / colSums(fit$w))
}

.laplaceSystem <- function(problem, at) {
    profile <- at$state$profile
    isFree <- "profile" %in% problem$free
    constrained <- .Call(
        C_profile_system, profile, .profileFloor(nrow(profile)), at$score,
        at$information, isFree
    )
    system <- list(
        profile = profile, score = constrained$score,
        diagonal = constrained$diagonal, onSimplex = isFree,
        trust = 1 - at$state$damping, iterations = 60L, tolerance = 0.01,
        coupling = at[["coupling"]], hyperScore = at$hyperScore,
        hyperFree = as.integer(
            c("dropout", "dropout", "dispersion") %in% problem$free
        )
    )
    if (is.null(at$bulk)) {
        return(system)
    }
    # The ridge between profiles and proportions is a tiny part of the residual.
    system[c("iterations", "tolerance")] <- list(25L, 1e-4)
    c(system, .sampleCurvature(at$bulk, problem$samples, nrow(profile)))
}

# The flagged samples stand for all of them.
.sampleCurvature <- function(bulk, samples, nGenes) {
    bending <- samples$bending[samples$filled]
    scale <- sum(samples$depth) / sum(samples$depth[bending])
    weight <- matrix(0, nGenes, sum(bending))
    weight[samples$genes, ] <- bulk$weight * scale
    list(
        weight = weight, w = bulk$w[, bending, drop = FALSE],
        covariance = bulk$response / scale
    )
}

# The step is linear in A, which follows the ridge between the profiles and the
# proportions exactly. It is shortened as a whole if a hyperparameter would
# move too far.
.takeStep <- function(state, newton, free) {
    layer <- state$layer
    reach <- c(1.5, 1 + abs(layer$mean[2L]) / 2, 0.5 + layer$dispersion)
    length <- 1 / max(1, abs(newton$hyper) / reach)
    value <- c(layer$mean, layer$dispersion) + length * newton$hyper
    if (layer$dispersion > 0.1) {
        value[3L] <- max(value[3L], layer$dispersion / 4)
    }
    state$layer <- .setHyper(layer, value, free)
    if ("profile" %in% free) {
        state$profile <- .Call(
            C_stepped_profile, state$profile,
            .profileFloor(nrow(state$profile)), newton$step, length
        )
    }
    state
}
