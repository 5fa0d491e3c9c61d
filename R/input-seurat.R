# Seurat objects, with assays of version 3 and 4 (slots) or 5 (layers).

# Its slots are read directly: SeuratObject's accessors need the package of each
# image's class, which may not be installed. Those give the `places`, if wanted.
.openSeurat <- function(x, argument, wanted, placed) {
    if (!requireNamespace("SeuratObject", quietly = TRUE)) {
        .abort("Install {.pkg SeuratObject} to use {.arg {argument}}.")
    }
    choice <- .chooseSeuratAssay(x, wanted, argument)
    assay <- x@assays[[choice$assay]]
    counts <- if (inherits(assay, "StdAssay")) {
        .joinLayers(assay, choice$layer, argument)
    } else {
        slot(assay, choice$layer)
    }
    if (any(dim(counts) == 0L)) {
        .abortNoLayer(choice$layer, argument)
    }
    cells <- x@meta.data
    if (!"ident" %in% names(cells)) {
        cells$ident <- unname(x@active.ident[rownames(cells)])
    }
    .noteOn(
        setdiff(rownames(cells), colnames(counts)), argument, "dropped",
        "left out", "cell", "without counts"
    )
    .noteOn(
        setdiff(rownames(assay), rownames(counts)), argument, "dropped",
        "left out", "feature", "without RNA counts"
    )
    features <- match(rownames(counts), rownames(assay))
    kept <- match(colnames(counts), rownames(cells))
    list(
        counts = counts, rowData = assay[[]][features, , drop = FALSE],
        colData = cells[kept, , drop = FALSE],
        places = if (placed) .seuratPlaces(attr(x, "images"), colnames(counts)),
        oriented = TRUE
    )
}

.usualSeuratAssays <- c("RNA", "Spatial")

# `wanted` names an assay, or a layer of the usual one: "RNA", "Spatial", the
# active one, or the only other, whichever first has raw counts. SCTransform's
# are redrawn at one depth, so their zeros and depths are not the cells' own.
.chooseSeuratAssay <- function(x, wanted, argument) {
    assays <- names(x@assays)
    layers <- setdiff(c("counts", "data", "scale.data"), assays)
    isLayer <- isTRUE(wanted %in% layers)
    derived <- "^(SCT|integrated|sketch|prediction|ursm|imputed|denoised)"
    raw <- assays[!.isOtherModality(assays) & !grepl(derived, assays) &
        !vapply(x@assays, function(assay) "SCTAssay" %in% class(assay), NA)]
    assay <- if (is.null(wanted) || isLayer) {
        usual <- c(.usualSeuratAssays, x@active.assay, raw[length(raw) == 1L])
        intersect(usual, raw)
    } else {
        assays[[.chooseAssay(assays, wanted, argument)]]
    }
    if (length(assay) == 0L || .isOtherModality(assay[[1L]])) {
        .abort(c(
            "The assay {(.examples(c(assay, x@active.assay)[[1L]]))} of
            {.arg {argument}} is not RNA, or has corrected counts.",
            i = "Name the assay of raw RNA counts in {.arg assay.type}: it has
                {(.examples(assays, 10L))}."
        ), class = "ursm_corrected")
    }
    .note(
        argument, "assumed", (is.null(wanted) || isLayer) &&
            assay[[1L]] != x@active.assay,
        "the assay ", .examples(assay[[1L]]), " was used, not the active ",
        .examples(x@active.assay), "; `assay.type` picks another"
    )
    list(assay = assay[[1L]], layer = if (isLayer) wanted else "counts")
}

# Each of the `images` is a section. An object with several sizes of bins has an
# assay and an image for each, so images without any of the `spots` are passed
# over. A spot that is not in exactly one gets NA.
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

.abortNoLayer <- function(layer, argument) {
    .abort(c(
        "The Seurat assay of {.arg {argument}} has no {.val {layer}} layer.",
        i = "Name an assay that has raw counts in {.arg assay.type}."
    ))
}

# Looked up when needed, because SeuratObject 4 does not have these.
.layerAccessors <- function() {
    list(
        names = getExportedValue("SeuratObject", "Layers"),
        data = getExportedValue("SeuratObject", "LayerData")
    )
}

# A split assay has the layers "counts.a", "counts.b" and so on, each with some
# of the cells and perhaps only some of the genes. A layer "counts" beside them
# may have all cells, or the rest, or some of theirs again.
.layerPieces <- function(assay, layer, access) {
    available <- access$names(assay)
    split <- available[startsWith(available, paste0(layer, "."))]
    read <- function(name) access$data(assay, layer = name)
    plain <- if (layer %in% available) read(layer)
    if (!is.null(plain) && all(colnames(assay) %in% colnames(plain))) {
        split <- character()
    }
    pieces <- lapply(stats::setNames(nm = split), read)
    suffix <- substring(split, nchar(layer) + 2L)
    pieces <- pieces[!.areOtherLayers(pieces, suffix, plain)]
    own <- which(!colnames(plain) %in% unlist(lapply(pieces, colnames)))
    if (length(own) > 0L) {
        pieces[[layer]] <- if (length(own) == ncol(plain)) {
            plain
        } else {
            plain[, own, drop = FALSE]
        }
    }
    pieces
}

# Flags the `pieces` that are not RNA. Their `suffix` starts with a feature
# type, to which merge() adds the sample, or else with the value by which the
# assay was split. That may be "CRISPR" or "ADT" too, but such a layer has cells
# of its own, and the genes of the others.
.areOtherLayers <- function(pieces, suffix, plain) {
    kind <- sub("[.].*", "", suffix)
    ofTenx <- .headingKey(kind) == "geneexpression"
    suspect <- .isOtherModality(kind) | (any(ofTenx) & !ofTenx)
    rna <- c(pieces[!suspect], list(plain))
    cells <- unlist(lapply(rna, colnames), use.names = FALSE)
    genes <- unlist(lapply(rna, rownames), use.names = FALSE)
    foreign <- vapply(pieces, function(piece) {
        any(colnames(piece) %in% cells) ||
            (length(genes) > 0L && mean(rownames(piece) %in% genes) < 0.5)
    }, NA)
    suspect & foreign
}

# The layers as one matrix, which stays on disk if any of them is.
.joinLayers <- function(assay, layer, argument, access = .layerAccessors()) {
    pieces <- .layerPieces(assay, layer, access)
    if (length(pieces) == 0L) {
        .abortNoLayer(layer, argument)
    }
    if (length(pieces) == 1L) {
        return(pieces[[1L]])
    }
    cells <- unlist(lapply(pieces, colnames), use.names = FALSE)
    if (anyDuplicated(cells)) {
        .abort(c(
            "The layers {(.examples(names(pieces)))} of {.arg {argument}} share
            cells, such as {(.examples(cells[duplicated(cells)]))}.",
            i = "Remove the layers that do not hold the raw counts."
        ))
    }
    genes <- intersect(rownames(assay), unlist(lapply(pieces, rownames)))
    pieces <- lapply(unname(pieces), .asCounts, argument)
    joined <- if (any(vapply(pieces, .isDelayed, NA))) {
        do.call(DelayedArray::cbind, lapply(pieces, .spreadLazily, genes))
    } else {
        do.call(cbind, lapply(pieces, .spreadRows, genes, argument))
    }
    position <- order(match(cells, colnames(assay)))
    if (is.unsorted(position)) joined[, position, drop = FALSE] else joined
}

# The sparse matrix with the rows `genes`, zero where `piece` lacks them.
.spreadRows <- function(piece, genes, argument) {
    .scanColumns(piece, argument)
    piece <- as(as(piece, "CsparseMatrix"), "generalMatrix")
    if (identical(rownames(piece), genes)) {
        return(piece)
    }
    Matrix::sparseMatrix(
        i = match(rownames(piece), genes)[piece@i + 1L], p = piece@p,
        x = piece@x, dims = c(length(genes), ncol(piece)),
        dimnames = list(genes, colnames(piece))
    )
}
