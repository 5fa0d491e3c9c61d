#' Read the labels of cells
#'
#' Reads a file of cell types, or of other labels, for [ursm()]. It takes the
#' same encodings, separators, compression and workbooks as [readCounts()].
#' [ursm()] reads a file in this way if `cellType`, `subject`, `cellState`,
#' `condition` or `study` is a path.
#'
#' @section Layouts:
#' * A table with a column of cells, in any order, with or without a header. It
#'   is matched to the cells by the rule for names in [ursm-inputs]. Among
#'   several other columns, the labels are in the one with a heading such as
#'   `cell_type`, or in the only one that could hold them.
#' * The table `obs` of an H5AD file, likewise.
#' * One label a line, in the order of the cells, with or without a header or
#'   row numbers. A blank line is a cell without a label, if the number of lines
#'   shows that it is.
#'
#' A file that can be read in two ways is an error. So are two plausible
#' columns, such as `cell_type` and `annotation`, and an empty one: `column`
#' settles it.
#'
#' @param path String: the file.
#' @param cells Character: the names of the cells, such as `colnames(sc)`.
#' @param column String, number or `NULL`: the column of labels.
#' @inheritParams readCounts
#' @return A character vector with the label of each of `cells`, and `NA` where
#'   the file has none.
#' @examples
#' path <- tempfile(fileext = ".csv")
#' writeLines(c(
#'     "barcode,donor,cell_type",
#'     "AAGT.1,d1,B cell",
#'     "AACC.1,d2,T cell"
#' ), path)
#' readLabels(path, c("AACC-1", "AAGT-1"))
#' readLabels(path, c("AACC-1", "AAGT-1"), column = "donor")
#' unlink(path)
#' @export
readLabels <- function(path, cells, column = NULL, encoding = NULL,
                       sheet = NULL, verbose = TRUE) {
    path <- .checkString(path, "path")
    if (missing(cells) || !.isPath(cells)) {
        .abort("{.arg cells} must be the cells' names, as in `colnames(sc)`.")
    }
    options <- list(
        sheet = .checkPlace(sheet, "sheet"), argument = "path",
        encoding = if (!is.null(encoding)) .checkString(encoding, "encoding")
    )
    column <- .checkPlace(column, "column")
    verbose <- .checkFlag(verbose, "verbose")
    read <- .withNotes(list(labels = .labelsOfTable(
        .readLabelTable(path, cells, length(cells), options),
        .newRoster(cells, logical(length(cells)), "cell"), "cellType", "path",
        column
    )))
    .reportNotes(read$notes, verbose)
    .cleanLabels(.asText(read$labels), "labels")
}
