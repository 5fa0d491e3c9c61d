#' Add imputed and denoised counts to the cells' object
#'
#' Puts the results of [imputation()] into the object that the cells came from,
#' for use with scater and similar packages: normalise the assay `"denoised"`
#' or `"imputed"`, with the column `depth` as the size factors, and go on as
#' usual.
#'
#' Nothing of yours is replaced. Where `x` already has an assay or a column of
#' the same name with other values, the new one gets the prefix `ursm.`, and a
#' message says so. Only a lazy assay from an earlier call is replaced.
#'
#' @section Seurat:
#' A Seurat object, of version 4 or 5, gets the assays `"imputed"` and
#' `"denoised"`. Their `data` are `log1p(10000 * counts / depth)`, and their
#' variable features those of your RNA. Make one the `DefaultAssay()`, and go on
#' with `ScaleData()`, `RunPCA()` and `FindClusters()`.
#'
#' Seurat holds them in memory, and denoised values have no zeros. A message
#' first says how much they need; `features` lessens it.
#'
#' @param x A SingleCellExperiment, another SummarizedExperiment or a Seurat
#'   object: the one that was fitted, or a subset of it with its names.
#' @inheritParams imputation
#' @param features Character, for a Seurat object: the genes of the new assays,
#'   such as `VariableFeatures(x)`. By default all.
#'
#' @return `x` with the lazy assay `"imputed"`, and under the robust model
#'   `"denoised"` and `"denoisedSe"`. The values for each cell that
#'   [imputation()] lists are added to its `colData`.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' cells <- SummarizedExperiment::SummarizedExperiment(list(counts = sim$sc))
#' fit <- ursm(cells, sim$bulk, sim$cellType)
#' cells <- addImputation(cells, fit)
#' cells
#' @export
addImputation <- function(x, fit, threshold = 0.5, capture = 0.2,
                          features = NULL) {
    seurat <- inherits(x, "Seurat")
    if (!seurat && !is(x, "SummarizedExperiment")) {
        .abort(
            "{.arg x} must be a SingleCellExperiment, a SummarizedExperiment or
            a Seurat object, not an object of class {(.examples(class(x)))}."
        )
    }
    if (!seurat && !is.null(features)) {
        .abort("{.arg features} is for Seurat objects: subset {.arg x}.")
    }
    fit <- .checkFit(fit, c("cells", "denoiser"))
    threshold <- .checkNumber(threshold, "threshold", 0, 1)
    assays <- .cellAssays(fit, threshold, .checkCapture(capture))
    fitted <- function(margin) {
        places <- seq_len(dim(assays$imputed)[[margin]])
        stats::setNames(places, dimnames(assays$imputed)[[margin]])
    }
    columns <- .inOrder(fitted(2L), .rosterOf(x, "cell"), "`fit`")
    added <- lapply(.cellColumns(fit), `[`, columns)
    if (seurat) {
        x <- .addSeuratAssays(x, assays, features, columns, added$depth)
        x@meta.data <- .addCellColumns(x@meta.data, added)
        return(x)
    }
    rows <- .inOrder(
        fitted(1L), .newRoster(rownames(x), rep(TRUE, nrow(x)), "gene"), "`fit`"
    )
    for (wanted in setdiff(names(assays), "dropout")) {
        lazy <- assays[[wanted]][rows, columns, drop = FALSE]
        dimnames(lazy) <- dimnames(x)
        taken <- SummarizedExperiment::assayNames(x)
        name <- .placeFor(wanted, taken, function(name) {
            .isLazyAssay(SummarizedExperiment::assay(x, name), wanted)
        })
        SummarizedExperiment::assay(x, name, withDimnames = FALSE) <- lazy
    }
    SummarizedExperiment::colData(x) <- .addCellColumns(
        SummarizedExperiment::colData(x), added
    )
    x
}

.addCellColumns <- function(table, added) {
    for (wanted in names(added)) {
        name <- .placeFor(wanted, names(table), function(name) {
            .sameValues(table[[name]], added[[wanted]])
        })
        if (!name %in% names(table)) {
            table[[name]] <- added[[wanted]]
        }
    }
    table
}

# TRUE for our assay `value`, if it was at most subset or renamed since.
.isLazyAssay <- function(assay, value) {
    while (is(assay, "DelayedArray") || is(assay, "DelayedSubset") ||
        is(assay, "DelayedSetDimnames") || is(assay, "DelayedDimnames")) {
        assay <- assay@seed
    }
    (is(assay, "UrsmCellSeed") || is(assay, "UrsmExpressionSeed")) &&
        assay@value == value
}
