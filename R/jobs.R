# From the references and the bulk of one call to its cohorts. Each reference
# fits each platform's samples apart, and all agree on the unknown type.

# A job is a `reference` with its missing types, the `bulk` in its genes, and
# the `notes` on both. `input` is opened, and `notes` are those so far.
.newJob <- function(reference, input, markers, unknown, run, notes = NULL) {
    typed <- .withMissing(reference, markers, unknown, run)
    data <- .prepareBulk(input, typed$reference@genes, run$threads)
    .checkMarkersMeasured(typed$reference, data$bulk)
    notes <- .bindNotes(notes, typed$notes, data$notes)
    .reportNotes(notes, run$verbose)
    list(reference = typed$reference, bulk = data$bulk, notes = notes)
}

# A cohort for each platform: the mean of the jobs' answers, with the `columns`
# of the bulk that it has. With `mayAdd`, all get the unknown type if the
# answers call for it. `sampled` is as in .fitBulk(), and `before` is the
# convergence of the call's earlier stages.
.fitJobs <- function(jobs, mayAdd, run, sampled = NULL, before = NULL) {
    .startWorkers(run)
    groups <- .platformGroups(jobs[[1L]]$reference, jobs[[1L]]$bulk, run)
    fitAll <- function(adds) {
        lapply(seq_along(groups), function(g) {
            isPlain <- !adds && length(groups) == 1L
            run["part"] <- list(if (!isPlain) paste("", g, adds))
            lapply(jobs, .fitJob, groups[[g]], adds, run, sampled)
        })
    }
    answers <- fitAll(FALSE)
    adds <- mayAdd && .callForUnknown(do.call(c, answers))
    if (adds) {
        answers <- fitAll(TRUE)
    }
    stages <- lapply(do.call(c, answers), `[[`, "convergence")
    .warnIfUnconverged(do.call(.joinStages, c(list(before), unname(stages))))
    cohorts <- Map(function(each, columns) {
        replace(.meanOfCohorts(each), "columns", list(columns))
    }, answers, groups)
    if (adds) {
        .warnOfUnknown(cohorts)
    }
    cohorts
}

# Whether most of the samples' answers lack a type. A reference that is without
# some type of the others has no say, since that may be the one that it lacks.
.callForUnknown <- function(cohorts) {
    types <- lapply(cohorts, function(x) levels(x$reference@stateType))
    asked <- cohorts[lengths(types) == length(unique(unlist(types)))]
    votes <- vapply(asked, function(x) {
        lacks <- isTRUE(x$platform$lacksType) && !any(x$reference@unknown)
        length(x$depth) * if (lacks) 1 else -1
    }, 0)
    sum(votes) > 0
}

.fitJob <- function(job, columns, adds, run, sampled) {
    reference <- job$reference
    if (adds && !any(reference@unknown)) {
        reference <- .setUnknown(reference, TRUE, found = TRUE)
    }
    run$control$genesPerType <- reference@genesPerType
    cohort <- .fitBulk(reference, .someSamples(job$bulk, columns), run, sampled)
    replace(cohort, "notes", list(job$notes))
}

.someSamples <- function(bulk, columns) {
    if (length(columns) == length(bulk$total)) {
        return(bulk)
    }
    bySample <- c("counts", "total", "scale", "probes")
    bulk <- .subsetRecord(bulk, columns, bySample)
    .subsetRecord(bulk, columns, "colData", rows = TRUE)
}

.warnOfUnknown <- function(cohorts) {
    fraction <- do.call(cbind, lapply(cohorts, `[[`, "fraction"))
    genes <- unique(unlist(lapply(cohorts, `[[`, "foreignGenes")))
    .warn(c(
        paste0(
            "The bulk holds a type that the reference lacks. It was added as ",
            "{.val {(.unknownName)}}, and has ",
            round(100 * mean(fraction[nrow(fraction), ], na.rm = TRUE)),
            "% of a sample's RNA on average."
        ),
        "*" = if (length(genes)) "It shows in {(.examples(genes, 10L))}.",
        i = "Its cells, or its {.arg markers}, would measure it better. With
            {.code unknown = FALSE}, its RNA goes to the other types."
    ), class = c("ursm_unknown", "ursm_foreign", "ursm_unexplained"))
}

# One deconvolution, in the order of the bulk, from those that finish() makes of
# the cohorts of .fitJobs().
.joinPlatforms <- function(cohorts, finish) {
    parts <- lapply(cohorts, function(cohort) {
        finish(replace(cohort, "columns", NULL))
    })
    if (length(parts) == 1L) {
        return(parts[[1L]])
    }
    place <- order(unlist(lapply(cohorts, `[[`, "columns")))
    do.call(cbind.UrsmDeconvolution, parts)[, place]
}

## Several references

# Any other plain list is a table of profiles, such as tximport's.
.isReferenceList <- function(x) {
    is.list(x) && !is.object(x) && (any(vapply(x, .isFitted, NA)) ||
        (!"counts" %in% names(x) && length(x) > 0L &&
            all(lengths(lapply(x, dim)) == 2L)))
}

# The list of what f() gives for a reference, or for each of a list of them. It
# is a job or a cohort.
.mapReferences <- function(references, argument, f) {
    if (!.isReferenceList(references)) {
        return(list(f(references)))
    }
    given <- rlang::names2(references)
    names <- ifelse(nzchar(given), given, seq_along(given))
    if (anyDuplicated(names)) {
        .abort("The references in {.arg {argument}} must have distinct names.")
    }
    checked <- function(reference) {
        if (is(reference, "UrsmDeconvolution")) {
            .abort(c(
                "A deconvolution cannot be combined with other references.",
                i = "{.fn ursmReference} gives its reference."
            ))
        }
        found <- f(reference)
        if (found$reference@model != "robust") {
            .abort("Several references need {.code model = \"robust\"}.")
        }
        found
    }
    Map(function(reference, name) {
        withCallingHandlers(checked(reference), ursm_error = function(e) {
            .abort("Reference {name} of {.arg {argument}} failed.", parent = e)
        })
    }, stats::setNames(references, names), names)
}

.meanOfCohorts <- function(cohorts) {
    if (length(cohorts) == 1L) {
        return(cohorts[[1L]])
    }
    replace(.combineCohorts(cohorts), "notes", list(.notesOfEach(cohorts)))
}

.notesOfEach <- function(cohorts) {
    do.call(.bindNotes, unname(Map(function(cohort, name) {
        notes <- cohort$notes
        notes$message <- sprintf("Reference %s: %s", name, notes$message)
        notes
    }, cohorts, names(cohorts))))
}
