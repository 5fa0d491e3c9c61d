# The robust model's assays, a block at a time.

.expressionSeed <- function(fit, value, threshold, capture) {
    cells <- fit@cells
    expression <- cells$expression
    new("UrsmExpressionSeed",
        counts = cells$counts, gene = cells$gene,
        profile = expression$model$share, value = value, threshold = threshold,
        capture = capture, rowShare = as.double(cells$rowShare),
        model = expression$model, cells = expression$cells
    )
}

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
    cells <- .someCells(seed@cells, columns[inColumns])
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
