# Spatial spots: their counts, their coordinates and their sections.

# The names of x and y. The first two pairs are an image's, whose y runs down.
.coordinateNames <- list(
    pixels = c("pxl_col_in_fullres", "pxl_row_in_fullres"),
    seurat = c("imagecol", "imagerow"), plain = c("x", "y"),
    xenium = c("x_centroid", "y_centroid"), merscope = c("center_x", "center_y")
)

# An opened `input` of spots, for a reference's `genes`. Returns list(spots,
# notes), where `spots` has counts, gene, colData and total as bulk has them,
# and the fields of .placeSpots(). `assay` is the user's `assay.type`.
.prepareSpots <- function(input, genes, coords, section, assay, threads) {
    .withNotes(earlier = input$notes, {
        input <- .matchInput(input, genes, "spots")
        input <- .placeSpots(input, coords, section)
        scan <- .scanInput(input$counts, input$gene, "spots", threads)
        if (all(scan$total == 0)) {
            .abort("{.arg spots} has no counts in the reference's genes.")
        }
        if (!.areCounts(sum(scan$fractional), sum(scan$positive)) &&
            !identical(.assayFor(assay, "bulk"), "counts")) {
            .abort(c(
                "{.arg spots} has values that are not whole. The model of spots
                needs counts of molecules.",
                i = "If they are normalised, give the raw counts. If they are
                    counts that were estimated or cleared of ambient RNA, say so
                    with {.code assay.type = \"counts\"}."
            ), class = "ursm_not_counts")
        }
        .noteEmpty(scan, "spots", "spot")
        list(spots = c(
            scan[c("counts", "total")],
            input[c("gene", "colData", "coords", "fromImage", "section")]
        ))
    })
}

# The `input` less any spots that are said to be off the tissue, and with
#   coords      NULL, or spots x 2;
#   fromImage   whether they are an image's;
#   section     a factor.
# The user's `coords` and `section` go before the container's own `places`.
.placeSpots <- function(input, coords, section) {
    roster <- .rosterOf(input$counts, "spot")
    own <- input$places
    given <- if (!is.null(coords)) .readCoords(coords, input, roster)
    table <- .orElse(given$columns, own[names(own) != "section"])
    section <- .chooseSections(section, given, input, roster)
    about <- c(given$columns, as.list(input$colData))
    flags <- about[.isHeading(names(about), "intissue")][1L]
    off <- toupper(.asText(flags[[1L]])) %in% c("0", "FALSE")
    .noteOn(
        .pointAt(roster$names, which(off)), "spots", "dropped", "left out",
        "spot", "off the tissue"
    )
    if (any(off)) {
        input$counts <- input$counts[, !off, drop = FALSE]
        input$colData <- input$colData[!off, , drop = FALSE]
        table <- if (length(table) > 0L) table[!off, , drop = FALSE]
        section <- section[!off]
    }
    spots <- colnames(input$counts)
    if (anyNA(section)) {
        .abort(
            "{.arg section} is missing for
            {(.examples(.pointAt(spots, which(is.na(section)))))}."
        )
    }
    .checkSpelling(section, "`section`")
    if (!is.factor(section)) {
        section <- factor(section, unique(section))
    }
    placed <- list(coords = NULL, fromImage = FALSE, section = factor(section))
    if (length(table) > 0L) {
        argument <- if (is.null(coords)) "spots" else "coords"
        table <- table[.coordinateColumns(table, argument)]
        xy <- lapply(table, as.double)
        placed$coords <- cbind(x = xy[[1L]], y = xy[[2L]])
        placed$fromImage <- names(xy)[[1L]] %in% unlist(.coordinateNames[1:2])
        .checkCoordinates(placed$coords, placed$section, spots, argument)
    }
    c(input, placed)
}

# The user's table of coordinates, as from .rowsInOrder(). Two strings name
# columns of the spots' own annotation.
.readCoords <- function(coords, input, roster) {
    if (.isPath(coords) && length(coords) == 2L &&
        all(coords %in% names(input$colData))) {
        table <- as.data.frame(input$colData[coords], optional = TRUE)
        return(list(columns = table))
    }
    if (.isString(coords)) {
        coords <- .readPositions(coords, roster$names)
    }
    if (!is.matrix(coords) && !.isFrame(coords)) {
        .abort(
            "{.arg coords} must be a matrix, a data frame or a file with a row
            for each spot, or the names of two columns of their annotation."
        )
    }
    table <- .tableOfFrame(coords, "coords", "positions")
    known <- tolower(names(table$columns)) %in% unlist(.coordinateNames)
    .rowsInOrder(
        .frameOfTable(table), roster, "`coords`",
        which(known | length(known) == 2L)
    )
}

# A label for each spot: the user's `section`, a column of the `given` table of
# coordinates, or the container's own.
.chooseSections <- function(section, given, input, roster) {
    columns <- given$columns
    if (is.null(section)) {
        named <- as.list(columns)[.goesBy(names(columns), "section")]
        # Columns that group the spots alike are one choice.
        groups <- lapply(named, function(x) match(x, x))
        section <- names(named)[!duplicated(groups)]
        if (length(section) > 1L) {
            .abort("{.arg section} must say which of {.val {section}} to take.")
        }
    }
    section <- if (.isString(section) && section %in% names(columns)) {
        .labelVector(columns[[section]], "section")
    } else if (length(section) > 0L) {
        beside <- list(given)[!is.null(given$match)]
        .alignLabels(section, input, "section", roster, beside)
    } else {
        .orElse(input$places[["section"]], rep("1", length(roster$needed)))
    }
    .cleanLabels(unname(section), "labels")
}

# The places of x and y among the columns of `table`: a pair with known names,
# or else its only two columns of numbers.
.coordinateColumns <- function(table, argument) {
    names <- tolower(names(table))
    numbers <- vapply(table, is.numeric, NA)
    for (pair in .coordinateNames[!"z" %in% names]) {
        columns <- .matchOnce(pair, names)
        if (!anyNA(columns) && !all(numbers[columns])) {
            .abort("The coordinates in {.arg {argument}} are not all numbers.")
        }
        if (!anyNA(columns)) {
            return(columns)
        }
    }
    counter <- .isPlaceholder(names) & vapply(table, .numbersRows, NA) &
        sum(numbers) > 2L
    other <- .goesBy(names, "section") | .isHeading(names, "intissue")
    columns <- which(numbers & !counter & !other)
    if (length(columns) != 2L) {
        .abort(c(
            "The coordinates in {.arg {argument}} must be two columns of
            numbers, but it has {length(columns)}.",
            i = "Give {.arg coords} with the columns {.field x} and {.field y},
                and any slices of a volume as {.arg section}."
        ))
    }
    columns
}

.checkCoordinates <- function(xy, section, spots, argument) {
    lost <- which(!is.finite(rowSums(xy)))
    if (length(lost)) {
        .abort(c(
            "{.arg {argument}} has missing or infinite coordinates for
            {length(lost)} spot{?s}: {(.examples(.pointAt(spots, lost)))}.",
            i = "Leave those spots out, or give {.arg coords} for all."
        ), class = "ursm_coords")
    }
    sorted <- order(section, xy[, 1L], xy[, 2L])
    same <- function(x) diff(x[sorted]) == 0
    tied <- which(same(as.integer(section)) & same(xy[, 1L]) & same(xy[, 2L]))
    if (length(tied)) {
        .abort(c(
            "{.arg {argument}} has repeated coordinates for {length(tied)}
            spot{?s}, such as
            {(.examples(.pointAt(spots, sorted[tied[1L] + 0:1])))}.",
            i = "If they are of different sections, say which in
                {.arg section}."
        ), class = "ursm_coords")
    }
}

# No cohort of this many samples has so few reads in a typical one.
.spotSigns <- list(samples = 100L, reads = 2000)

# Spots are fitted as bulk if the user insists. They show by their container, by
# 10x's barcodes, or by the columns' `reads`.
.warnIfSpots <- function(input, reads) {
    names <- .validText(utils::head(colnames(input$counts), 100L))
    barcodes <- grepl("[ACGT]{16}-[0-9]+$|s_[0-9]{3}um_[0-9]{5}_", names)
    many <- length(reads) >= .spotSigns$samples
    if (!is.null(input$places) ||
        (many && (any(barcodes) || stats::median(reads) < .spotSigns$reads))) {
        .warn(c(
            "{.arg bulk} seems to hold spatial spots, which the model of bulk
            fits badly.",
            i = "Use {.fn deconvolveSpots} for them."
        ), class = "ursm_spots")
    }
}
