# Spots as the squares of a map.

.mapLimits <- list(
    # A section of more spots is drawn as an image of larger squares, since no
    # page could show each.
    spots = 3e4,
    # Such images have about this many squares in all, and at most this many
    # along a side.
    squares = 1e6, side = 1000,
    # The nearest spots that a square must leave room for.
    ring = 6L
)

.hasPlaces <- function(result) {
    all(vapply(result$cohorts, function(cohort) {
        .isSpotCohort(cohort) && !is.null(cohort$fit@bulk$spots$coords)
    }, NA))
}

# A data frame of each spot's x, y and section. The sections are moved to one
# origin, and those of different calls are kept apart.
.spotPositions <- function(result) {
    if (!.hasPlaces(result) || !length(result$share) || !length(result$rows)) {
        .abort(c(
            "{.arg x} has no spots with coordinates.",
            i = "Pass them to {.fn deconvolveSpots} as {.arg coords}."
        ))
    }
    parts <- lapply(result$cohorts, function(cohort) {
        spots <- cohort$fit@bulk$spots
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

# The side of the largest squares that a typical spot of a section and its
# nearest neighbours can have without overlap.
.spotSide <- function(x, y) {
    if (length(x) < 2L) {
        return(NA_real_)
    }
    some <- .thin(seq_along(x), 1000L)
    near <- RANN::nn2(
        cbind(x, y), cbind(x, y)[some, ],
        k = min(.mapLimits$ring + 1L, length(x))
    )$nn.idx[, -1L, drop = FALSE]
    gaps <- pmax(abs(x[near] - x[some]), abs(y[near] - y[some]))
    stats::median(-.rowMaxima(matrix(-gaps, length(some))))
}

# From the spots' `places` and their `values`, rows x spots:
#   squares   a data frame of x, y, section and side;
#   values    rows x squares;
#   averaged  whether a square holds several spots.
.mapSquares <- function(places, values) {
    side <- vapply(split(places, places$section), function(section) {
        .spotSide(section$x, section$y)
    }, 0)
    side[is.na(side)] <- c(side[!is.na(side)], 1)[[1L]]
    if (max(table(places$section)) <= .mapLimits$spots) {
        places$side <- unname(side[places$section])
        return(list(squares = places, values = values, averaged = FALSE))
    }
    # Squares of less than two spots' width would leave holes in a turned grid.
    spotsAcross <- max(2, ceiling(sqrt(length(values) / .mapLimits$squares)))
    side <- max(
        spotsAcross * max(side), max(places$x, places$y) / .mapLimits$side
    )
    cell <- floor(cbind(places$x, places$y) / side + 0.25)
    base <- .mapLimits$side + 2
    key <- (as.integer(places$section) * base + cell[, 1L]) * base + cell[, 2L]
    first <- !duplicated(key)
    sumOf <- function(x) rowsum(x, key, reorder = FALSE, na.rm = TRUE)
    means <- sumOf(t(values)) / as.vector(sumOf(1 * !is.na(values[1L, ])))
    list(
        squares = data.frame(
            x = side * cell[first, 1L], y = side * cell[first, 2L],
            section = places$section[first], side = side
        ),
        values = t(means), averaged = TRUE
    )
}

.mapLayers <- function(map) {
    blank <- ggplot2::element_blank()
    list(
        if (map$averaged) {
            ggplot2::geom_raster()
        } else {
            ggplot2::geom_tile(
                ggplot2::aes(width = .data$side, height = .data$side)
            )
        },
        ggplot2::coord_fixed(),
        ggplot2::labs(
            x = NULL, y = NULL,
            caption = if (map$averaged) "Each square averages several spots."
        ),
        .plotTheme(),
        ggplot2::theme(
            panel.grid.major = blank, panel.border = blank, axis.text = blank,
            axis.ticks = blank
        )
    )
}
