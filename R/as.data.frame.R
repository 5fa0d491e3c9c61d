#' Results as tidy tables
#'
#' `as.data.frame()` turns a result into a long table for ggplot2 or dplyr, with
#' a row for each entry of its matrices.
#'
#' @param x The result of [profiles()], [deconvolution()], [deconvolve()] or
#'   [imputation()], or a subset of one. A [UrsmFit-class] stands for its
#'   deconvolution. Tables are limited to 50 million rows, so subset a large
#'   imputation to the genes or cells of interest first.
#' @param row.names Character vector or `NULL`. Row names for the table.
#' @param optional,... Ignored.
#' @inheritParams fractions
#'
#' @return A data frame. It has the columns that identify an entry (`gene`,
#'   `cell`, `sample`, `cellType`, `cellState`, as they apply), one for each
#'   assay, and the plain columns of `colData` and `rowData`. A table of
#'   proportions ends with their `unit`, as in [deconvolution()]. Samples and
#'   cells without names are numbered. A name that is taken gets a numeric
#'   suffix.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' head(as.data.frame(deconvolution(fit)))
#' head(as.data.frame(fit, unit = "cells"))
#' head(as.data.frame(profiles(fit)))
#' head(as.data.frame(imputation(fit)[1:2, ]))
#' @name ursm-tables
NULL

# The methods name base's generic, which the S4 import below would hide.
# nolint start: object_name_linter. The generic names the argument row.names.

#' @rdname ursm-tables
#' @method as.data.frame UrsmProfiles
#' @rawNamespace S3method(base::as.data.frame, UrsmProfiles)
as.data.frame.UrsmProfiles <- function(x, row.names = NULL, optional = FALSE,
                                       ...) {
    .longTable(x, "gene", NULL, row.names)
}

#' @rdname ursm-tables
#' @method as.data.frame UrsmDeconvolution
#' @rawNamespace S3method(base::as.data.frame, UrsmDeconvolution)
as.data.frame.UrsmDeconvolution <- function(x, row.names = NULL,
                                            optional = FALSE, ...,
                                            unit = c("rna", "cells"),
                                            content = NULL) {
    x <- .report(x, NULL, if (!missing(unit)) unit, content)
    table <- .longTable(x, NULL, "sample", row.names)
    unit <- S4Vectors::metadata(x)$unit
    table[[.freeName("unit", names(table))]] <- rep(unit, nrow(table))
    table
}

#' @rdname ursm-tables
#' @method as.data.frame UrsmImputation
#' @rawNamespace S3method(base::as.data.frame, UrsmImputation)
as.data.frame.UrsmImputation <- function(x, row.names = NULL, optional = FALSE,
                                         ...) {
    .longTable(x, "gene", "cell", row.names)
}

#' @rdname ursm-tables
#' @method as.data.frame UrsmFit
#' @rawNamespace S3method(base::as.data.frame, UrsmFit)
as.data.frame.UrsmFit <- as.data.frame.UrsmDeconvolution

# nolint end

# Bioconductor's S4 generic would choose its method for any Vector over the S3
# methods above.
#' @rdname ursm-tables
#' @usage NULL
#' @importMethodsFrom S4Vectors as.data.frame
setMethod("as.data.frame", "UrsmProfiles", as.data.frame.UrsmProfiles)

#' @rdname ursm-tables
#' @usage NULL
setMethod("as.data.frame", "UrsmDeconvolution", as.data.frame.UrsmDeconvolution)

#' @rdname ursm-tables
#' @usage NULL
setMethod("as.data.frame", "UrsmImputation", as.data.frame.UrsmImputation)

# rowKey and columnKey name the columns that hold the row and column names.
# NULL marks the margin of the types, which its labels identify.
.longTable <- function(x, rowKey, columnKey, rowNames) {
    if (prod(dim(x)) > 5e7) {
        .abort(c(
            "A table of {.arg x} would have {nrow(x)} x {ncol(x)} rows.",
            i = "Subset it first, as in {.code x[genes, ]}."
        ))
    }
    rows <- .marginColumns(
        SummarizedExperiment::rowData(x), rownames(x), rowKey,
        rep(seq_len(nrow(x)), ncol(x))
    )
    columns <- .marginColumns(
        SummarizedExperiment::colData(x), colnames(x), columnKey,
        rep(seq_len(ncol(x)), each = nrow(x))
    )
    values <- lapply(
        as.list(SummarizedExperiment::assays(x, withDimnames = FALSE)),
        function(assay) as.vector(as.matrix(assay))
    )
    keys <- if (is.null(rowKey)) {
        c(columns$keys, rows$keys)
    } else {
        c(rows$keys, columns$keys)
    }
    table <- list2DF(c(keys, values, columns$rest, rows$rest))
    names(table) <- make.unique(names(table))
    rownames(table) <- rowNames
    table
}

.marginColumns <- function(table, names, key, index) {
    plain <- lapply(Filter(.isPlainColumn, as.list(table)), function(column) {
        unname(column)[index]
    })
    if (is.null(key)) {
        label <- names(plain) %in% c("cellType", "cellState")
        return(list(keys = plain[label], rest = plain[!label]))
    }
    id <- if (is.null(names)) index else unname(names)[index]
    list(keys = stats::setNames(list(id), key), rest = plain)
}
