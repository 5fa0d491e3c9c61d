#' Plot the proportions of the cell types
#'
#' Without `group`, draws a stacked bar for each sample. Up to 60 samples keep
#' their order and names; more are sorted by their largest type. With `group`,
#' draws a panel for each type, with every sample's estimate, and a bar at each
#' group's median or a straight trend along a numeric variable. Each line
#' reaches 1.96 of the sample's own standard errors. The shared error is left
#' out, since it cancels between samples; [deconvolution()] has the whole
#' intervals. Samples without counts are left blank.
#'
#' A type has the same colour in all plots of a fit, and of any subset of its
#' results. The first 24 colours are chosen for colour-blind readers. Names
#' of more than 32 characters are shortened.
#'
#' @inheritParams fractions
#' @param group String or vector. The name of a column of `data` or of the
#'   bulk's `colData`, or a value for each sample, which is matched by its name
#'   if it has one. Numbers with more than 10 distinct values are drawn on a
#'   continuous axis, with the least-squares line and its 95% band.
#' @param data Data frame, string or `NULL`. A sample sheet or its file: see
#'   [ursm-designs].
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 12)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotFractions(fit)
#' plotFractions(fit, group = rep(c("control", "treated"), 6))
#' @export
plotFractions <- function(x, group = NULL, unit = c("rna", "cells"),
                          content = NULL, by = c("type", "state"),
                          data = NULL) {
    x <- suppressMessages(
        .report(x, if (!missing(by)) by, if (!missing(unit)) unit, content)
    )
    result <- .convertResult(.readResult(x))
    if (.hasSpots(result) && is.null(group)) {
        .inform("These are spots, which {.fn plotSpots} draws as a map.")
    }
    share <- fractions(x)
    if (all(is.na(share))) {
        .abort("{.arg x} has no proportions to plot.")
    }
    variables <- .sampleVariables(result, data)
    labels <- result$rows
    points <- data.frame(
        sample = c(row(share)), fraction = c(share),
        label = factor(labels, unique(labels))[c(col(share))]
    )
    plot <- if (is.null(group)) {
        .stackedFractions(points, share)
    } else {
        # The limits are there for a layer of the user's own.
        assays <- SummarizedExperiment::assays(x)
        for (name in intersect(c("lower", "upper", "ownSe"), names(assays))) {
            points[[name]] <- c(t(assays[[name]]))
        }
        .groupedFractions(points, .sampleGroups(group, variables))
    }
    aesthetic <- if (is.null(group)) "fill" else "colour"
    plot + .labelScale(
        aesthetic, points$label, result$stateType, result$by, is.null(group)
    ) + ggplot2::labs(y = c(
        rna = "Share of RNA", cells = "Share of cells",
        known = "Calibrated share"
    )[[result$unit]])
}

.stackedFractions <- function(data, share) {
    n <- nrow(share)
    named <- n <= 60L
    order <- seq_len(n)
    if (!named) {
        largest <- .topTwo(share)$first
        order <- order(largest$column, -largest$value)
    }
    data$position <- match(data$sample, order)
    data <- data[!is.na(data$fraction), ]
    # The first type goes on top, as in the legend.
    data$top <- stats::ave(data$fraction, data$sample, FUN = function(f) {
        rev(cumsum(rev(f)))
    })
    names <- as.character(.namesOrNumbers(t(share)))
    half <- if (named) 0.45 else 0.5
    ggplot2::ggplot(data, ggplot2::aes(
        xmin = .data$position - half, xmax = .data$position + half,
        ymin = .data$top - .data$fraction, ymax = .data$top, fill = .data$label
    )) +
        ggplot2::geom_rect() +
        ggplot2::scale_x_continuous(
            breaks = if (named) seq_len(n), labels = if (named) .shorten(names),
            limits = c(0.5, n + 0.5), expand = c(0, 0)
        ) +
        ggplot2::scale_y_continuous(expand = c(0, 0)) +
        ggplot2::labs(x = if (named) {
            "Sample"
        } else {
            paste0(.counted(n, "sample"), ", sorted by their largest type")
        }) +
        .plotTheme() +
        ggplot2::theme(panel.grid.major = ggplot2::element_blank()) +
        .turnLabels(names)
}

.sampleGroups <- function(group, variables) {
    columns <- c(.columnsOf(variables), names(variables$added))
    title <- if (.isString(group) && group %in% columns) group else "Group"
    group <- .sampleValues(group, variables, "group")
    if (!is.numeric(group) || length(unique(group)) <= 10L) {
        group <- addNA(droplevels(as.factor(group)), ifany = TRUE)
    }
    list(values = unname(group), title = title)
}

.groupedFractions <- function(data, group) {
    data$group <- group$values[data$sample]
    data$position <- as.double(data$group)
    data <- data[!is.na(data$fraction) & !is.na(data$position), ]
    if (is.factor(data$group)) {
        # Side by side in the order of the samples, so that intervals show.
        data$position <- data$position + stats::ave(
            data$position, data$position, as.integer(data$label),
            FUN = function(p) 0.7 * ((seq_along(p) - 0.5) / length(p) - 0.5)
        )
    }
    crowd <- .clamp(sqrt(150 / nrow(data)), 0.2, 1)
    ggplot2::ggplot(data, ggplot2::aes(.data$position, .data$fraction)) +
        .ownErrorLayer(data, crowd) +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$label),
            size = 1.8 * crowd, stroke = 0.3
        ) +
        ggplot2::expand_limits(y = 0) +
        ggplot2::labs(x = group$title, caption = if (!is.null(data$ownSe)) {
            "Lines: 95% of each sample's own error, without the shared one"
        }) +
        .plotTheme() +
        .facetBy(data, "label", scales = "free_y") +
        if (is.factor(data$group)) .groupAxis(data) else .trendLayer()
}

.ownErrorLayer <- function(data, crowd) {
    if (!is.null(data$ownSe)) {
        ggplot2::geom_linerange(
            ggplot2::aes(
                ymin = pmax(.data$fraction - .reach95 * .data$ownSe, 0),
                ymax = pmin(.data$fraction + .reach95 * .data$ownSe, 1),
                colour = .data$label
            ),
            linewidth = 0.6 * crowd, alpha = 0.3 + 0.3 * crowd, na.rm = TRUE
        )
    }
}

.trendLayer <- function() {
    ggplot2::geom_smooth(
        method = "lm", formula = y ~ x, colour = "black", fill = "grey50",
        linewidth = 0.4, alpha = 0.2
    )
}

# The medians and the names of discrete groups.
.groupAxis <- function(data) {
    names <- paste(levels(data$group))
    medians <- stats::aggregate(
        data["fraction"],
        list(position = as.integer(data$group), label = data$label),
        stats::median
    )
    bar <- ggplot2::aes(
        x = .data$position - 0.42, xend = .data$position + 0.42,
        yend = .data$fraction
    )
    list(
        ggplot2::geom_segment(bar, medians, colour = "white", linewidth = 0.9),
        ggplot2::geom_segment(bar, medians, colour = "black", linewidth = 0.4),
        ggplot2::scale_x_continuous(
            breaks = seq_along(names), labels = .shorten(names)
        ),
        ggplot2::theme(panel.grid.major.x = ggplot2::element_blank()),
        # Panels stand side by side, in a plot without a legend.
        .turnLabels(names, 2 * .narrowRoom / .panelsAcross(data$label))
    )
}
