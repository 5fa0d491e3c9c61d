# Counts on disk that do not come as one DelayedArray. They stay on disk.

# A DelayedArray on a matrix that can be subset and then made a dgCMatrix.
.asLazyColumns <- function(counts) {
    DelayedArray::DelayedArray(new("UrsmColumnSeed", counts = counts))
}

#' @rdname ursm-seeds
setMethod("dim", "UrsmColumnSeed", function(x) as.integer(dim(x@counts)))

#' @rdname ursm-seeds
setMethod("dimnames", "UrsmColumnSeed", function(x) .seedNames(x@counts))

# BPCells takes each column once, and is quickest if they are in order.
#' @rdname ursm-seeds
setMethod("extract_array", "UrsmColumnSeed", function(x, index) {
    index <- .fullIndex(x, index)
    if (any(lengths(index) == 0L)) {
        return(array(0, lengths(index)))
    }
    columns <- sort(unique(index[[2L]]))
    block <- as(x@counts[, columns, drop = FALSE], "dgCMatrix")
    unname(as.matrix(
        block[index[[1L]], match(index[[2L]], columns), drop = FALSE]
    ))
})

# A DelayedArray with the rows `genes`, zero where `piece` lacks them.
.spreadLazily <- function(piece, genes) {
    piece <- DelayedArray::DelayedArray(piece)
    if (identical(rownames(piece), genes)) {
        return(piece)
    }
    lacking <- setdiff(genes, rownames(piece))
    zeros <- Matrix::sparseMatrix(
        integer(), integer(),
        x = numeric(), dims = c(length(lacking), ncol(piece)),
        dimnames = list(lacking, colnames(piece))
    )
    whole <- DelayedArray::rbind(piece, DelayedArray::DelayedArray(zeros))
    whole[match(genes, c(rownames(piece), lacking)), , drop = FALSE]
}

# A sparse matrix without names gives list(NULL, NULL), where a seed needs NULL.
.seedNames <- function(counts) {
    names <- dimnames(counts)
    if (any(lengths(names) > 0L)) unname(names)
}

# Replaces NULL, which stands for a whole dimension, by its indices.
.fullIndex <- function(seed, index) {
    Map(function(i, n) if (is.null(i)) seq_len(n) else i, index, dim(seed))
}
