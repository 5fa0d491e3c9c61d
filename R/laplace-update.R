# The Laplace engine's M-step: one Newton step in the profiles, the prior means
# and the dispersion together (see src/laplace_curvature.h), and closed forms
# for the rest.

# The change is the largest of the profiles' moves in L1, the move in
# .layerFootprint(), and .alphaEffect().
.laplaceUpdate <- function(problem, at, run) {
    old <- at$iterate
    newton <- .boundedNewton(.laplaceSystem(problem, at, run), old$layer, run)
    new <- .takeStep(old, newton, at$sd, problem$free)
    change <- max(
        colSums(abs(new$profile - old$profile)),
        abs(.layerFootprint(new$layer) - .layerFootprint(old$layer))
    )
    if (!is.null(at$modes)) {
        reads <- .rescaleTypes(at$modes, at$mass)
        if ("alpha" %in% problem$free) {
            new <- .revise(
                new,
                alpha = .fitDirichlet(.meanLogFraction(reads), old$alpha)
            )
        }
        change <- max(change, .alphaEffect(reads, new$alpha - old$alpha))
    }
    .newStep(
        new, at$objective, change, at$volume, at$noise, newton$gain,
        at$information
    )
}

# Solves the Newton system. A hyperparameter that would leave its range within a
# tenth of its step goes to the end of the range, and the system is solved again
# without it.
.boundedNewton <- function(system, layer, run) {
    value <- c(layer$mean, layer$dispersion)
    forced <- numeric(3L)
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

# The mean L1 move of the fractions p when alpha moves by `step`. A mode w of
# covariance V moves by d = V (step / w), and p by (d - p sum(d)) / sum(w). With
# few or alike samples alpha grows without end, and only this stops changing.
.alphaEffect <- function(modes, step) {
    w <- modes$w
    nTypes <- nrow(w)
    pull <- (step / w)[rep(seq_len(nTypes), each = nTypes), , drop = FALSE]
    move <- rowsum(modes$covariance * pull, rep(seq_len(nTypes), nTypes))
    move <- move - .normaliseColumns(w) * rep(colSums(move), each = nTypes)
    mean(colSums(abs(move)) / colSums(w))
}

# The arguments of solve_newton() in src/call_laplace_newton.c. The ridge
# between profiles and proportions is a tiny part of the residual, so with bulk
# the conjugate gradients get a tighter tolerance.
.laplaceSystem <- function(problem, at, run) {
    profile <- at$iterate$profile
    isFree <- "profile" %in% problem$free
    constrained <- .Call(
        C_profile_system, profile, .profileFloor(nrow(profile)), at$score,
        at$information, isFree
    )
    system <- list(
        profile = profile, score = constrained$score,
        diagonal = constrained$diagonal, onSimplex = isFree,
        trust = 1 - at$iterate$damping, coupling = at$coupling,
        hyperScore = at$hyperScore, workspace = run$workspace,
        hyperFree = as.integer(
            c("dropout", "dropout", "dispersion") %in% problem$free
        )
    )
    if (is.null(at$modes)) {
        return(c(system, list(iterations = 60L, tolerance = 0.01)))
    }
    c(
        system, list(iterations = 25L, tolerance = 1e-4),
        .sampleCurvature(at$modes, problem$bulkData, nrow(profile))
    )
}

# The samples' part of a Newton system. The `bending` ones stand for all, so
# their information is scaled up by all the reads over theirs.
.sampleCurvature <- function(modes, bulkData, nGenes) {
    bending <- bulkData$bending[bulkData$filled]
    scale <- sum(bulkData$depth) / sum(bulkData$depth[bending])
    weight <- matrix(0, nGenes, sum(bending))
    weight[bulkData$genes, ] <- modes$weight * scale
    list(
        weight = weight, w = modes$w[, bending, drop = FALSE],
        covariance = modes$response / scale
    )
}

# A becomes A (1 + length step). Being linear in A, that follows the ridge
# between the profiles and the proportions exactly. The length is one, or less
# if a hyperparameter would move beyond its `reach`. `sd` is the layer's next.
.takeStep <- function(iterate, newton, sd, free) {
    layer <- iterate$layer
    reach <- c(1.5, 1 + abs(layer$mean[2L]) / 2, 0.5 + layer$dispersion)
    length <- 1 / max(1, abs(newton$hyper) / reach)
    value <- c(layer$mean, layer$dispersion) + length * newton$hyper
    if (layer$dispersion > 0.1) {
        value[3L] <- max(value[3L], layer$dispersion / 4)
    }
    layer <- .setHyper(layer, value, free)
    if ("dropout" %in% free) {
        layer$sd <- pmin(sd, layer$widest)
    }
    profile <- iterate$profile
    if ("profile" %in% free) {
        profile <- .Call(
            C_stepped_profile, profile, .profileFloor(nrow(profile)),
            newton$step, length
        )
    }
    .revise(iterate, layer = layer, profile = profile)
}
