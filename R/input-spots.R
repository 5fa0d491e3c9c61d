# Spatial spots: their counts, their coordinates and their sections, from the
# user, from Space Ranger's folders or from Seurat's images.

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
        input <- .checkCounts(input, "spots", "spot", threads)
        if (!.areCounts(sum(input$fractional), sum(input$positive)) &&
            !identical(.assayFor(assay, "bulk"), "counts")) {
            .abort(c(
                "{.arg spots} has values that are not whole. The model of spots
                needs counts of molecules.",
                i = "If they are normalised, give the raw counts. If they are
                    counts that were estimated or cleared of ambient RNA, say so
                    with {.code assay.type = \"counts\"}."
            ), class = "ursm_not_counts")
        }
        placed <- c("coords", "fromImage", "section")
        list(spots = input[c("counts", "total", "gene", "colData", placed)])
    })
}

# The `input` less any spots that are said to be off the tissue, and with
#   coords      NULL, or spots x 2;
#   fromImage   whether they are an image's;
#   section     a factor.
# The user's `coords` and `section` go before the container's own `places`.
.placeSpots <- function(input, coords, section) {
    roster <- .rosterOf(input$counts, "spot")
    given <- if (!is.null(coords)) .readCoords(coords, input, roster)
    table <- given$columns %||% input$places[names(input$places) != "section"]
    section <- .chooseSections(section, given, input, roster)
    about <- c(given$columns, as.list(input$colData))
    flags <- about[.isHeading(names(about), "intissue")][1L]
    off <- which(toupper(.asText(flags[[1L]])) %in% c("0", "FALSE"))
    .noteDropped(.pointAt(roster$names, off), "spots", "spot", "off the tissue")
    if (length(off) > 0L) {
        input$counts <- input$counts[, -off, drop = FALSE]
        input$colData <- input$colData[-off, , drop = FALSE]
        table <- if (length(table) > 0L) table[-off, , drop = FALSE]
        section <- section[-off]
    }
    spots <- colnames(input$counts)
    if (anyNA(section)) {
        .abort(
            "{.arg section} is missing for
            {(.examples(.pointAt(spots, which(is.na(section)))))}."
        )
    }
    .checkSpelling(section, "`section`")
    input$section <- factor(
        if (is.factor(section)) section else factor(section, unique(section))
    )
    if (length(table) == 0L) {
        return(c(input, list(coords = NULL, fromImage = FALSE)))
    }
    argument <- if (is.null(coords)) "spots" else "coords"
    xy <- lapply(table[.coordinateColumns(table, argument)], as.double)
    input$coords <- cbind(x = xy[[1L]], y = xy[[2L]])
    .checkCoordinates(input$coords, input$section, spots, argument)
    c(input, fromImage = names(xy)[[1L]] %in% unlist(.coordinateNames[1:2]))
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
        input$places[["section"]] %||% rep("1", length(roster$needed))
    }
    .cleanLabels(unname(section), "labels")
}

# The places of x and y among the columns of `table`: a pair with known names,
# or else its only two columns of numbers.
.coordinateColumns <- function(table, argument) {
    names <- tolower(names(table))
    numbers <- vapply(table, is.numeric, NA)
    pairs <- lapply(.coordinateNames[!"z" %in% names], .matchOnce, names)
    counter <- .isPlaceholder(names) & sum(numbers) > 2L
    counter[counter] <- vapply(table[counter], .numbersRows, NA)
    other <- .goesBy(names, "section") | .isHeading(names, "intissue")
    columns <- Find(Negate(anyNA), pairs) %||%
        which(numbers & !counter & !other)
    fault <- if (length(columns) != 2L) {
        paste("it has", length(columns))
    } else if (!all(numbers[columns])) {
        "they are not all numbers"
    }
    if (!is.null(fault)) {
        .abort(c(
            "The coordinates in {.arg {argument}} must be two columns of
            numbers, but {fault}.",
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

# Those in spatial/: of Visium HD, of Space Ranger from 2.0 on, and of earlier
# versions, which wrote no header.
.positionFiles <- file.path("spatial", c(
    "tissue_positions.parquet", "tissue_positions.csv",
    "tissue_positions.csv.gz", "tissue_positions_list.csv",
    "tissue_positions_list.csv.gz"
))

.positionColumns <- c(
    "barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres",
    "pxl_col_in_fullres"
)

# A data frame, for spots that have these `names`. Its columns are numbers
# where they can be.
.readPositions <- function(path, names) {
    path <- structure(path, holds = "positions")
    if (.fileFormat(path) == "parquet") {
        return(.orRefuse(path, package = "nanoparquet", {
            size <- nanoparquet::read_parquet_info(as.vector(path))$num_rows
            .checkFileLimit(path, size, "spots")
            as.data.frame(nanoparquet::read_parquet(as.vector(path)))
        }))
    }
    options <- list(names = names, mostLines = .limits$spots + 1)
    table <- .readTable(path, options)
    if (!table$headed && length(table$columns) == length(.positionColumns)) {
        names(table$columns) <- .positionColumns
    }
    list2DF(Map(function(x, heading) {
        # As numbers, names such as "007" would not be what they were.
        exact <- any(x[grepl("^0[0-9]|^[0-9]{16}", x)] %in% names)
        if (exact) x else .asValues(x, table, heading)
    }, table$columns, names(table$columns)))
}

# As .readCountFiles(), with each folder as a section.
.readSpaceRanger <- function(path, argument) {
    within <- "(/outs)?(/binned_outputs/[^/]+)?/*$"
    runs <- basename(sub(within, "", normalizePath(path, "/")))
    sections <- .sampleNames(path, runs)
    files <- Map(function(path, section) {
        outs <- .firstFile(path, "outs") %||% path
        bins <- list.dirs(file.path(outs, "binned_outputs"), recursive = FALSE)
        .refuseIf(path, length(bins) > 1L,
            "It is a run of Visium HD, with bins of several sizes.",
            hint = "Give the folder of one: {(.examples(bins))}."
        )
        folder <- c(bins, outs)[[1L]]
        file <- .firstFile(folder, .positionFiles)
        .refuseIf(folder, is.null(file),
            "It has no spatial/tissue_positions file."
        )
        run <- .readCountFiles(folder, list(), argument)
        # The spots' model reads the counts many times, so they go into memory.
        if (.isDelayed(run$counts)) {
            spots <- seq_len(ncol(run$counts))
            run$counts <- .fetchColumns(run$counts, spots, argument)
        }
        roster <- .rosterOf(run$counts, "spot")
        table <- .readPositions(file, roster$names)
        complete <- all(.positionColumns %in% names(table))
        .refuseIf(structure(file, holds = "positions"), !complete,
            "It must have the columns {(.examples(.positionColumns, 6L))}, as
            Space Ranger wrote them."
        )
        table <- table[.positionColumns]
        run$colData <- .rowsInOrder(table, roster, .examples(file), 2:6)$columns
        run$places <- data.frame(run$colData[.coordinateNames$pixels], section)
        run
    }, path, sections, USE.NAMES = FALSE)
    spots <- .joinFiles(files, path, sections, prefixed = TRUE)
    spots$colData$sample_id <- spots$places$section
    spots
}

# Each of Seurat's `images` is a section. An object with several sizes of bins
# has an assay and an image for each, so images without any of the `spots` are
# passed over. A spot that is not in exactly one gets NA.
.seuratPlaces <- function(images, spots) {
    images <- lapply(images, .imagePositions)
    images <- Filter(function(image) any(rownames(image) %in% spots), images)
    if (length(images) == 0L) {
        return(NULL)
    }
    row <- .matchOnce(
        spots, unlist(lapply(images, rownames), use.names = FALSE)
    )
    xy <- do.call(rbind, unname(images))[row, , drop = FALSE]
    section <- rep(names(images), vapply(images, nrow, 0L))[row]
    places <- data.frame(xy, row.names = NULL)
    if (!anyNA(row)) cbind(places, section) else places
}

# Spots x 2. The older classes hold a table. VisiumV2 had the image's rows as x
# until it began to state its orientation.
.imagePositions <- function(image) {
    table <- attr(image, "coordinates")
    if (!is.data.frame(table)) {
        centres <- attr(image, "boundaries")[["centroids"]]
        centres <- if (is.null(centres)) {
            SeuratObject::GetTissueCoordinates(image)
        } else {
            SeuratObject::GetTissueCoordinates(centres, full = FALSE)
        }
        # An outline has a row for each corner.
        corners <- rowsum(cbind(centres[c("x", "y")], 1), centres$cell, FALSE)
        table <- corners[1:2] / corners[[3L]]
        if ("VisiumV2" %in% class(image)) {
            direction <- attr(image, "coords_x_orientation")
            upright <- identical(direction, "horizontal")
            names(table) <- .coordinateNames$seurat[if (upright) 1:2 else 2:1]
        }
    }
    as.matrix(table[.coordinateColumns(table, "spots")])
}
