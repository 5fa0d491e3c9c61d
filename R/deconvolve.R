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
#' @section Two platforms in one call:
#' Groups of samples that hold the same types, and yet differ in most genes, are
#' taken for different platforms and are fitted apart. A warning names the
#' smaller group, and `x$ursmSource$cohort` numbers each sample's group. The
#' result is that of [cbind()] on separate calls. Platforms that differ little
#' are not found, so if you know of two, it is safer to make two calls.
#'
#' @section Arrays and probes:
#' These add a background to every gene, which is fitted where the data show
#' one. Keep any rows of negative probes in `bulk`, such as `NegProbe-WTX`: they
#' give each sample's level of it.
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
#' Types are matched by name, so first give the same cells one name with
#' [mergeTypes()]. A type that only some references have gets its proportion
#' from those, and the other types make room for it. Where the references divide
#' a type into different states, the result has those of the finest division.
#' The tests and the plots use the mean of the references' profiles.
#'
#' @param fit A reference from [ursmReference()]; a [UrsmFit-class]; a
#'   `UrsmDeconvolution` of one platform; or a genes x types table of profiles
#'   on a linear scale, in any form that `bulk` can take. Or a list of
#'   references, fits and tables, which may be named, as from
#'   [publicReference()].
#' @param bulk Bulk counts, TPM or FPKM, genes x samples (see [ursm-inputs]).
#' @param model String or `NULL`. `"robust"` or `"paper"`; by default the
#'   reference's own, and `"robust"` for a matrix.
#' @param by String. Whether to report by `"type"` or by `"state"`. A
#'   deconvolution keeps its own choice unless this is given.
#' @param unknown Logical or `NULL`. Whether to add the type `"unknown"`, as in
#'   [ursm()]. By default it is added if the data call for it, or if the
#'   reference was made with `unknown = TRUE`.
#' @param signature Logical or `NULL`, for a table of profiles. `TRUE` says that
#'   it has marker genes only, with all columns on one scale such as CPM, as
#'   LM22 has. `FALSE` says that each column is a whole transcriptome, on any
#'   scale. By default, it is a signature if it has few genes, and hardly any
#'   that the types share. If its values are whole numbers, you must say.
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
                       unknown = NULL, signature = NULL, markers = NULL) {
    if (missing(bulk) || is.null(bulk)) {
        .abort("{.arg bulk} must be given.")
    }
    bulk <- .openInput(bulk, "bulk", "samples", assay.type)
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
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
    jobs <- .mapReferences(fit, "fit", function(fit) {
        reference <- .chooseReference(fit, model, signature, run$control)
        run$control <- .inheritControl(control, reference)
        notes <- .withNotes(
            .noteFewSamples(fit, reference, bulk),
            if (!.isFitted(fit)) reference@notes
        )$notes
        .newJob(reference, bulk, markers, unknown, run, notes)
    })
    .joinPlatforms(.fitJobs(jobs, is.null(unknown), run), function(cohort) {
        .withCohortMetadata(.finishCohort(cohort, by), cohort)
    })
}

.checkSignatureUsed <- function(signature, fit) {
    each <- if (.isReferenceList(fit)) fit else list(fit)
    if (!is.null(signature) && all(vapply(each, .isFitted, NA))) {
        .abort("{.arg signature} is for a table of profiles, not a fit.")
    }
}

# The reference that `x` is or has, or that of a table of profiles, under the
# `model` asked for. The paper's model takes a fit's profiles as the bulk has
# updated them.
.chooseReference <- function(x, model, signature, control, argument = "fit") {
    if (!is.null(model)) {
        model <- .checkChoice(model, "model", c("robust", "paper"))
    }
    if (.isFitted(x)) {
        reference <- .referenceOf(x, argument)
        if (identical(levels(reference@stateType), .noType)) {
            .abort("{.arg {argument}} has no types: it was fitted without
                {.arg cellType}.")
        }
        if (is(x, "UrsmFit") && identical(model, "paper")) {
            final <- attributes(.finalReference(x))[c("profile", "parameters")]
            reference <- .withEstimate(reference, final)
        }
    } else {
        table <- .profileTable(x, signature, argument)
        reference <- .tableReference(table, control)
    }
    reference@model <- model %||% reference@model
    reference@genes <- .identifiersOnly(reference@genes)
    if (reference@model == "paper" && !is.null(control$start$alpha)) {
        reference@parameters$alpha <- .startAlpha(reference, control)
    }
    reference
}

# The reference with the missing types that `markers` and `unknown` ask for, and
# with the setting that its cohort is fitted under: list(reference, notes). A
# NULL for `unknown` keeps the unknown type if a user had asked for it.
.withMissing <- function(reference, markers, unknown, run) {
    .withNotes({
        if (isTRUE(reference@unknownFound)) {
            reference <- .setUnknown(reference, FALSE)
        }
        reference <- .withMarkedTypes(reference, markers)
        if (!is.null(unknown)) {
            unknown <- .checkUnknown(unknown, reference@model)
            reference <- .setUnknown(reference, unknown)
        }
        if (reference@model == "paper" && any(reference@needsProfile)) {
            .abort("A type without a profile needs the robust {.arg model}.")
        }
        reference@genesPerType <- run$control$genesPerType
        list(reference = reference)
    })
}

.finishCohort <- function(cohort, by = NULL, draws = list()) {
    .warnAboutCohort(cohort)
    .newDeconvolution(cohort, by, draws)
}

# What the metadata has beyond that of deconvolution().
.withCohortMetadata <- function(x, cohort) {
    unknown <- cohort$reference@unknown
    S4Vectors::metadata(x)$unknownProfile <- if (any(unknown)) {
        profile <- cohort$estimate$profile[, unknown]
        stats::setNames(profile, cohort$reference@genes$name)
    }
    S4Vectors::metadata(x)$notes <- cohort$notes
    x
}

.noteFewSamples <- function(fit, reference, bulk) {
    n <- ncol(bulk$counts)
    few <- !.enoughSamples(n) && reference@model == "robust"
    earlier <- if (few && is(fit, "UrsmFit")) .checkFit(fit)@deconvolution
    if (!is.null(earlier) &&
        !is.null(.readResult(earlier)$cohorts[[1L]]$platform)) {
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
    cohort <- .soleCohort(result, "fit")
    behind <- .cohortsBehind(cohort)
    if (cohort$reference@model == "robust" && is.null(behind[[1L]]$platform)) {
        .abort(c(
            "{.arg fit} has no platform factors for new samples, because an
            earlier ursm did not save them.",
            i = "Pass the cohort's bulk to {.fn deconvolve} with its reference,
                and use that result."
        ))
    }
    run$control <- .inheritControl(control, cohort$reference)
    prepare <- function(earlier) {
        genes <- earlier$reference@genes
        .prepareBulk(bulk, genes, run$threads, earlier$platform$measured)
    }
    fitUnder <- function(earlier) {
        data <- prepare(earlier)
        .reportNotes(data$notes, run$verbose)
        .startWorkers(run)
        later <- .fitLaterBulk(earlier, data$bulk, run)
        later$notes <- data$notes
        later
    }
    each <- lapply(behind, fitUnder)
    if (length(each) > 1L) {
        samples <- c(
            prepare(cohort)$bulk[c("counts", "gene", "colData")],
            .combinedSamples(each, cohort$members),
            list(notes = .notesOfEach(each))
        )
        cohort[names(samples)] <- samples
    } else {
        cohort <- each[[1L]]
    }
    later <- .finishCohort(cohort, by %||% result$by)
    S4Vectors::metadata(later)$calibration <- result$metadata$calibration
    .withCohortMetadata(later, cohort)
}
