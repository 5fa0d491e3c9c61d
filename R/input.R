# The entry for all data: the steps from what the user gives to what the models
# take, and the notes on what was dropped, merged or assumed on the way.

#' What can be passed as data
#'
#' [ursmReference()], [deconvolve()], [ursm()] and `predict()` take data as they
#' come. An ordinary input gives the same result as its clean form, and an
#' ambiguous one is an error that names the argument and the remedy. Whatever is
#' dropped, merged or assumed is said once, and recorded. Inputs are never
#' modified, and sparse ones are never made dense.
#'
#' @section Containers:
#' `sc` and `bulk` have genes as rows. Either can be:
#'
#' | Input | Counts used by default |
#' |---|---|
#' | matrix, or any numeric class of the Matrix package | |
#' | DelayedArray, such as an HDF5Array; BPCells matrix | read in blocks |
#' | the path of a file or folder, or several | as [readCounts()] finds them |
#' | data frame or tibble | the columns of numbers |
#' | named vector | one sample |
#' | SummarizedExperiment and its subclasses | `"counts"`, or the first assay |
#' | Seurat, version 3 to 5 | `"RNA"`, `"Spatial"`, or the active assay |
#' | ExpressionSet | `"counts"`, or `"exprs"` |
#' | DGEList, or a list from tximport | `counts` |
#' | a list from Seurat's `Read10X()` | `"Gene Expression"` |
#'
#' The subclasses include SingleCellExperiment and DESeqDataSet. `assay.type`
#' picks another assay, by name or number, for both inputs or for each, as in
#' `c(sc = "counts", bulk = "tpm")`. The split layers of a Seurat assay are
#' joined, and stay on disk if they are there. SCTransform's corrected counts
#' are used only if `assay.type` names them. The annotation of genes, cells and
#' samples is kept.
#'
#' Every column of a numeric matrix is a sample, so a bulk matrix with a column
#' such as `Length` is refused. A data frame has its gene names in the row names
#' or in a column. Its other text is set aside, and so are the columns of
#' numbers that [readCounts()] would leave out. A bare matrix, data frame or
#' file with genes as columns is transposed, if the labels or the names show it.
#'
#' @section Names of cells, samples and spots:
#' One rule matches labels, sample sheets, design matrices, positions and known
#' proportions to the counts: **whatever has names is matched by them, or
#' refused**. Only what has no names is taken in the order of the counts.
#'
#' * A table's names are its row names, or the column whose values are the
#'   names, whatever its heading. The table may be in any order. Rows that
#'   share a name must agree. Rows of other cells or samples are left out,
#'   except that [calibrate()] refuses them.
#' * Case, surrounding spaces, and what [read.csv()] does to punctuation do not
#'   matter. Barcodes match whether they end in `-1`, in `.1` or in neither.
#' * Row numbers do not count as names. A table that has only those is refused
#'   if they show that its rows were reordered.
#' * A look-up such as `types[cluster]` is named by the clusters. Those names
#'   are ignored, and it is taken in order.
#' * A vector without names is refused beside a table that is in another order
#'   than the counts, since it could be in either order.
#'
#' If your labels have different names but are in the right order, remove the
#' names with [unname()].
#'
#' @section Genes:
#' The model's genes are those of `sc`, or of `bulk` if there is no `sc`. Genes
#' that `bulk` lacks still get profiles and imputation; genes only in `bulk` are
#' left out. Results keep the order and spelling of the input.
#'
#' * Rows whose names are equal, apart from surrounding spaces and an Ensembl
#'   version, are summed.
#' * Names that find no partner are compared again without regard to case or
#'   punctuation (`HLA-A` and `hla.a`), and matched if only one fits.
#' * If fewer than half of the names match, as with symbols against Ensembl
#'   identifiers, the columns of `rowData()` on both sides are tried. Then
#'   symbols and Ensembl or Entrez identifiers are translated, if the species'
#'   annotation package, such as org.Hs.eg.db, is installed.
#' * Features that are not RNA are left out: antibodies, guides, hashtags, peaks
#'   and control probes. The feature types of the file or of `rowData()` decide.
#'   Without any, names such as `CD3_TotalSeqB`, `HTO-1` and `BLANK_0006` do:
#'   remove any others yourself.
#' * Rows without a name and summary rows (`__no_feature`, `N_unmapped`,
#'   `Total`) are left out.
#' * A name that a spreadsheet made a date, such as `2-Sep`, is matched to its
#'   gene. `1-Mar` and `2-Mar` could each be two genes and are not; nor are
#'   dates written in numbers alone.
#' * If neither input has names and they have as many rows, they are matched by
#'   position, and the genes are called `gene1`, `gene2` and so on.
#'
#' It is an error to share fewer genes than there are types, or to share fewer
#' than 100 that are also under 5% of the shorter list.
#'
#' @section Values:
#' Values must be on a linear scale: counts, estimated counts, TPM, FPKM, CPM or
#' fractions of the total. Missing, infinite and negative values are errors, and
#' so are log-scale and scaled data. For logarithms, the message gives the line
#' of R that undoes them.
#'
#' Logarithms are recognised as values up to 32 that are not whole, and that
#' lack the long upper tail of expression or turn into multiples of one read
#' when exponentiated. Each column is judged by itself. Small values that could
#' be on either scale are refused: if they are linear, multiply them by 1000.
#' Logarithms that were rounded to whole numbers cannot be recognised.
#'
#' Under the robust model, a bulk sample whose values are mostly whole has as
#' many reads as they add up to. Any other counts as a million reads, or as
#' fewer if most of its genes are zero and its small values are single reads.
#'
#' Empty genes, cells and samples keep their place in the results.
#'
#' @section Labels:
#' `cellType`, `subject`, `cellState`, `condition` and `study` are character,
#' factor or integer vectors, the name of a column in the annotation of `sc`, or
#' a data frame or file as for [readLabels()]. Types follow the levels of a
#' factor, and are sorted otherwise. Labels may hold any characters.
#'
#' * Labels that differ only in case or spelling, such as `T cell` and `t_cell`,
#'   are an error. Spaces around a label do not count.
#' * Without `cellType`, column names that repeat are the types, as in the
#'   references of CIBERSORTx. Failing that, [ursm()] only denoises the cells.
#' * A cell whose type is `NA`, blank, or a mark such as `nan` or `None` is
#'   unlabelled. [ursm()] types it. The text `"NA"` is refused as a type.
#' * A level that no cell has is dropped, unless `markers` names it. Types that
#'   only `markers` names come last.
#' * A type whose cells are all empty is an error, unless it has markers.
#' * Each state lies within one type. A cell without a type takes that of its
#'   state, and the cells of a type that have no state form one more state.
#' * Cells without a subject count as one more subject, and likewise for a
#'   condition or a study. A subject's name in two studies is two subjects.
#' * The robust model leaves a cell out of the profiles if one huge count would
#'   decide them. The cell keeps its label, and `summary()` names it.
#'
#' `markers` is a list, named by type, of gene names or row numbers. A type
#' without cells needs at least one marker that is in `bulk` and, if it is
#' given, in `sc`. Bulk alone, without markers, is not identifiable.
#'
#' @section Limits:
#' Larger inputs are refused before anything is allocated.
#'
#' | | At most |
#' |---|---|
#' | genes (rows) | 1,000,000 |
#' | types or states | 200 |
#' | genes times types or states | 20,000,000 |
#' | cells | 100,000,000 |
#' | samples | 1,000,000 |
#' | spots | 20,000,000 |
#' | one value | 2^53 |
#' | a text file, unpacked, other than Matrix Market | 2 GiB |
#' | lines of a table of counts, and fields of any line | 2,000,000 |
#' | lines of a file of labels, beyond the cells | 10,000,000 |
#' | cells of a workbook's sheet | 100,000,000 |
#' | compression of a text over 32 MiB | 500-fold |
#'
#' A sparse matrix in memory holds at most 2^31 - 1 non-zeros. A DelayedArray
#' can hold more.
#'
#' @section Files:
#' [readCounts()] lists the formats. Of an H5AD file, `assay.type` names the
#' matrix, and `cellType` and the other labels name columns of `obs`.
#'
#' A fit does not copy counts that are on disk, so their file must stay where it
#' is. If its contents change, whatever needs the counts stops. For
#' `HDF5Array`'s own sparse readers on Debian, call
#' `rhdf5::h5errorHandling("normal")` first.
#'
#' @return This page describes arguments; see each function for its value.
#' @examples
#' sim <- simulateUrsm()
#' # A data frame with its genes in a column, in another order and case.
#' bulk <- data.frame(gene = toupper(rownames(sim$bulk)), sim$bulk[, 1:3])
#' bulk <- bulk[rev(seq_len(nrow(bulk))), ]
#' rownames(bulk) <- NULL
#' fractions(ursm(sim$sc, bulk, sim$cellType))
#' @name ursm-inputs
NULL

# Returns a list of
#   genes      name (N), data (DataFrame) and what matching later inputs needs
#   stateType  the type of each of the model's K columns, named by state
#   cells      NULL or list(counts, gene, state, subject, condition, study,
#              rowData, colData). A subject is nested in its study
#   bulk       NULL or list(counts, gene, colData, total, scale)
#   markers    NULL or a named list of gene indices
#   notes      data.frame(argument, action, count, message)
# `counts` keeps every row and column of the input, and `gene` gives each row's
# place among the model's genes, or NA. `scale` is from .readScales().
.prepareInputs <- function(sc = NULL, bulk = NULL, cellType = NULL,
                           subject = NULL, cellState = NULL, markers = NULL,
                           assay.type = NULL, # nolint: object_name_linter.
                           threads = 1L, condition = NULL, study = NULL,
                           needsTypes = TRUE) {
    markers <- .checkMarkers(markers)
    labels <- Filter(Negate(is.null), list(
        cellType = cellType, subject = subject, cellState = cellState,
        condition = condition, study = study
    ))
    .withNotes(if (is.null(sc)) {
        .prepareBulkAlone(bulk, labels, markers, assay.type, threads)
    } else {
        .prepareWithCells(
            sc, bulk, labels, markers, assay.type, threads, needsTypes
        )
    })
}

.prepareWithCells <- function(sc, bulk, labels, markers, assay, threads,
                              needsTypes) {
    sc <- .openInput(sc, "sc", "cells", assay)
    bulk <- if (!is.null(bulk)) .openInput(bulk, "bulk", "samples", assay)
    # One file often has several kinds of label, and is read once.
    for (role in names(Filter(.isString, labels))) {
        same <- vapply(labels, identical, NA, labels[[role]])
        labels[same] <- list(.openLabels(labels[[role]], sc, role))
    }
    cellType <- labels$cellType %||% .labelsInNames(colnames(sc$counts))
    sc <- .orientCells(sc, bulk, cellType)
    cellType <- cellType %||% .oneType(sc, needsTypes)
    own <- .collectGenes(rownames(sc$counts), sc$rowData, "sc")
    types <- .prepareTypes(cellType, labels$cellState, sc, names(markers))
    stateType <- types$stateType
    roles <- stats::setNames(nm = c("subject", "condition", "study"))
    groups <- lapply(roles, function(x) .prepareCovariate(labels[[x]], sc, x))
    groups["subject"] <- list(.nestSubjects(groups$subject, groups$study))
    genes <- .revise(own$genes, least = nlevels(stateType))
    .checkModelSize(length(genes$name), length(stateType), "sc")
    # Genes that do not match are refused before the slow scan of the cells.
    bulk <- if (!is.null(bulk)) .matchInput(bulk, genes, "bulk")
    sc <- .checkCounts(c(sc, own["gene"]), "sc", "cell", threads)
    data <- list(
        genes = genes, stateType = stateType,
        cells = append(sc[.cellFields], c(types["state"], groups), 2L),
        bulk = if (!is.null(bulk)) .checkBulk(bulk, threads)
    )
    seen <- stateType[unique(as.integer(types$state)[sc$total > 0])]
    needy <- setdiff(names(markers), as.character(seen))
    data["markers"] <- list(.matchMarkers(markers, data, needy))
    .checkStatesInformed(data, sc$total)
    data
}

.cellFields <- c("counts", "gene", "rowData", "colData")

.prepareBulkAlone <- function(bulk, labels, markers, assay, threads) {
    if (is.null(bulk)) {
        .abort("Give {.arg sc}, {.arg bulk} or both.")
    }
    if (length(labels) > 0L) {
        .abort(
            "{.arg {names(labels)[1L]}} labels cells, but {.arg sc} is not
            given."
        )
    }
    if (is.null(markers)) {
        .abort(c(
            "Cell types are not identifiable from {.arg bulk} alone.",
            i = "Give labelled cells in {.arg sc}, or {.arg markers} for each
            type."
        ))
    }
    bulk <- .openInput(bulk, "bulk", "samples", assay)
    if (.looksTransposed(bulk, unique(.geneKey(unlist(markers))))) {
        bulk <- .transposeInput(bulk, "bulk", "the markers are its columns")
    }
    own <- .collectGenes(rownames(bulk$counts), bulk$rowData, "bulk")
    .checkModelSize(length(own$genes$name), length(markers), "bulk")
    data <- list(
        genes = .revise(own$genes, least = length(markers)),
        stateType = .ownStates(names(markers)), cells = NULL,
        bulk = .checkBulk(c(bulk, own["gene"]), threads)
    )
    c(data, list(markers = .matchMarkers(markers, data, names(markers))))
}

# An opened input of new samples, for a fit's genes or for those of them in
# `only`: list(bulk, notes).
.prepareBulk <- function(input, genes, threads = 1L, only = NULL) {
    .withNotes(earlier = input$notes, {
        input <- .matchInput(input, genes, "bulk")
        input$gene[!is.null(only) & !input$gene %in% only] <- NA
        list(bulk = .checkBulk(input, threads))
    })
}

# New cells for a fit's genes: list(cells, notes).
.prepareCells <- function(sc, genes, assay = NULL, argument = "sc",
                          threads = 1L) {
    .withNotes({
        input <- .openInput(sc, argument, "cells", assay)
        input <- .matchInput(input, genes, argument)
        input <- .checkCounts(input, argument, "cell", threads)
        list(cells = input[.cellFields])
    })
}

# The last step for any `input` whose rows have their `gene`, be its `unit` a
# "cell", a "sample" or a "spot". It adds the fields of .scanInput(). Cells on
# disk are read by the fit, which checks each block with .readColumns(), so only
# their first columns are checked here, and each `total` is 1.
.checkCounts <- function(input, argument, unit, threads) {
    counts <- input$counts
    if (unit == "cell" && .isDelayed(counts)) {
        first <- seq_len(min(ncol(counts), ceiling(2^21 / nrow(counts))))
        block <- .fetchColumns(counts, first, argument)
        .scanInput(block, input$gene, argument, threads)
        return(c(input, list(total = rep(1, ncol(counts)))))
    }
    scan <- .scanInput(counts, input$gene, argument, threads)
    if (unit != "cell" && all(scan$total == 0)) {
        .abort("{.arg {argument}} has no counts in any of the model's genes.")
    }
    .noteOn(
        .pointAt(colnames(counts), which(scan$total == 0)), argument,
        "flagged", "has", unit, "without counts, kept in place but not fitted"
    )
    replace(input, names(scan), scan)
}

# .checkCounts() for bulk, with the `scale` that turns values into reads, and
# any .probeLevels().
.checkBulk <- function(input, threads) {
    samples <- colnames(input$counts)
    # Every column of a matrix is a sample, but none is called "Length".
    odd <- samples[.describesGenes(samples)]
    if (length(odd) > 0L) {
        .abort(c(
            "{.arg bulk} has samples called {(.examples(odd))}.",
            i = "Remove such columns if they describe the genes, and otherwise
                rename them."
        ), class = "ursm_columns")
    }
    input <- .checkCounts(input, "bulk", "sample", threads)
    input$scale <- .readScales(input$counts, input)
    # Spots show by their container, or as a hundred columns or more with 10x's
    # barcodes or with fewer reads than any cohort of that size has.
    barcode <- "[ACGT]{16}-[0-9]+$|s_[0-9]{3}um_[0-9]{5}_"
    spotLike <- any(grepl(barcode, .validText(utils::head(samples, 100L)))) ||
        stats::median(input$total * input$scale) < 2000
    if (!is.null(input$places) || (ncol(input$counts) >= 100L && spotLike)) {
        .warn(c(
            "{.arg bulk} seems to hold spatial spots, which the model of bulk
            fits badly.",
            i = "Use {.fn deconvolveSpots} for them."
        ), class = "ursm_spots")
    }
    c(
        input[c("counts", "gene", "colData", "total", "scale")],
        list(probes = .probeLevels(input$counts, threads))
    )
}

## Limits

# `profile` bounds genes x types, `lines` those of a table, whose rows may each
# have a blank line, and `sheet` the cells of a workbook's sheet, for each of
# which readxl takes memory. No string of R has more `bytes`.
.limits <- list(
    genes = 1e6, types = 200, cells = 1e8, samples = 1e6, spots = 2e7,
    profile = 2e7, lines = 2e6, sheet = 1e8, bytes = 2^31 - 1
)

.checkLimit <- function(size, limit, argument, what = limit, hint = NULL) {
    if (size > .limits[[limit]]) {
        .abort(c(
            "{.arg {argument}} has {(.thousands(size))} {what}, and the limit
            is {(.thousands(.limits[[limit]]))}.",
            i = if (!is.null(hint)) "{hint}"
        ), class = "ursm_limit")
    }
}

# `unit` is "cells", "samples" or "spots".
.checkDimensions <- function(size, argument, unit) {
    .checkLimit(size[[1L]], "genes", argument, "rows",
        hint = "Genes must be the rows: if they are the columns, use `t()`."
    )
    .checkLimit(size[[2L]], unit, argument)
    if (any(size == 0L)) {
        .abort("{.arg {argument}} is empty: it has {size[[1L]]} genes and
            {size[[2L]]} {unit}.")
    }
}

.checkModelSize <- function(nGenes, nStates, argument) {
    .checkLimit(nStates, "types", argument, "types or states",
        hint = "Each distinct label is fitted a profile: merge some."
    )
    .checkLimit(
        as.double(nGenes) * nStates, "profile", argument,
        sprintf("profile entries (%d genes x %d types)", nGenes, nStates),
        hint = "Leave out genes that are not expressed, or merge types."
    )
}

## Notes

# The arguments whose notes are on a cohort, and not on its reference.
.cohortInputs <- c("bulk", "spots")

# Signals one note on `count` things, unless there are none. Its message is
# plain text that holds the user's names: never use it as a cli template.
.note <- function(argument, action, count, ...) {
    if (count > 0L && !is.null(argument)) {
        rlang::signal("", "ursm_note", note = list2DF(list(
            argument = argument, action = action, count = as.integer(count),
            message = paste0("`", argument, "`: ", ..., ".")
        )))
    }
}

# A note that reads "<before> 3 <noun>s <after> (<examples>)".
.noteOn <- function(values, argument, action, before, noun, after = NULL) {
    .note(
        argument, action, length(values),
        paste(c(before, .counted(length(values), noun), after), collapse = " "),
        " (", .examples(values), ")"
    )
}

.noteDropped <- function(values, argument, noun, after = NULL) {
    .noteOn(values, argument, "dropped", "left out", noun, after)
}

# The list that `code` gives, with the `earlier` notes and its own as `notes`.
.withNotes <- function(code, earlier = NULL) {
    force(earlier)
    found <- list()
    value <- withCallingHandlers(code, ursm_note = function(condition) {
        found[[length(found) + 1L]] <<- condition$note
    })
    value$notes <- do.call(.bindNotes, c(list(earlier), unique(found)))
    value
}

# A data frame of argument, action, count and message, from several or none.
.bindNotes <- function(...) {
    none <- list2DF(list(
        argument = character(), action = character(), count = integer(),
        message = character()
    ))
    `rownames<-`(rbind(none, ...), NULL)
}

.reportNotes <- function(notes, verbose) {
    for (note in if (verbose) notes$message) {
        .inform(c(i = "{note}"))
    }
}

# How to point at rows or columns: by name, or else by number.
.pointAt <- function(names, index) {
    if (is.null(names)) index else names[index]
}
