#' @rdname plotCompositionTest
#' @export
plotExpressionTest <- function(x, fdr = 0.05, labels = 3L) {
    joint <- .jointColumns(x, "logFC")
    data <- .expressionRows(x, joint)
    fdr <- .checkNumber(fdr, "fdr", 0, 1)
    labels <- .checkCount(labels, "labels", 0L)
    unclear <- unique(
        data$gene[which(data$status == "ambiguous" & data$geneFDR < fdr)]
    )
    data <- data[!is.na(data$pValue), ]
    if (!nrow(data)) {
        .abort("{.arg x} has no row that was tested.")
    }
    data <- data[order(data$pValue), ]
    data$height <- -log10(pmax(data$pValue, .Machine$double.xmin))
    hits <- data[which(data$FDR < fdr), ]
    rank <- stats::ave(
        seq_len(nrow(hits)), hits$row, hits$test, FUN = seq_along
    )
    ggplot2::ggplot(data, ggplot2::aes(.data$logFC, .data$height)) +
        ggplot2::geom_point(colour = "grey75", size = 0.7, stroke = 0) +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$cellType), hits,
            size = 1.4, stroke = 0
        ) +
        ggplot2::geom_text(
            ggplot2::aes(label = .shorten(.data$gene)), hits[rank <= labels, ],
            size = 2.6, vjust = -0.6, hjust = "inward", check_overlap = TRUE
        ) +
        ggplot2::scale_y_continuous(
            expand = ggplot2::expansion(c(0.02, 0.12))
        ) +
        .testColours(data) +
        ggplot2::labs(
            x = paste0(if (length(joint)) "Largest ", "log2 fold change"),
            y = "-log10 p-value", subtitle = .testSubtitle(data),
            caption = paste0(
                .counted(nrow(hits), "hit"), " at an FDR of ", fdr, ", and ",
                .counted(length(unclear), "changed gene"), " of unclear type"
            )
        ) +
        .plotTheme() +
        .volcanoPanels(data)
}

# The logFC of a test with the `joint` columns is the one furthest from zero.
.expressionRows <- function(x, joint) {
    data <- .testRows(
        x, c(.orElse(joint, "logFC"), "pValue", "FDR", "geneFDR"),
        c("gene", "status"), "testExpression"
    )
    if (length(joint)) {
        changes <- as.matrix(data[joint])
        data$logFC <- changes[
            cbind(seq_len(nrow(data)), max.col(abs(changes), "first"))
        ]
    }
    data
}

# A test's label stands upright beside its row of panels, in lines this long.
.rowLabelWidth <- 24L

.volcanoPanels <- function(data) {
    if (nlevels(data$test) == 1L) {
        return(.facetBy(data, "row"))
    }
    ggplot2::facet_grid(
        ggplot2::vars(.data$test), ggplot2::vars(.data$row),
        scales = "free_y",
        labeller = function(labels) lapply(labels, .wrapped, .rowLabelWidth)
    )
}
