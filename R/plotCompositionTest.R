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

# More reference types than this are counted, not named.
.namedReferences <- 4L

# The characters of a caption that fit a plot of four inches.
.captionWidth <- 48L

.referenceCaption <- function(reference) {
    caption <- paste("Relative to", if (length(reference) > .namedReferences) {
        .counted(length(reference), "reference type")
    } else {
        paste(.shorten(reference), collapse = " + ")
    }, "(each without itself)")
    paste(strwrap(caption, .captionWidth), collapse = "\n")
}
