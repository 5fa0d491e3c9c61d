#' Plot the dropout model
#'
#' `"curves"` draws each cell's probability of dropping a gene against the
#' gene's expression in the cell's type. `"zeros"` checks the model: for each
#' gene and type, it compares the share of cells in which the gene is zero with
#' the share that the fit predicts. Points above the diagonal have more zeros
#' than the model explains.
#'
#' Large data are thinned evenly, without random numbers: to 200 cells for the
#' curves, and to 2,000 cells and 2,000 genes for the zeros.
#'
#' @inheritParams profiles
#' @param what String. `"curves"` or `"zeros"`.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotDropout(fit)
#' plotDropout(fit, "zeros")
#' @export
plotDropout <- function(fit, what = c("curves", "zeros")) {
    fit <- .checkFit(fit, "cells")
    switch(.checkChoice(what, "what", c("curves", "zeros")),
        curves = .plotCurves(fit),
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

.plotCurves <- function(fit) {
    cells <- .thinCells(fit, 200L)
    # Below a hundredth of the mean entry every curve is flat.
    ends <- log(c(0.01 / nrow(fit@profile), max(fit@profile)))
    grid <- matrix(
        exp(seq(ends[1L], ends[2L], length.out = 80L)), 80L, length(cells)
    )
    data <- data.frame(
        cell = cells[col(grid)], cellType = .cellTypes(fit)[cells[col(grid)]],
        profile = c(grid), dropout = c(.priorDropout(fit, grid, cells))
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
            y = "Probability of dropout",
            subtitle = if (!fit@cells$hasDropout) {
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

.zeroShares <- function(fit) {
    .checkStoredCounts(fit, "cells")
    cells <- .thinCells(fit, 2000L)
    genes <- .thin(.sharedGenes(fit@cells), 2000L)
    state <- as.integer(fit@cells$state[cells])
    profile <- fit@profile[genes, state, drop = FALSE]
    dropout <- .priorDropout(fit, profile, cells)
    predicted <- dropout + (1 - dropout) * exp(.logZeroProbability(
        profile * .moleculeRate(fit)[cells[col(profile)]], .dispersion(fit)
    ))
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
