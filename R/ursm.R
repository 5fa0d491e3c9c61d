#' Fit profiles, proportions and dropouts
#'
#' Runs [ursmReference()] and [deconvolve()] in one call, and also finds the
#' cells' dropouts and denoises them. The fit holds the counts of cells and
#' bulk, so share a reference instead.
#'
#' @section Models:
#' `model = "paper"` is the model of Zhu et al. (2018). The profiles \eqn{A}
#' have a column for each type that sums to one. Bulk sample \eqn{j} is
#' multinomial with probabilities \eqn{A W_j}, where \eqn{W_j} is Dirichlet with
#' parameter \eqn{\alpha}. In cell \eqn{l} of type \eqn{k}, gene \eqn{i} escapes
#' dropout with probability
#' \eqn{\mathrm{logistic}(\kappa_l + \tau_l A_{ik})}{logistic(kappa + tau A)},
#' with normal priors on \eqn{\kappa_l} and \eqn{\tau_l}, and the counts are
#' multinomial over the genes that escape. It takes cells and bulk to measure
#' the same profiles, so it deconvolves bulk from another platform badly.
#'
#' `model = "robust"` is for real data. The cells' counts are negative binomial,
#' and the dropout layer is fitted only if their zeros call for it. A type's
#' profile borrows from the other types and from the bulk. A cell's
#' expression borrows from its type, its condition, its donor, its own count and
#' the genes that move with it, as far as that predicts held-out molecules. The
#' bulk has a platform factor for each gene, a biological variance and heavy
#' tails. Each type is measured by its most specific genes, and the types
#' together must account for the sample's reads. The variances are estimated,
#' and vanish where the paper's model holds. The samples of one platform are
#' treated as one cohort, so they inform each other (see [deconvolve()]).
#'
#' `vignette("model", package = "ursm")` has the details and the limits.
#'
#' @section Types that the reference lacks:
#' Where the bulk shows such a type, it is added as `"unknown"`, and a warning
#' names the genes that show it. The other proportions then sum to less than
#' one. It is more exact to add cells of that type, or to name its `markers`.
#' It is found most surely in ten or more samples that differ in its proportion.
#' A missing type that resembles one of the reference is mostly counted as that
#' one. If you know that a type is missing, pass `unknown = TRUE`.
#'
#' @section Large data:
#' An iteration costs about as much as reading the non-zero counts. Counts on
#' disk are read once, and held in a compact form in memory or in scratch files
#' (see [ursmControl()]). Results are identical for any number of threads.
#'
#' @param sc Single-cell counts, genes x cells: a matrix, a sparse Matrix, a
#'   DelayedArray, a data frame, a container such as a SingleCellExperiment, or
#'   a path (see [ursm-inputs]). `NULL` fits the bulk alone, which needs
#'   `markers`. A reference from [ursmReference()] stands for its cells, and
#'   gives a fit without them: it needs `bulk`, and nothing is denoised.
#' @param bulk Bulk counts, TPM or FPKM, genes x samples, in any of the same
#'   forms. Genes are matched by name. `NULL` fits the cells alone.
#' @param cellType Vector with the type of each cell, the name of such a column
#'   of `sc`, or the path of a file. Cells labelled `NA` take no part in the
#'   fit, and are given their most probable type. Without any labels, and
#'   without `bulk`, the cells are only denoised.
#' @param subject Vector or column name: the donor of each cell. The robust
#'   model then relies less on genes that vary between donors, and imputes a
#'   cell as its donor expresses the gene.
#' @param markers Named list of character vectors: genes that only that type
#'   expresses. Each type without cells needs some, and five are enough to
#'   outvote a wrong one. The paper's model wants those of the other types too.
#' @param model String. What is assumed: `"robust"` or `"paper"`.
#' @param method String. How it is computed. `"laplace"` is deterministic and
#'   fast. `"gibbs"` is the paper's Gibbs-EM, for a few hundred genes and cells;
#'   it implies `model = "paper"` and follows [set.seed()].
#' @param control List made by [ursmControl()].
#' @param threads Integer. The most threads to use, in this process and in each
#'   socket worker of `BPPARAM`. Small jobs, short ones on a busy machine, and
#'   forked processes use one.
#' @param BPPARAM `NULL`, or a [BiocParallel::BiocParallelParam] whose workers
#'   read the cells from an HDF5 file, and run the blocks of the Laplace
#'   engine's E-step.
#' @param verbose Logical. Whether to show progress, and say what was dropped
#'   from the inputs or merged. The fit records that in any case.
#' @param cellState Vector or column name: finer labels, nested in `cellType`.
#'   The states are fitted, and results are reported by type or by state.
#' @param assay.type String, integer or `NULL`. The assay to take from a
#'   container, by default `"counts"`. `c(sc = , bulk = )` gives one for each.
#' @param checkpoint String or `NULL`. A file that is updated after each
#'   iteration, and twice for the denoiser. The same call resumes from it, to
#'   the same result. It is refused if it is damaged, and for other data or
#'   settings, apart from `maxIterations`, `denoise` and `condition`.
#' @param unknown Logical or `NULL`. Whether to add the type `"unknown"`, for
#'   the RNA in the bulk that no other type explains. `NULL` adds it if the data
#'   call for it. `TRUE` needs cells, bulk and the robust model.
#' @param denoise Logical. Whether the robust model learns each cell's
#'   expression, which [imputation()] needs. `FALSE` saves that time, and leaves
#'   the profiles and the proportions as they are.
#' @param condition Vector or column name: the treatment, disease or time point
#'   of each cell. Cells are then denoised towards their type's mean in their
#'   own condition, which keeps the changes between conditions (see
#'   [imputation()]). A donor may have one condition or several. It moves no
#'   profile and no proportion, and needs cells, the robust model and
#'   `denoise = TRUE`.
#' @param study Vector or column name: the study of each cell, in an atlas that
#'   is merged from several. Genes that a study does not list then count as
#'   missing there, and not as zero. Types that several studies share are used
#'   to even out their chemistries. Without `study`, the studies are found by
#'   their blocks of zeros, if those are large. It needs the robust model.
#'
#' @return A [UrsmFit-class], to read with [fractions()], [deconvolution()],
#'   [profiles()], [imputation()], `coef()` and `summary()`.
#' @references Zhu L, Lei J, Devlin B, Roeder K (2018). A unified statistical
#'   framework for single cell and bulk RNA sequencing data. *Annals of Applied
#'   Statistics* 12(1), 609-632. \doi{10.1214/17-AOAS1110}
#' @seealso [predict()] for new cells, [calibrate()], [mergeTypes()],
#'   [ursm-subsets]
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' fit
#' head(fractions(fit))
#' head(sim$truth$fraction)
#' @export
ursm <- function(sc = NULL, bulk = NULL, cellType = NULL, subject = NULL,
                 markers = NULL, model = c("robust", "paper"),
                 method = c("laplace", "gibbs"), control = ursmControl(),
                 threads = getOption("ursm.threads", 2L),
                 BPPARAM = NULL, # nolint: object_name_linter.
                 verbose = interactive(), cellState = NULL,
                 assay.type = NULL, # nolint: object_name_linter.
                 checkpoint = NULL, unknown = NULL, denoise = TRUE,
                 condition = NULL, study = NULL) {
    chosen <- .chooseModel(model, method, BPPARAM)
    denoise <- .checkFlag(denoise, "denoise")
    hasReference <- is(sc, "UrsmReference")
    .checkConditionUsed(condition, hasReference, chosen$model, denoise)
    checkpoint <- .checkCheckpointPath(checkpoint)
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    if (hasReference) {
        .checkBesideReference(
            bulk, list(cellType, subject, cellState, study), chosen$method
        )
        bulk <- .openInput(bulk, "bulk", "samples", assay.type)
        reference <- .chooseReference(
            sc, if (!missing(model)) chosen$model, NULL, run$control, "sc"
        )
        run$control <- .inheritControl(control, reference)
        job <- .newJob(reference, bulk, markers, unknown, run)
        run <- .withCheckpoint(
            run, checkpoint, .cohortFingerprint(job$reference, job$bulk, run)
        )
        cohorts <- .fitJobs(list(job), is.null(unknown), run)
        return(.newFit(
            cohorts[[1L]]$reference, list(),
            .joinPlatforms(cohorts, .finishCohort), list(), job$notes,
            run$control
        ))
    }
    .refuseReferenceList(sc)
    asked <- .checkUnknown(unknown, chosen$model)
    data <- .prepareInputs(
        sc, bulk, cellType, subject, cellState, markers, assay.type,
        run$threads, condition, study,
        needsTypes = !all(
            is.null(bulk), is.null(cellState), is.null(markers), denoise,
            chosen$model == "robust"
        )
    )
    if (asked) {
        data <- .addUnknownState(data)
    }
    data$table <- .tableOfColumns(data, !is.null(cellState))
    .fitAll(data, chosen, is.null(unknown), denoise, run, checkpoint)
}

# The reference, then the cohort and the denoiser, each if it has data. With
# several platforms, the first sample's informs the profiles.
.fitAll <- function(data, chosen, mayAdd, denoise, run, checkpoint) {
    first <- .referenceStage(data, chosen, run, checkpoint)
    run <- first$run
    data <- first$data
    estimate <- first$estimate
    reference <- first$reference
    final <- attributes(reference)
    cohorts <- NULL
    if (is.null(data$bulk)) {
        .warnIfUnconverged(reference@convergence)
    } else {
        job <- c(first[c("reference", "notes")], data["bulk"])
        cohorts <- .fitJobs(
            list(job), mayAdd, run, estimate$sampled$bulk, reference@convergence
        )
        reference <- cohorts[[1L]]$reference
        final <- cohorts[[1L]]$estimate
    }
    cells <- list()
    if (!is.null(first$cells)) {
        profile <- final$profile
        if (reference@unknownFound) {
            levels(data$cells$state) <- names(reference@stateType)
            first$cells$totals$size <- reference@size
        }
        cells <- .fitCells(estimate, profile, data$cells, first$cells, run)
        cells[c("profile", "denoise")] <- list(profile, denoise)
        if (denoise && reference@model == "robust") {
            packed <- first$cells$packed
            packed$levelPrior <- cohorts[[1L]]$levelPrior
            cells$expression <- .fitExpression(
                cells, packed, estimate$molecules, profile, data$genes$name, run
            )
        }
    }
    result <- if (length(cohorts)) {
        .joinPlatforms(cohorts, function(cohort) {
            .finishCohort(cohort, draws = estimate$draws)
        })
    }
    .newFit(reference, cells, result, estimate$draws, first$notes, run$control)
}

.checkConditionUsed <- function(condition, hasReference, model, denoise) {
    obstacles <- c(
        "a reference has no cells to denoise"[hasReference],
        "the paper's model has none"[model == "paper"],
        "{.code denoise = FALSE} skips that"[!denoise]
    )
    if (!is.null(condition) && length(obstacles)) {
        .abort(c(
            paste0(
                "{.arg condition} serves only the denoiser, and ",
                obstacles[[1L]], "."
            ),
            i = "Leave it out: it moves no profile and no share of the bulk."
        ))
    }
}

.checkBesideReference <- function(bulk, labels, method) {
    if (is.null(bulk)) {
        .abort("With a reference as {.arg sc}, give {.arg bulk}.")
    }
    if (any(lengths(labels) > 0L) || method == "gibbs") {
        .abort(c(
            "A reference has no cells to label or to sample.",
            i = "Pass {.arg cellType}, {.arg subject}, {.arg cellState},
                {.arg study} and {.arg method} to {.fn ursmReference}."
        ))
    }
}
