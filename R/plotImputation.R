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
    data <- .imputationScores(fit, assays, cells)
    ggplot2::ggplot(
        data, ggplot2::aes(.data$PC1, .data$PC2, colour = .data$cellType)
    ) +
        ggplot2::geom_point(
            size = .clamp(25 / sqrt(length(cells)), 1, 2), alpha = 0.8,
            stroke = 0
        ) +
        .labelScale("colour", data$cellType, fit@stateType) +
        ggplot2::facet_wrap(
            "counts",
            # Beside a tall legend there is more room for one above the other.
            scales = "free", ncol = if (nlevels(data$cellType) > 10L) 1L else 3L
        ) +
        .plotTheme() +
        ggplot2::theme(aspect.ratio = 1)
}

.imputationScores <- function(fit, assays, cells) {
    panels <- Filter(Negate(is.null), list(
        Observed = fit@cells$counts, Imputed = assays$imputed,
        Denoised = assays[["denoised"]]
    ))
    genes <- .sharedGenes(fit@cells)
    genes <- sort(utils::head(
        genes[order(-rowSums(fit@profile)[genes])], 5000L
    ))
    scale <- stats::median(fit@cells$depth[cells])
    values <- lapply(unname(panels), function(panel) {
        part <- list(counts = panel, gene = fit@cells$gene)
        counts <- t(.denseBlock(part, cells, genes))
        logged <- log1p(counts * scale / pmax(rowSums(counts), 1e-300))
        sweep(logged, 2L, colMeans(logged))
    })
    variable <- utils::head(order(-colSums(values[[1L]]^2)), 500L)
    scores <- lapply(values, function(x) {
        .twoComponents(x[, variable, drop = FALSE])
    })
    # The sign of a component is arbitrary: face all panels the same way.
    scores <- lapply(scores, function(own) {
        .scaleColumns(own, ifelse(colSums(own * scores[[1L]]) < 0, -1, 1))
    })
    data.frame(
        counts = gl(length(panels), length(cells), labels = names(panels)),
        cell = cells, cellType = .cellTypes(fit)[cells], do.call(rbind, scores)
    )
}

# Scores of the rows of a centred matrix, zero past its last component.
.twoComponents <- function(x) {
    scores <- matrix(0, nrow(x), 2L, dimnames = list(NULL, c("PC1", "PC2")))
    kept <- seq_len(min(2L, ncol(x)))
    axes <- eigen(crossprod(x), symmetric = TRUE)$vectors[, kept, drop = FALSE]
    scores[, kept] <- x %*% axes
    scores
}
