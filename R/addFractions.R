#' Add proportions to the object that the spots or samples came from
#'
#' Puts a deconvolution into the annotation of the columns of `x`, where the
#' plots of Seurat, scater and their like can find it.
#'
#' @param x A Seurat object, or a SpatialExperiment or other
#'   SummarizedExperiment. Its columns are matched to those of `result` by name,
#'   and any that `result` lacks get `NA`.
#' @param result A `UrsmDeconvolution`, as from [deconvolveSpots()], or a
#'   [UrsmFit-class] with bulk samples.
#' @param prefix String. It starts the names of the new columns. Columns that
#'   have those names already are replaced, so give each result its own.
#'
#' @return `x` with the column `ursm.leading`, the type with the largest share.
#'   For each type, say `B`, it has the share `ursm.B`, its limits
#'   `ursm.lower.B` and `ursm.upper.B`, and for spots `ursm.presence.B`. The
#'   column `ursm.unit` says whether the shares are of `"rna"` or of `"cells"`.
#' @examples
#' sim <- simulateUrsm(nSamples = 50, bulkDepth = 300)
#' spots <- SummarizedExperiment::SummarizedExperiment(list(counts = sim$bulk))
#' result <- deconvolveSpots(ursmReference(sim$sc, sim$cellType), spots)
#' spots <- addFractions(spots, result)
#' head(spots$ursm.type1)
#' @export
addFractions <- function(x, result, prefix = "ursm") {
    if (missing(x) || missing(result)) {
        .abort("{.arg x} and {.arg result} must be given.")
    }
    isSeurat <- inherits(x, "Seurat")
    if (!isSeurat && !is(x, "SummarizedExperiment")) {
        .abort(
            "{.arg x} must be a Seurat object or a SummarizedExperiment, not an
            object of class {(.examples(class(x)))}."
        )
    }
    result <- .report(result, argument = "result")
    columns <- lapply(
        .fractionColumns(result, .checkString(prefix, "prefix")), `[`,
        .columnsOfResult(x, result)
    )
    if (isSeurat) {
        x@meta.data[names(columns)] <- columns
    } else {
        SummarizedExperiment::colData(x)[names(columns)] <- columns
    }
    x
}

# A named list of vectors, with an entry for each column of the result.
.fractionColumns <- function(result, prefix) {
    types <- rownames(result)
    assays <- SummarizedExperiment::assays(result)
    columns <- list(leading = factor(
        types[max.col(t(assays$fraction), "first")], unique(types)
    ))
    for (name in intersect(.addedAssays, names(assays))) {
        rows <- lapply(seq_along(types), function(k) {
            unname(assays[[name]][k, ])
        })
        names(rows) <- paste0(if (name != "fraction") paste0(name, "."), types)
        columns <- c(columns, rows)
    }
    unit <- rep(S4Vectors::metadata(result)$unit, ncol(result))
    columns <- c(columns, list(unit = unit))
    stats::setNames(columns, make.unique(paste0(prefix, ".", names(columns))))
}

.addedAssays <- c("fraction", "lower", "upper", "presence")

# The column of the result that each column of `x` stands for, or NA.
.columnsOfResult <- function(x, result) {
    columns <- stats::setNames(seq_len(ncol(result)), colnames(result))
    roster <- .rosterOf(x, "column", needed = FALSE)
    index <- .inOrder(columns, roster, "`result`")
    if (anyNA(index)) {
        .warn(
            "{.arg result} lacks {sum(is.na(index))} of the {ncol(x)} columns of
            {.arg x}, which get NA: {(.samplesAt(roster, is.na(index)))}."
        )
    }
    index
}
