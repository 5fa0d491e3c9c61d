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
    table <- .profilesToUse(fit, signature, nrow(bulk$counts))
    known <- .startingPoint(
        fit, table, model, if (!missing(unknown)) list(unknown)
    )
    earlier <- if (is(fit, "UrsmDeconvolution")) S4Vectors::metadata(fit)
    by <- .checkBy(if (missing(by)) .orElse(earlier$by, by) else by)
    run <- .openRun(control, threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    data <- .prepareBulk(
        bulk, known$genes, run$threads, known$platform$measured
    )
    if (all(data$bulk$total == 0)) {
        .abort("{.arg bulk} has no counts in any of the model's genes.")
    }
    data$notes <- .bindNotes(
        table$notes, data$notes, .noteFewSamples(fit, known, data$bulk)
    )
    .reportNotes(data$notes, run$verbose)
    .startWorkers(run)
    found <- .deconvolveKnown(known, data$bulk, run)
    stateType <- known$states$stateType
    slot <- .bulkSlot(
        found$samples, data$bulk, names(stateType), known$genes$name
    )
    .warnAboutBulk(slot)
    mixture <- .slotMixture(slot, stateType, NULL)
    conversion <- .orElse(earlier$basis$conversion, mixture$conversion)
    rows <- .chooseRows(mixture, by)
    result <- .newDeconvolution(
        slot, known, mixture, conversion, rows,
        .shareAssays(mixture, conversion, rows$members)
    )
    S4Vectors::metadata(result)$calibration <- earlier$calibration
    S4Vectors::metadata(result)$unknownProfile <-
        .orElse(found$unknownProfile, earlier$unknownProfile)
    S4Vectors::metadata(result)$notes <- data$notes
    result
}

.noteFewSamples <- function(fit, known, bulk) {
    few <- !.canLearn(length(bulk$total))
    if (few && is(fit, "UrsmFit") && known$model == "robust" &&
        !is.null(fit@bulk[["learnt"]])) {
        .note(
            "bulk", "flagged", length(bulk$total),
            "has few samples to learn a platform from; if theirs is that of ",
            "the fit's bulk, pass deconvolution(fit) in place of the fit"
        )
    }
}

# The record of .prepareProfiles(), or NULL if `fit` is a result.
.profilesToUse <- function(fit, signature, nMeasured) {
    if (is(fit, "UrsmFit") || is(fit, "UrsmDeconvolution")) {
        if (!is.null(signature)) {
            .abort("{.arg signature} is for a table of profiles, not a fit.")
        }
        return(NULL)
    }
    table <- .prepareProfiles(fit)
    signature <- if (is.null(signature)) {
        .isSignature(table$profile, nMeasured)
    } else {
        .checkFlag(signature, "signature")
    }
    if (signature) .withOtherGenes(table) else table
}

# The record of .newKnown() for deconvolve()'s arguments. `unknown` is NULL, or
# a list of the user's value.
.startingPoint <- function(fit, table, model, unknown) {
    if (is(fit, "UrsmDeconvolution")) {
        if (!is.null(model) || !is.null(unknown)) {
            .abort(
                "A deconvolution is applied as it is, without {.arg model} or
                {.arg unknown}."
            )
        }
        return(.fromDeconvolution(fit))
    }
    known <- if (is(fit, "UrsmFit")) {
        .fromFit(.checkFit(fit))
    } else {
        .fromProfiles(table)
    }
    if (!is.null(model)) {
        model <- .checkChoice(model, "model", c("robust", "paper"))
        known <- .revise(known, model = model)
    }
    if (!is.null(unknown)) {
        known <- .setUnknown(known, .checkUnknown(unknown[[1L]], known$model))
    }
    known
}

# Returns the .newSamples() of `bulk`, and the `unknownProfile` if one is
# learnt.
.deconvolveKnown <- function(known, bulk, run) {
    states <- known$states
    if (!is.null(known$platform)) {
        return(list(samples = .laterSamples(
            known$platform, known$reference, bulk, known$genes$name, run
        )))
    }
    given <- !states$unknown
    alpha <- rep(1, length(given))
    alpha[given] <- .givenAlpha(
        run$control$start$alpha, names(states$stateType)[given]
    )
    if (known$model == "robust") {
        return(.deconvolveKnownRobust(known, bulk, alpha, run))
    }
    if (is.null(run$control$start$alpha) && !is.null(known$alpha)) {
        alpha <- unname(known$alpha)
    }
    reference <- .newReference(known$profile, known$reference$variance)
    list(samples = .paperSamples(bulk, reference, states$stateType, alpha, run))
}

# The unknown type is sought afresh, since another cohort has another.
.deconvolveKnownRobust <- function(known, bulk, alpha, run) {
    states <- .statesInBulk(known$states, bulk)
    cohort <- .readCohort(bulk, states)
    reference <- .withOpenProfiles(
        known$reference, states, states$unknown, cohort
    )
    solved <- .deconvolveRobust(
        reference, cohort, bulk, states, alpha, run,
        isTRUE(known$genes[["markersOnly"]])
    )
    .warnIfUnconverged(solved$convergence)
    profile <- known$profile
    unknownProfile <- NULL
    if (any(states$unknown)) {
        unknownProfile <- .sharpenProfiles(
            reference$profile, reference$variance, solved, states$unknown, run
        )$profile[, states$unknown]
        profile[, states$unknown] <- unknownProfile
        names(unknownProfile) <- known$genes$name
    }
    list(
        samples = .robustSamples(solved, reference, profile),
        unknownProfile = unknownProfile
    )
}
