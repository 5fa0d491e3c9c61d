#' Type and impute cells
#'
#' Gives each cell its posterior probability of being of each type, and imputes
#' it as the most probable one. Labelled cells that fit another type better are
#' flagged.
#'
#' Each cell is fitted as every type in turn, with its dropout curve and depth
#' integrated out. The prior follows the numbers of labelled cells. The model
#' takes genes to be independent, so its probabilities are more extreme than
#' they should be, and a cell of a type that the fit does not know still gets
#' one that it does. A cell of the fit has helped to shape its own type's
#' profile, so in a very small type a wrong label can escape notice.
#'
#' @param object A `UrsmReference` or a [UrsmFit-class], learnt from cells.
#' @param newCells Counts, genes x cells, from the same platform as the fit's
#'   (see [ursm-inputs]). `NULL` checks a fit's own cells.
#' @param cellType Vector or `NULL`. Labels of `newCells` to check, in their
#'   order.
#' @param subject Vector, column name or `NULL`: the donor of each cell. A donor
#'   that the fit knows keeps its effects on the genes, and another gets them
#'   from these cells. The fit's own cells keep their donors by default.
#' @param condition Vector, column name or `NULL`: the condition of each cell,
#'   for a fit with a denoiser. A condition that the fit has seen in the cell's
#'   type keeps its effects, and another gets them from three or more such
#'   cells. Any other cell is denoised as the condition that it fits best. The
#'   fit's own cells keep their conditions by default. Types do not depend on
#'   it.
#' @inheritParams imputation
#' @inheritParams ursm
#' @param ... Not used.
#'
#' @return A `UrsmImputation`, as from [imputation()], in which `cellType` is
#'   the most probable type. Its `colData` also has `posterior`, a cells x types
#'   matrix; `givenType`, the label that the cell came with; and `flagged`,
#'   `TRUE` where that label has a probability below 0.05.
#'
#'   A robust reference, or a robust fit without a denoiser, only types the
#'   cells. It gives a SummarizedExperiment of the `counts` with that `colData`.
#' @examples
#' sim <- simulateUrsm(nSamples = 0)
#' old <- seq(1, 100, by = 2)
#' fit <- ursm(sim$sc[, old], cellType = sim$cellType[old])
#' new <- predict(fit, sim$sc[, -old])
#' table(new$cellType, sim$cellType[-old])
#'
#' # Labels to look at again
#' which(predict(fit)$flagged)
#' @importFrom stats predict
#' @export
predict.UrsmFit <- function(object, newCells = NULL, cellType = NULL,
                            threshold = 0.5, control = ursmControl(),
                            threads = getOption("ursm.threads", 2L),
                            BPPARAM = NULL, # nolint: object_name_linter.
                            verbose = interactive(),
                            assay.type = NULL, # nolint: object_name_linter.
                            capture = 0.2, subject = NULL, condition = NULL,
                            ...) {
    if (...length()) {
        .abort(
            "{.fn predict} takes the cells as {.arg newCells}, and has no
            argument {(.examples(...names()))}."
        )
    }
    fit <- .typingFit(object, is.null(newCells))
    stateType <- fit@reference@stateType
    .checkNumber(threshold, "threshold", 0, 1)
    .checkCapture(capture)
    if (!is.null(condition) && !.isTrained(fit)) {
        .abort(c(
            "{.arg condition} serves only the denoiser, which {.arg object}
            lacks.",
            i = "Leave it out, or fit the robust model with {.fn ursm} and
            {.code denoise = TRUE}."
        ))
    }
    run <- .openRun(.checkControl(control), threads, BPPARAM, verbose)
    on.exit(.closeRun(run))
    if (is.null(newCells)) {
        input <- fit@cells
        .checkStoredCounts(input$counts, "cells")
        given <- unname(stateType)[as.integer(input$given)]
    } else {
        data <- .prepareCells(
            newCells, fit@reference@genes, assay.type, "newCells", run$threads
        )
        .reportNotes(data$notes, run$verbose)
        input <- data$cells
        given <- rep(NA, ncol(input$counts))
    }
    labels <- Filter(Negate(is.null), list(
        cellType = cellType, subject = subject, condition = condition
    ))
    labels <- .withNotes(
        Map(.resolveLabels, labels, list(input), names(labels))
    )
    .reportNotes(labels$notes, run$verbose)
    given <- .knownTypes(labels$cellType %||% given, levels(stateType))
    covariates <- intersect(c("subject", "condition"), names(labels))
    input[covariates] <- labels[covariates]
    .startWorkers(run)
    fit@cells <- .retypeCells(fit, input, run)
    .typedCells(fit, given, threshold, capture)
}

#' @rdname predict.UrsmFit
#' @export
predict.UrsmReference <- predict.UrsmFit

# The `object` as a fit whose reference has the final profiles. It needs cells
# of its own if they are `wanted`, and otherwise profiles that came from cells.
.typingFit <- function(object, wanted) {
    reference <- .finalReference(object, "object")
    ofCells <- any(reference@size > 0L)
    isReference <- is(object, "UrsmReference")
    if (wanted && ofCells && isReference) {
        .abort("A reference holds no cells: give {.arg newCells}.")
    }
    fit <- if (isReference) .newFit(reference) else object
    fit <- .checkFit(fit, "cells"[wanted || !ofCells], "object")
    initialize(fit, reference = reference)
}

# Labels as a factor of a fit's `types`.
.knownTypes <- function(labels, types) {
    unknown <- setdiff(as.character(labels), c(types, NA))
    if (length(unknown)) {
        .abort("{.arg cellType} has types that the fit lacks:
            {(.examples(unknown))}.")
    }
    factor(as.character(labels), types)
}

# A gene that the new cells lack is unknown, not zero, so the cells are fitted
# on the others, each at the value N A that it has in the fit.
.retypeCells <- function(fit, input, run) {
    reference <- fit@reference
    nGenes <- nrow(reference@profile)
    genes <- .sharedGenes(input)
    view <- list(counts = input$counts, gene = match(input$gene, genes))
    packed <- .packCells(view, length(genes), run, "newCells")
    layer <- .layerOf(reference@parameters, nGenes)
    profile <- .ontoSimplex(reference@profile)[genes, , drop = FALSE]
    typed <- .typeCells(
        packed, packed$depth >= 0, profile * (nGenes / length(genes)), layer,
        reference@size, run
    )
    given <- factor(rep(NA, length(typed$state)), names(reference@stateType))
    cells <- .newCells(input, given, typed, packed, layer, nGenes)
    cells$profile <- reference@profile
    cells$denoise <- isTRUE(fit@cells$denoise)
    if (.isTrained(fit)) {
        cells$expression <- .expressionOfNewCells(
            fit@cells$expression, cells, packed, genes, run
        )
    } else if (!is.null(fit@cells$expression)) {
        cells$expression <- .untrainedExpression(cells, attributes(reference))
    }
    cells
}

# The result for a fit's retyped cells, which had the labels `given`.
.typedCells <- function(fit, given, threshold, capture) {
    result <- if (.canImpute(fit)) {
        imputation(fit, threshold, capture)
    } else {
        .cellResult("SummarizedExperiment", fit, fit@cells["counts"], list())
    }
    type <- unname(fit@reference@stateType)
    posterior <- t(.sumStates(t(fit@cells$probability), type))
    dimnames(posterior) <- list(NULL, levels(given))
    support <- posterior[cbind(seq_along(given), as.integer(given))]
    SummarizedExperiment::colData(result) <- .addColumns(
        SummarizedExperiment::colData(result),
        list(
            posterior = posterior, givenType = given,
            flagged = !is.na(support) & support < 0.05
        )
    )
    result
}
