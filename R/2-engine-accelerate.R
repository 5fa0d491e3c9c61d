# Anderson acceleration with a safeguard, and the stopping rule.
#
# The engine's `pack(state)` gives the parameters as one vector, and
# `unpack(vector, state)` puts such a vector back into a state. Its step also
# returns `slack`: how far the objective may fall in a good step, given the
# previous step's result (see .acceptable). `state$damping`, from 0 to 1, tells
# it how little to trust its long Newton steps.

.andersonDepth <- 4L

.accelerate <- function(loop, result, engine, tolerance) {
    if (!.acceptable(result, loop$result) && isTRUE(loop$retreats < 6L)) {
        return(.retreat(loop, engine))
    }
    if (!is.finite(result$objective + result$change)) {
        .abort("The fit broke down numerically in the {engine$stage} stage.")
    }
    damping <- loop$state$damping
    small <- result$change < tolerance
    loop$converged <- small && isTRUE(loop$small)
    loop$small <- small
    loop$result <- result
    loop$origin <- engine$pack(loop$state)
    loop$retreats <- 0L
    loop$state <- result$state
    loop <- .extrapolate(loop, engine)
    loop$state$damping <- damping * 0.3
    loop
}

# The steps climb the objective less its Laplace terms (`volume`), so a fall
# that those terms explain is no fault.
.acceptable <- function(result, previous) {
    if (is.null(previous) || is.null(result$noise)) {
        return(TRUE)
    }
    slack <- abs(result$volume - previous$volume) + result$noise
    is.finite(result$objective + result$change) &&
        result$objective >= previous$objective - slack
}

# Drops the extrapolation, or else halves the plain step.
.retreat <- function(loop, engine) {
    damping <- loop$state$damping
    plain <- loop$result$state
    if (is.null(loop$history$steps)) {
        loop$retreats <- loop$retreats + 1L
        share <- 0.4^loop$retreats
        plain <- engine$unpack(
            (1 - share) * loop$origin + share * engine$pack(plain), plain
        )
        damping <- min(max(10 * damping, 1e-3), 1)
    }
    loop$history <- NULL
    loop$state <- plain
    loop$state$damping <- damping
    loop
}

# With r the step's residual, image - origin, and S and T the last differences of
# the images and of the residuals, the next point is image - S c, where c
# minimises |r - T c|. A residual that has doubled clears S and T.
.extrapolate <- function(loop, engine) {
    image <- engine$pack(loop$state)
    residual <- image - loop$origin
    products <- function(vector, vectors) {
        .Call(C_inner_products, vectors, vector)
    }
    past <- loop$history
    history <- list(
        image = image, residual = residual,
        size = products(residual, list(residual))
    )
    if (!is.null(past) && history$size < 4 * past$size) {
        kept <- seq_len(min(length(past$steps), .andersonDepth - 1L))
        steps <- c(list(image - past$image), past$steps[kept])
        turns <- c(list(residual - past$residual), past$turns[kept])
        weights <- .solveNormal(
            do.call(cbind, lapply(turns, products, turns)),
            products(residual, turns)
        )
        # A jump against the step heads for a saddle, not a maximum.
        if (history$size > sum(weights * products(residual, steps))) {
            jump <- .Call(C_weighted_sum, c(list(image), steps), c(1, -weights))
            loop$state <- engine$unpack(jump, loop$state)
            history[c("steps", "turns")] <- list(steps, turns)
        }
    }
    loop$history <- history
    loop
}

# Solves gram x = right, with a ridge of a millionth of the diagonal.
.solveNormal <- function(gram, right) {
    diag(gram) <- diag(gram) * (1 + 1e-6) + 1e-300
    scale <- 1 / sqrt(diag(gram))
    scale * solve(gram * outer(scale, scale), scale * right)
}
