#' Plot the dropout model
#'
#' `"curves"` draws each cell's probability of dropping a gene against the
#' gene's expression in the cell's type. A robust fit without the dropout layer
#' has no such curves. It shows instead the probability that a zero is a
#' dropout, for genes of the typical dispersion.
#'
#' `"zeros"` checks the model: for each gene and type, it compares the share of
#' cells in which the gene is zero with the share that the fit predicts. Points
#' above the diagonal have more zeros than the model explains.
#'
#' Large data are thinned evenly, without random numbers: to 200 cells for the
#' curves, and to 2,000 cells and 2,000 genes for the zeros.
#'
#' @inheritParams imputation
#' @param what String. `"curves"` or `"zeros"`.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotDropout(fit)
#' plotDropout(fit, "zeros")
#' @export
plotDropout <- function(fit, what = c("curves", "zeros"), capture = 0.2) {
    fit <- .checkFit(fit, c("cells", "denoiser"))
    capture <- .checkCapture(capture)
    switch(.checkChoice(what, "what", c("curves", "zeros")),
        curves = .plotCurves(fit, capture),
        zeros = .plotZeros(fit)
    )
}

# The probability of dropout before any count is seen. `profile` has a column
# for each of `cells`.
.priorDropout <- function(fit, profile, cells) {
    if (!fit@cells$hasDropout) {
        return(0 * profile)
    }
    cell <- cells[col(profile)]
    stats::plogis(
        profile * fit@cells$tau[cell] + fit@cells$kappa[cell],
        lower.tail = FALSE
    )
}

# The probability that a zero is a dropout, for genes at the `levels` of
# expression (rows) in `cells` (columns), at their group's trend of dispersion.
.samplingDropout <- function(fit, levels, cells, capture) {
    model <- fit@cells$expression$model
    trend <- vapply(seq_len(ncol(model$share)), function(k) {
        smooth <- stats::lowess(log(model$share[, k]), model$dispersion[, k])
        smooth$y[pmax(findInterval(log(levels), smooth$x), 1L)]
    }, levels)
    own <- .someCells(fit@cells$expression$cells, cells)
    .expressionValues(
        .newExpressionModel(
            array(levels, dim(trend)), 0 * trend, pmax(trend, 0), 0
        ),
        .newExpressionCells(own$group, own$unit, own$size), seq_along(levels),
        matrix(0, length(levels), length(cells)), "dropout", capture
    )
}

.plotCurves <- function(fit, capture) {
    cells <- .thinCells(fit, 200L)
    # Below a hundredth of the mean entry every curve is flat.
    ends <- log(c(0.01 / nrow(fit@profile), max(fit@profile)))
    grid <- matrix(
        exp(seq(ends[1L], ends[2L], length.out = 80L)), 80L, length(cells)
    )
    ofZeros <- .isTrained(fit) && !fit@cells$hasDropout
    dropout <- if (ofZeros) {
        .samplingDropout(fit, grid[, 1L], cells, capture)
    } else {
        .priorDropout(fit, grid, cells)
    }
    data <- data.frame(
        cell = cells[col(grid)], cellType = .cellTypes(fit)[cells[col(grid)]],
        profile = c(grid), dropout = c(dropout)
    )
    # Lines are drawn in the order of their groups: let the types take turns.
    turn <- stats::ave(cells, .cellTypes(fit)[cells], FUN = seq_along)
    data$line <- rank(-turn, ties.method = "first")[col(grid)]
    ggplot2::ggplot(data, ggplot2::aes(
        1e6 * .data$profile, .data$dropout,
        colour = .data$cellType, group = .data$line
    )) +
        ggplot2::geom_line(alpha = 0.6, linewidth = 0.35) +
        .labelScale("colour", data$cellType, fit@stateType) +
        ggplot2::scale_x_log10(labels = .plainNumbers) +
        ggplot2::coord_cartesian(ylim = c(0, 1)) +
        ggplot2::labs(
            x = "Expression in the cell's type (per million)",
            y = paste(
                "Probability", if (ofZeros) "that a zero is a" else "of",
                "dropout"
            ),
            subtitle = if (ofZeros) {
                sprintf(
                    "If the assay sees %g%% of the molecules", 100 * capture
                )
            } else if (!fit@cells$hasDropout) {
                "The fit found too little evidence of dropout"
            }
        ) +
        .plotTheme()
}

.plainNumbers <- function(x) {
    format(x,
        big.mark = ",", scientific = FALSE, trim = TRUE, drop0trailing = TRUE
    )
}

# The chance of a zero before the count is seen, as genes x cells.
.predictedZeros <- function(fit, genes, cells) {
    if (fit@model == "robust") {
        expression <- fit@cells$expression
        return(.expressionValues(
            expression$model, .someCells(expression$cells, cells), genes,
            matrix(0, length(genes), length(cells)), "zero"
        ))
    }
    state <- as.integer(fit@cells$state[cells])
    profile <- fit@profile[genes, state, drop = FALSE]
    dropout <- .priorDropout(fit, profile, cells)
    mean <- .scaleColumns(profile, .moleculeRate(fit)[cells])
    dropout + (1 - dropout) * exp(-mean)
}

.zeroShares <- function(fit) {
    .checkStoredCounts(fit, "cells")
    cells <- .thinCells(fit, 2000L)
    genes <- .thin(.sharedGenes(fit@cells), 2000L)
    predicted <- .predictedZeros(fit, genes, cells)
    observed <- .denseBlock(fit@cells, cells, genes) == 0
    type <- droplevels(.cellTypes(fit)[cells])
    byType <- function(x) c(.sumStates(t(x) + 0, type) / tabulate(type))
    data.frame(
        gene = rep(fit@genes$name[genes], each = nlevels(type)),
        cellType = factor(levels(type), levels(type)),
        predicted = byType(predicted), observed = byType(observed)
    )
}

.plotZeros <- function(fit) {
    data <- .zeroShares(fit)
    crowd <- .clamp(sqrt(1000 / nrow(data)), 0.5, 1)
    ggplot2::ggplot(data, ggplot2::aes(.data$predicted, .data$observed)) +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$cellType),
            size = 1.5 * crowd, alpha = 0.6, stroke = 0
        ) +
        ggplot2::geom_abline(colour = "grey30", linewidth = 0.3) +
        .labelScale("colour", data$cellType, fit@stateType, legend = FALSE) +
        ggplot2::scale_x_continuous(breaks = 0:2 / 2, labels = .plainNumbers) +
        ggplot2::scale_y_continuous(breaks = 0:2 / 2, labels = .plainNumbers) +
        ggplot2::coord_cartesian(xlim = c(0, 1), ylim = c(0, 1)) +
        ggplot2::labs(
            x = "Predicted share of zeros", y = "Observed share of zeros"
        ) +
        .plotTheme() +
        .facetBy(data, "cellType") +
        ggplot2::theme(aspect.ratio = if (nlevels(data$cellType) < 4L) 1)
}
