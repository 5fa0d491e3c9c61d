#' Build a reference from labelled cells
#'
#' Estimates what [deconvolve()] needs of single cells: each type's profile with
#' its uncertainty, and its RNA content. Build it once, keep it with
#' [saveRDS()], and use it on any number of cohorts. Later versions of the
#' package open it.
#'
#' A reference holds no counts, and no names of cells or donors, so its size
#' depends only on the genes and the types. Of the genes' `rowData` it keeps
#' only the columns that identify them, such as their symbols.
#'
#' Read it with `summary()`, [profiles()], [markerGenes()] and [plotProfiles()].
#' [predict()] types new cells with it, and [mergeTypes()] sums its types.
#'
#' Under the robust model, `deconvolve(ursmReference(sc, cellType), bulk)` gives
#' the proportions of `ursm(sc, bulk, cellType)`. Under the paper's model they
#' differ a little, because there the bulk also moves the profiles.
#'
#' @param sc Single-cell counts, genes x cells, in any form that [ursm()] takes
#'   (see [ursm-inputs]). Or a [UrsmFit-class] or a `UrsmDeconvolution`, whose
#'   reference is then returned.
#' @param cellType Vector with the type of each cell, the name of such a column
#'   of `sc`, or the path of a file. Cells labelled `NA` are left out.
#' @param subject Vector or column name: the donor of each cell. The robust
#'   model then relies less on genes that vary between donors.
#' @param ... Must be empty, so the arguments after it are given by name.
#' @param markers Named list of character vectors, or `NULL`: genes that only a
#'   type without cells expresses. Such a missing type is measured in every
#'   cohort, and has no profile until then.
#' @param unknown Logical. Whether every cohort gets the type `"unknown"`, for
#'   the RNA that no other type explains.
#' @param checkpoint String or `NULL`. A file to resume from, as in [ursm()].
#' @inheritParams ursm
#'
#' @return A `UrsmReference`. Its slots are internal.
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' reference <- ursmReference(sim$sc, sim$cellType)
#' reference
#'
#' file <- tempfile(fileext = ".rds")
#' saveRDS(reference, file)
#' head(fractions(deconvolve(readRDS(file), sim$bulk)))
#' @export
ursmReference <- function(sc, cellType = NULL, subject = NULL, cellState = NULL,
                          study = NULL, ..., markers = NULL, unknown = FALSE,
                          model = c("robust", "paper"),
                          method = c("laplace", "gibbs"),
                          control = ursmControl(),
                          threads = getOption("ursm.threads", 2L),
                          BPPARAM = NULL, # nolint: object_name_linter.
                          verbose = interactive(),
                          assay.type = NULL, # nolint: object_name_linter.
                          checkpoint = NULL) {
    .checkReferenceCall(if (!missing(sc)) sc, ...length(), ...names())
    if (.isFitted(sc)) {
        return(.heldReference(sc, nargs()))
    }
    method <- .checkChoice(method, "method", c("laplace", "gibbs"))
    model <- .chooseModel(model, method, BPPARAM)
    unknown <- .checkUnknown(unknown, model)
    markers <- .checkMarkers(markers)
    checkpoint <- .checkCheckpointPath(checkpoint)
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    data <- .prepareInputs(
        sc, NULL, cellType, subject, cellState,
        if (model == "paper") markers, assay.type, run$threads,
        study = study
    )
    reference <- .referenceStage(data, model, method, run, checkpoint)$reference
    .warnIfUnconverged(reference@convergence)
    marked <- .withNotes(list(
        reference = .withMarkedTypes(reference, if (model == "robust") markers)
    ))
    .reportNotes(marked$notes, run$verbose)
    initialize(
        .setUnknown(marked$reference, unknown),
        genes = .identifiersOnly(reference@genes),
        notes = .bindNotes(reference@notes, marked$notes)
    )
}

# `count` further arguments were given, with these `names`.
.checkReferenceCall <- function(sc, count, names) {
    if (is.null(sc)) {
        .abort("{.arg sc} must be given.")
    }
    if (count > 0L) {
        .abort(c(
            "{.fn ursmReference} has no argument
            {if (length(names)) .examples(names) else 'in that position'}.",
            i = if ("bulk" %in% names) "Pass the bulk to {.fn deconvolve}."
        ))
    }
}

.heldReference <- function(x, nArguments) {
    if (nArguments > 1L) {
        .abort(c(
            "{.arg sc} has been fitted already, and takes no other argument.",
            i = "{.fn deconvolve} takes {.arg markers} and {.arg unknown}."
        ))
    }
    reference <- if (is(x, "UrsmReference")) {
        .checkReference(x, "sc")
    } else {
        .referenceOf(.fitOf(x, "sc"))
    }
    initialize(reference, genes = .identifiersOnly(reference@genes))
}
