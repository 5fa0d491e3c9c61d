# Counts that stay in an H5AD or 10x file: the seed of their DelayedArray. Each
# read is checked, since the file is the user's.

# `layout` is "dense", or for a sparse matrix "byCell" or "byGene". `size` is
# the declared number of genes and of cells.
.newH5Seed <- function(file, path, name, layout, size) {
    if (!is.numeric(size) || length(size) != 2L || !isTRUE(all(size > 0))) {
        .abortFile(path, c(x = "{(.examples(name))} is empty or no matrix."))
    }
    .checkFileLimit(size[[1L]], .limits$genes, "genes", path)
    .checkFileLimit(size[[2L]], .limits$cells, "cells", path)
    pointers <- numeric()
    if (layout != "dense") {
        sides <- if (layout == "byCell") size else rev(size)
        part <- function(part) paste0(name, "/", part)
        pointers <- as.double(.h5Vector(file, part("indptr"), sides[[2L]] + 1))
        sound <- isTRUE(all(
            pointers[[1L]] == 0, diff(pointers) >= 0,
            diff(pointers) <= sides[[1L]],
            max(pointers) <= .h5Size(file, part("data")),
            max(pointers) <= .h5Size(file, part("indices"))
        ))
        if (!sound) {
            .abortFile(path, c(
                x = "The pointers of {(.examples(name))} do not fit its values."
            ))
        }
    }
    new("UrsmH5Seed",
        filepath = normalizePath(as.vector(path)), name = name, layout = layout,
        dim = as.integer(size), dimnames = list(NULL, NULL), pointers = pointers
    )
}

#' @rdname ursm-seeds
setMethod("dim", "UrsmH5Seed", function(x) x@dim)

#' @rdname ursm-seeds
setMethod("dimnames", "UrsmH5Seed", function(x) {
    if (any(lengths(x@dimnames) > 0L)) x@dimnames
})

# DelayedArray's blocks then hold whole cells.
#' @rdname ursm-seeds
setMethod("chunkdim", "UrsmH5Seed", function(x) c(x@dim[[1L]], 1L))

#' @rdname ursm-seeds
setMethod("extract_array", "UrsmH5Seed", function(x, index) {
    index <- .fullIndex(x, index)
    block <- array(0, lengths(index))
    width <- .entriesPerRead / max(x@dim[[1L]], nrow(block))
    for (run in .splitEvenly(seq_len(ncol(block) * (nrow(block) > 0)), width)) {
        read <- .h5Columns(x, index[[2L]][run])
        block[, run] <- as.matrix(read[index[[1L]], , drop = FALSE])
    }
    block
})

# Those columns with all rows and no names: a dgCMatrix, or from a dense layout
# a base matrix. Neighbouring columns are read at once.
.h5Columns <- function(seed, columns) {
    .checkSeedFile(seed, "the input")
    read <- if (seed@layout == "dense") .denseH5Columns else .sparseH5Columns
    if (!is.unsorted(columns, strictly = TRUE)) {
        return(read(seed, columns))
    }
    sorted <- sort(unique(columns))
    read(seed, sorted)[, match(columns, sorted), drop = FALSE]
}

# Only the pointers from the first column to the last are taken from a copy.
.sparseH5Columns <- function(seed, columns) {
    before <- columns[[1L]] - 1L
    columns <- columns - before
    span <- max(columns) + 1L
    copy <- if (seed@layout == "byGene") .cellOrderCopy(seed)
    pointers <- if (is.null(copy)) {
        seed@pointers[before + seq_len(span)]
    } else {
        .readCopyPart(copy, "pointers", before, span)
    }
    runs <- .columnRuns(columns)
    start <- pointers[runs$first]
    count <- pointers[runs$last + 1] - start
    entries <- if (is.null(copy)) {
        .h5Entries(seed, start, count, seed@dim[[1L]])
    } else {
        .readCopy(copy, start, count)
    }
    .sparseFromEntries(entries, diff(pointers)[columns], seed@dim[[1L]])
}

# The `first` and `last` of each run of increasing `columns`.
.columnRuns <- function(columns) {
    ends <- c(diff(columns) != 1L, TRUE)
    list(first = columns[c(TRUE, ends[-length(ends)])], last = columns[ends])
}

.denseH5Columns <- function(seed, columns) {
    runs <- .columnRuns(columns)
    values <- .withHdf5(seed@filepath, function(file) {
        .h5Runs(file, seed@name, runs$first, runs$last - runs$first + 1)
    })
    matrix(as.double(values), seed@dim[[1L]])
}

# The `index`, from 0 and below `bound`, and the `value` of `count` entries
# after each `start`.
.h5Entries <- function(seed, start, count, bound) {
    entries <- .withHdf5(seed@filepath, function(file) {
        lapply(c(index = "/indices", value = "/data"), function(part) {
            .h5Runs(file, paste0(seed@name, part), start + 1, count)
        })
    })
    span <- range(0L, entries$index)
    if (!isTRUE(span[[1L]] >= 0L && span[[2L]] < bound)) {
        .abortFile(seed@filepath, c(
            x = "An index of {(.examples(seed@name))} is out of range."
        ))
    }
    list(index = as.integer(entries$index), value = as.double(entries$value))
}

# Each column has `sizes` of the entries. SciPy and Cell Ranger may leave those
# in any order, and repeats add up.
.sparseFromEntries <- function(entries, sizes, nRows) {
    block <- .newSparse(nRows, sizes, entries$index, entries$value)
    place <- rep(seq_along(sizes) * as.double(nRows), sizes) + entries$index
    if (!is.unsorted(place, strictly = TRUE)) {
        return(block)
    }
    Matrix::sparseMatrix(
        i = block@i, j = rep(seq_along(sizes) - 1L, sizes), x = block@x,
        dims = block@Dim, index1 = FALSE
    )
}

# Columns of a tree of DelayedArray's operations, without names, if it only
# subsets, renames and joins the cells of such seeds. Otherwise NULL.
# DelayedArray would make each block dense.
.ownColumns <- function(node, columns) {
    if (is(node, "UrsmH5Seed")) {
        return(.h5Columns(node, columns))
    }
    if (is(node, "DelayedArray") || is(node, "DelayedSetDimnames")) {
        return(.ownColumns(node@seed, columns))
    }
    if (is(node, "DelayedAbind") && node@along == 2L) {
        return(.joinedColumns(node@seeds, columns))
    }
    if (is(node, "DelayedSubset") && length(node@index) == 2L) {
        index <- node@index
        block <- .ownColumns(node@seed, .pointAt(index[[2L]], columns))
        if (is.null(index[[1L]])) block else block[index[[1L]], , drop = FALSE]
    }
}

.joinedColumns <- function(nodes, columns) {
    before <- cumsum(c(0L, vapply(nodes, ncol, 0L)))
    places <- split(seq_along(columns), findInterval(columns - 1L, before))
    blocks <- Map(function(node, places) {
        .ownColumns(nodes[[node]], columns[places] - before[[node]])
    }, as.integer(names(places)), places)
    if (!any(vapply(blocks, is.null, NA))) {
        do.call(cbind, blocks)[, order(unlist(places)), drop = FALSE]
    }
}

# HDF5Array reads all of a matrix that is stored gene by gene for each block of
# cells, so its seed is exchanged for ours.
.avoidRereading <- function(counts) {
    byGene <- function(seed) {
        inherits(seed, "CSR_H5SparseMatrixSeed") &&
            !is.character(attr(seed, "subdata"))
    }
    if (!any(unlist(DelayedArray::seedApply(counts, byGene)))) {
        return(counts)
    }
    exchange <- function(seed) {
        if (!byGene(seed)) {
            return(seed)
        }
        name <- sub("^/", "", seed@group)
        own <- .withHdf5(seed@filepath, function(file) {
            .newH5Seed(file, seed@filepath, name, "byGene", dim(seed))
        })
        own@dimnames <- .orElse(dimnames(seed), own@dimnames)
        own
    }
    operations <- DelayedArray::modify_seeds(counts@seed, exchange)
    DelayedArray::DelayedArray(operations)
}
