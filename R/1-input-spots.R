# Spatial spots: their counts, and the containers that know where they lie.

# Whether `x` says of itself that its columns are spots.
.isSpatial <- function(x) {
    .isSpaceRanger(x) || !is.null(.spatialCoords(x)) ||
        (inherits(x, "Seurat") && length(attr(x, "images")) > 0L)
}

# An input of bulk samples, which says whether its container is `spatial`.
.openBulk <- function(bulk, assay) {
    input <- .openInput(bulk, "bulk", "samples", assay)
    c(input, list(spatial = .isSpatial(bulk)))
}

# No cohort of this many samples has so few reads in a typical one.
.spotSigns <- list(samples = 100L, reads = 2000)

# Spots are fitted as bulk if the user insists. They show by their container, by
# 10x's barcodes, or by the columns' `reads`.
.warnIfSpots <- function(input, reads) {
    names <- .validText(utils::head(colnames(input$counts), 100L))
    barcodes <- grepl("[ACGT]{16}-[0-9]+$|s_[0-9]{3}um_[0-9]{5}_", names)
    many <- length(reads) >= .spotSigns$samples
    if (isTRUE(input[["spatial"]]) ||
        (many && (any(barcodes) || stats::median(reads) < .spotSigns$reads))) {
        .warn(c(
            "{.arg bulk} seems to hold spatial spots, which the model of bulk
            fits badly.",
            i = "Use {.fn deconvolveSpots} for them."
        ), class = "ursm_spots")
    }
}

# The .placeSpots() of an `input` that was opened from the container `spots`.
# `coords` and `section` are the user's, and go before the container's.
.locateSpots <- function(input, spots, coords, section) {
    own <- if (.isSpaceRanger(spots)) {
        .positionsInTable(input$colData)
    } else if (inherits(spots, "Seurat")) {
        .seuratPositions(spots, colnames(input$counts), is.null(coords))
    } else if (!is.null(.spatialCoords(spots))) {
        .positionsInTable(input$colData, .spatialCoords(spots))
    }
    .placeSpots(input, coords, section, own)
}

# Those of a SpatialExperiment, which keeps them where any SingleCellExperiment
# can be asked for them. NULL for anything else.
.spatialCoords <- function(x) {
    if (isS4(x) && is(x, "SingleCellExperiment")) {
        SingleCellExperiment::int_colData(x)[["spatialCoords"]]
    }
}

# A container's own `coords` and `section`, in the order of its spots.
.positionsInTable <- function(colData, coords = colData) {
    list(
        coords = if (ncol(coords) > 0L) coords, section = colData[["sample_id"]]
    )
}

# Each image is a section. An object with several sizes of bins has an assay and
# an image for each, so images without any of the `spots` are passed over.
.seuratPositions <- function(x, spots, needed) {
    images <- lapply(attr(x, "images"), .imagePositions)
    images <- Filter(function(image) any(rownames(image) %in% spots), images)
    if (!length(images)) {
        return(NULL)
    }
    names <- unlist(lapply(images, rownames), use.names = FALSE)
    row <- .matchOnce(spots, names)
    sameAxes <- length(unique(lapply(images, colnames))) == 1L
    if (needed && (anyNA(row) || !sameAxes)) {
        .abort(c(
            "The images of {.arg spots} must be of one kind, and hold each spot
            once.",
            x = if (anyNA(row)) "Not so: {(.examples(spots[is.na(row)]))}.",
            i = "Drop the other images or spots, or give {.arg coords}."
        ))
    }
    list(
        coords = do.call(rbind, unname(images))[row, , drop = FALSE],
        section = if (!anyNA(row)) {
            rep(names(images), vapply(images, nrow, 0L))[row]
        }
    )
}

# Spots x 2. The older classes hold a table, and belong to Seurat, which need
# not be installed. VisiumV2 had the image's rows as x until it began to state
# its orientation.
.imagePositions <- function(image) {
    table <- attr(image, "coordinates")
    if (!is.data.frame(table)) {
        boundaries <- attr(image, "boundaries")
        centres <- SeuratObject::GetTissueCoordinates(
            .orElse(boundaries[["centroids"]], image)
        )
        table <- data.frame(centres[c("x", "y")], row.names = centres$cell)
        if ("VisiumV2" %in% class(image)) {
            names(table) <- .coordinateNames$seurat
            if (!identical(attr(image, "coords_x_orientation"), "horizontal")) {
                names(table) <- rev(names(table))
            }
        }
    }
    as.matrix(table[.coordinateColumns(table, "spots")])
}

# An `input` from .matchInput(), with its spots' `places`. Returns list(spots,
# notes), where `spots` has counts, gene, colData and total as bulk has them,
# and the fields of .placeSpots().
.prepareSpots <- function(input, places, threads) {
    counts <- .clearBlankRows(input$counts)
    scan <- .scanInput(counts, input$gene, "spots", threads)
    if (all(scan$total == 0)) {
        .abort("{.arg spots} has no counts in any of the reference's genes.")
    }
    if (!.areCounts(sum(scan$fractional), sum(scan$positive))) {
        .warn(c(
            "{.arg spots} has values that are not whole, which are taken as
            counts of molecules.",
            i = "If they are normalised, the errors are wrong: give the raw
                counts, by {.arg assay.type} if need be."
        ), class = "ursm_not_counts")
    }
    list(
        spots = c(
            list(counts = counts, total = scan$total),
            input[c("gene", "colData")], places
        ),
        notes = .bindNotes(
            input$notes, scan$notes,
            .noteEmpty(counts, scan$total, "spots", "spot")
        )
    )
}
