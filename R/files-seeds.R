# Counts that stay on disk: the seeds of their DelayedArray, and the stamps that
# show whether a file has changed. Each read is checked, since the file is the
# user's.

# A matrix in an open HDF5 `file`. `layout` is "dense", or for a sparse matrix
# "byCell" or "byGene". `size` is the declared number of genes and of cells.
.newH5Seed <- function(file, name, layout, size) {
    path <- attr(file, "path")
    isMatrix <- is.numeric(size) && length(size) == 2L && isTRUE(all(size > 0))
    .refuseIf(path, !isMatrix || !.isString(layout),
        "{(.examples(name))} is empty, or no dense, CSR or CSC matrix."
    )
    .checkFileLimit(path, size[[1L]], "genes")
    .checkFileLimit(path, size[[2L]], "cells")
    pointers <- numeric()
    if (layout != "dense") {
        sides <- if (layout == "byCell") size else rev(size)
        part <- function(part) file.path(name, part)
        pointers <- as.double(.h5Vector(file, part("indptr"), sides[[2L]] + 1))
        stored <- c(.h5Size(file, part("data")), .h5Size(file, part("indices")))
        sound <- all(
            pointers[[1L]] == 0, max(pointers) <= stored,
            diff(pointers) >= 0, diff(pointers) <= sides[[1L]]
        )
        .refuseIf(path, !isTRUE(sound),
            "The pointers of {(.examples(name))} do not fit its values."
        )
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
# a base matrix. Each run of neighbouring columns is read at once.
.h5Columns <- function(seed, columns) {
    if (is.unsorted(columns, strictly = TRUE)) {
        sorted <- sort(unique(columns))
        return(.h5Columns(seed, sorted)[, match(columns, sorted), drop = FALSE])
    }
    .checkFiles(seed, "the input")
    nGenes <- seed@dim[[1L]]
    first <- columns[c(TRUE, diff(columns) != 1L)]
    last <- columns[c(diff(columns) != 1L, TRUE)]
    if (seed@layout == "dense") {
        width <- last - first + 1
        values <- .withHdf5(seed@filepath, .h5Runs, seed@name, first, width)
        return(matrix(as.double(values), nGenes))
    }
    # Only the pointers from the first column to the last are taken.
    before <- columns[[1L]] - 1L
    span <- max(columns) - before + 1L
    copy <- if (seed@layout == "byGene") .cellOrderCopy(seed)
    pointers <- if (is.null(copy)) {
        seed@pointers[before + seq_len(span)]
    } else {
        .readCopy("indptr", copy, before, span)
    }
    start <- pointers[first - before]
    count <- pointers[last - before + 1L] - start
    entries <- if (is.null(copy)) {
        .h5Entries(seed, start, count, nGenes)
    } else {
        lapply(.entryParts, .readCopy, copy, start, count)
    }
    sizes <- diff(pointers)[columns - before]
    # SciPy and Cell Ranger may leave a column's entries in any order, and
    # repeats add up.
    place <- rep(seq_along(sizes) * as.double(nGenes), sizes) + entries$index
    if (!is.unsorted(place, strictly = TRUE)) {
        return(.newSparse(nGenes, sizes, entries$index, entries$value))
    }
    Matrix::sparseMatrix(
        entries$index + 1L, rep(seq_along(sizes), sizes),
        x = entries$value, dims = c(nGenes, length(sizes))
    )
}

.entryParts <- c(index = "indices", value = "data")

# The `index`, from 0 and below `bound`, and the `value` of `count` entries
# after each `start`.
.h5Entries <- function(seed, start, count, bound) {
    entries <- .withHdf5(seed@filepath, function(file) {
        lapply(.entryParts, function(part) {
            .h5Runs(file, file.path(seed@name, part), start + 1, count)
        })
    })
    span <- range(0L, entries$index)
    .refuseIf(seed@filepath, !isTRUE(span[[1L]] >= 0L && span[[2L]] < bound),
        "An index of {(.examples(seed@name))} is out of range."
    )
    list(index = as.integer(entries$index), value = as.double(entries$value))
}

# The folder with a copy, cell by cell, of a matrix that is stored gene by gene.
# It is made once a session, where reading the file itself would take a whole
# pass for each block of cells.
.cellOrderCopy <- function(seed) {
    path <- .seedFile(seed)
    key <- rlang::hash(list(path, seed@name, .fileState(path), seed@pointers))
    folder <- file.path(tempdir(TRUE), paste0("ursm", key))
    if (!dir.exists(folder)) {
        partial <- tempfile("ursm")
        dir.create(partial)
        on.exit(unlink(partial, recursive = TRUE))
        .orAbortWrite(partial, .writeCellOrder(seed, partial), "TMPDIR")
        # A forked worker may have been quicker, with the same result.
        suppressWarnings(file.rename(partial, folder))
    }
    folder
}

# Writes the files "indices", of integers, and "data" and "indptr", of doubles,
# with `size` entries in memory at a time. The first pass deals the entries out
# to ranges of cells, and the second sorts each range. Both sorts are stable, so
# a cell's genes stay in order.
.writeCellOrder <- function(seed, folder, size = 2^22) {
    total <- max(seed@pointers)
    nCells <- seed@dim[[2L]]
    starts <- seq(0, by = size, length.out = ceiling(total / size))
    width <- as.integer(ceiling(nCells / max(1L, length(starts))))
    at <- function(...) file.path(folder, paste0(...))
    sizes <- numeric(nCells)
    for (start in starts) {
        count <- min(size, total - start)
        entries <- .h5Entries(seed, start, count, nCells)
        cell <- entries$index
        gene <- findInterval(start + seq_len(count) - 1, seed@pointers) - 1L
        sizes <- sizes + tabulate(cell + 1L, nCells)
        ranges <- split(seq_len(count), cell %/% width)
        for (range in names(ranges)) {
            .appendBytes(cell[ranges[[range]]], at("cells", range))
            .appendBytes(gene[ranges[[range]]], at("indices", range))
            .appendBytes(entries$value[ranges[[range]]], at("data", range))
        }
    }
    file.create(at(c("indices", "data")))
    for (range in unique((which(sizes > 0) - 1L) %/% width)) {
        count <- file.size(at("cells", range)) / 4
        read <- function(part, type) readBin(at(part, range), type, count)
        order <- order(read("cells", "integer"), method = "radix")
        .appendBytes(read("indices", "integer")[order], at("indices"))
        .appendBytes(read("data", "double")[order], at("data"))
        unlink(at(c("cells", "indices", "data"), range))
    }
    .appendBytes(c(0, cumsum(sizes)), at("indptr"))
}

# The `count` numbers after each `start`, in one of the copy's files.
.readCopy <- function(part, folder, start, count) {
    type <- if (part == "indices") "integer" else "double"
    connection <- file(file.path(folder, part), "rb")
    on.exit(close(connection))
    unlist(Map(function(start, count) {
        seek(connection, start * c(integer = 4, double = 8)[[type]])
        readBin(connection, type, count)
    }, start, count))
}

# Columns of a tree of DelayedArray's operations, without names, if it only
# subsets, renames and joins the cells of such seeds. Otherwise NULL.
# DelayedArray would make each block dense.
.seedColumns <- function(node, columns) {
    if (is(node, "UrsmH5Seed")) {
        .h5Columns(node, columns)
    } else if (is(node, "DelayedArray") || is(node, "DelayedSetDimnames")) {
        .seedColumns(node@seed, columns)
    } else if (is(node, "DelayedSubset") && length(node@index) == 2L) {
        index <- node@index
        block <- .seedColumns(node@seed, .pointAt(index[[2L]], columns))
        if (is.null(index[[1L]])) block else block[index[[1L]], , drop = FALSE]
    } else if (is(node, "DelayedAbind") && node@along == 2L) {
        before <- cumsum(c(0L, vapply(node@seeds, ncol, 0L)))
        places <- split(seq_along(columns), findInterval(columns - 1L, before))
        blocks <- Map(function(k, places) {
            .seedColumns(node@seeds[[k]], columns[places] - before[[k]])
        }, as.integer(names(places)), places)
        if (!any(vapply(blocks, is.null, NA))) {
            do.call(cbind, blocks)[, order(unlist(places)), drop = FALSE]
        }
    }
}

# This seed holds any matrix that can be subset and then made a dgCMatrix.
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

.seedFile <- function(seed) {
    path <- if (isS4(seed)) attr(seed, "filepath", exact = TRUE)
    if (.isString(path) && !dir.exists(path)) as.vector(path) else NA_character_
}

# The files behind a matrix, with NA for each part that has none.
.countFiles <- function(counts) {
    if (!.isDelayed(counts)) {
        return(NA_character_)
    }
    unlist(DelayedArray::seedApply(counts, .seedFile))
}

.fileState <- function(path) {
    c(file.size(path), as.double(file.mtime(path)))
}

# The hashes that this session has worked out, by the file and its state.
.fileHashes <- new.env(parent = emptyenv())

.fileHash <- function(path) {
    key <- rlang::hash(list(path, .fileState(path), file.info(path)$ctime))
    rlang::env_cache(.fileHashes, key, rlang::hash_file(path))
}

# Counts on disk are read again long after a fit, which is then wrong if their
# file has changed. So the `filepath` of each seed that has one gets the
# attribute "ursmStamp", which survives subsetting, saving and updateObject():
#   state   the file's size and time, which are quick to compare;
#   hash    that of its bytes, which a copy keeps.
.stampFiles <- function(counts) {
    if (all(is.na(.countFiles(counts)))) {
        return(counts)
    }
    operations <- DelayedArray::modify_seeds(counts@seed, function(seed) {
        # HDF5Array reads all of a matrix that is stored gene by gene for each
        # block of cells, so its seed is exchanged for ours.
        if (inherits(seed, "CSR_H5SparseMatrixSeed") &&
            !is.character(attr(seed, "subdata"))) {
            names <- dimnames(seed) %||% list(NULL, NULL)
            seed <- .withHdf5(
                seed@filepath, .newH5Seed, sub("^/", "", seed@group), "byGene",
                dim(seed)
            )
            seed@dimnames <- names
        }
        path <- .seedFile(seed)
        if (!is.na(path)) {
            stamp <- list(state = .fileState(path), hash = .fileHash(path))
            seed@filepath <- structure(path, ursmStamp = stamp)
        }
        seed
    })
    DelayedArray::DelayedArray(operations)
}

# Stops if counts on disk, or a seed, have lost their file or it has changed.
.checkFiles <- function(counts, owner) {
    check <- function(seed) {
        path <- .seedFile(seed)
        stamp <- if (!is.na(path)) attr(seed@filepath, "ursmStamp")
        if (!is.na(path) && !file.exists(path)) {
            .abortUnreadable(owner, paste(.examples(path), "does not exist."))
        }
        if (!is.null(stamp) && !identical(stamp$state, .fileState(path)) &&
            !identical(stamp$hash, .fileHash(path))) {
            .abortUnreadable(owner, paste(
                .examples(path), "was written again, and may have other",
                "counts. Put back the file as it was, or read it and fit again."
            ))
        }
    }
    if (.isDelayed(counts) || is(counts, "UrsmH5Seed")) {
        DelayedArray::seedApply(counts, check)
    }
    invisible()
}
