# Plots of what was fitted to the cells: profiles, convergence, dropout and
# imputation.

#' Plot the profiles of marker genes
#'
#' Draws a heat map of genes by types. Each gene is shown relative to the type
#' that expresses it most, so a good marker has one dark tile.
#'
#' @inheritParams profiles
#' @param genes Character vector or `NULL`. The genes to show. `NULL` takes the
#'   best of [markerGenes()], or the most expressed if there is only one type.
#' @param n Integer or `NULL`. How many genes to take for each type. `NULL`
#'   gives about 30 in all.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotProfiles(fit, n = 5)
#' @export
plotProfiles <- function(fit, genes = NULL, n = NULL, by = c("type", "state")) {
    x <- profiles(fit, by)
    about <- S4Vectors::metadata(x)
    profile <- SummarizedExperiment::assay(x, "profile")
    n <- .checkCount(n %||% .clamp(36L %/% ncol(profile), 1L, 10L), "n")
    rows <- utils::head(order(-profile[, 1L]), n)
    if (!is.null(genes) || ncol(profile) > 1L) {
        genes <- genes %||% markerGenes(fit, n, by)$gene
        rows <- match(.checkSome(genes, "genes", rownames(x)), rownames(x))
    }
    profile <- profile[rows, , drop = FALSE]
    labels <- factor(colnames(profile), colnames(profile))
    data <- data.frame(
        gene = factor(rownames(profile), rev(rownames(profile)))[row(profile)],
        label = labels[col(profile)], profile = c(profile),
        relative = c(profile / pmax(apply(profile, 1L, max), 1e-300))
    )
    size <- .clamp(220 / nrow(profile), 4, 9)
    .newPlot(data, .data$label, .data$gene) +
        ggplot2::geom_tile(
            ggplot2::aes(fill = .data$relative),
            colour = if (nrow(profile) <= 60L) "white" else NA, linewidth = 0.3
        ) +
        ggplot2::geom_segment(ggplot2::aes(
            x = as.integer(.data$label) - 0.47, y = 0,
            xend = as.integer(.data$label) + 0.47, yend = 0,
            colour = .data$label
        ), data.frame(label = labels), linewidth = 2.5) +
        .labelScale("colour", labels, about$stateType, about$by, FALSE) +
        ggplot2::scale_fill_gradient(
            name = "Relative to the\nhighest type\n",
            low = "grey96", high = "grey15", limits = c(0, 1)
        ) +
        ggplot2::scale_x_discrete(labels = .shorten, expand = c(0, 0)) +
        ggplot2::scale_y_discrete(
            labels = .shorten, expand = ggplot2::expansion(add = c(0.5, 0))
        ) +
        ggplot2::labs(x = NULL, y = NULL) +
        ggplot2::theme(axis.text.y = ggplot2::element_text(size = size)) +
        .without("panel.grid.major", "panel.border", "axis.ticks") +
        .turnLabels(labels)
}

#' Plot the progress of the fit
#'
#' Draws, for each stage of the fit, the objective and how far the parameters
#' moved at each iteration. The objective should level off and the change should
#' fall. Under Gibbs sampling both end up wandering around a level, and a trend
#' at the last iterations means that more are needed. The objective of the stage
#' `"platform"` is in units of the fitted variances, so it falls as they shrink.
#' The stage `"chosen markers"` repeats it, if some type needs more genes.
#' The stage `"dropout"` runs only if the cells' zeros call for it. Without it a
#' robust reference needs no iterations, and its plot is empty.
#'
#' @inheritParams profiles
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotConvergence(fit)
#' @export
plotConvergence <- function(fit) {
    trace <- .finalReference(fit)@convergence$trace
    data <- data.frame(
        stage = factor(rep(trace$stage, 2L), unique(as.character(trace$stage))),
        iteration = rep(trace$iteration, 2L),
        measure = gl(2L, nrow(trace), labels = c("objective", "log10 change")),
        value = c(trace$objective, log10(trace$change))
    )
    data <- data[is.finite(data$value), ]
    if (!nrow(data)) {
        return(.newPlot(data, .data$iteration, .data$value) +
            ggplot2::labs(title = "The fit needed no iterations"))
    }
    joined <- stats::ave(data$value, data$stage, data$measure, FUN = length) > 1
    titles <- function(labels) list(paste0(labels$stage, ": ", labels$measure))
    .newPlot(data, .data$iteration, .data$value) +
        ggplot2::geom_line(data = data[joined, ], colour = "grey55") +
        ggplot2::geom_point(size = 0.9, colour = "grey15") +
        ggplot2::facet_wrap(
            c("stage", "measure"),
            scales = "free", ncol = 2L, labeller = titles
        ) +
        ggplot2::scale_x_continuous(breaks = function(limits) {
            unique(round(pretty(limits)))
        }) +
        ggplot2::scale_y_continuous(
            n.breaks = 3L, guide = ggplot2::guide_axis(check.overlap = TRUE)
        ) +
        ggplot2::labs(x = "Iteration", y = NULL)
}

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
    if (.checkChoice(what, "what", c("curves", "zeros")) == "zeros") {
        return(.plotZeros(fit))
    }
    cells <- .thinCells(fit, 200L)
    type <- .cellTypes(fit)[cells]
    # Below a hundredth of the mean entry every curve is flat.
    ends <- log(c(0.01 / nrow(fit@cells$profile), max(fit@cells$profile)))
    levels <- exp(seq(ends[1L], ends[2L], length.out = 80L))
    grid <- matrix(levels, length(levels), length(cells))
    hasDropout <- fit@cells$hasDropout
    if (.isTrained(fit) && !hasDropout) {
        dropout <- .samplingDropout(fit, levels, cells, capture)
        title <- "Probability that a zero is a dropout"
        note <- sprintf(
            "If the assay sees %g%% of the molecules", 100 * capture
        )
    } else {
        dropout <- .priorDropout(fit, grid, cells)
        title <- "Probability of dropout"
        note <- if (!hasDropout) "The fit found too little evidence of dropout"
    }
    # Lines are drawn in the order of their groups: let the types take turns.
    line <- rank(-data.table::rowid(type), ties.method = "first")
    data <- data.frame(
        cell = cells[col(grid)], cellType = type[col(grid)], profile = c(grid),
        dropout = c(dropout), line = line[col(grid)]
    )
    .newPlot(
        data, 1e6 * .data$profile, .data$dropout,
        colour = .data$cellType, group = .data$line
    ) +
        ggplot2::geom_line(alpha = 0.6, linewidth = 0.35) +
        .labelScale("colour", type, fit@reference@stateType) +
        ggplot2::scale_x_log10(labels = .plainNumbers) +
        ggplot2::coord_cartesian(ylim = c(0, 1)) +
        ggplot2::labs(
            x = "Expression in the cell's type (per million)", y = title,
            subtitle = note
        )
}

# About `most` of the cells that have counts, with rare types kept in view.
.thinCells <- function(fit, most) {
    usable <- which(fit@cells$depth > 0 & !is.na(fit@cells$state))
    if (!length(usable)) {
        .abort("{.arg fit} has no cells with counts to plot.")
    }
    .thinEvenly(split(usable, .cellTypes(fit)[usable], drop = TRUE), most)
}

# The probability of dropout before any count is seen. `profile` has a column
# for each of `cells`.
.priorDropout <- function(fit, profile, cells) {
    if (!fit@cells$hasDropout) {
        return(0 * profile)
    }
    cell <- cells[col(profile)]
    .dropoutCurve(profile, fit@cells$kappa[cell], fit@cells$tau[cell], TRUE)
}

# The probability that a zero is a dropout, for genes at the `levels` of
# expression (rows) in `cells` (columns), at their group's trend of dispersion.
.samplingDropout <- function(fit, levels, cells, capture) {
    model <- fit@cells$expression$model
    trend <- vapply(seq_len(ncol(model$share)), function(k) {
        smooth <- stats::lowess(log(model$share[, k]), model$dispersion[, k])
        smooth$y[pmax(findInterval(log(levels), smooth$x), 1L)]
    }, levels)
    some <- .subsetRecord(fit@cells$expression$cells, cells)
    some <- .newExpressionCells(some$group, some$unit, some$size)
    model <- .newExpressionModel(
        array(levels, dim(trend)), 0 * trend, pmax(trend, 0), 0
    )
    zeros <- matrix(0, length(levels), length(cells))
    .expressionValues(model, some, seq_along(levels), zeros, "dropout", capture)
}

.plotZeros <- function(fit) {
    .checkStoredCounts(fit@cells$counts, "cells")
    cells <- .thinCells(fit, 2000L)
    genes <- .thin(.sharedGenes(fit@cells), 2000L)
    counts <- .denseBlock(fit@cells, cells, genes)
    # The chance of a zero before the count is seen, as genes x cells.
    if (fit@reference@model == "robust") {
        expression <- fit@cells$expression
        some <- .subsetRecord(expression$cells, cells)
        zero <- .expressionValues(
            expression$model, some, genes, 0 * counts, "zero"
        )
    } else {
        state <- as.integer(fit@cells$state[cells])
        profile <- fit@cells$profile[genes, state, drop = FALSE]
        dropout <- .priorDropout(fit, profile, cells)
        mean <- .scaleColumns(profile, .moleculeRate(fit)[cells])
        zero <- dropout + (1 - dropout) * exp(-mean)
    }
    type <- droplevels(.cellTypes(fit)[cells])
    byType <- function(x) c(.sumStates(t(x) + 0, type) / tabulate(type))
    data <- data.frame(
        gene = rep(fit@reference@genes$name[genes], each = nlevels(type)),
        cellType = factor(levels(type), levels(type)),
        predicted = byType(zero), observed = byType(counts == 0)
    )
    crowd <- .clamp(sqrt(1000 / nrow(data)), 0.5, 1)
    .newPlot(data, .data$predicted, .data$observed) +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$cellType),
            size = 1.5 * crowd, alpha = 0.6, stroke = 0
        ) +
        ggplot2::geom_abline(colour = "grey30", linewidth = 0.3) +
        .labelScale("colour", type, fit@reference@stateType, legend = FALSE) +
        ggplot2::scale_x_continuous(breaks = 0:2 / 2, labels = .plainNumbers) +
        ggplot2::scale_y_continuous(breaks = 0:2 / 2, labels = .plainNumbers) +
        ggplot2::coord_cartesian(xlim = c(0, 1), ylim = c(0, 1)) +
        ggplot2::labs(
            x = "Predicted share of zeros", y = "Observed share of zeros"
        ) +
        .facetBy(data, "cellType") +
        ggplot2::theme(aspect.ratio = if (nlevels(type) < 4L) 1)
}

#' Plot the cells before and after imputation and denoising
#'
#' Draws the first two principal components of the log-normalised counts, as
#' observed, as imputed and, under the robust model, as denoised. All use the
#' 500 genes that vary most in the observed counts, among the 5,000 most
#' expressed.
#'
#' Imputation draws each cell towards its own type, so tighter clusters are
#' expected and are no evidence that the labels are right.
#'
#' @inheritParams imputation
#' @param nCells Integer. The most cells to draw. More are thinned evenly within
#'   each type, without random numbers, and rare types are kept whole.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 10)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotImputation(fit)
#' @export
plotImputation <- function(fit, threshold = 0.5, nCells = 1000L,
                           capture = 0.2) {
    fit <- .checkFit(fit, c("cells", "denoiser"))
    threshold <- .checkNumber(threshold, "threshold", 0, 1)
    cells <- .thinCells(fit, .checkCount(nCells, "nCells", 3L))
    assays <- .cellAssays(fit, threshold, .checkCapture(capture))
    panels <- list(Observed = fit@cells$counts, Imputed = assays$imputed)
    panels$Denoised <- assays[["denoised"]]
    genes <- .sharedGenes(fit@cells)
    strongest <- order(-rowSums(fit@cells$profile)[genes])
    genes <- sort(utils::head(genes[strongest], 5000L))
    depth <- stats::median(fit@cells$depth[cells])
    values <- lapply(unname(panels), function(panel) {
        part <- list(counts = panel, gene = fit@cells$gene)
        counts <- t(.denseBlock(part, cells, genes))
        logged <- log1p(counts * depth / pmax(rowSums(counts), 1e-300))
        sweep(logged, 2L, colMeans(logged))
    })
    variable <- utils::head(order(-colSums(values[[1L]]^2)), 500L)
    scores <- lapply(values, function(x) {
        x <- x[, variable, drop = FALSE]
        # The zeros are the second axis where there is only one gene.
        axes <- cbind(eigen(crossprod(x), symmetric = TRUE)$vectors, 0)
        x %*% cbind(PC1 = axes[, 1L], PC2 = axes[, 2L])
    })
    # The sign of a component is arbitrary: face all panels the same way.
    scores <- do.call(rbind, lapply(scores, function(x) {
        .scaleColumns(x, ifelse(colSums(x * scores[[1L]]) < 0, -1, 1))
    }))
    data <- data.frame(
        counts = gl(length(panels), length(cells), labels = names(panels)),
        cell = cells, cellType = .cellTypes(fit)[cells], scores,
        row.names = NULL
    )
    size <- .clamp(25 / sqrt(length(cells)), 1, 2)
    # Beside a tall legend there is more room for one panel above the other.
    across <- if (nlevels(data$cellType) > 10L) 1L else 3L
    .newPlot(data, .data$PC1, .data$PC2, colour = .data$cellType) +
        ggplot2::geom_point(size = size, alpha = 0.8, stroke = 0) +
        .labelScale("colour", data$cellType, fit@reference@stateType) +
        ggplot2::facet_wrap("counts", scales = "free", ncol = across) +
        ggplot2::theme(aspect.ratio = 1)
}
