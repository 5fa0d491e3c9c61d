#' Deconvolve new bulk samples
#'
#' Estimates the proportions in bulk samples from a fit or from a matrix of
#' profiles. It does not read the cells.
#'
#' Under the robust model the platform factors and variances are estimated from
#' `bulk` itself, so pass a cohort in one call: a lone sample is much less
#' exact, and has wider intervals. The result is the same as that of [ursm()] on
#' the fit's cells and this bulk, except that a type from markers starts from
#' the profile that the fit learnt for it. Under the paper's model the profiles
#' and `alpha` are held fixed, and each sample stands alone.
#'
#' @section Later samples of the same platform:
#' Pass the cohort's deconvolution in place of the fit, as in
#' `deconvolve(deconvolution(fit), later)`. Nothing is then learnt from the new
#' samples. Each gets the shares that the cohort's platform gives it, whatever
#' its company, in the cohort's unit and with its calibration, if any. The
#' samples must have been prepared and quantified like the cohort, and one that
#' fits much worse than it is flagged as unexplained.
#'
#' @param fit A [UrsmFit-class]; a `UrsmDeconvolution` of earlier samples; or a
#'   genes x types table of profiles on a linear scale, in any form that `bulk`
#'   can take.
#' @param bulk Bulk counts, TPM or FPKM, genes x samples (see [ursm-inputs]).
#' @param model String or `NULL`. `"robust"` or `"paper"`; by default the fit's
#'   own, and `"robust"` for a matrix.
#' @param by String. Whether to report by `"type"` or by `"state"`. A
#'   deconvolution keeps its own choice unless this is given.
#' @param unknown Logical. Whether to add the type `"unknown"`, as in [ursm()].
#'   It is sought afresh in `bulk`. A fit that has it keeps it, unless `FALSE`
#'   is given.
#' @param signature Logical or `NULL`, for a table of profiles. `TRUE` says that
#'   it has marker genes only, with all columns on one scale such as CPM, as
#'   LM22 has. `FALSE` says that each column is a whole transcriptome, on any
#'   scale. By default, it is a signature if it has few genes beside `bulk` and
#'   hardly any that the types share; a doubtful case gets a warning.
#' @inheritParams ursm
#'
#' @return A `UrsmDeconvolution`, as from [deconvolution()]. Its `metadata()`
#'   also holds the `notes` on the input, and with an unknown type that type's
#'   profile, `unknownProfile`.
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' fit <- ursm(sim$sc, cellType = sim$cellType)
#' head(fractions(deconvolve(fit, sim$bulk)))
#'
#' # One more sample, under the platform of the others
#' cohort <- deconvolve(fit, sim$bulk[, -1])
#' fractions(deconvolve(cohort, sim$bulk[, 1, drop = FALSE]))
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
                       unknown = FALSE, signature = NULL) {
    if (missing(bulk) || is.null(bulk)) {
        .abort("{.arg bulk} must be given.")
    }
    bulk <- .openInput(bulk, "bulk", "samples", assay.type)
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    unknown <- if (!missing(unknown)) list(unknown)
    by <- if (!missing(by)) .checkBy(by)
    if (!is.null(signature) && .isFitted(fit)) {
        .abort("{.arg signature} is for a table of profiles, not a fit.")
    }
    if (is(fit, "UrsmDeconvolution")) {
        if (!is.null(model) || !is.null(unknown)) {
            .abort(
                "A deconvolution is applied as it is, without {.arg model} or
                {.arg unknown}."
            )
        }
        return(.deconvolveLater(fit, bulk, by, run))
    }
    reference <- .chooseReference(fit, model, signature, bulk, run$control)
    if (!is.null(unknown)) {
        unknown <- .checkUnknown(unknown[[1L]], reference@model)
        reference <- .setUnknown(reference, unknown)
    }
    data <- .readNewBulk(bulk, reference, run)
    notes <- .bindNotes(
        if (!.isFitted(fit)) reference@notes, data$notes,
        .noteFewSamples(fit, reference, data$bulk)
    )
    .reportNotes(notes, run$verbose)
    .startWorkers(run)
    found <- .fitBulk(reference, data$bulk, run)
    fit <- .newFit(
        found$reference, found$estimate,
        bulk = found$shares, notes = notes, control = run$control
    )
    .warnIfUnconverged(found$convergence)
    .warnAboutBulk(fit@bulk)
    result <- .report(fit, by)
    S4Vectors::metadata(result)$unknownProfile <-
        if (any(reference@unknown)) fit@profile[, reference@unknown]
    S4Vectors::metadata(result)$notes <- notes
    result
}

.isFitted <- function(x) {
    is(x, "UrsmFit") || is(x, "UrsmDeconvolution")
}

# The reference of a fit or of a table of profiles, under the `model` asked for.
# The paper's model takes a fit's profiles as the bulk has moved them.
.chooseReference <- function(fit, model, signature, bulk, control) {
    if (!is.null(model)) {
        model <- .checkChoice(model, "model", c("robust", "paper"))
    }
    if (is(fit, "UrsmFit")) {
        fit <- .checkFit(fit)
        reference <- .referenceOf(fit)
        if (identical(model, "paper")) {
            reference@profile <- unname(fit@profile)
            reference@parameters <- fit@parameters
        }
    } else {
        table <- .profileTable(fit, signature, nrow(bulk$counts))
        reference <- .tableReference(table, control)
    }
    reference@model <- .orElse(model, reference@model)
    if (reference@model == "paper" && !is.null(control$start$alpha)) {
        reference@parameters$alpha <- .startAlpha(reference, control)
    }
    reference
}

# An opened input of samples, for the reference's genes or for those of them in
# `only`: list(bulk, notes).
.readNewBulk <- function(input, reference, run, only = NULL) {
    data <- .prepareBulk(input, reference@genes, run$threads, only)
    if (all(data$bulk$total == 0)) {
        .abort("{.arg bulk} has no counts in any of the model's genes.")
    }
    data
}

.noteFewSamples <- function(fit, reference, bulk) {
    few <- !.canLearn(length(bulk$total))
    if (few && is(fit, "UrsmFit") && reference@model == "robust" &&
        !is.null(.checkFit(fit)@bulk$platform)) {
        .note(
            "bulk", "flagged", length(bulk$total),
            "has few samples to learn a platform from; if theirs is that of ",
            "the fit's bulk, pass deconvolution(fit) in place of the fit"
        )
    }
}

# Later samples, under the platform and the conversion of the `earlier` ones.
.deconvolveLater <- function(earlier, bulk, by, run) {
    mixture <- .readResult(earlier, "fit")
    about <- S4Vectors::metadata(earlier)
    fit <- if (!is.null(mixture$fit)) .checkFit(mixture$fit)
    if (is.null(fit) || length(unique(about[names(about) == "basis"])) > 1L ||
        (fit@model == "robust" && is.null(fit@bulk$platform))) {
        .abort(c(
            "{.arg fit} does not hold one cohort's platform: it joins several,
            or comes from ursm 0.99.0.",
            i = "Pass the cohort's bulk to {.fn deconvolve} with the fit, and
                use that result."
        ))
    }
    reference <- .referenceOf(fit)
    data <- .readNewBulk(bulk, reference, run, fit@bulk$platform$measured)
    .reportNotes(data$notes, run$verbose)
    .startWorkers(run)
    fit@bulk <- .laterShares(fit@bulk, reference, data$bulk, run)
    .warnAboutBulk(fit@bulk)
    later <- .readResult(fit)
    rows <- .chooseRows(later, .orElse(by, mixture$by))
    result <- .restate(fit, later, mixture$conversion, rows)
    S4Vectors::metadata(result)$calibration <- about$calibration
    S4Vectors::metadata(result)$unknownProfile <- about$unknownProfile
    S4Vectors::metadata(result)$notes <- data$notes
    result
}
