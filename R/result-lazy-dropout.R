# Dropout probabilities and imputed counts under the paper's dropout layer
# alone, a block at a time.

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

# The log probability that a gene which did not drop out has no counts.
.logZeroProbability <- function(mean, dispersion) {
    if (dispersion > 0) -log1p(dispersion * mean) / dispersion else -mean
}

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
