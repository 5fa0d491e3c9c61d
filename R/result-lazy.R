# The lazy matrices, which compute a block at a time.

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
    if (!length(read) || !length(columns)) {
        return(matrix(0, length(index[[1L]]), length(columns)))
    }
    .checkFiles(seed@counts, "the fit")
    wanted <- if (!identical(read, seq_len(nrow(seed@counts)))) read
    block <- .readOrExplain(
        "the fit", extract_array(seed@counts, list(wanted, columns))
    )
    dimnames(block) <- NULL
    storage.mode(block) <- "double"
    # Runs of 2^18 entries keep the temporaries small.
    for (run in .splitEvenly(seq_along(columns), 2^18 / length(read))) {
        block[, run] <- values(
            seed, block[, run, drop = FALSE], read, columns[run]
        )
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

## Dropouts under the paper's dropout model alone

#' @rdname ursm-seeds
setMethod("extract_array", "UrsmCellSeed", function(x, index) {
    .extractWholeGenes(x, index, .cellValues)
})

.cellValues <- function(seed, counts, rows, columns) {
    gene <- seed@gene[rows]
    open <- .geneTotals(counts, gene) == 0
    open[is.na(gene), ] <- FALSE
    open[, is.na(seed@state[columns])] <- FALSE
    zero <- which(open)
    row <- rows[(zero - 1L) %% length(rows) + 1L]
    cell <- columns[(zero - 1L) %/% length(rows) + 1L]
    profile <- seed@profile[cbind(seed@gene[row], seed@state[cell])]
    probability <- if (length(seed@dropout)) {
        seed@dropout[cbind(seed@gene[row], cell)]
    } else {
        # The log probability that a gene which did not drop out has no counts.
        mean <- seed@rate[cell] * profile
        phi <- seed@dispersion
        none <- if (phi > 0) -log1p(phi * mean) / phi else -mean
        .dropoutCurve(profile, seed@kappa[cell] + none, seed@tau[cell], TRUE)
    }
    if (seed@value == "dropout") {
        counts[] <- 0
        counts[zero] <- probability
    } else {
        counts[zero] <- (probability > seed@threshold) * profile *
            seed@scale[cell] * seed@rowShare[row]
    }
    counts
}

## The robust model's assays

#' @rdname ursm-seeds
setMethod("extract_array", "UrsmExpressionSeed", function(x, index) {
    .extractWholeGenes(x, index, .expressionBlock)
})

.expressionBlock <- function(seed, counts, rows, columns) {
    # What the model leaves out keeps its counts, with a Poisson error.
    block <- switch(seed@value,
        dropout = 0 * counts,
        denoisedSe = sqrt(counts),
        counts
    )
    inRows <- which(!is.na(seed@gene[rows]))
    inColumns <- which(seed@cells$group[columns] > 0L)
    gene <- seed@gene[rows[inRows]]
    cells <- .subsetRecord(seed@cells, columns[inColumns])
    counts <- counts[inRows, inColumns, drop = FALSE]
    total <- .geneTotals(counts, gene)
    valuesOf <- function(value) {
        .expressionValues(seed@model, cells, gene, total, value, seed@capture)
    }
    rowShare <- seed@rowShare[rows[inRows]]
    block[inRows, inColumns] <- switch(seed@value,
        dropout = valuesOf("dropout"),
        imputed = counts + (valuesOf("dropout") > seed@threshold) *
            valuesOf("denoised") * rowShare,
        valuesOf(seed@value) * rowShare
    )
    block
}
