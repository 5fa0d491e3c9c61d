# What all plots share: the theme, the types' colours, and labels that fit.

# Six colours of Okabe and Ito, without their yellow. Each later one is as far
# as possible from the others (CIEDE2000), under normal vision and the three
# dichromacies. None is lighter than L* = 72, so a thin line shows on white.
.palette <- c(
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00",
    "#552222", "#88BB77", "#003355", "#BB2288", "#992200", "#885566",
    "#666644", "#5588EE", "#005544", "#997755", "#552288", "#BB4411",
    "#661100", "#BB5588", "#664466", "#EE6688", "#779944", "#882244"
)

.unitTitles <- c(
    rna = "Share of RNA", cells = "Share of cells", known = "Calibrated share"
)

# A ggplot of `data` in the package's theme. `...` are its aesthetics.
#' @importFrom rlang .data
.newPlot <- function(data, ...) {
    ggplot2::ggplot(data, ggplot2::aes(...)) + ggplot2::theme_bw() +
        .without("panel.grid.minor", "strip.background") +
        ggplot2::theme(
            panel.grid.major = ggplot2::element_line(colour = "grey94"),
            legend.justification = "top",
            legend.key.size = ggplot2::unit(0.9, "lines")
        )
}

# A theme that leaves out the elements of these names.
.without <- function(...) {
    blanks <- Map(function(name) ggplot2::element_blank(), c(...))
    do.call(ggplot2::theme, blanks)
}

# The scale of an `aesthetic` for the factor `labels`. A type's colour is fixed
# by its place in the fit, and its states are lighter shades of that.
.labelScale <- function(aesthetic, labels, stateType, by = "type",
                        legend = TRUE) {
    k <- seq_len(nlevels(stateType))
    colours <- c(.palette, grDevices::hcl(k * 137.5, 55, 38 + 16 * (k %% 3L)))
    known <- levels(stateType)
    if (by == "state") {
        type <- as.integer(stateType)
        white <- 0.75 * (data.table::rowid(type) - 1) / tabulate(type)[type]
        rgb <- t(grDevices::col2rgb(colours[type])) / 255
        colours <- grDevices::rgb(pmin(rgb * (1 - white) + white, 1))
        known <- names(stateType)
    }
    shown <- levels(droplevels(labels))
    # A column of 16 keys fits a height of four inches.
    columns <- max(1L, ceiling(length(shown) / 16L))
    key <- if (aesthetic == "colour") list(alpha = 1, size = 2, linewidth = 1)
    guide <- ggplot2::guide_legend(
        ncol = columns, override.aes = as.list(key),
        label.theme = if (columns > 1L) ggplot2::element_text(size = 7)
    )
    ggplot2::scale_discrete_manual(
        aesthetic,
        name = paste("Cell", by), guide = if (legend) guide else "none",
        values = colours[match(shown, known)], limits = shown,
        labels = .shorten, na.value = "grey70"
    )
}

# Cuts the middle out of long labels, unless that makes two of them alike.
.shorten <- function(labels, most = 32L) {
    labels <- as.character(labels)
    long <- which(nchar(labels, allowNA = TRUE) > most)
    short <- labels
    short[long] <- paste0(
        substr(labels[long], 1L, most - 13L), "...",
        substring(labels[long], nchar(labels[long]) - 9L)
    )
    if (length(unique(short)) == length(unique(labels))) short else labels
}

# The default `width` is what fits across a plot of four inches.
.wrapped <- function(text, width = 48L) {
    lines <- strwrap(as.character(text), width, simplify = FALSE)
    vapply(lines, paste, "", collapse = "\n")
}

.plainNumbers <- function(x) {
    prettyNum(x, big.mark = ",", scientific = FALSE)
}

# How many of the panels of `labels` facet_wrap() puts in a row.
.panelsAcross <- function(labels) {
    grDevices::n2mfrow(length(unique(labels)))[1L]
}

# A panel for each level of data[[column]], with titles wrapped to fit.
.facetBy <- function(data, column, ...) {
    across <- .panelsAcross(data[[column]])
    wrap <- function(labels) .wrapped(.shorten(labels), 80 / across)
    list(
        ggplot2::facet_wrap(column, labeller = ggplot2::as_labeller(wrap), ...),
        if (across > 3L) {
            ggplot2::theme(strip.text = ggplot2::element_text(
                size = 7.5, margin = ggplot2::margin(1, 0, 2, 0), vjust = 0
            ))
        }
    )
}

# Turns the labels of the x axis if they need more than this `part` of a plot's
# width. A plot does not know how wide it will be drawn: one of four inches has
# room for 56 characters, and a legend takes half of that.
.turnLabels <- function(labels, part = 0.5) {
    width <- max(0L, nchar(.shorten(labels), "bytes")) + 1L
    if (width * length(labels) > 56 * part) {
        turned <- ggplot2::element_text(angle = 90, hjust = 1, vjust = 0.5)
        ggplot2::theme(axis.text.x = turned)
    }
}
