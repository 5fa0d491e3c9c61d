# What the seeds of the lazy matrices share.

#' Methods behind the lazy matrices
#'
#' DelayedArray calls these to compute a block of [imputation()] or
#' [typeExpression()], or to read one of a BPCells matrix. They are not for
#' direct use.
#'
#' @param x The seed of a lazy matrix.
#' @param index List of row and column indices, `NULL` for all.
#' @return The dimensions, names, chunk size or a block of the matrix.
#' @name ursm-seeds
#' @keywords internal
#' @importFrom DelayedArray chunkdim extract_array
NULL

#' @rdname ursm-seeds
setMethod("dim", "UrsmSeed", function(x) dim(x@counts))

#' @rdname ursm-seeds
setMethod("dimnames", "UrsmSeed", function(x) {
    .checkFilesExist(x@counts, "the fit")
    .seedNames(x@counts)
})

# A sparse matrix without names gives list(NULL, NULL), where a seed needs NULL.
.seedNames <- function(counts) {
    names <- dimnames(counts)
    if (any(lengths(names) > 0L)) unname(names)
}

# Blocks that follow the chunks of a file read each chunk once.
#' @rdname ursm-seeds
setMethod("chunkdim", "UrsmSeed", function(x) {
    if (is(x@counts, "DelayedArray")) chunkdim(x@counts)
})

# Replaces NULL, which stands for a whole dimension, by its indices.
.fullIndex <- function(seed, index) {
    Map(function(i, n) if (is.null(i)) seq_len(n) else i, index, dim(seed))
}

.readCountBlock <- function(counts, rows, columns) {
    if (!length(rows) || !length(columns)) {
        return(matrix(0, length(rows), length(columns)))
    }
    if (identical(rows, seq_len(nrow(counts)))) {
        rows <- NULL
    }
    .checkFilesExist(counts, "the fit")
    block <- .readOrExplain(
        "the fit", extract_array(counts, list(rows, columns))
    )
    dimnames(block) <- NULL
    storage.mode(block) <- "double"
    block
}

# Splits the columns of a block into runs that keep temporaries small.
.columnRuns <- function(nRows, nColumns, entries = 2^18) {
    columns <- seq_len(nColumns)
    split(columns, (columns - 1L) %/% max(1L, as.integer(entries / nRows)))
}

# A block of an assay of the cells. `values(seed, counts, rows, columns)` turns
# counts into it. A gene is a zero only if all its rows are, so its other rows
# are read too.
.extractCellBlock <- function(seed, index, values) {
    index <- .fullIndex(seed, index)
    rows <- unique(index[[1L]])
    columns <- index[[2L]]
    read <- union(
        rows, which(!is.na(seed@gene) & seed@gene %in% seed@gene[rows])
    )
    block <- .readCountBlock(seed@counts, read, columns)
    if (length(block)) {
        for (run in .columnRuns(length(read), length(columns))) {
            block[, run] <- values(
                seed, block[, run, drop = FALSE], read, columns[run]
            )
        }
    }
    if (identical(read, index[[1L]])) {
        return(block)
    }
    block[match(index[[1L]], read), , drop = FALSE]
}

# Gives each row the counts of all the rows of its gene.
.geneTotals <- function(counts, gene) {
    if (!anyDuplicated(gene, incomparables = NA)) {
        return(counts)
    }
    first <- match(gene, unique(gene))
    rowsum(counts, first, reorder = FALSE)[first, , drop = FALSE]
}
