# Anderson acceleration with a safeguard, and the stopping rule.
#
# The engine's `pack(iterate)` gives the parameters as one vector, and
# `unpack(vector, iterate)` puts such a vector back. The iterate's `damping`,
# from 0 to 1, tells the engine how little to trust its long Newton steps.

.accelerationConstants <- list(
    # The earlier steps that a jump combines. Each keeps two vectors in memory.
    depth = 4L,
    # A step that fails is cut to this share of itself, at most so many times.
    retreatShare = 0.4, mostRetreats = 6L,
    # The damping is multiplied by these after a good step and after a retreat,
    # which also lifts it to the least.
    dampingFall = 0.3, dampingRise = 10, leastDamping = 1e-3
)

# The loop after `step`. It has converged once two steps in a row are small.
.accelerate <- function(loop, step, engine, tolerance) {
    constants <- .accelerationConstants
    if (!.acceptable(step, loop$last) &&
        loop$retreats < constants$mostRetreats) {
        return(.retreat(loop, engine))
    }
    if (!is.finite(step$objective + step$change)) {
        .abort("The fit broke down numerically in the {engine$stage} stage.")
    }
    if (step$final) {
        return(.revise(loop, last = step, converged = TRUE))
    }
    small <- step$change < tolerance
    origin <- engine$pack(loop$iterate)
    jump <- .extrapolate(step$iterate, origin, loop$history, engine)
    damping <- loop$iterate$damping * constants$dampingFall
    .revise(
        loop,
        iterate = .revise(jump$iterate, damping = damping), last = step,
        converged = small && loop$small, origin = origin, small = small,
        retreats = 0L, history = jump$history
    )
}

# The steps climb the objective less its volume, so the objective may fall by
# |change in volume| + noise. An engine that gives no noise has an objective
# whose scale moves, and all of its steps are taken.
.acceptable <- function(step, previous) {
    if (is.null(previous) || is.null(step$noise)) {
        return(TRUE)
    }
    slack <- abs(step$volume - previous$volume) + step$noise
    is.finite(step$objective + step$change) &&
        step$objective >= previous$objective - slack
}

# Goes back from a jump to the plain step, or else shortens the plain step.
.retreat <- function(loop, engine) {
    constants <- .accelerationConstants
    damping <- loop$iterate$damping
    plain <- loop$last$iterate
    retreats <- loop$retreats
    if (is.null(loop$history$steps)) {
        retreats <- retreats + 1L
        share <- constants$retreatShare^retreats
        plain <- engine$unpack(
            (1 - share) * loop$origin + share * engine$pack(plain), plain
        )
        damping <- .clamp(
            constants$dampingRise * damping, constants$leastDamping, 1
        )
    }
    .revise(
        loop,
        iterate = .revise(plain, damping = damping), retreats = retreats,
        history = NULL
    )
}

# A step led from `origin` to `iterate`, whose packed form is its image. With
# r = image - origin, and S (steps) and T (turns) the last differences of the
# images and of r, the next point is image - S c, where c minimises |r - T c|.
# Returns that `iterate` and the new `history`: image, residual r, size |r|^2,
# and S and T if it jumped. It does not after |r| has doubled.
.extrapolate <- function(iterate, origin, past, engine) {
    image <- engine$pack(iterate)
    residual <- image - origin
    products <- function(vector, vectors) {
        .Call(C_inner_products, vectors, vector)
    }
    history <- list(
        image = image, residual = residual,
        size = products(residual, list(residual))
    )
    if (!is.null(past) && history$size < 4 * past$size) {
        depth <- .accelerationConstants$depth
        kept <- seq_len(min(length(past$steps), depth - 1L))
        steps <- c(list(image - past$image), past$steps[kept])
        turns <- c(list(residual - past$residual), past$turns[kept])
        weights <- .solveNormal(
            do.call(cbind, lapply(turns, products, turns)),
            products(residual, turns)
        )
        # A jump against the step heads for a saddle, not a maximum.
        if (history$size > sum(weights * products(residual, steps))) {
            jump <- .Call(C_weighted_sum, c(list(image), steps), c(1, -weights))
            iterate <- engine$unpack(jump, iterate)
            history[c("steps", "turns")] <- list(steps, turns)
        }
    }
    list(iterate = iterate, history = history)
}

# Solves gram x = right, with a ridge of a millionth of the diagonal.
.solveNormal <- function(gram, right) {
    diag(gram) <- diag(gram) * (1 + 1e-6) + 1e-300
    scale <- 1 / sqrt(diag(gram))
    scale * solve(gram * outer(scale, scale), scale * right)
}
