# Reads blocks of columns from any of the three kinds of matrix.

# Entries in one call to C, and in one block read from a DelayedArray.
.entriesPerScan <- 2^25
.entriesPerRead <- 2^23

# Unchecked columns in memory: sparse if the source is.
.fetchColumns <- function(counts, columns, argument) {
    if (is(counts, "dgCMatrix")) {
        return(.sparseColumns(counts, columns, argument))
    }
    if (!.isDelayed(counts)) {
        return(counts[, columns, drop = FALSE])
    }
    .readOrExplain(paste0("`", argument, "`"), {
        block <- counts[, columns, drop = FALSE]
        own <- if (length(block) > 0) .ownColumns(counts, columns)
        if (!is.null(own)) {
            .withNames(own, dimnames(block))
        } else if (DelayedArray::is_sparse(block) && length(block) > 0) {
            # as() on the whole would pass through a dense block.
            DelayedArray::blockApply(
                block, as, "dgCMatrix",
                grid = DelayedArray::colAutoGrid(block, ncol(block)),
                as.sparse = TRUE, BPPARAM = NULL, verbose = FALSE
            )[[1L]]
        } else {
            as.matrix(block)
        }
    })
}

# Runs `code` that touches counts which may be in a file. Even their names and
# their dimensions can need it.
.readOrExplain <- function(owner, code) {
    .orExplain(code, function(error) .abortUnreadable(owner, parent = error))
}

.abortUnreadable <- function(owner, cause = NULL, parent = NULL) {
    .abort(c(
        "The counts of {owner} could not be read.",
        x = if (!is.null(cause)) "{cause}",
        i = "If they are in a file, it must stay whole, in place and as it is."
    ), class = "ursm_unreadable", parent = parent)
}

# A list of the positive values of each of `columns`.
.positiveValues <- function(counts, columns, argument) {
    runs <- .splitEvenly(columns, .entriesPerRead / nrow(counts))
    do.call(c, lapply(runs, function(run) {
        block <- .fetchColumns(counts, run, argument)
        lapply(seq_along(run), function(j) {
            values <- if (isS4(block)) {
                block@x[block@p[[j]] + seq_len(diff(block@p[j + 0:1]))]
            } else {
                unname(block[, j])
            }
            values[values > 0]
        })
    }))
}

# Matrix's `[` would go over the whole matrix for each block, and may trust it.
.sparseColumns <- function(counts, columns, argument) {
    .checkSlots(counts, argument)
    start <- counts@p[columns]
    end <- counts@p[columns + 1L]
    if (!isTRUE(all(start >= 0L & start <= end & end <= length(counts@x)))) {
        .checkScanStatus(3L, argument)
    }
    entries <- sequence(end - start, start + 1L)
    block <- .newSparse(
        nrow(counts), end - start, counts@i[entries], counts@x[entries]
    )
    block@Dimnames <- list(rownames(counts), colnames(counts)[columns])
    block
}

# Those columns with all their rows, as a dgCMatrix or, from a dense source, a
# base matrix. Their values are checked.
.readColumns <- function(counts, columns, argument, threads = 1L) {
    block <- .fetchColumns(counts, columns, argument)
    summary <- .scanColumns(block, argument, threads = threads)
    .checkValues(block, summary, argument, columns)
    block
}

# The dense matrix of the model's `genes` in `columns` of the cells or the bulk,
# without names. Duplicate rows are summed, and an absent gene is 0.
.denseBlock <- function(part, columns, genes, threads = 1L) {
    if (anyDuplicated(genes)) {
        distinct <- unique(genes)
        block <- .denseBlock(part, columns, distinct, threads)
        return(block[match(genes, distinct), , drop = FALSE])
    }
    target <- match(part$gene, genes, nomatch = 0L, incomparables = NA)
    gather <- function(counts, target, columns) {
        out <- .Call(
            C_input_gather, .forC(counts), target, length(genes),
            as.integer(columns), as.integer(threads)
        )
        .checkScanStatus(out$status, "counts")
        out$block
    }
    if (!.isDelayed(part$counts)) {
        return(gather(part$counts, target, columns))
    }
    # Whole columns are read: files are slow to yield scattered rows.
    block <- matrix(0, length(genes), length(columns))
    width <- .entriesPerRead / length(target)
    for (run in .splitEvenly(seq_along(columns), width)) {
        read <- .readColumns(part$counts, columns[run], "counts", threads)
        block[, run] <- gather(read, target, seq_along(run))
    }
    block
}
