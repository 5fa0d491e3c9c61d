# The EM loop that every model runs in, with its acceleration and stopping rule.
#
# An "iterate" is the plain data that one step turns into the next: the
# parameters, and whatever helps to find them.

# One stage of a fit:
#   stage       a name, unique within the fit, for the trace and the checkpoint;
#   start       the first iterate;
#   iterations  the most steps to take;
#   step        function(iterate): an E-step and an M-step, as a .newStep();
#   pack, unpack   for acceleration: `pack(iterate)` gives the parameters as one
#               vector, and `unpack(vector, iterate)` puts such a vector back.
#               The iterate's `damping`, from 0 to 1, then tells `step` how
#               little to trust its long Newton steps;
#   finished    without acceleration, function(step): whether to stop.
.newEngine <- function(stage, start, iterations, step, pack = NULL,
                       unpack = NULL, finished = NULL) {
    list(
        stage = stage, start = start, iterations = iterations, step = step,
        pack = pack, unpack = unpack, finished = finished
    )
}

.iterationLimit <- function(control) {
    control$maxIterations %||% 300L
}

# What a step found: the next `iterate`, the `objective` where it started, and
# the distance that it moved (`change`). The Laplace engine adds
#   volume       the objective's terms -log det(curvature) / 2;
#   noise        how far numerical error can move the objective;
#   gain         the rise that the Newton step predicts;
#   information  genes x states, in log A.
# A `final` step ends an accelerated stage, whatever its change.
.newStep <- function(iterate, objective, change, volume = NULL, noise = NULL,
                     gain = NULL, information = NULL, final = FALSE) {
    list(
        iterate = iterate, objective = objective, change = change,
        volume = volume, noise = noise, gain = gain, information = information,
        final = final
    )
}

# The progress of a stage. A checkpoint saves it, so its fields are a format.
#   iterate    where the next step starts;
#   last       the last step that was accepted;
#   iteration  the steps taken, and the `objective` and `change` after each;
#   converged  whether the stopping rule was met.
# Acceleration uses
#   origin     where `last` started, packed;
#   small      whether its change was below the tolerance;
#   retreats   the steps in a row that were shortened;
#   history    see .extrapolate().
.newLoop <- function(iterate) {
    list(
        iterate = iterate, last = NULL, iteration = 0L, objective = numeric(),
        change = numeric(), converged = FALSE, origin = NULL, small = FALSE,
        retreats = 0L, history = NULL
    )
}

# Runs a stage, from the checkpoint if that has it. Returns its `last` step,
# that step's `iterate`, and the `convergence`.
.runEm <- function(engine, run) {
    loop <- run$checkpoint$stages[[engine$stage]] %||% .newLoop(engine$start)
    if (run$verbose) {
        cli::cli_progress_bar(
            engine$stage,
            format = "{cli::pb_spin} {cli::pb_name}{cli::pb_status}"
        )
    }
    while (!loop$converged && loop$iteration < engine$iterations) {
        step <- engine$step(loop$iterate)
        if (is.null(engine$pack)) {
            loop <- .revise(loop, iterate = step$iterate, last = step)
            loop$converged <- engine$finished(step)
        } else {
            loop <- .accelerate(loop, step, engine, run$control$tolerance)
        }
        loop$iteration <- loop$iteration + 1L
        loop$objective <- c(loop$objective, loop$last$objective)
        loop$change <- c(loop$change, loop$last$change)
        .saveStage(run$checkpoint, engine$stage, loop)
        if (run$verbose) {
            cli::cli_progress_update(status = sprintf(
                "iteration %d, change %.2g", loop$iteration, loop$last$change
            ))
        }
    }
    trace <- data.frame(
        stage = engine$stage, iteration = seq_len(loop$iteration),
        objective = loop$objective, change = loop$change
    )
    list(
        last = loop$last, iterate = loop$last$iterate,
        convergence = .newConvergence(loop$converged, trace)
    )
}

# The loop after `step`. It has converged once two steps in a row are small.
#
# The steps climb the objective less its volume, so the objective may fall by
# |change in volume| + noise. If it falls further, the loop goes back from a
# jump to the plain step, or else cuts the plain step to 0.4 of itself, up to
# six times. An engine that gives no noise has an objective whose scale moves,
# and all of its steps are taken.
.accelerate <- function(loop, step, engine, tolerance) {
    last <- loop$last
    damping <- loop$iterate$damping
    finite <- is.finite(step$objective + step$change)
    least <- last$objective - (abs(step$volume - last$volume) + step$noise)
    fell <- length(least) > 0L && !(finite && step$objective >= least)
    if (fell && loop$retreats < 6L) {
        plain <- last$iterate
        if (is.null(loop$history$steps)) {
            loop$retreats <- loop$retreats + 1L
            part <- 0.4^loop$retreats
            shorter <- (1 - part) * loop$origin + part * engine$pack(plain)
            plain <- engine$unpack(shorter, plain)
            damping <- .clamp(10 * damping, 1e-3, 1)
        }
        plain$damping <- damping
        return(.revise(loop, iterate = plain, history = NULL))
    }
    if (!finite) {
        .abort("The fit broke down numerically in the {engine$stage} stage.")
    }
    if (step$final) {
        return(.revise(loop, last = step, converged = TRUE))
    }
    small <- step$change < tolerance
    origin <- engine$pack(loop$iterate)
    jump <- .extrapolate(step$iterate, origin, loop$history, engine)
    .revise(
        loop,
        iterate = .revise(jump$iterate, damping = damping * 0.3), last = step,
        converged = small & loop$small, origin = origin, small = small,
        retreats = 0L, history = jump$history
    )
}

# Anderson acceleration. A step led from `origin` to `iterate`, whose packed
# form is its image. With r = image - origin, and S (steps) and T (turns) the
# last differences of the images and of r, the next point is image - S c, where
# c minimises |r - T c|. Returns that `iterate` and the new `history`: image,
# residual r, size |r|^2, and S and T if it jumped. It does not jump after |r|
# has doubled.
.extrapolate <- function(iterate, origin, past, engine) {
    image <- engine$pack(iterate)
    residual <- image - origin
    products <- function(x, vectors) .Call(C_inner_products, vectors, x)
    size <- products(residual, list(residual))
    history <- list(image = image, residual = residual, size = size)
    if (!is.null(past) && size < 4 * past$size) {
        # Four differences at most, since each keeps two vectors in memory.
        steps <- c(list(image - past$image), utils::head(past$steps, 3L))
        turns <- c(list(residual - past$residual), utils::head(past$turns, 3L))
        # The normal equations, scaled, with a ridge of a millionth.
        gram <- do.call(cbind, lapply(turns, products, turns))
        diag(gram) <- diag(gram) * (1 + 1e-6) + 1e-300
        scale <- 1 / sqrt(diag(gram))
        weights <- scale *
            solve(gram * outer(scale, scale), scale * products(residual, turns))
        # A jump against the step heads for a saddle, not a maximum.
        if (size > sum(weights * products(residual, steps))) {
            jump <- .Call(C_weighted_sum, c(list(image), steps), c(1, -weights))
            iterate <- engine$unpack(jump, iterate)
            history[c("steps", "turns")] <- list(steps, turns)
        }
    }
    list(iterate = iterate, history = history)
}

# `trace` is a data frame of stage, iteration, objective and change.
.newConvergence <- function(converged, trace) {
    list(converged = converged, trace = trace)
}

# The convergence of any number of stages as one. NULL stages are skipped.
.joinStages <- function(...) {
    stages <- Filter(Negate(is.null), list(...))
    none <- list2DF(list(
        stage = character(), iteration = integer(), objective = numeric(),
        change = numeric()
    ))
    .newConvergence(
        all(vapply(stages, `[[`, TRUE, "converged")),
        do.call(rbind, c(list(none), lapply(stages, `[[`, "trace")))
    )
}

# What a model estimates of the profiles, by one or more stages of EM:
#   profile, profileSe, parameters, convergence, draws   as in a fit;
#   theta      3 x cells: the Laplace engine's modes;
#   sampled    the Gibbs engine's posterior means (see .gibbsEstimate()).
# The robust model for cells adds
#   variance   as in a reference;
#   molecules  see .measureMolecules().
.newEstimate <- function(profile, profileSe, parameters, convergence,
                         draws = list(), theta = NULL, sampled = NULL,
                         variance = NULL, molecules = NULL) {
    list(
        profile = profile, profileSe = profileSe, parameters = parameters,
        convergence = convergence, draws = draws, theta = theta,
        sampled = sampled, variance = variance, molecules = molecules
    )
}
