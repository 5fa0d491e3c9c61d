#' Deconvolve spatial spots
#'
#' Estimates the share of each cell type in each spot or bin of a spatial
#' experiment, with an interval and the probability that the type is present.
#'
#' The spots' platform is learnt from sums of like spots, as [deconvolve()]
#' learns that of a cohort, so pass all sections of an experiment in one call.
#' Each spot is then a mixture of few types and of ambient RNA, and borrows from
#' those of its neighbours that resemble it. How few, how much ambient RNA and
#' how much to borrow are chosen from the counts: there is nothing to tune.
#' `vignette("model", package = "ursm")` has the equations.
#'
#' @section The spots:
#' `spots` holds raw counts, in one of these forms:
#' * A **SpatialExperiment**. Each `sample_id` is a section.
#' * A **Seurat** object. Each image is a section.
#' * An **H5AD** file, with its positions in `obsm/spatial`.
#' * The path of a **Space Ranger** run or of its `outs`, or several, each a
#'   section. The spots of several get their run's name in front. For Visium HD
#'   give the folder of one size of bins, such as
#'   `outs/binned_outputs/square_016um`; its positions need the package
#'   nanoparquet.
#' * A genes x spots **matrix**, sparse or not, or anything else in
#'   [ursm-inputs], with `coords` if you have them.
#'
#' Spots whose `in_tissue` is 0 are left out. Values that are not whole are
#' refused, unless `assay.type = "counts"` says that they are estimated counts.
#'
#' A spot's neighbours are the first ring around it on a grid, or else about the
#' six nearest, and always of its own section. Without coordinates each spot
#' stands alone.
#'
#' @param reference A reference from [ursmReference()], a [UrsmFit-class], or a
#'   genes x types table of profiles. Or a list of those, as from
#'   [publicReference()], whose answers are averaged as in [deconvolve()].
#' @param spots Counts, genes x spots. See below.
#' @param coords Matrix, data frame, path of a file, two strings or `NULL`. The
#'   spots' positions in a unit that both axes share: the columns `x` and `y`,
#'   Space Ranger's columns of pixels, or the only two of numbers. Rows are
#'   matched to the spots by name (see [ursm-inputs]). Two strings name columns
#'   of the spots' annotation. By default, the container's own.
#' @param section Vector, string or `NULL`. Each spot's section, the name of a
#'   column of `coords` or of the spots' annotation, or the path of a file. By
#'   default, a column of `coords` such as `section` or `sample_id`, or else
#'   the container's own.
#' @param by String. Whether to report by `"type"` or by `"state"`.
#' @inheritParams deconvolve
#'
#' @return A `UrsmDeconvolution` of types x spots, with the assays of
#'   [deconvolution()] and `"presence"`: the probability that the type has a
#'   share of at least 7.5%, which is most of one cell in ten. All are `NA` for
#'   a spot without counts. `colData` is the input's, and:
#'   * `section`, and `x` and `y` if there are coordinates;
#'   * `depth`: the spot's counts in the reference's genes;
#'   * `dispersion`: the factor by which its counts vary more than the
#'     Poisson's, and by which its own variance is widened;
#'   * `unexplained`: `TRUE` if the sum of the spots like it fits badly;
#'   * `composition` and `ursmSource`, which later calls need.
#'
#'   `metadata()$settings` has what was chosen: the share of `ambient` RNA, and
#'   the weights, in counts, of the `section`'s mean and of the `neighbours`.
#'
#'   [fractions()], [deconvolution()], [mergeTypes()], [diagnose()] and the
#'   [subsets][ursm-subsets] take it. It holds the spots' counts, and any on
#'   disk must stay in place. The tests and [calibrate()] refuse it, since spots
#'   are not replicates.
#' @seealso [plotSpots()], and [addFractions()] to put the shares into your
#'   object
#' @examples
#' sim <- simulateUrsm(nSamples = 100, bulkDepth = 300)
#' reference <- ursmReference(sim$sc, sim$cellType)
#' grid <- expand.grid(x = 1:10, y = 1:10)
#' result <- deconvolveSpots(reference, sim$bulk, grid)
#' head(fractions(result))
#' SummarizedExperiment::assay(result, "presence")[, 1:3]
#' @export
deconvolveSpots <- function(reference, spots, coords = NULL, section = NULL,
                            by = c("type", "state"), markers = NULL,
                            unknown = FALSE, signature = NULL,
                            control = ursmControl(),
                            threads = getOption("ursm.threads", 2L),
                            BPPARAM = NULL, # nolint: object_name_linter.
                            verbose = interactive(),
                            assay.type = NULL) { # nolint: object_name_linter.
    if (missing(reference) || missing(spots) || is.null(spots)) {
        .abort("{.arg reference} and {.arg spots} must be given.")
    }
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    by <- .checkBy(by)
    input <- .openInput(spots, "spots", "spots", assay.type)
    if (is(reference, "UrsmDeconvolution")) {
        .abort(c(
            "{.arg reference} must be one reference, fit or table of profiles,
            or a list of those.",
            i = "{.fn ursmReference} gives that of a deconvolution."
        ))
    }
    .checkSignatureUsed(signature, reference)
    unknown <- if (!missing(unknown)) unknown
    cohortOf <- function(reference) {
        chosen <- .chooseReference(
            reference, "robust", signature, run$control, "reference"
        )
        run$control <- .inheritControl(control, chosen)
        typed <- .withMissing(chosen, markers, unknown, run)
        data <- .prepareSpots(
            input, chosen@genes, coords, section, assay.type, run$threads
        )
        .checkMarkersMeasured(typed$reference, data$spots)
        notes <- .bindNotes(
            if (!.isFitted(reference)) chosen@notes, typed$notes, data$notes
        )
        .reportNotes(notes, run$verbose)
        .startWorkers(run)
        cohort <- .fitSpots(typed$reference, data$spots, run)
        cohort$notes <- notes
        .warnIfUnconverged(cohort$convergence)
        cohort
    }
    cohort <- .meanOfCohorts(.mapReferences(reference, "reference", cohortOf))
    result <- .withCohortMetadata(.finishCohort(cohort, by), cohort)
    S4Vectors::metadata(result)$settings <- .meanOfPresent(
        lapply(.cohortsBehind(cohort), function(x) x$spots$model$settings)
    )
    result
}
