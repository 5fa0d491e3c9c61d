# The EM loop that every model and method runs in: progress, checkpoints,
# acceleration and the stopping rule.
#
# An "iterate" is the plain data that one step turns into the next: the
# parameters, and whatever helps to find them.

# One stage of a fit:
#   stage       a name, unique within the fit, for the trace and the checkpoint;
#   start       the first iterate;
#   iterations  the most steps to take;
#   step        function(iterate): an E-step and an M-step, as a .newStep();
#   pack, unpack   NULL, or what acceleration needs (engine-accelerate.R). The
#               stage then stops by the tolerance;
#   finished    otherwise, function(step): whether to stop.
.newEngine <- function(stage, start, iterations, step, pack = NULL,
                       unpack = NULL, finished = NULL) {
    list(
        stage = stage, start = start, iterations = iterations, step = step,
        pack = pack, unpack = unpack, finished = finished
    )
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

# `trace` is a data frame of stage, iteration, objective and change.
.newConvergence <- function(converged, trace) {
    list(converged = converged, trace = trace)
}

# Runs a stage, from the checkpoint if that has it. Returns its `last` step,
# that step's `iterate`, and the `convergence`.
.runEm <- function(engine, run) {
    loop <- .orElse(
        .restoreStage(run$checkpoint, engine$stage), .newLoop(engine$start)
    )
    if (run$verbose) {
        cli::cli_progress_bar(
            engine$stage,
            format = "{cli::pb_spin} {cli::pb_name}{cli::pb_status}"
        )
    }
    while (!loop$converged && loop$iteration < engine$iterations) {
        loop <- .emIteration(loop, engine, run$control$tolerance)
        .saveStage(run$checkpoint, engine$stage, loop)
        if (run$verbose) {
            cli::cli_progress_update(status = sprintf(
                "iteration %d, change %.2g",
                loop$iteration, loop$change[loop$iteration]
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

.emIteration <- function(loop, engine, tolerance) {
    step <- engine$step(loop$iterate)
    moved <- if (is.null(engine$pack)) {
        .revise(
            loop,
            iterate = step$iterate, last = step,
            converged = engine$finished(step)
        )
    } else {
        .accelerate(loop, step, engine, tolerance)
    }
    .revise(
        moved,
        iteration = loop$iteration + 1L,
        objective = c(loop$objective, moved$last$objective),
        change = c(loop$change, moved$last$change)
    )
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
#   sampled    the Gibbs engine's `cells` and `bulk` (see .newSampled()).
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
