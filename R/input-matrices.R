# Brings any matrix to one of the three kinds that the engines read: a base
# double or integer matrix, a dgCMatrix or a DelayedArray. One that already is
# of these kinds is not copied.

.isDelayed <- function(x) {
    isS4(x) && is(x, "DelayedArray")
}

.asCounts <- function(x, argument) {
    if (.isDelayed(x)) {
        .checkDelayed(x, argument)
    } else if (isS4(x) && is(x, "Matrix")) {
        .fromMatrixClass(x, argument)
    } else if (is.numeric(x) && length(dim(x)) <= 2L) {
        .fromNumbers(x)
    } else if (isS4(x) && inherits(x, "IterableMatrix")) {
        .asLazyColumns(x)
    } else if (isS4(x) && canCoerce(x, "dgCMatrix")) {
        .checkNotLogical(x, argument)
        .fromMatrixClass(as(x, "dgCMatrix"), argument)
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
    owner <- paste0("`", argument, "`")
    .checkFiles(x, owner)
    type <- .readOrExplain(owner, DelayedArray::type(x))
    if (length(dim(x)) != 2L || !type %in% c("double", "integer")) {
        .abort(
            "{.arg {argument}} must be a numeric matrix, but is a DelayedArray
            of type {type} with {length(dim(x))} dimensions."
        )
    }
    DelayedArray::seedApply(x, function(seed) {
        if (is(seed, "dgCMatrix")) {
            .checkSlots(seed, argument)
            .scanColumns(seed, argument)
        }
    })
    x
}

# A vector is one column. Classes such as "table" are shed.
.fromNumbers <- function(x) {
    if (is.matrix(x) && !is.object(x)) {
        return(x)
    }
    if (is.matrix(x)) {
        return(matrix(as.double(x), nrow(x), ncol(x), dimnames = dimnames(x)))
    }
    matrix(as.double(x), dimnames = if (!is.null(names(x))) list(names(x)))
}

.fromMatrixClass <- function(x, argument) {
    if (is(x, "dgCMatrix")) {
        # The scan checks the indices, in the same pass as the values.
        .checkSlots(x, argument)
        return(as(x, "dgCMatrix"))
    }
    tryCatch(validObject(x), error = function(e) {
        .abortCorrupt(argument, conditionMessage(e))
    })
    .checkNotLogical(x, argument)
    x <- as(as(x, "dMatrix"), "generalMatrix")
    if (is(x, "sparseMatrix")) as(x, "CsparseMatrix") else as(x, "matrix")
}

# Sparse classes of any package turn TRUE into 1 without a word.
.checkNotLogical <- function(x, argument) {
    logical <- if (is(x, "Matrix")) {
        !is(x, "dMatrix") && !is(x, "iMatrix")
    } else {
        type <- tryCatch(DelayedArray::type(x), error = function(e) NULL)
        identical(type, "logical")
    }
    if (logical) {
        .abort(c(
            "{.arg {argument}} must hold counts, but is a logical or pattern
            matrix, {(.describe(x))}.",
            i = "It says only where the counts are, as {.code counts > 0} does.
            Pass the counts themselves."
        ), class = "ursm_values")
    }
}

.checkSlots <- function(x, argument) {
    slots <- attributes(x)
    types <- c(
        Dim = "integer", p = "integer", i = "integer", x = "double",
        Dimnames = "list"
    )
    if (!all(vapply(slots[names(types)], typeof, "") == types)) {
        .abortCorrupt(argument, "a slot is missing or has the wrong type")
    }
    size <- slots[["Dim"]]
    named <- lengths(slots[["Dimnames"]])
    if (length(size) != 2L || length(named) != 2L ||
        !isTRUE(all(size >= 0L & (named == 0L | named == size)))) {
        .abortCorrupt(argument, "its dimensions or their names are invalid")
    }
    ends <- slots[["p"]][c(1, size[[2L]] + 1)]
    if (length(slots[["p"]]) != size[[2L]] + 1 ||
        length(slots[["i"]]) != length(slots[["x"]]) ||
        !isTRUE(all(ends == c(0, length(slots[["x"]]))))) {
        .abortCorrupt(argument, "the lengths of its slots p, i and x disagree")
    }
}

.abortCorrupt <- function(argument, cause) {
    .abort(c(
        "{.arg {argument}} is a corrupt sparse or packed matrix: {cause}.",
        i = "Read it again from its source, or build it with
        {.fn Matrix::sparseMatrix}."
    ), class = "ursm_corrupt")
}

# Raises the error that a scan_status of src/input_scan.h stands for.
.checkScanStatus <- function(status, argument) {
    if (status != 0L) {
        .abortCorrupt(argument, c(
            "the row indices (slot i) of a column are not increasing",
            "a row index (slot i) is out of range",
            "the column pointers (slot p) are out of order or out of range"
        )[[status]])
    }
}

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
