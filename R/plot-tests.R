#' Plot the results of a test
#'
#' `plotCompositionTest()` shows each type's change with its 95% interval.
#' `plotExpressionTest()` shows a volcano plot for each type. Its caption counts
#' the genes that changed in a type that the data do not reveal.
#'
#' @param x Data frame. The result of [testComposition()] or [testExpression()],
#'   or some of its rows.
#' @param fdr Number from 0 to 1. Rows with a lower `FDR` stand out.
#' @param labels Whole number. How many of each type's hits are named.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 20)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' group <- rep(c("a", "b"), 10)
#' plotCompositionTest(testComposition(fit, ~group))
#' plotExpressionTest(testExpression(fit, ~group))
#' @export
plotCompositionTest <- function(x, fdr = 0.05) {
    data <- .testRows(
        x, c("estimate", "lower", "upper", "FDR"), "relativeTo",
        "testComposition"
    )
    fdr <- .checkNumber(fdr, "fdr", 0, 1)
    row <- as.character(.orElse(data[["cellState"]], data$cellType))
    data$row <- factor(row, rev(unique(row)))
    data$hit <- factor(data$FDR < fdr, c(TRUE, FALSE))
    reference <- unique(unlist(strsplit(data$relativeTo, " + ", fixed = TRUE)))
    ggplot2::ggplot(data[!is.na(data$estimate), ], ggplot2::aes(
        .data$estimate, .data$row,
        colour = .data$cellType
    )) +
        ggplot2::geom_vline(xintercept = 0, colour = "grey50") +
        ggplot2::geom_linerange(
            ggplot2::aes(xmin = .data$lower, xmax = .data$upper),
            linewidth = 0.7
        ) +
        ggplot2::geom_point(
            ggplot2::aes(shape = .data$hit),
            size = 2.5, fill = "white"
        ) +
        ggplot2::scale_shape_manual(
            "FDR",
            values = c("TRUE" = 19, "FALSE" = 21), limits = c("TRUE", "FALSE"),
            labels = c(paste("under", fdr), "higher")
        ) +
        ggplot2::scale_y_discrete(labels = .shorten) +
        .testColours(data) +
        ggplot2::labs(
            x = .effectTitle("log2 change in ratio", x), y = NULL,
            caption = .referenceCaption(reference)
        ) +
        .plotTheme()
}

#' @rdname plotCompositionTest
#' @export
plotExpressionTest <- function(x, fdr = 0.05, labels = 3L) {
    data <- .testRows(
        x, c("logFC", "pValue", "FDR", "geneFDR"), c("gene", "status"),
        "testExpression"
    )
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
    rank <- stats::ave(seq_len(nrow(hits)), hits$cellType, FUN = seq_along)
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
            x = .effectTitle("log2 fold change", x), y = "-log10 p-value",
            caption = paste0(
                .counted(nrow(hits), "hit"), " at an FDR of ", fdr, ", and ",
                .counted(length(unclear), "changed gene"), " of unclear type"
            )
        ) +
        .plotTheme() +
        .facetBy(data, "cellType")
}

# The table of the function `test`, which must have the columns `numbers` and
# `others`. It may have been through a file, which turns factors into strings.
.testRows <- function(x, numbers, others, test) {
    sound <- is.data.frame(x) && nrow(x) > 0L &&
        all(c("cellType", numbers, others) %in% names(x)) &&
        all(vapply(x[numbers], .isWithin, NA, -Inf, Inf)) && !anyNA(x$cellType)
    if (!sound) {
        .abort("{.arg x} must be rows of the result of {.fn {test}}.")
    }
    data <- as.data.frame(x)
    data$cellType <- as.factor(data$cellType)
    data[others] <- lapply(data[others], as.character)
    data
}

# The levels of cellType are the fit's types, so colours match its other plots.
.testColours <- function(data) {
    .labelScale("colour", data$cellType, data$cellType, legend = FALSE)
}

.effectTitle <- function(title, x) {
    coef <- attr(x, "coef")
    if (is.null(coef)) title else paste0(title, " (", .shorten(coef, 48L), ")")
}

# More reference types than this are counted, not named.
.namedReferences <- 4L

.referenceCaption <- function(reference) {
    paste("Relative to", if (length(reference) > .namedReferences) {
        .counted(length(reference), "reference type")
    } else {
        paste(.shorten(reference), collapse = " + ")
    }, "(each without itself)")
}
