#' Deconvolve a cohort of bulk samples
#'
#' Estimates the proportions in bulk samples from a reference, a fit or a matrix
#' of profiles. It does not read the cells.
#'
#' Under the robust model the platform factors and variances are estimated from
#' `bulk` itself, so pass a cohort in one call: a lone sample is much less
#' exact. The shares are those of [ursm()] on the reference's cells, except that
#' a missing type starts from any profile that an earlier cohort gave it. Under
#' the paper's model the profiles and `alpha` are held fixed, and each sample
#' stands alone.
#'
#' @section Later samples of the same platform:
#' Pass the cohort's deconvolution in place of the reference, as in
#' `deconvolve(cohort, later)`. Nothing is then learnt from the new
#' samples. Each gets the shares that the cohort's platform gives it, whatever
#' its company, in the cohort's unit and with its calibration, if any. The
#' samples must have been prepared and quantified like the cohort, and one that
#' fits much worse than it is flagged as unexplained.
#'
#' @section Several references:
#' The choice of a reference moves the shares, and the mean of several answers
#' is better than the typical one. Given a list, each reference deconvolves the
#' bulk on its own genes, and the shares are averaged. The errors are the mean
#' of theirs, plus their disagreement. The assay `"fraction.<name>"` has each
#' one's answer. It is put into the result's unit as the mean is, and is `NA`
#' for a type that the reference lacks.
#'
#' Types are matched by name, and their states are summed, so first give the
#' same cells one name with [mergeTypes()]. A type that only some references
#' have gets its share from those, and the others' shares make room for it. The
#' result holds the mean of the profiles, for the tests and the plots, but no
#' platform for later samples.
#'
#' @param fit A reference from [ursmReference()]; a [UrsmFit-class]; a
#'   `UrsmDeconvolution` of one platform; or a genes x types table of profiles
#'   on a linear scale, in any form that `bulk` can take. Or a list of
#'   references, fits and tables, which may be named.
#' @param bulk Bulk counts, TPM or FPKM, genes x samples (see [ursm-inputs]).
#' @param model String or `NULL`. `"robust"` or `"paper"`; by default the
#'   reference's own, and `"robust"` for a matrix.
#' @param by String. Whether to report by `"type"` or by `"state"`. A
#'   deconvolution keeps its own choice unless this is given.
#' @param unknown Logical. Whether to add the type `"unknown"`, as in [ursm()].
#'   It is sought afresh in `bulk`. A reference that has it keeps it, unless
#'   `FALSE` is given.
#' @param signature Logical or `NULL`, for a table of profiles. `TRUE` says that
#'   it has marker genes only, with all columns on one scale such as CPM, as
#'   LM22 has. `FALSE` says that each column is a whole transcriptome, on any
#'   scale. By default, it is a signature if it has few genes beside `bulk` and
#'   hardly any that the types share; a doubtful case is an error.
#' @param markers Named list of character vectors, or `NULL`. Each type that the
#'   reference lacks is added, and is measured by these genes, as in [ursm()].
#' @param BPPARAM `NULL`, or a [BiocParallel::BiocParallelParam] whose workers
#'   share the work.
#' @param assay.type String, integer or `NULL`. The assay to take from a
#'   container, by default `"counts"`.
#' @inheritParams ursm
#'
#' @return A `UrsmDeconvolution` (see [deconvolution()]), which holds the counts
#'   of `bulk`. Its `metadata()` also has the `notes` on the input, and any
#'   unknown type's profile, `unknownProfile`.
#' @seealso [ursm-subsets], [diagnose()], [mergeTypes()], [calibrate()], and
#'   [deconvolveSpots()] for spatial spots
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' reference <- ursmReference(sim$sc, sim$cellType)
#' head(fractions(deconvolve(reference, sim$bulk)))
#'
#' # One more sample, under the platform of the others
#' cohort <- deconvolve(reference, sim$bulk[, -1])
#' fractions(deconvolve(cohort, sim$bulk[, 1, drop = FALSE]))
#'
#' # From two references
#' halves <- lapply(c(odd = 1, even = 2), function(first) {
#'     cells <- seq(first, ncol(sim$sc), by = 2)
#'     ursmReference(sim$sc[, cells], sim$cellType[cells])
#' })
#' both <- deconvolve(halves, sim$bulk)
#' SummarizedExperiment::assay(both, "fraction.odd")[, 1:3]
#'
#' # From profiles alone
#' head(fractions(deconvolve(sim$truth$profile, sim$bulk)))
#' @export
deconvolve <- function(fit, bulk, model = NULL, by = c("type", "state"),
                       control = ursmControl(),
                       threads = getOption("ursm.threads", 2L),
                       BPPARAM = NULL, # nolint: object_name_linter.
                       verbose = interactive(),
                       assay.type = NULL, # nolint: object_name_linter.
                       unknown = FALSE, signature = NULL, markers = NULL) {
    if (missing(bulk) || is.null(bulk)) {
        .abort("{.arg bulk} must be given.")
    }
    bulk <- .openInput(bulk, "bulk", "samples", assay.type)
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    unknown <- if (!missing(unknown)) .checkFlag(unknown, "unknown")
    by <- if (!missing(by)) .checkBy(by)
    .checkSignatureUsed(signature, fit)
    if (is(fit, "UrsmDeconvolution")) {
        if (length(c(model, unknown, markers))) {
            .abort(
                "A deconvolution is applied as it is, without {.arg model},
                {.arg markers} or {.arg unknown}."
            )
        }
        return(.deconvolveLater(fit, bulk, by, control, run))
    }
    fitWith <- function(fit) {
        reference <- .chooseReference(fit, model, signature, bulk, run$control)
        run$control <- .inheritControl(control, reference)
        notes <- .withNotes(
            .noteFewSamples(fit, reference, bulk),
            if (!.isFitted(fit)) reference@notes
        )$notes
        .fitCohort(reference, bulk, markers, unknown, run, notes)
    }
    fitted <- if (.isReferenceList(fit)) {
        .fitEach(fit, fitWith)
    } else {
        fitWith(fit)
    }
    .warnAboutBulk(fitted@bulk, fitted@stateType)
    .reportCohort(fitted, by)
}

.reportCohort <- function(fit, by) {
    result <- .report(fit, by)
    isUnknown <- fit@reference$unknown
    S4Vectors::metadata(result)$unknownProfile <-
        if (any(isUnknown)) fit@profile[, isUnknown]
    S4Vectors::metadata(result)$notes <- fit@notes
    result
}

.checkSignatureUsed <- function(signature, fit) {
    if (!is.null(signature) && .isFitted(fit)) {
        .abort("{.arg signature} is for a table of profiles, not a fit.")
    }
}

.isFitted <- function(x) {
    is(x, "UrsmReference") || is(x, "UrsmFit") || is(x, "UrsmDeconvolution")
}

# Any other plain list is a table of profiles, such as tximport's.
.isReferenceList <- function(x) {
    is.list(x) && !is.object(x) && (any(vapply(x, .isFitted, NA)) ||
        (!"counts" %in% names(x) && length(x) > 0L &&
            all(lengths(lapply(x, dim)) == 2L)))
}

# The combination of the fits that fitWith() gives for a list of `references`.
.fitEach <- function(references, fitWith) {
    given <- .orElse(names(references), character(length(references)))
    names <- ifelse(given %in% c("", NA), seq_along(given), given)
    if (anyDuplicated(names)) {
        .abort("The references in {.arg fit} must have distinct names.")
    }
    fits <- Map(function(reference, name) {
        withCallingHandlers(
            .fitOneOfSeveral(reference, fitWith),
            ursm_error = function(e) {
                .abort("Reference {name} of {.arg fit} failed.", parent = e)
            }
        )
    }, unname(references), names)
    if (length(fits) == 1L) {
        return(fits[[1L]])
    }
    .combineFits(stats::setNames(fits, names))
}

.fitOneOfSeveral <- function(reference, fitWith) {
    if (is(reference, "UrsmDeconvolution")) {
        .abort(c(
            "A deconvolution cannot be combined with other references.",
            i = "{.fn ursmReference} gives its reference."
        ))
    }
    fit <- fitWith(reference)
    if (fit@model != "robust") {
        .abort("Several references need {.code model = \"robust\"}.")
    }
    fit
}

# The reference that `x` is or has, or that of a table of profiles, under the
# `model` asked for. The paper's model takes a fit's profiles as the bulk has
# moved them.
.chooseReference <- function(x, model, signature, bulk, control,
                             argument = "fit") {
    if (!is.null(model)) {
        model <- .checkChoice(model, "model", c("robust", "paper"))
    }
    if (is(x, "UrsmReference")) {
        reference <- .checkReference(x, argument)
    } else if (is(x, "UrsmFit")) {
        x <- .checkFit(x, argument = argument)
        reference <- .referenceOf(x)
        if (identical(model, "paper")) {
            reference@profile <- unname(x@profile)
            reference@parameters <- x@parameters
        }
    } else {
        table <- .profileTable(x, signature, nrow(bulk$counts), argument)
        reference <- .tableReference(table, control)
    }
    reference@model <- .orElse(model, reference@model)
    reference@genes <- .identifiersOnly(reference@genes)
    if (reference@model == "paper" && !is.null(control$start$alpha)) {
        reference@parameters$alpha <- .startAlpha(reference, control)
    }
    reference
}

# The platform and the shares of an opened `bulk`, as a fit without cells. A
# NULL for `unknown` keeps what the reference has. `notes` are those so far.
.fitCohort <- function(reference, bulk, markers, unknown, run, notes = NULL,
                       checkpoint = NULL) {
    typed <- .withMissing(reference, markers, unknown, run$control)
    reference <- typed$reference
    data <- .prepareBulk(bulk, reference@genes, run$threads)
    .checkMarkersMeasured(reference, data$bulk)
    notes <- .bindNotes(notes, typed$notes, data$notes)
    .reportNotes(notes, run$verbose)
    .startWorkers(run)
    run <- .withCheckpoint(
        run, checkpoint, .cohortFingerprint(reference, data$bulk, run)
    )
    .cohortFit(.fitBulk(reference, data$bulk, run), notes, run)
}

# The reference with the missing types that `markers` and `unknown` ask for, and
# with the setting that its cohort is fitted under: list(reference, notes).
.withMissing <- function(reference, markers, unknown, control) {
    marked <- .withNotes(list(reference = .withMarkedTypes(reference, markers)))
    reference <- marked$reference
    if (!is.null(unknown)) {
        unknown <- .checkUnknown(unknown, reference@model)
        reference <- .setUnknown(reference, unknown)
    }
    if (reference@model == "paper" && any(reference@needsProfile)) {
        .abort("A type without a profile needs the robust {.arg model}.")
    }
    reference@genesPerType <- control$genesPerType
    list(reference = reference, notes = marked$notes)
}

# The fit of what .fitBulk() or .fitSpots() `found`.
.cohortFit <- function(found, notes, run) {
    .warnIfUnconverged(found$convergence)
    .newFit(
        found$reference, found$estimate,
        bulk = found$shares, notes = notes, control = run$control
    )
}

.noteFewSamples <- function(fit, reference, bulk) {
    n <- ncol(bulk$counts)
    if (!.canLearn(n) && is(fit, "UrsmFit") && reference@model == "robust" &&
        !is.null(.checkFit(fit)@bulk$platform)) {
        .note(
            "bulk", "flagged", n,
            "has few samples to learn a platform from; if theirs is that of ",
            "the fit's bulk, pass deconvolution(fit) in place of the fit"
        )
    }
}

# Later samples, under the platform and the conversion of the `earlier` ones.
.deconvolveLater <- function(earlier, bulk, by, control, run) {
    result <- .readResult(earlier, "fit")
    .refuseSpots(result, "fit")
    fit <- .fitOf(earlier)
    if (!is.null(fit@bulk[["separate"]])) {
        .abort(c(
            "{.arg fit} combines several references, and has no platform.",
            i = "Pass the references with the earlier and the later samples
                together."
        ))
    }
    if (fit@model == "robust" && is.null(fit@bulk$platform)) {
        .abort(c(
            "{.arg fit} holds no platform: it comes from ursm 0.99.0.",
            i = "Pass the cohort's bulk to {.fn deconvolve} with the fit, and
                use that result."
        ))
    }
    reference <- .referenceOf(fit)
    run$control <- .inheritControl(control, reference)
    data <- .prepareBulk(
        bulk, reference@genes, run$threads, fit@bulk$platform$measured
    )
    .reportNotes(data$notes, run$verbose)
    .startWorkers(run)
    fit@bulk <- .laterShares(fit@bulk, reference, data$bulk, run)
    fit@notes <- data$notes
    .warnAboutBulk(fit@bulk, fit@stateType)
    later <- .readResult(fit)
    later$cohorts[[1L]]$conversion <- result$cohorts[[1L]]$conversion
    reported <- .restate(
        fit, .convertResult(later), .chooseRows(later, .orElse(by, result$by))
    )
    about <- S4Vectors::metadata(earlier)
    S4Vectors::metadata(reported)$calibration <- about$calibration
    S4Vectors::metadata(reported)$unknownProfile <- about$unknownProfile
    S4Vectors::metadata(reported)$notes <- data$notes
    reported
}
