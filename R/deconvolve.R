#' Deconvolve new bulk samples
#'
#' Estimates the proportions in bulk samples from a fit or from a matrix of
#' profiles. It does not read the cells.
#'
#' Under the robust model the platform factors and variances are estimated from
#' `bulk` itself, so pass a cohort in one call. The result is the same as that
#' of [ursm()] on the fit's cells and this bulk. Under the paper's model the
#' profiles and `alpha` are held fixed, and each sample stands alone.
#'
#' @param fit A [UrsmFit-class], or a numeric genes x types matrix of profiles
#'   on a linear scale, with row and column names. Each column is scaled to sum
#'   to one, so it should cover the transcriptome and not only markers.
#' @param bulk Bulk counts, TPM or FPKM, genes x samples (see [ursm-inputs]).
#' @param model String or `NULL`. `"robust"` or `"paper"`; by default the fit's
#'   own, and `"robust"` for a matrix.
#' @param by String. Whether to report by `"type"` or by `"state"`.
#' @inheritParams ursm
#'
#' @return A `UrsmDeconvolution`, as from [deconvolution()]. Its `metadata()`
#'   also holds the `notes` on the input.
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
                       assay.type = NULL) { # nolint: object_name_linter.
    by <- .checkChoice(by, "by", c("type", "state"))
    known <- if (is(fit, "UrsmFit")) .fromFit(fit) else .fromMatrix(fit)
    if (!is.null(model)) {
        known$model <- .checkChoice(model, "model", c("robust", "paper"))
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
    result <- .newDeconvolution(slot, known$stateType, known$content, by)
    S4Vectors::metadata(result)$notes <- data$notes
    result
}

.deconvolveKnown <- function(known, bulk, run) {
    states <- names(known$stateType)
    alpha <- .givenAlpha(run$control$start$alpha, states)
    reference <- known$reference
    if (known$model == "paper") {
        if (is.null(run$control$start$alpha) && !is.null(known$alpha)) {
            alpha <- unname(known$alpha)
        }
        reference$profile <- known$profile
        fit <- .paperSamplesFit(bulk, reference, known$stateType, alpha, run)
    } else {
        robust <- .deconvolveRobust(
            reference, bulk, known$stateType, alpha, run
        )
        .warnIfUnconverged(robust$convergence)
        fit <- .robustSamples(robust, robust$cohort$profile, known$profile)
    }
    .bulkSlot(fit, bulk, reference, states)
}

.fromFit <- function(fit) {
    fit <- .checkFit(fit)
    reference <- fit@reference
    if (!length(reference)) {
        reference <- .plainReference(fit@profile, fit@profileSe)
    }
    alpha <- fit@parameters[["alpha"]]
    parts <- c("profile", "variance")
    .stopIfDamaged(c(
        reference = identical(names(reference), parts) && all(vapply(
            reference, .isNumbers, TRUE, dim(fit@profile), 1e-300
        )),
        alpha = is.null(alpha) || .isNumbers(alpha, ncol(fit@profile), 1e-300)
    ), "fit")
    content <- fit@cells[["content"]]
    list(
        model = fit@model, genes = fit@genes, stateType = fit@stateType,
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
        stateType = .ownStates(colnames(profile)), reference = reference,
        profile = reference$profile, content = rep(NA_real_, ncol(profile))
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
