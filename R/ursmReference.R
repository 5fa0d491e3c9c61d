#' Build a reference from labelled cells or profiles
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
#' @section Sorted samples and mean profiles:
#' The columns of `sc` may be sorted bulk samples instead of cells. Or they may
#' be mean profiles on a linear scale. Then give the type of each column in
#' `cellType`, and `cellState = colnames(sc)`, so that each keeps its own
#' profile. Such a table is recognised by its values, which are not whole
#' numbers. If it was rounded, give `signature`.
#'
#' @param sc Single-cell counts, genes x cells, in any form that [ursm()] takes
#'   (see [ursm-inputs]), or a table as below. Or a [UrsmFit-class] or a
#'   `UrsmDeconvolution`, whose reference is then returned.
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
#' @param signature Logical or `NULL`, for a table of mean profiles: whether it
#'   has marker genes only, as in [deconvolve()].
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
#'
#' # From mean profiles, of which two are states of one type
#' table <- sim$truth$profile
#' ursmReference(table, c("A", "A", "B"), cellState = colnames(table))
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
                          checkpoint = NULL, signature = NULL) {
    if (missing(sc) || is.null(sc)) {
        .abort("{.arg sc} must be given.")
    }
    .refuseDots(...length(), ...names())
    .refuseReferenceList(sc)
    if (.isFitted(sc)) {
        if (nargs() > 1L) {
            .abort(c(
                "{.arg sc} has been fitted already, and takes no other
                argument.",
                i = "{.fn deconvolve} takes {.arg markers} and {.arg unknown}."
            ))
        }
        reference <- .referenceOf(sc, "sc")
        return(initialize(reference, genes = .identifiersOnly(reference@genes)))
    }
    chosen <- .chooseModel(model, method, BPPARAM)
    unknown <- .checkUnknown(unknown, chosen$model)
    markers <- .checkMarkers(markers)
    checkpoint <- .checkCheckpointPath(checkpoint)
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    # The paper's model uses the markers while it fits the cells.
    isPaper <- chosen$model == "paper"
    data <- .prepareInputs(
        sc, NULL, cellType, subject, cellState, if (isPaper) markers,
        assay.type, run$threads,
        study = study
    )
    data$table <- .tableOfColumns(data, !is.null(cellState), signature)
    reference <- .referenceStage(data, chosen, run, checkpoint)$reference
    .warnIfUnconverged(reference@convergence)
    typed <- .withMissing(reference, if (!isPaper) markers, unknown, run)
    .reportNotes(typed$notes, run$verbose)
    initialize(
        typed$reference,
        genes = .identifiersOnly(reference@genes),
        notes = .bindNotes(reference@notes, typed$notes)
    )
}

.refuseReferenceList <- function(sc) {
    if (is.list(sc) && !is.object(sc) && any(vapply(sc, .isFitted, NA))) {
        .abort(c(
            "{.arg sc} is a list of references, and not cells.",
            i = "Pass the list to {.fn deconvolve}, with the bulk."
        ))
    }
}

# `count` further arguments were given, with these `names`.
.refuseDots <- function(count, names) {
    if (count > 0L) {
        .abort(c(
            "{.fn ursmReference} has no argument
            {if (length(names)) .examples(names) else 'in that position'}.",
            i = if ("bulk" %in% names) "Pass the bulk to {.fn deconvolve}."
        ))
    }
}

# The checked `model` and `method`.
.chooseModel <- function(model, method, backend) {
    method <- .checkChoice(method, "method", c("laplace", "gibbs"))
    chosen <- .checkChoice(model, "model", c("robust", "paper"))
    if (method == "gibbs") {
        if (identical(model, "robust")) {
            .abort(
                "{.code method = \"gibbs\"} fits only the paper's {.arg model}."
            )
        }
        if (!is.null(backend) && !is(backend, "SerialParam")) {
            .abort("The Gibbs engine uses {.arg threads}, not {.arg BPPARAM}.")
        }
        chosen <- "paper"
    }
    list(model = chosen, method = method)
}

# Fits the profiles to the `data` of .prepareInputs(). Returns the `reference`,
# and for the later stages its `estimate`, the `cells` of .screenCells(), the
# `notes` so far, and the `run` with its checkpoint open.
.referenceStage <- function(data, chosen, run, checkpoint) {
    model <- chosen$model
    method <- chosen$method
    if (!is.null(data$cells$study) && model == "paper") {
        .abort("{.arg study} needs the robust {.arg model}.")
    }
    if (!is.null(data$table)) {
        return(.tableStage(data, chosen, run))
    }
    .reportNotes(data$notes, run$verbose)
    if (method == "gibbs") {
        data <- .prepareGibbs(data, run$control)
    }
    .startWorkers(run)
    cells <- .readCells(data, run)
    run <- .withCheckpoint(
        run, checkpoint, .fingerprint(data, cells, model, method, run)
    )
    screened <- .withNotes(list(cells = .screenCells(cells, data, model, run)))
    .reportNotes(screened$notes, run$verbose)
    cells <- screened$cells
    data$notes <- .bindNotes(data$notes, screened$notes)
    estimate <- .fitProfiles(data, cells, model, method, run)
    list(
        reference = .newReference(
            estimate, data, cells, model, method, run$control
        ),
        estimate = estimate, cells = cells, notes = data$notes, run = run,
        data = data
    )
}

# The same for data whose columns are a `table` of mean profiles.
.tableStage <- function(data, chosen, run) {
    if (chosen$method == "gibbs") {
        .abort("{.arg sc} holds mean profiles, and no cells to sample.")
    }
    reference <- .tableReference(data$table, run$control)
    reference@model <- chosen$model
    typed <- .withMissing(reference, data$markers, any(.isUnknown(data)), run)
    notes <- .bindNotes(data$table$notes, typed$notes)
    .reportNotes(notes, run$verbose)
    .startWorkers(run)
    list(
        reference = typed$reference, estimate = list(draws = list()),
        cells = NULL, notes = notes, run = run, data = data
    )
}

# The run, with the checkpoint in `file` opened, unless that is NULL.
.withCheckpoint <- function(run, file, fingerprint) {
    if (is.null(file)) {
        return(run)
    }
    saved <- if (file.exists(file)) {
        read <- .readCheckpoint(file, .needsChecksum)
        .migrateCheckpoint(read, fingerprint$studies)
    }
    .revise(run, checkpoint = .openCheckpoint(file, saved, fingerprint))
}

.warnIfUnconverged <- function(convergence) {
    if (isFALSE(convergence$converged)) {
        .warn(c(
            "The fit did not converge in {nrow(convergence$trace)}
            iteration{?s}.",
            i = "Raise {.arg maxIterations} in {.fn ursmControl}, and see
                {.fn plotConvergence}."
        ), class = "ursm_not_converged")
    }
}
