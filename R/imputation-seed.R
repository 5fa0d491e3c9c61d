# Dropout probabilities and imputed counts, a block at a time.

.canDropOut <- function(cells) {
    cells$hasDropout & cells$depth > 0 & !is.na(cells$state)
}

.cellSeed <- function(fit, value, threshold) {
    cells <- fit@cells
    scale <- if (fit@model == "paper") cells$depth else cells$rate
    sampled <- cells[["dropout"]]
    new("UrsmCellSeed",
        counts = cells$counts, gene = cells$gene, profile = fit@profile,
        value = value, threshold = threshold,
        rowShare = as.double(cells$rowShare),
        state = replace(as.integer(cells$state), !.canDropOut(cells), NA),
        kappa = as.double(cells$kappa), tau = as.double(cells$tau),
        rate = .moleculeRate(fit), scale = as.double(scale),
        dispersion = .dispersion(fit),
        dropout = if (is.null(sampled)) matrix(0, 0L, 0L) else sampled
    )
}

.dispersion <- function(fit) {
    sum(0, fit@parameters[["dispersion"]])
}

# The log probability that a gene which did not drop out has no counts.
.logZeroProbability <- function(mean, dispersion) {
    if (dispersion > 0) -log1p(dispersion * mean) / dispersion else -mean
}

#' @rdname ursm-seeds
setMethod("extract_array", "UrsmCellSeed", function(x, index) {
    index <- .fullIndex(x, index)
    rows <- index[[1L]]
    columns <- index[[2L]]
    # A gene is a zero only if all its rows are, so read its other rows too.
    others <- setdiff(which(!is.na(x@gene) & x@gene %in% x@gene[rows]), rows)
    read <- c(rows, others)
    block <- .readCountBlock(x@counts, read, columns)
    if (length(block)) {
        for (run in .columnRuns(length(read), length(columns))) {
            block[, run] <- .cellValues(
                x, block[, run, drop = FALSE], read, columns[run]
            )
        }
    }
    if (length(others)) block[seq_along(rows), , drop = FALSE] else block
})

.cellValues <- function(seed, counts, rows, columns) {
    gene <- seed@gene[rows]
    total <- counts
    if (anyDuplicated(gene, incomparables = NA)) {
        first <- match(gene, unique(gene))
        total <- rowsum(counts, first, reorder = FALSE)[first, , drop = FALSE]
    }
    open <- total == 0
    open[is.na(gene), ] <- FALSE
    open[, is.na(seed@state[columns])] <- FALSE
    zero <- which(open)
    row <- rows[(zero - 1L) %% length(rows) + 1L]
    cell <- columns[(zero - 1L) %/% length(rows) + 1L]
    profile <- seed@profile[cbind(seed@gene[row], seed@state[cell])]
    probability <- if (length(seed@dropout)) {
        seed@dropout[cbind(seed@gene[row], cell)]
    } else {
        stats::plogis(
            seed@kappa[cell] + seed@tau[cell] * profile +
                .logZeroProbability(seed@rate[cell] * profile, seed@dispersion),
            lower.tail = FALSE
        )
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
