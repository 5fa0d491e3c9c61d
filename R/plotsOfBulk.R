# Plots of bulk samples: their proportions, and the fit to their counts.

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
    stacked <- is.null(group)
    if (.hasSpots(result) && stacked) {
        .inform("These are spots, which {.fn plotSpots} draws as a map.")
    }
    fraction <- fractions(x)
    if (all(is.na(fraction))) {
        .abort("{.arg x} has no proportions to plot.")
    }
    variables <- .sampleVariables(result, data)
    points <- data.frame(
        sample = c(row(fraction)), fraction = c(fraction),
        label = factor(result$rows, unique(result$rows))[c(col(fraction))]
    )
    if (stacked) {
        plot <- .stackedFractions(points, fraction)
    } else {
        # The limits are there for a layer of the user's own.
        assays <- SummarizedExperiment::assays(x)
        for (name in intersect(c("lower", "upper", "ownSe"), names(assays))) {
            points[[name]] <- c(t(assays[[name]]))
        }
        plot <- .groupedFractions(points, group, variables)
    }
    aesthetic <- if (stacked) "fill" else "colour"
    plot + ggplot2::labs(y = .unitTitles[[result$unit]]) +
        .labelScale(
            aesthetic, points$label, result$stateType, result$by, stacked
        )
}

.stackedFractions <- function(data, fraction) {
    n <- nrow(fraction)
    names <- as.character(.namesOrNumbers(t(fraction)))
    named <- n <= 60L
    data$position <- data$sample
    title <- "Sample"
    if (!named) {
        largest <- max.col(fraction, "first")
        sorted <- order(largest, -fraction[cbind(seq_len(n), largest)])
        data$position <- match(data$sample, sorted)
        title <- paste0(.counted(n, "sample"), ", sorted by their largest type")
    }
    data <- data[!is.na(data$fraction), ]
    # The first type goes on top, as in the legend.
    data$top <- stats::ave(data$fraction, data$sample, FUN = function(f) {
        rev(cumsum(rev(f)))
    })
    half <- if (named) 0.45 else 0.5
    .newPlot(data,
        xmin = .data$position - half, xmax = .data$position + half,
        ymin = .data$top - .data$fraction, ymax = .data$top, fill = .data$label
    ) +
        ggplot2::geom_rect() +
        ggplot2::scale_x_continuous(
            breaks = if (named) seq_len(n), labels = if (named) .shorten(names),
            limits = c(0.5, n + 0.5), expand = c(0, 0)
        ) +
        ggplot2::scale_y_continuous(expand = c(0, 0)) +
        ggplot2::labs(x = title) +
        .without("panel.grid.major") + .turnLabels(names)
}

.groupedFractions <- function(data, group, variables) {
    columns <- c(.columnsOf(variables), names(variables$added))
    title <- if (.isString(group) && group %in% columns) group else "Group"
    group <- unname(.sampleValues(group, variables, "group"))
    if (!is.numeric(group) || length(unique(group)) <= 10L) {
        group <- addNA(droplevels(as.factor(group)), ifany = TRUE)
    }
    data$group <- group[data$sample]
    data$position <- as.double(data$group)
    data <- data[!is.na(data$fraction) & !is.na(data$position), ]
    if (is.factor(group)) {
        # Side by side in the order of the samples, so that intervals show.
        data$position <- data$position + stats::ave(
            data$position, data$position, as.integer(data$label),
            FUN = function(p) 0.7 * ((seq_along(p) - 0.5) / length(p) - 0.5)
        )
        overlay <- .groupMedians(data)
    } else {
        overlay <- ggplot2::geom_smooth(
            method = "lm", formula = y ~ x, colour = "black", fill = "grey50",
            linewidth = 0.4, alpha = 0.2
        )
    }
    crowd <- .clamp(sqrt(150 / nrow(data)), 0.2, 1)
    errors <- if (!is.null(data$ownSe)) {
        ggplot2::geom_linerange(ggplot2::aes(
            ymin = pmax(.data$fraction - .reach95 * .data$ownSe, 0),
            ymax = pmin(.data$fraction + .reach95 * .data$ownSe, 1),
            colour = .data$label
        ), linewidth = 0.6 * crowd, alpha = 0.3 + 0.3 * crowd, na.rm = TRUE)
    }
    .newPlot(data, .data$position, .data$fraction) + errors +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$label),
            size = 1.8 * crowd, stroke = 0.3
        ) +
        ggplot2::expand_limits(y = 0) +
        ggplot2::labs(x = title, caption = if (!is.null(errors)) {
            "Lines: 95% of each sample's own error, without the shared one"
        }) +
        .facetBy(data, "label", scales = "free_y") + overlay
}

# A bar at the median of each discrete group, and the axis that names them.
.groupMedians <- function(data) {
    names <- paste(levels(data$group))
    groups <- list(position = as.integer(data$group), label = data$label)
    medians <- stats::aggregate(data["fraction"], groups, stats::median)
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
        .without("panel.grid.major.x"),
        .turnLabels(names, 1 / .panelsAcross(data$label))
    )
}

#' Plot a bulk sample against its fitted values
#'
#' Draws each gene's observed count against the count that is expected,
#' scaled to the same total over the genes that the deconvolution used. Those
#' genes have the colour of the type that expresses them most, and the others
#' are grey. The genes that lie farthest from the diagonal are named. A cloud
#' far above it suggests a type that the reference lacks.
#'
#' The robust model gives each gene a factor for the bulk's platform. Those are
#' fitted to these same samples, which flatters the fit, the more so the fewer
#' or the more alike they are. `platform = FALSE` leaves them out, and shows
#' what the profiles explain alone. The correlation in a panel's title, which is
#' that of [deconvolution()], never includes them.
#'
#' @inheritParams typeExpression
#' @param sample Character or integer vector. The names or positions of up to 25
#'   samples, each of which gets a panel.
#' @param platform Logical. Whether the expected counts include the genes'
#'   platform factors.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 10, platformSd = 0.5)
#' fit <- ursm(sim$sc, sim$bulk, sim$cellType)
#' plotFit(fit, "sample2")
#' plotFit(fit, "sample2", platform = FALSE)
#' @export
plotFit <- function(fit, sample = 1L, platform = TRUE) {
    result <- .readWithCounts(fit, "fit")
    samples <- .findSamples(result$fraction, sample)
    platform <- .checkFlag(platform, "platform")
    panels <- lapply(samples, .fittedCounts, result, platform)
    titles <- paste0(
        .shorten(.namesOrNumbers(result$fraction)[samples]),
        vapply(panels, attr, "", "quality")
    )
    data <- do.call(rbind, panels)
    data$sample <- factor(data$sample, samples)
    top <- max(data$observed, data$fitted, 1)
    decades <- 10^seq(1, max(1, log10(top)), by = if (top > 1e5) 2 else 1)
    breaks <- c(0, if (top < 100) 1, decades)
    axis <- function(scale, name) {
        scale(name,
            breaks = log1p(breaks), labels = .plainNumbers(breaks),
            limits = c(0, log1p(top))
        )
    }
    name <- if (platform) "Fitted count" else "Count from the profiles alone"
    size <- .clamp(60 / sqrt(sum(data$used)), 0.8, 1.8)
    .newPlot(data, log1p(.data$fitted), log1p(.data$observed)) +
        ggplot2::geom_point(
            data = data[!data$used, ], colour = "grey82", size = 0.9, stroke = 0
        ) +
        ggplot2::geom_point(
            ggplot2::aes(colour = .data$cellType), data[data$used, ],
            size = size, alpha = 0.8, stroke = 0
        ) +
        ggplot2::geom_abline(colour = "grey30", linewidth = 0.3) +
        .outlierNames(data, top) +
        .labelScale("colour", data$cellType[data$used], result$stateType) +
        ggplot2::facet_wrap("sample", labeller = function(labels) {
            list(titles[match(labels$sample, samples)])
        }) +
        axis(ggplot2::scale_x_continuous, name) +
        axis(ggplot2::scale_y_continuous, "Observed count") +
        ggplot2::labs(
            caption = if (platform) "r is that of the profiles alone"
        ) +
        ggplot2::theme(aspect.ratio = 1)
}

# The columns of the proportions `fraction` that the user's `sample` means.
.findSamples <- function(fraction, sample) {
    n <- ncol(fraction)
    keys <- if (is.numeric(sample)) seq_len(n) else colnames(fraction)
    unclear <- c(NA, keys[duplicated(keys)])
    index <- if (is.atomic(sample)) match(sample, keys, incomparables = unclear)
    if (anyNA(index) || !length(index) %in% seq_len(25L)) {
        .abort(c(
            "{.arg sample} must hold 1 to 25 positions from 1 to {n}, or names
            that one sample has.",
            x = if (anyNA(index)) "It has {(.examples(sample[is.na(index)]))}."
        ))
    }
    empty <- is.na(fraction[1L, index])
    if (any(empty)) {
        .abort("Sample {(.examples(sample[empty]))} has no counts to plot.")
    }
    unique(index)
}

# A row for each gene of one sample, and the `quality` of its fit in words. The
# fitted count is proportional to A w, times the gene's factor if `platform`.
.fittedCounts <- function(sample, result, platform) {
    cohort <- Find(function(x) sample %in% x$samples, result$cohorts)
    column <- match(sample, cohort$samples)
    genes <- intersect(.sharedGenes(cohort), which(!is.na(cohort$geneFactor)))
    profile <- cohort$estimate$profile[genes, , drop = FALSE]
    used <- cohort$used[genes] %in% TRUE
    observed <- as.vector(.denseBlock(cohort, column, genes))
    fitted <- as.vector(profile %*% result$fraction[, sample])
    if (platform) {
        fitted <- cohort$geneFactor[genes] * fitted
    }
    counts <- data.frame(
        sample,
        gene = cohort$reference@genes$name[genes], used,
        cellType = unname(result$stateType)[max.col(profile, "first")],
        observed,
        fitted = fitted * sum(observed[used]) / max(sum(fitted[used]), 1e-300)
    )
    structure(counts, quality = paste0(
        sprintf(" (r = %.2f)", cohort$correlation[column]),
        if (isTRUE(cohort$unexplained[column])) "\nnot explained"
    ))
}

# Names the five worst genes on each side of a panel's diagonal, if they are off
# threefold. Ten reads are added to both counts, so that chance names none. The
# worst come first, and so keep their names where those would overlap.
.outlierNames <- function(data, top) {
    off <- log((data$observed + 10) / (data$fitted + 10))
    worst <- order(-abs(off))[seq_len(sum(abs(off) > log(3)))]
    rank <- data.table::rowid(data$sample[worst], off[worst] > 0)
    named <- data[worst[rank <= 5L], ]
    # A name stands on the side of its gene that has more room.
    named$side <- ifelse(log1p(named$fitted) < log1p(top) / 2, -0.15, 1.15)
    ggplot2::geom_text(
        ggplot2::aes(label = .shorten(.data$gene), hjust = .data$side), named,
        size = 2.5, colour = "grey15", check_overlap = TRUE
    )
}
