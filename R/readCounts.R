#' Read a table of counts
#'
#' Reads tables of text, Excel workbooks, Matrix Market folders, H5AD and 10x's
#' HDF5 for [ursm()] or [deconvolve()], which also take the paths themselves.
#' The format is recognised from the contents. What is left out is said in a
#' message. A file that could be read in two ways is an error, which names the
#' argument that settles it.
#'
#' @section Formats:
#' * Tables separated by tabs, commas, semicolons, bars or spaces, plain or
#'   compressed with gzip, bzip2 or xz. The header may lack the heading of the
#'   gene names, as [write.table()] leaves it.
#' * Excel workbooks, with readxl.
#' * featureCounts, HTSeq and GCT (1.2 and 1.3). Summary rows such as
#'   `__no_feature` are left out.
#' * One sample from STAR (the unstranded counts), RSEM, salmon, kallisto or
#'   StringTie. Transcripts are not summed to genes: use the tximport package
#'   for that.
#' * What spreadsheets and Windows add: byte-order marks, UTF-16, any line
#'   ends, decimal commas, thousands separators, title lines, blank rows, and a
#'   row or column of totals.
#'
#' Names come back as they are written, less surrounding spaces, and duplicate
#' genes are kept: [ursm()] sums them. Missing values are `NA`, with a warning.
#'
#' A table with cells as rows comes back so, and [ursm()] transposes it. A table
#' in long form, with a row for each gene in each sample, is refused.
#'
#' @section Files of single cells:
#' These come back with genes as rows, less the features that are not RNA.
#'
#' * A Matrix Market file or its folder, with lists of the features and the
#'   cells beside it. Those may have a header and further columns.
#' * The folder of a run of Cell Ranger, including multiome, `multi` and Flex:
#'   its filtered counts. The samples of a `multi` run are joined.
#' * 10x's `.h5` and AnnData's `.h5ad`, with rhdf5. The counts stay on disk.
#'
#' The counts of an H5AD file are its layer `"counts"`, or else the one among
#' `X`, `raw` and the layers that holds whole numbers. scanpy often keeps all
#' genes only in `raw`, so `raw` is preferred if it holds whole numbers and has
#' over twice as many genes. If several matrices could be the counts, or none,
#' name one in `assay.type`.
#'
#' Counts stored gene by gene (CSC) are copied once a session to [tempdir()], at
#' 12 bytes a non-zero. Save a Zarr store as H5AD first.
#'
#' @section Columns that are not samples:
#' These are known by their headings, wherever they stand: coordinates, lengths
#' and GC content, as BioMart and providers name them; the statistics of DESeq2,
#' edgeR and limma; and means. Numbers under any other heading are a sample.
#'
#' Where each sample has several measures, as in `S1_count` and `S1_FPKM` or in
#' a header of two lines, one is taken and the samples are named without it. The
#' order is counts, no named measure, TPM, FPKM, CPM.
#'
#' A column that could be a sample or something else is an error: `Raw_1` beside
#' `Norm_1`, say, or a column without a heading. `samples` settles it.
#'
#' @param path Character: one file, or several with the same genes, whose
#'   columns are joined. A file of one sample without a name of its own takes
#'   that of its element of `path`, or else of the file.
#' @param genes String or number: the column of gene names. By default, the
#'   first that holds identifiers.
#' @param header Flag: whether the columns have headings. Needed only if the
#'   samples are named by numbers and the first heading is unusual, or if a list
#'   beside a Matrix Market file starts with an unusual heading.
#' @param sep String: the separator of fields, one of `"\t"`, `","`, `";"`,
#'   `"|"` and `" "`. By default it is detected.
#' @param dec String: the decimal mark, `"."` or `","`. Needed only if values
#'   such as `1,234` could be read either way.
#' @param encoding String: the file's encoding, as [iconv()] names it. UTF-8 and
#'   UTF-16 are detected; anything else is taken for Windows-1252, with a
#'   warning.
#' @param verbose Flag: whether to say what was left out, and to show progress
#'   through several files.
#' @param sheet String or number: the sheet of a workbook. By default, the first
#'   that is not empty.
#' @param samples Character or numbers: the columns of a table to take, under
#'   their own headings. By default, all that seem to be samples.
#' @param assay.type String: the matrix of an H5AD file, `"X"`, `"raw"` or the
#'   name of a layer.
#' @param cellsAsRows Flag: whether the rows of a Matrix Market file are the
#'   cells. Needed only if it has as many cells as genes.
#' @return A double matrix of genes by samples, with row and column names: a
#'   sparse one for Matrix Market, and a DelayedMatrix for HDF5. If the file has
#'   a second kind of gene identifier, the attribute `"rowData"` holds both, and
#'   either can match the reference. Subsetting drops it.
#' @seealso [readLabels()]; [ursm-inputs] for all that can be passed as counts.
#' @examples
#' path <- tempfile(fileext = ".csv")
#' writeLines(c(
#'     "Liver study;;;",
#'     "gene;Length;control;treated",
#'     "ALB;2285;1520,5;980",
#'     "APOA1;899;310;402,25"
#' ), path)
#' readCounts(path)
#' unlink(path)
#' @export
readCounts <- function(path, genes = NULL, header = NULL, sep = NULL,
                       dec = NULL, encoding = NULL, verbose = TRUE,
                       sheet = NULL, samples = NULL,
                       assay.type = NULL, # nolint: object_name_linter.
                       cellsAsRows = NULL) {
    if (!is.character(path) || length(path) == 0L || anyNA(path)) {
        .abort("{.arg path} must be the names of one or more files.")
    }
    distinct <- is.vector(samples) && !anyDuplicated(samples)
    if (!is.null(samples) && !all(distinct, length(samples) > 0L)) {
        .abort("{.arg samples} must be distinct names or numbers of columns.")
    }
    optional <- function(x, check, ...) if (!is.null(x)) check(x, ...)
    options <- list(
        genes = .checkPlace(genes, "genes"),
        header = optional(header, .checkFlag, "header"),
        sep = optional(sep, .checkChoice, "sep", .separators),
        dec = optional(dec, .checkChoice, "dec", c(".", ",")),
        encoding = optional(encoding, .checkString, "encoding"),
        sheet = .checkPlace(sheet, "sheet"),
        samples = optional(samples, lapply, .checkPlace, "samples"),
        assay = .checkPlace(assay.type, "assay.type"),
        cellsAsRows = optional(cellsAsRows, .checkFlag, "cellsAsRows"),
        progress = .checkFlag(verbose, "verbose")
    )
    table <- .withNotes(.readCountFiles(path, options, "path"))
    .reportNotes(table$notes, verbose)
    about <- if (is.null(genes)) .furtherIdentifiers(table$rowData)
    # Setting an attribute, even to NULL, would copy the counts.
    if (!is.null(about)) {
        attr(table$counts, "rowData") <- about
    }
    table$counts
}

# The columns by which the genes could be matched, and that of their feature
# types, or NULL if the names are all.
.furtherIdentifiers <- function(rowData) {
    if (length(rowData) == 1L) {
        return(NULL)
    }
    rowData <- rowData[vapply(rowData, function(x) {
        is.character(x) || is.factor(x)
    }, NA)]
    kinds <- vapply(rowData, function(x) .identifierKind(.geneKey(x)), "")
    words <- vapply(rowData, function(x) {
        .isMostlyUnique(x) && mean(grepl("[ ;]", x)) < 0.1
    }, NA)
    headings <- names(rowData)
    useful <- words & !is.na(kinds) & (.isIdColumn(headings) |
        (!kinds %in% kinds[[1L]] & !.isAnnotationColumn(headings)))
    useful[stats::na.omit(.featureTypeColumn(rowData))] <- TRUE
    if (any(useful[-1L])) rowData[c(TRUE, useful[-1L])]
}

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
        sheet = .checkPlace(sheet, "sheet"), argument = "path", names = cells,
        encoding = if (!is.null(encoding)) .checkString(encoding, "encoding")
    )
    column <- .checkPlace(column, "column")
    verbose <- .checkFlag(verbose, "verbose")
    read <- .withNotes(list(labels = .labelsOfTable(
        .readLabelTable(path, length(cells), options),
        .newRoster(cells, logical(length(cells)), "cell"), "cellType", "path",
        column
    )))
    .reportNotes(read$notes, verbose)
    .cleanLabels(.asText(read$labels), "labels")
}

# NULL, or the name or number of a column or a sheet.
.checkPlace <- function(x, name) {
    if (!is.null(x)) {
        if (is.numeric(x)) .checkCount(x, name) else .checkString(x, name)
    }
}
