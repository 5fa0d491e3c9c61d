# The three kinds of matrix that the engines read: a base double or integer
# matrix, a dgCMatrix and a DelayedArray. How any other is converted, how blocks
# of columns are read, and how their values are checked.

.isDelayed <- function(x) {
    isS4(x) && is(x, "DelayedArray")
}

# A matrix that already is of these kinds is not copied.
.asCounts <- function(x, argument) {
    if (.isDelayed(x)) {
        .checkDelayed(x, argument)
    } else if (is.numeric(x) && length(dim(x)) <= 2L) {
        if (is.matrix(x) && !is.object(x)) {
            return(x)
        }
        # A vector is one column. Classes such as "table" are shed.
        names <- dimnames(as.matrix(x))
        matrix(as.double(x), NROW(x), NCOL(x), dimnames = names)
    } else if (inherits(x, "IterableMatrix")) {
        DelayedArray::DelayedArray(new("UrsmColumnSeed", counts = x))
    } else if (isS4(x) && any(is(x, "Matrix"), canCoerce(x, "dgCMatrix"))) {
        .fromMatrixClass(x, argument)
    } else {
        .abort(c(
            "{.arg {argument}} must hold counts with genes as rows, but is
            {(.describe(x))}.",
            i = "{.code ?`ursm-inputs`} lists the containers that are accepted."
        ))
    }
}

.describe <- function(x) {
    if (is.array(x)) {
        sprintf("a %s array of %d dimensions", typeof(x), length(dim(x)))
    } else {
        paste("of class", .examples(class(x)[[1L]]))
    }
}

.checkDelayed <- function(x, argument) {
    type <- .readOrExplain(paste0("`", argument, "`"), DelayedArray::type(x))
    if (length(dim(x)) != 2L || !type %in% c("double", "integer")) {
        .abort(
            "{.arg {argument}} must be a numeric matrix, but is a DelayedArray
            of type {type} with {length(dim(x))} dimensions."
        )
    }
    DelayedArray::seedApply(x, function(seed) {
        if (is(seed, "dgCMatrix")) .scanColumns(seed, argument)
    })
    x
}

# From a class of the Matrix package, or one that another package can convert.
.fromMatrixClass <- function(x, argument) {
    if (is(x, "dgCMatrix")) {
        .checkSlots(x, argument)
        return(as(x, "dgCMatrix"))
    }
    if (is(x, "Matrix")) {
        tryCatch(validObject(x), error = function(e) {
            .abortCorrupt(argument, conditionMessage(e))
        })
        logical <- !is(x, "dMatrix") && !is(x, "iMatrix")
    } else {
        type <- tryCatch(DelayedArray::type(x), error = function(e) NULL)
        logical <- identical(type, "logical")
    }
    # Sparse classes of any package turn TRUE into 1 without a word.
    if (logical) {
        .abort(c(
            "{.arg {argument}} must hold counts, but is a logical or pattern
            matrix, {(.describe(x))}.",
            i = "It says only where the counts are, as {.code counts > 0} does.
            Pass the counts themselves."
        ), class = "ursm_values")
    }
    if (!is(x, "Matrix")) {
        return(.fromMatrixClass(as(x, "dgCMatrix"), argument))
    }
    x <- as(as(x, "dMatrix"), "generalMatrix")
    if (is(x, "sparseMatrix")) as(x, "CsparseMatrix") else as(x, "matrix")
}

# The scan checks the indices, in the same pass as the values.
.checkSlots <- function(x, argument) {
    slots <- attributes(x)[c("Dim", "p", "i", "x", "Dimnames")]
    types <- c("integer", "integer", "integer", "double", "list")
    named <- lengths(slots$Dimnames)
    sound <- all(vapply(slots, typeof, "") == types) &&
        all(length(x@Dim) == 2L, length(named) == 2L) && isTRUE(all(
        x@Dim >= 0L, named == 0L | named == x@Dim,
        length(x@p) == x@Dim[[2L]] + 1, length(x@i) == length(x@x),
        x@p[1L] == 0L, x@p[length(x@p)] == length(x@x)
    ))
    if (!sound) {
        .abortCorrupt(argument, "a slot has the wrong type or length")
    }
}

.abortCorrupt <- function(argument, cause) {
    .abort(c(
        "{.arg {argument}} is a corrupt sparse or packed matrix: {cause}.",
        i = "Read it again from its source, or build it with
        {.fn Matrix::sparseMatrix}."
    ), class = "ursm_corrupt")
}

# What each scan_status of src/input_scan.h stands for.
.scanFaults <- c(
    "the row indices (slot i) of a column are not increasing",
    "a row index (slot i) is out of range",
    "the column pointers (slot p) are out of order or out of range"
)

# An unchecked dgCMatrix whose columns have `sizes` of the entries. Their rows
# `i` count from 0.
.newSparse <- function(nRows, sizes, i, x) {
    counts <- new("dgCMatrix")
    counts@Dim <- c(nRows, length(sizes))
    counts@p <- as.integer(c(0, cumsum(sizes)))
    counts@i <- i
    counts@x <- x
    counts
}

# The names are plain: one that was looked up would keep the old one as its own.
.withNames <- function(counts, names) {
    names <- lapply(names, unname)
    if (length(names) == 0L || identical(dimnames(counts), names)) {
        return(counts)
    }
    if (is(counts, "dgCMatrix")) {
        counts@Dimnames <- names
        return(counts)
    }
    # Called this way, R wraps the values of a base matrix and does not copy.
    `dimnames<-`(counts, names)
}

# An in-memory matrix in the form that the C routines take.
.forC <- function(counts) {
    if (isS4(counts)) attributes(counts)[c("Dim", "p", "i", "x")] else counts
}

## Blocks of columns

# Entries in one call to C, and in one block read from a DelayedArray.
.entriesPerScan <- 2^25
.entriesPerRead <- 2^23

# Unchecked columns in memory: sparse if the source is.
.fetchColumns <- function(counts, columns, argument) {
    if (is(counts, "dgCMatrix")) {
        # Matrix's `[` would go over the whole matrix, and may trust it.
        .checkSlots(counts, argument)
        start <- counts@p[columns]
        end <- counts@p[columns + 1L]
        if (!isTRUE(all(start >= 0L, start <= end, end <= length(counts@x)))) {
            .abortCorrupt(argument, .scanFaults[[3L]])
        }
        sizes <- end - start
        at <- sequence(sizes, start + 1L)
        block <- .newSparse(nrow(counts), sizes, counts@i[at], counts@x[at])
        block@Dimnames <- list(rownames(counts), colnames(counts)[columns])
        return(block)
    }
    if (!.isDelayed(counts)) {
        return(counts[, columns, drop = FALSE])
    }
    .readOrExplain(paste0("`", argument, "`"), {
        block <- counts[, columns, drop = FALSE]
        own <- if (length(block) > 0) .seedColumns(counts, columns)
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

# A list of what the function `f` makes of the positive values of each column.
.applyToPositive <- function(counts, columns, argument, f) {
    runs <- .splitEvenly(columns, .entriesPerRead / nrow(counts))
    do.call(c, lapply(runs, function(run) {
        block <- .fetchColumns(counts, run, argument)
        lapply(seq_along(run), function(j) {
            values <- if (isS4(block)) {
                block@x[block@p[[j]] + seq_len(diff(block@p[j + 0:1]))]
            } else {
                unname(block[, j])
            }
            f(values[values > 0])
        })
    }))
}

# As .fetchColumns(), with the values checked.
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
        block <- .denseBlock(part, columns, unique(genes), threads)
        return(block[match(genes, unique(genes)), , drop = FALSE])
    }
    target <- match(part$gene, genes, nomatch = 0L, incomparables = NA)
    gather <- function(counts, columns) {
        out <- .Call(
            C_input_gather, .forC(counts), target, length(genes),
            as.integer(columns), as.integer(threads)
        )
        if (out$status != 0L) .abortCorrupt("counts", .scanFaults[[out$status]])
        out$block
    }
    if (!.isDelayed(part$counts)) {
        return(gather(part$counts, columns))
    }
    # Whole columns are read: files are slow to yield scattered rows.
    block <- matrix(0, length(genes), length(columns))
    width <- .entriesPerRead / length(target)
    for (run in .splitEvenly(seq_along(columns), width)) {
        read <- .readColumns(part$counts, columns[run], "counts", threads)
        block[, run] <- gather(read, seq_along(run))
    }
    block
}

## Values

# The scan_summary of src/input_scan.h for a matrix in memory, with totals over
# the `counted` rows. It takes one pass and no copy, and refuses a corrupt
# sparse matrix.
.scanColumns <- function(counts, argument, counted = TRUE, threads = 1L) {
    if (isS4(counts)) .checkSlots(counts, argument)
    weight <- rep_len(as.double(counted), nrow(counts))
    entries <- if (isS4(counts)) length(counts@x) else length(counts)
    width <- max(1L, ncol(counts)) * min(1, .entriesPerScan / entries)
    runs <- .splitEvenly(seq_len(ncol(counts)), width)
    do.call(Map, c(c, lapply(runs, function(run) {
        out <- .Call(
            C_input_scan, .forC(counts), weight, as.integer(run[[1L]] - 1L),
            length(run), as.integer(threads)
        )
        if (out$status != 0L) .abortCorrupt(argument, .scanFaults[[out$status]])
        lapply(out[names(out) != "status"], as.double)
    })))
}

# Checks every value and the scale. Returns the columns' summary, and the
# `counts` with zeros for a blank line's NA and for traces of rounding.
.scanInput <- function(counts, gene, argument, threads = 1L) {
    blank <- if (is.matrix(counts)) which(.isBlank(rownames(counts)))
    if (length(blank) > 0L && anyNA(counts[blank, ])) {
        counts[blank, ][is.na(counts[blank, ])] <- 0L
    }
    lazy <- .isDelayed(counts)
    width <- if (lazy) .entriesPerRead / nrow(counts) else ncol(counts)
    summaries <- list()
    for (run in .splitEvenly(seq_len(ncol(counts)), width)) {
        block <- if (lazy) .fetchColumns(counts, run, argument) else counts
        summary <- .scanColumns(block, argument, !is.na(gene), threads)
        # Undoing a rounded logarithm leaves each zero a little to one side: by
        # at most 0.01, and a millionth of its column's largest value.
        trace <- pmin(0.01, 1e-6 * summary$high)
        if (isTRUE(any(summary$low < 0) && all(summary$low >= -trace))) {
            cleared <- counts * (counts > 0 | counts < -0.01)
            return(.scanInput(cleared, gene, argument, threads))
        }
        .checkValues(block, summary, argument, run)
        summaries <- c(summaries, list(summary))
    }
    summary <- do.call(Map, c(c, summaries))
    .checkScale(counts, summary, argument)
    c(summary, list(counts = counts))
}

# `columns` are the block's column numbers in the user's matrix. Beyond 2^53,
# doubles skip whole numbers and sums of squares can overflow.
.checkValues <- function(block, summary, argument, columns) {
    bad <- !is.finite(summary$total) | summary$low < 0 | summary$high > 2^53
    shown <- utils::head(which(bad), 20L)
    if (length(shown) == 0L) {
        return(invisible())
    }
    values <- as.matrix(block[, shown, drop = FALSE])
    .checkCentred(values, argument)
    faults <- list(
        missing = is.na(values), infinite = is.infinite(values),
        negative = values < 0, "impossibly large" = values > 2^53
    )
    fault <- names(faults)[[Position(any, faults, nomatch = 4L)]]
    at <- utils::head(which(faults[[fault]], arr.ind = TRUE), 3L)
    quoted <- function(names, index) {
        if (is.null(names)) index else encodeString(names, quote = "\"")
    }
    places <- paste(sprintf( # nolint: object_usage_linter.
        "%s in row %s, column %s", signif(values[at], 4L),
        quoted(rownames(values)[at[, 1L]], at[, 1L]),
        quoted(colnames(values)[at[, 2L]], columns[shown][at[, 2L]])
    ), collapse = "; ")
    .abort(c(
        "{.arg {argument}} has {fault} values, such as {places}.",
        i = switch(fault,
            missing = "Remove those genes or columns, or set the entries to 0 if
                that is what they mean.",
            infinite = "They usually come from a division by zero or a
                logarithm. Use the raw counts.",
            negative = "Use counts, TPM or FPKM, from before any logarithm,
                scaling or batch correction.",
            "No count exceeds 9e15. Was a linear scale exponentiated?"
        )
    ), class = "ursm_values")
}
