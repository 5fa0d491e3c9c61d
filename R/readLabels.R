#' Read the labels of cells
#'
#' Reads a file of cell types, or of other labels, for [ursm()]. It takes the
#' same encodings, separators, compression and workbooks as [readCounts()].
#' [ursm()] calls it if `cellType`, `subject` or `cellState` is a path.
#'
#' @section Layouts:
#' * A table with a column of cells, in any order, with or without a header.
#'   Barcodes match whether they end in `-1`, in `.1` or in neither. Among
#'   several other columns, the labels are in the one with a heading such as
#'   `cell_type`, or in the only one that could hold them.
#' * One label a line, in the order of the cells, with or without a header or
#'   row numbers. A blank line is a cell without a label, if the number of lines
#'   shows that it is.
#'
#' A file that can be read in two ways is an error.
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
        column = .checkPlace(column, "column"),
        sheet = .checkPlace(sheet, "sheet"),
        encoding = if (!is.null(encoding)) .checkString(encoding, "encoding")
    )
    verbose <- .checkFlag(verbose, "verbose")
    read <- .readLabelFile(
        path, list(cells), length(cells), options, "path", "cellType"
    )
    .reportNotes(read$notes, verbose)
    unname(read$labels)
}

# The labels of ursm() that are files, or in the column names of `sc`, become
# vectors. Returns list(labels, notes).
.findLabels <- function(labels, sc) {
    notes <- NULL
    sides <- if (sc$oriented) 2L else 2:1
    for (role in names(labels)) {
        path <- labels[[role]]
        if (.isString(path) && utils::file_test("-f", path) &&
            !path %in% c(names(sc$colData), names(sc$rowData))) {
            read <- .readLabelFile(
                path, list(rownames(sc$counts), colnames(sc$counts))[sides],
                dim(sc$counts)[sides], list(), role, role
            )
            labels[[role]] <- read$labels
            notes <- rbind(notes, read$notes)
        }
    }
    if (is.null(labels$cellType)) {
        labels["cellType"] <- list(.labelsInNames(colnames(sc$counts)))
        notes <- rbind(notes, .note(
            "cellType", "assumed", length(labels$cellType),
            "took the column names of `sc` for the cells' types"
        ))
    }
    list(labels = labels, notes = notes)
}

# CIBERSORTx heads each cell with its type, and read.delim() numbers the
# repeats. NULL if the names are those of cells.
.labelsInNames <- function(names) {
    names <- .trimSpace(.validText(names))
    stems <- sub("[.][0-9]+$", "", names)
    if (length(names) > 0L && identical(make.unique(stems), names)) {
        names <- stems
    }
    kinds <- length(unique(names))
    if (kinds > 1L && kinds <= min(length(names) / 3, .limits$types)) names
}

# `names` and `sizes` are those of each dimension that could be the cells.
# Returns list(labels, notes); labels that were matched by name have names.
.readLabelFile <- function(path, names, sizes, options, argument, role) {
    path <- structure(path, holds = "labels")
    source <- .readSource(path, options)
    lines <- source$lines[!grepl("^\"?sep=.\"?$", source$lines)]
    if (!any(grepl("[^\\h,;|\"]", lines, perl = TRUE))) {
        .abortFile(path, c(x = "It is empty."), class = "ursm_empty")
    }
    request <- list(
        path = path, column = options$column, argument = argument, role = role
    )
    keyed <- .findCellColumn(lines, names)
    read <- if (is.null(keyed)) {
        .labelsInOrder(lines, names[[1L]], sizes, request)
    } else {
        .labelsByCell(keyed, request)
    }
    read$notes <- rbind(.noteSheet(source, argument), read$notes)
    read
}
