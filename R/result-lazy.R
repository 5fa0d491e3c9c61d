# What the seeds of the lazy matrices share.

#' Methods behind the lazy matrices
#'
#' DelayedArray calls these to compute a block of [imputation()] or
#' [typeExpression()], or to read one of counts on disk. They are not for direct
#' use.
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
    .checkFiles(x@counts, "the fit")
    .seedNames(x@counts)
})

# Blocks that follow the chunks of a file read each chunk once.
#' @rdname ursm-seeds
setMethod("chunkdim", "UrsmSeed", function(x) {
    if (is(x@counts, "DelayedArray")) chunkdim(x@counts)
})

.readCountBlock <- function(counts, rows, columns) {
    if (!length(rows) || !length(columns)) {
        return(matrix(0, length(rows), length(columns)))
    }
    if (identical(rows, seq_len(nrow(counts)))) {
        rows <- NULL
    }
    .checkFiles(counts, "the fit")
    block <- .readOrExplain(
        "the fit", extract_array(counts, list(rows, columns))
    )
    dimnames(block) <- NULL
    storage.mode(block) <- "double"
    block
}

# A block is computed in runs of this many entries, to keep temporaries small.
.entriesPerTemporary <- 2^18

# A block of a lazy matrix. `values(seed, counts, rows, columns)` turns counts
# into it. A gene's count is that of all its rows, so its other rows are read
# too.
.extractWholeGenes <- function(seed, index, values) {
    index <- .fullIndex(seed, index)
    rows <- unique(index[[1L]])
    columns <- index[[2L]]
    read <- union(
        rows, which(!is.na(seed@gene) & seed@gene %in% seed@gene[rows])
    )
    block <- .readCountBlock(seed@counts, read, columns)
    if (length(block)) {
        width <- .entriesPerTemporary / length(read)
        for (run in .splitEvenly(seq_along(columns), width)) {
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
