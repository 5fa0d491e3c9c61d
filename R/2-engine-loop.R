# The EM loop that every model and method runs in: progress, checkpoints,
# acceleration and the stopping rule.
#
# An engine is a list of
#   stage       a name, unique within a fit, for the trace and the progress bar;
#   state       the starting parameters, as plain data;
#   iterations  the most steps to take;
#   step        function(state): one E-step and M-step. Returns a list of state
#               (the next one), objective and change (the distance moved).
# With `pack` and `unpack` too, it is accelerated and stops by the tolerance
# (see 2-engine-accelerate.R). Without them it stops when `finished(result)` is TRUE, or
# if it has no such function, after the last iteration.
#
# `run` holds control, threads, verbose and checkpoint (see 2-engine-checkpoint.R).

# Returns the last step's whole result, with trace and converged added.
.runEm <- function(engine, run) {
    loop <- .restoreStage(run$checkpoint, engine$stage)
    if (is.null(loop)) {
        loop <- list(state = engine$state, iteration = 0L)
    }
    if (run$verbose) {
        cli::cli_progress_bar(
            engine$stage,
            format = "{cli::pb_spin} {cli::pb_name}{cli::pb_status}"
        )
    }
    while (!isTRUE(loop$converged) && loop$iteration < engine$iterations) {
        loop <- .emIteration(loop, engine, run$control$tolerance)
        .saveStage(run$checkpoint, engine$stage, loop)
        # Beside a large input, R would let gigabytes of garbage pile up.
        if (length(loop$origin) > 5e4) {
            gc(verbose = FALSE, full = FALSE)
        }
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
    c(loop$result, list(trace = trace, converged = isTRUE(loop$converged)))
}

.emIteration <- function(loop, engine, tolerance) {
    result <- engine$step(loop$state)
    if (is.null(engine$pack)) {
        loop$result <- result
        loop$state <- result$state
        loop$converged <- !is.null(engine$finished) && engine$finished(result)
    } else {
        loop <- .accelerate(loop, result, engine, tolerance)
    }
    loop$iteration <- loop$iteration + 1L
    loop$objective <- c(loop$objective, loop$result$objective)
    loop$change <- c(loop$change, loop$result$change)
    loop
}

# The convergence of several stages as one. NULL stages are skipped.
.joinStages <- function(...) {
    stages <- Filter(Negate(is.null), list(...))
    list(
        converged = all(vapply(stages, `[[`, TRUE, "converged")),
        trace = do.call(rbind, lapply(stages, `[[`, "trace"))
    )
}
