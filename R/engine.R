# The EM loop that every model runs in, with its acceleration, stopping rule and
# checkpoints. An "iterate" is the plain data that one step turns into the next:
# the parameters, and whatever helps to find them.

# One stage of a fit:
#   stage       a name, unique within the fit, for the trace and the checkpoint;
#   start       the first iterate;
#   iterations  the most steps to take;
#   step        function(iterate): an E-step and an M-step, as a .newStep();
#   pack, unpack   for acceleration: `pack(iterate)` gives the parameters as one
#               vector, and `unpack(vector, iterate)` puts such a vector back.
#               The iterate's `damping`, from 0 to 1, then tells `step` how
#               little to trust its long Newton steps.
.newEngine <- function(stage, start, iterations, step, pack = NULL,
                       unpack = NULL) {
    mget(names(formals(.newEngine)))
}

.iterationLimit <- function(control) {
    control$maxIterations %||% 300L
}

# What a step found: the next `iterate`, the `objective` where it started, and
# the distance that it moved (`change`). The Laplace engine adds
#   volume       the objective's terms -log det(curvature) / 2;
#   noise        how far numerical error can move the objective;
#   information  genes x states, in log A.
# A `final` step ends the stage, whatever its change.
.newStep <- function(iterate, objective, change, volume = NULL, noise = NULL,
                     information = NULL, final = FALSE) {
    mget(names(formals(.newStep)))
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
# that step's `iterate`, and the `convergence`: converged, and the trace.
.runEm <- function(engine, run) {
    key <- paste0(engine$stage, run$part)
    loop <- run$checkpoint$stages[[key]] %||% .newLoop(engine$start)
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
            loop$converged <- step$final
        } else {
            loop <- .accelerate(loop, step, engine, run$control$tolerance)
        }
        loop$iteration <- loop$iteration + 1L
        loop$objective <- c(loop$objective, loop$last$objective)
        loop$change <- c(loop$change, loop$last$change)
        .saveStage(run$checkpoint, key, loop)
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
        convergence = list(converged = loop$converged, trace = trace)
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

# The convergence of any number of stages as one. NULL stages are skipped.
.joinStages <- function(...) {
    stages <- Filter(Negate(is.null), list(...))
    none <- list2DF(list(
        stage = character(), iteration = integer(), objective = numeric(),
        change = numeric()
    ))
    list(
        converged = all(vapply(stages, `[[`, TRUE, "converged")),
        trace = do.call(rbind, c(list(none), lapply(stages, `[[`, "trace")))
    )
}

# What a model estimates of the profiles, by one or more stages of EM:
#   profile, profileSe, parameters, convergence, draws   as in a fit;
#   theta      3 x cells: the Laplace engine's modes;
#   sampled    the Gibbs engine's posterior means (see .gibbsEstimate()).
# The robust model for cells adds
#   variance   as in a reference;
#   molecules  see .measureMolecules();
#   level      see .typeMeans().
.newEstimate <- function(profile, profileSe, parameters, convergence,
                         draws = list(), theta = NULL, sampled = NULL,
                         variance = NULL, molecules = NULL, level = NULL) {
    mget(names(formals(.newEstimate)))
}

## Checkpoints. One file holds the EM loop or the result of each stage reached
## so far, and a fingerprint of the data and settings that it belongs to.

# Raise this when .newLoop(), an iterate or the denoiser's records change, and
# extend .migrateCheckpoint().
.checkpointFormat <- 4L

.checkCheckpointPath <- function(file) {
    if (!is.null(file)) .prepareOutput(file, "checkpoint")
}

# `saved` is NULL, or what the file holds, in the current format.
.openCheckpoint <- function(file, saved, fingerprint) {
    same <- vapply(names(fingerprint), function(name) {
        .samePrint(saved$fingerprint[[name]], fingerprint[[name]])
    }, TRUE)
    if (!is.null(saved) && !all(same)) {
        .abort(c(
            "{.arg checkpoint} {.file {file}} belongs to another fit: its
            {names(same)[!same]} differ.",
            i = "Choose another file, or delete this one to start again."
        ), class = "ursm_other_checkpoint")
    }
    rlang::new_environment(list(
        file = file, fingerprint = fingerprint, stages = as.list(saved$stages)
    ))
}

# Later stages started from this one's earlier result, so they are dropped.
.saveStage <- function(checkpoint, stage, loop) {
    if (is.null(checkpoint)) {
        return(invisible())
    }
    checkpoint$stages[[stage]] <- loop
    kept <- seq_len(match(stage, names(checkpoint$stages)))
    checkpoint$stages <- checkpoint$stages[kept]
    saved <- structure(class = "UrsmCheckpoint", list(
        format = .checkpointFormat, fingerprint = checkpoint$fingerprint,
        stages = checkpoint$stages
    ))
    .writeWhole(checkpoint$file, list(function(partial) {
        .serialiseTo(saved, partial)
        .appendBytes(.checksumOf(partial), partial)
    }), "checkpoint")
}

# A stage without iterations: what the checkpoint holds of it, or else `value`,
# which is evaluated only then, and saved. It is redone if its `inputs`, which
# the fingerprint does not cover, have changed.
.checkpointed <- function(checkpoint, stage, value, inputs = NULL) {
    saved <- checkpoint$stages[[stage]]
    if (is.null(saved) || !identical(saved$inputs, inputs)) {
        saved <- list(value = value, inputs = inputs)
        .saveStage(checkpoint, stage, saved)
    }
    saved$value
}

# The serialised object is followed by this mark and by the MD5 sum of its
# bytes. readRDS() still reads such a file.
.checksumMark <- "ursm-md5"

.checksumOf <- function(file) {
    charToRaw(paste0(.checksumMark, tools::md5sum(file)))
}

# Whether the file matches its checksum, or NA if it has none.
.isIntact <- function(file) {
    ending <- .lastBytes(file, nchar(.checksumMark) + 32L)
    if (!.startsWithBytes(ending, .checksumMark)) {
        return(NA)
    }
    copy <- tempfile()
    on.exit(unlink(copy))
    body <- .firstBytes(file, file.size(file) - length(ending))
    .orAbortWrite(copy, .appendBytes(body, copy), "TMPDIR")
    identical(.checksumOf(copy), ending)
}

# R's reader trusts what it reads, so the checksum is compared first.
# `needsChecksum(saved)` says whether a file without one has lost it.
.readCheckpoint <- function(file, needsChecksum) {
    intact <- if (file.access(file, 4L) == 0L) .isIntact(file) else NA
    saved <- if (!isFALSE(intact)) {
        tryCatch(
            readRDS(file),
            error = function(e) NULL, warning = function(w) NULL
        )
    }
    known <- is.list(saved) && inherits(saved, "UrsmCheckpoint")
    if (isFALSE(intact) || (is.na(intact) && known && needsChecksum(saved))) {
        .abort(c(
            "{.arg checkpoint} {.file {file}} is damaged: it does not match its
            checksum.",
            i = "It was left as it is. Delete it to start again."
        ), class = "ursm_damaged_checkpoint")
    }
    if (!known) {
        .abort(c(
            "{.arg checkpoint} {.file {file}} is not a checkpoint of ursm, or
            is cut short.",
            i = "It was left as it is. Choose another file."
        ), class = "ursm_other_checkpoint")
    }
    if (!isTRUE(saved$format <= .checkpointFormat)) {
        .abort(
            "{.arg checkpoint} {.file {file}} was written by a newer ursm:
            update the package."
        )
    }
    saved
}

# Margins of the counts, which a change in any one count alters, and the
# settings that steer the iterations. Their limit is not one of those, so a fit
# can be taken further.
.fingerprint <- function(data, cells, model, method, run) {
    steering <- c(
        "tolerance", "burnIn", "samples", "thin", "bulkUpdate", "start",
        "fixed", "genesPerType"
    )
    totals <- cells$totals
    bulk <- data$bulk
    samples <- if (!is.null(bulk)) {
        genes <- .sharedGenes(bulk)
        margin <- 0
        for (j in .sampleBlocks(bulk, genes, run)) {
            margin <- margin + .denseBlock(bulk, j, genes) %*% sqrt(j)
        }
        list(genes, unname(bulk$total), as.vector(margin))
    }
    list(
        genes = data$genes$name,
        labels = list(
            names(data$stateType), as.integer(data$stateType),
            cells$packed$type, as.integer(data$cells$subject), data$markers
        ),
        studies = as.integer(data$cells$study),
        cells = if (!is.null(cells)) {
            list(
                cells$packed$depth, rowSums(totals$pooled),
                rowSums(totals$mean, na.rm = TRUE), rowSums(totals$detected)
            )
        },
        samples = samples,
        settings = list(model, method, unclass(run$control)[steering])
    )
}

# The same for bulk and a reference, whose profiles stand for its cells.
.cohortFingerprint <- function(reference, bulk, run) {
    data <- list(
        genes = reference@genes, stateType = reference@stateType,
        markers = reference@markers, bulk = bulk
    )
    print <- .fingerprint(data, NULL, reference@model, "laplace", run)
    weights <- sqrt(seq_along(reference@stateType))
    .revise(print, cells = list(
        as.vector(reference@profile %*% weights),
        as.vector(reference@variance %*% weights)
    ))
}

# Sums may differ in their last digits on another processor.
.samePrint <- function(a, b) {
    if (is.list(a) && is.list(b)) {
        return(length(a) == length(b) && all(unlist(Map(.samePrint, a, b))))
    }
    if (is.double(a) && is.double(b) && length(a) == length(b)) {
        return(isTRUE(all(abs(a - b) <= 1e-11 * (abs(a) + abs(b)))))
    }
    identical(a, b)
}
