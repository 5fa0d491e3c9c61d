#' Deconvolve new bulk samples
#'
#' Estimates the proportions in bulk samples from a fit or from a matrix of
#' profiles. It does not read the cells.
#'
#' Under the robust model the platform factors and variances are estimated from
#' `bulk` itself, so pass a cohort in one call. The result is the same as that
#' of [ursm()] on the fit's cells and this bulk, except that a type from markers
#' starts from the profile that the fit learnt for it. Under the paper's model
#' the profiles and `alpha` are held fixed, and each sample stands alone.
#'
#' @param fit A [UrsmFit-class], or a numeric genes x types matrix of profiles
#'   on a linear scale, with row and column names. Each column is scaled to sum
#'   to one, so it should cover the transcriptome and not only markers.
#' @param bulk Bulk counts, TPM or FPKM, genes x samples (see [ursm-inputs]).
#' @param model String or `NULL`. `"robust"` or `"paper"`; by default the fit's
#'   own, and `"robust"` for a matrix.
#' @param by String. Whether to report by `"type"` or by `"state"`.
#' @param unknown Logical. Whether to add the type `"unknown"`, as in [ursm()].
#'   It is sought afresh in `bulk`. A fit that has it keeps it, unless `FALSE`
#'   is given.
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
#' # From profiles alone
#' head(fractions(deconvolve(sim$truth$profile, sim$bulk)))
#' @export
deconvolve <- function(fit, bulk, model = NULL, by = c("type", "state"),
                       control = ursmControl(),
                       threads = getOption("ursm.threads", 2L),
                       BPPARAM = NULL, # nolint: object_name_linter.
                       verbose = interactive(),
                       assay.type = NULL, # nolint: object_name_linter.
                       unknown = FALSE) {
    by <- .checkChoice(by, "by", c("type", "state"))
    known <- if (is(fit, "UrsmFit")) .fromFit(fit) else .fromMatrix(fit)
    if (!is.null(model)) {
        known$model <- .checkChoice(model, "model", c("robust", "paper"))
    }
    if (!missing(unknown)) {
        known <- .setUnknown(known, .checkUnknown(unknown, known$model))
    }
    if (missing(bulk) || is.null(bulk)) {
        .abort("{.arg bulk} must be given.")
    }
    run <- .openRun(control, threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    data <- .prepareBulk(bulk, known$genes, assay.type, run$threads)
    if (all(data$bulk$total == 0)) {
        .abort("{.arg bulk} has no counts in any of the model's genes.")
    }
    .reportNotes(data$notes, run)
    .startWorkers(run)
    slot <- .deconvolveKnown(known, data$bulk, run)
    .warnAboutBulk(slot)
    result <- .newDeconvolution(
        slot, known$states$stateType, known$content, by
    )
    S4Vectors::metadata(result)$unknownProfile <- slot[["unknownProfile"]]
    S4Vectors::metadata(result)$notes <- data$notes
    result
}

# `known` is from .fromFit() or .fromMatrix(): model, genes, states (see
# .newStates()), profile, reference, alpha and content.
.deconvolveKnown <- function(known, bulk, run) {
    states <- known$states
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
    reference <- known$reference
    reference$profile <- known$profile
    fit <- .paperSamplesFit(bulk, reference, states$stateType, alpha, run)
    .bulkSlot(fit, bulk, reference, names(states$stateType), known$genes$name)
}

# The unknown type is sought afresh, since another cohort has another.
.deconvolveKnownRobust <- function(known, bulk, alpha, run) {
    states <- .statesInBulk(known$states, bulk)
    cohort <- .readCohort(bulk, states)
    reference <- .withOpenProfiles(
        known$reference, states, states$unknown, cohort
    )
    mixture <- .deconvolveRobust(reference, cohort, bulk, states, alpha, run)
    .warnIfUnconverged(mixture$convergence)
    learnt <- NULL
    if (any(states$unknown)) {
        learnt <- .sharpenProfiles(
            reference$profile, reference$variance, mixture$cohort,
            states$unknown, run
        )$profile[, states$unknown]
        known$profile[, states$unknown] <- learnt
        names(learnt) <- known$genes$name
    }
    slot <- .bulkSlot(
        .robustSamples(mixture, known$profile), bulk, reference,
        names(states$stateType), known$genes$name
    )
    slot$unknownProfile <- learnt
    slot
}

# Drops the unknown state of a fit, and adds a new one if it is `wanted`.
.setUnknown <- function(known, wanted) {
    kept <- which(!known$states$unknown)
    stateType <- droplevels(known$states$stateType[kept])
    markers <- known$states$markers[kept]
    if (wanted) {
        if (!any(known$states$known)) {
            .abort("{.code unknown = TRUE} needs a fit that had cells.")
        }
        stateType <- .withUnknownState(stateType)
        markers <- c(markers, list(NULL))
    }
    known$states <- .newStates(
        stateType, markers, seq_along(stateType) > length(kept)
    )
    # The new column is a copy, until .withOpenProfiles() fills it.
    columns <- c(kept, if (wanted) 1L)
    pick <- function(x) x[, columns, drop = FALSE]
    known$profile <- pick(known$profile)
    known$reference <- lapply(known$reference, pick)
    known$alpha <- known$alpha[columns]
    known$content <- c(known$content[kept], if (wanted) NA)
    known
}

.fromFit <- function(fit) {
    fit <- .checkFit(fit)
    reference <- fit@reference
    if (!length(reference)) {
        reference <- .plainReference(fit@profile, fit@profileSe)
    }
    alpha <- fit@parameters[["alpha"]]
    parts <- c("profile", "variance")
    nStates <- ncol(fit@profile)
    markers <- .orElse(reference[["markers"]], vector("list", nStates))
    unknown <- .orElse(reference[["unknown"]], logical(nStates))
    reference <- reference[parts]
    .stopIfDamaged(c(
        reference = all(vapply(
            reference, .isNumbers, TRUE, dim(fit@profile), 1e-300
        )),
        markers = is.list(markers) && length(markers) == nStates &&
            all(unlist(markers) %in% seq_len(nrow(fit@profile))),
        unknown = identical(unknown, logical(nStates)) ||
            identical(unknown, seq_len(nStates) == max(nStates, 2L)),
        alpha = is.null(alpha) || .isNumbers(alpha, ncol(fit@profile), 1e-300)
    ), "fit")
    content <- fit@cells[["content"]]
    list(
        model = fit@model, genes = fit@genes,
        states = .newStates(fit@stateType, markers, unknown),
        profile = .ontoSimplex(unname(fit@profile)), reference = reference,
        alpha = alpha,
        content = if (is.null(content)) NA * fit@profile[1L, ] else content
    )
}

.fromMatrix <- function(profile) {
    if (is(profile, "UrsmProfiles")) {
        profile <- SummarizedExperiment::assay(profile, "profile")
    }
    if (is(profile, "Matrix") || is.data.frame(profile)) {
        profile <- as.matrix(profile)
    }
    .checkProfileMatrix(profile)
    reference <- .plainReference(profile)
    list(
        model = "robust", genes = .geneTable(rownames(profile), ncol(profile)),
        states = .newStates(
            .ownStates(colnames(profile)), vector("list", ncol(profile)),
            logical(ncol(profile))
        ),
        reference = reference, profile = reference$profile,
        content = rep(NA_real_, ncol(profile))
    )
}

.checkProfileMatrix <- function(profile) {
    if (!is.matrix(profile) || !is.numeric(profile) || !length(profile)) {
        .abort(
            "{.arg fit} must be a fit from {.fn ursm}, or a numeric genes x
            types matrix."
        )
    }
    .checkModelSize(nrow(profile), ncol(profile), "fit")
    types <- colnames(profile)
    if (!.namesOnEach(stats::setNames(nm = types)) || anyDuplicated(types)) {
        .abort("{.arg fit} must have distinct type names as column names.")
    }
    bad <- !is.finite(profile) | profile < 0
    if (any(bad)) {
        .abort(c(
            "{.arg fit} has negative, missing or infinite values:
            {(.examples(profile[bad]))}.",
            i = "Give expression on a linear scale."
        ))
    }
    total <- colSums(profile)
    if (!all(total > 0 & total < 1e300)) {
        .abort(
            "{.arg fit} has columns whose sum is zero or too large:
            {(.examples(types[!(total > 0 & total < 1e300)]))}."
        )
    }
}
