# Spots as the squares of a map.

#' Map the cell types in spatial spots
#'
#' Without `types`, draws each spot in the colour of its leading type. With
#' `types`, draws a map of each one's share or presence, on one scale. Each
#' section has its own panel. Both axes have one unit, and positions in an
#' image's pixels are drawn the way up that the image is.
#'
#' The colours suit colour-blind readers, and a type has the same one as in
#' [plotFractions()]. Spots without counts are grey. Beyond 30,000 spots in a
#' section, neighbours are averaged into larger squares: to see each bin, plot a
#' subset such as `x[, x$x < 2000 & x$y < 2000]`.
#'
#' @param x A result of [deconvolveSpots()] that has coordinates. For shares of
#'   cells, or for states, pass it through [deconvolution()] first.
#' @param types Character vector or `NULL`. The types to map; `rownames(x)`
#'   gives all.
#' @param value String. What the maps of `types` show: the `"fraction"`, or the
#'   probability of `"presence"`.
#'
#' @return A ggplot.
#' @examples
#' sim <- simulateUrsm(nSamples = 100, bulkDepth = 300)
#' reference <- ursmReference(sim$sc, sim$cellType)
#' grid <- expand.grid(x = 1:10, y = 1:10)
#' result <- deconvolveSpots(reference, sim$bulk, grid)
#' plotSpots(result)
#' plotSpots(result, c("type1", "type2"))
#' @export
plotSpots <- function(x, types = NULL, value = c("fraction", "presence")) {
    if (missing(x)) {
        .abort("{.arg x} must be given.")
    }
    result <- .convertResult(.readResult(x))
    places <- .spotPositions(result)
    if (is.null(places)) {
        .abort(c(
            "{.arg x} has no spots with coordinates.",
            i = "Pass them to {.fn deconvolveSpots} as {.arg coords}."
        ))
    }
    value <- .checkChoice(value, "value", c("fraction", "presence"))
    values <- SummarizedExperiment::assay(x, value)
    if (!is.null(types)) {
        rows <- match(.checkSome(types, "types", result$names), result$names)
        map <- .mapSquares(places, values[rows, , drop = FALSE])
        return(.typeMaps(map, switch(value,
            fraction = sub(" ", "\n", .unitTitles[[result$unit]]),
            presence = "Probability\nof presence"
        )))
    }
    if (value != "fraction") {
        .abort("A map of {.val {value}} needs {.arg types}.")
    }
    map <- .mapSquares(places, values)
    labels <- factor(result$rows, unique(result$rows))
    data <- cbind(map$squares, value = labels[max.col(t(map$values), "first")])
    .drawSquares(data, map$averaged) +
        .labelScale("fill", data$value, result$stateType, result$by) +
        ggplot2::labs(title = paste("Leading", result$by)) +
        if (nlevels(data$section) > 1L) .facetBy(data, "section")
}

# A data frame of each spot's x, y and section, or NULL unless all have one. The
# sections are moved to one origin, and those of different calls are kept apart.
.spotPositions <- function(result) {
    spots <- lapply(result$cohorts, `[[`, "spots")
    unplaced <- vapply(spots, function(x) is.null(x$coords), NA)
    if (any(unplaced) || !length(result$fraction) || !length(result$rows)) {
        return(NULL)
    }
    parts <- lapply(spots, function(spots) {
        data.frame(
            x = spots$coords[, 1L], section = droplevels(spots$section),
            y = spots$coords[, 2L] * if (spots$fromImage) -1 else 1
        )
    })
    if (anyDuplicated(unlist(lapply(parts, function(x) levels(x$section))))) {
        for (k in seq_along(parts)) {
            levels(parts[[k]]$section) <-
                paste0("Result ", k, ": ", levels(parts[[k]]$section))
        }
    }
    places <- do.call(rbind, parts)
    for (axis in c("x", "y")) {
        places[[axis]] <- places[[axis]] -
            stats::ave(places[[axis]], places$section, FUN = min)
    }
    places[order(unlist(lapply(result$cohorts, `[[`, "samples"))), ]
}

# From the spots' `places` and their `values`, rows x spots:
#   squares   a data frame of x, y, section and side;
#   values    rows x squares;
#   averaged  whether a square holds several spots.
.mapSquares <- function(places, values) {
    # The side of the largest squares that a typical spot of a section and its
    # ring of six nearest neighbours can have without overlap.
    side <- vapply(split(places[c("x", "y")], places$section), function(xy) {
        if (nrow(xy) < 2L) {
            return(NA_real_)
        }
        some <- xy[.thin(seq_len(nrow(xy)), 1000L), ]
        near <- RANN::nn2(xy, some, min(7L, nrow(xy)))$nn.idx[, -1L]
        gaps <- pmax(abs(xy$x[near] - some$x), abs(xy$y[near] - some$y))
        stats::median(matrixStats::rowMins(matrix(gaps, nrow(some))))
    }, 0)
    side[is.na(side)] <- c(side[!is.na(side)], 1)[[1L]]
    # No page could show each spot of a larger section.
    if (max(table(places$section)) <= 3e4) {
        places$side <- unname(side[places$section])
        return(list(squares = places, values = values, averaged = FALSE))
    }
    # The maps get about a million squares in all, and at most 1,000 along a
    # side. Squares under two spots wide would leave holes in a turned grid.
    mostAlong <- 1000
    spotsAcross <- max(2, ceiling(sqrt(length(values) / 1e6)))
    side <- max(spotsAcross * max(side), max(places$x, places$y) / mostAlong)
    cell <- floor(cbind(places$x, places$y) / side + 0.25)
    base <- mostAlong + 2
    key <- (as.integer(places$section) * base + cell[, 1L]) * base + cell[, 2L]
    first <- !duplicated(key)
    sumOf <- function(x) rowsum(x, key, reorder = FALSE, na.rm = TRUE)
    means <- sumOf(t(values)) / as.vector(sumOf(1 * !is.na(values[1L, ])))
    squares <- data.frame(
        x = side * cell[first, 1L], y = side * cell[first, 2L],
        section = places$section[first], side = side
    )
    list(squares = squares, values = t(means), averaged = TRUE)
}

.typeMaps <- function(map, title) {
    types <- rownames(map$values)
    data <- list2DF(lapply(map$squares, rep, times = length(types)))
    data$type <- rep(factor(types, unique(types)), each = nrow(map$squares))
    data$value <- as.vector(t(map$values))
    plot <- .drawSquares(data, map$averaged) + ggplot2::scale_fill_viridis_c(
        title,
        option = "mako", direction = -1, end = 0.95, limits = c(0, NA),
        na.value = "grey70"
    )
    if (nlevels(data$section) == 1L) {
        return(plot + .facetBy(data, "type"))
    }
    shorten <- ggplot2::as_labeller(.shorten)
    plot + ggplot2::facet_grid(section ~ type, labeller = shorten)
}

.drawSquares <- function(data, averaged) {
    sides <- ggplot2::aes(width = .data$side, height = .data$side)
    layer <- if (averaged) ggplot2::geom_raster() else ggplot2::geom_tile(sides)
    caption <- if (averaged) "Each square averages several spots."
    .newPlot(data, .data$x, .data$y, fill = .data$value) + layer +
        ggplot2::coord_fixed() +
        ggplot2::labs(x = NULL, y = NULL, caption = caption) +
        .without("panel.grid.major", "panel.border", "axis.text", "axis.ticks")
}
