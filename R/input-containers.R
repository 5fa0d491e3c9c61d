# Opens whatever holds the counts. The result, an "input", is a list of
#   counts            a base matrix, dgCMatrix or DelayedArray, with its names
#   rowData, colData  DataFrames without row names
#   oriented          TRUE if the container itself says that genes are rows
#   places            NULL, or a table of the spots' coordinates and section
#   notes

.openInput <- function(x, argument, unit, assay = NULL) {
    wanted <- .assayFor(assay, if (unit == "cells") "sc" else "bulk")
    owner <- paste0("`", argument, "`")
    .withNotes({
        .checkFiles(x, owner)
        input <- .openContainer(x, argument, unit, wanted)
        counts <- input$counts
        .checkFiles(counts, owner)
        if (length(dim(counts)) == 2L && !anyNA(dim(counts))) {
            .checkDimensions(dim(counts), argument, unit)
        }
        # A bare matrix of text is a table too. One of numbers never is.
        if (.isFrame(counts) || all(is.character(counts), is.matrix(counts))) {
            table <- .countsOfTable(.tableOfFrame(counts, argument), argument)
            counts <- table$counts
            input$rowData <- input$rowData %||% table$rowData
        }
        counts <- .undoLogarithm(.asCounts(counts, argument), attr(x, "unlog"))
        .checkDimensions(dim(counts), argument, unit)
        counts <- .readOrExplain(owner, .withNames(
            .stampFiles(counts), input[["names"]] %||% dimnames(counts)
        ))
        input$rowData <- .asAnnotation(input$rowData, nrow(counts), argument)
        input$colData <- .asAnnotation(input$colData, ncol(counts), argument)
        id <- Find(.isIdColumn, names(input$rowData))
        genes <- if (!is.null(id)) input$rowData[[id]] else list()
        if (is.null(rownames(counts)) && is.atomic(genes)) {
            counts <- .withNames(counts, list(.asText(genes), colnames(counts)))
            .note(
                argument, "assumed", 1L, "the rows have no names, so the ",
                "column ", .examples(id), " names the genes"
            )
        }
        replace(input, "counts", list(counts))
    })
}

# The parts of an input as `x` has them, before any check.
.openContainer <- function(x, argument, unit, wanted) {
    if (.isPath(x)) {
        return(.openFiles(x, argument, unit, wanted))
    }
    input <- if (is(x, "SummarizedExperiment")) {
        .openSummarized(x, argument, wanted)
    } else if (is(x, "ExpressionSet")) {
        assays <- Biobase::assayDataElementNames(x)
        index <- .chooseAssay(assays, wanted, argument, c("counts", "exprs"))
        list(
            counts = Biobase::assayDataElement(x, assays[[index]]),
            rowData = Biobase::fData(x), colData = Biobase::pData(x)
        )
    } else if (.isSeurat(x, argument)) {
        .openSeurat(x, argument, wanted, unit != "cells")
    } else if (is.list(x) && !is.data.frame(x)) {
        .openList(unclass(x), argument, wanted)
    } else {
        # readCounts() leaves further identifiers in an attribute.
        about <- attr(x, "rowData", exact = TRUE) %||% .tenxFeatures(x)
        fits <- is.data.frame(about) && identical(about[[1L]], rownames(x))
        return(list(counts = x, rowData = if (fits) about, oriented = FALSE))
    }
    c(input, oriented = TRUE)
}

.isPath <- function(x) {
    is.character(x) && is.null(dim(x)) && length(x) > 0L && !anyNA(x)
}

.isString <- function(x) {
    .isPath(x) && length(x) == 1L
}

# Files at the defaults of readCounts(), with all of their annotation.
.openFiles <- function(path, argument, unit, wanted) {
    # Space Ranger's runs, their outs and their folders of bins have positions.
    marks <- c(.positionFiles, "binned_outputs")
    marks <- c(marks, file.path("outs", marks))
    spatial <- all(lengths(lapply(path, .firstFile, marks)) > 0L)
    if (spatial && unit == "spots") {
        return(c(.readSpaceRanger(path, argument), oriented = TRUE))
    }
    if (!all(file.exists(path))) {
        .abort(
            "{.arg {argument}} must be a table, or a path that {.fn readCounts}
            can read. There is no such file as
            {(.examples(path[!file.exists(path)]))}.",
            class = "ursm_file"
        )
    }
    options <- list(assay = wanted, progress = interactive())
    input <- .readCountFiles(c(path), options, argument)
    if (spatial) {
        input$places <- list2DF(nrow = ncol(input$counts))
    }
    c(input, oriented = isS4(input$counts))
}

# A SpatialExperiment keeps its coordinates where any SingleCellExperiment can
# be asked for them.
.openSummarized <- function(x, argument, wanted) {
    assays <- SummarizedExperiment::assays(x, withDimnames = FALSE)
    available <- names(assays) %||% character(length(assays))
    places <- if (is(x, "SingleCellExperiment")) {
        SingleCellExperiment::int_colData(x)[["spatialCoords"]]
    }
    if (!is.null(places)) {
        places <- as.data.frame(`rownames<-`(places, NULL))
        places$section <- x[["sample_id"]]
    }
    index <- .chooseAssay(available, wanted, argument)
    list(
        counts = assays[[index]], names = dimnames(x), places = places,
        rowData = SummarizedExperiment::rowData(x),
        colData = SummarizedExperiment::colData(x)
    )
}

# A DGEList, or the list that tximport, Rsubread's featureCounts or Seurat's
# Read10X() returns. Any other is left for .asCounts() to refuse.
.openList <- function(x, argument, wanted) {
    assays <- intersect(c("counts", "abundance"), names(x))
    if ("counts" %in% assays) {
        tables <- Filter(is.data.frame, x)
        index <- .chooseAssay(assays, if (length(assays) > 1L) wanted, argument)
        return(list(
            counts = x[[assays[[index]]]], colData = tables[["samples"]],
            rowData = tables[["genes"]] %||% tables[["annotation"]]
        ))
    }
    genes <- which(.isGeneModality(names(x)))
    .noteDropped(names(x)[-genes], argument, "element", "other than RNA")
    list(counts = if (length(genes) == 1L) x[[genes]] else x)
}

# The part of `assay.type` that is meant for `role`, "sc" or "bulk".
.assayFor <- function(assay, role) {
    roles <- names(assay) %||% role
    isOne <- function(x) {
        mode(x) %in% c("character", "numeric") && length(x) == 1L && !is.na(x)
    }
    valid <- is.vector(assay) && all(
        length(roles) == length(assay), roles %in% c("sc", "bulk"),
        !duplicated(roles), vapply(assay, isOne, NA)
    )
    if (!valid && !is.null(assay)) {
        .abort(
            "{.arg assay.type} must be one name or number, or one for each
            input, as in {.code c(sc = \"counts\", bulk = \"tpm\")}."
        )
    }
    if (valid && role %in% roles) assay[[match(role, roles)]]
}

# The place among the `available` of the `wanted` assay, or else of the `usual`.
.chooseAssay <- function(available, wanted, argument, usual = "counts") {
    if (length(available) == 0L) {
        .abort("{.arg {argument}} has no assay.")
    }
    if (is.null(wanted)) {
        found <- stats::na.omit(match(usual, available))
        .note(
            argument, "assumed", length(found) == 0L,
            "no assay is called ", .examples(usual[[1L]]), ", so the first (",
            .examples(available[[1L]]), ") was used; `assay.type` picks another"
        )
        return(c(found, 1L)[[1L]])
    }
    # c(sc = 1, bulk = "tpm") turns the number into a string.
    index <- c(
        if (is.character(wanted)) which(available == wanted),
        which(seq_along(available) == wanted)
    )
    if (length(index) == 0L) {
        .abort(c(
            "{.arg assay.type} asks for {(.examples(wanted))}, but the assays
            of {.arg {argument}} are {(.examples(available, 10L))}.",
            i = "Each input can have its own:
            {.code c(sc = \"counts\", bulk = \"tpm\")}."
        ))
    }
    index[[1L]]
}

.asAnnotation <- function(table, size, argument) {
    if (length(table) == 0L) {
        return(S4Vectors::make_zero_col_DFrame(size))
    }
    if (NROW(table) != size) {
        .abort(
            "{.arg {argument}} is inconsistent: it annotates {NROW(table)}
            rows or columns where its counts have {size}."
        )
    }
    if (is.data.frame(table)) {
        names(table)[!nzchar(names(table))] <- "X"
        table <- S4Vectors::DataFrame(table, check.names = FALSE)
    }
    `rownames<-`(table, NULL)
}

.transposeInput <- function(input, argument, reason) {
    counts <- input$counts
    .checkLimit(ncol(counts), "genes", argument)
    .note(argument, "transposed", 1L, "transposed, because ", reason)
    if (is(counts, "dgCMatrix")) {
        # Matrix trusts the indices, so they are checked first.
        .scanColumns(counts, argument)
    }
    transpose <- if (.isDelayed(counts)) DelayedArray::t else Matrix::t
    list(
        counts = transpose(counts), rowData = input$colData,
        colData = input$rowData, oriented = TRUE
    )
}

## Seurat, with assays of version 3 and 4 (slots) or 5 (layers)

.usualSeuratAssays <- c("RNA", "Spatial")

.isSeurat <- function(x, argument) {
    found <- inherits(x, "Seurat")
    if (found && !requireNamespace("SeuratObject", quietly = TRUE)) {
        .abort("Install {.pkg SeuratObject} to use {.arg {argument}}.")
    }
    found
}

# Its slots are read directly: SeuratObject's accessors need the package of each
# image's class, which may not be installed. Those give the `places`, if wanted.
# `wanted` names an assay, or a layer of the usual one.
.openSeurat <- function(x, argument, wanted, placed) {
    layers <- setdiff(c("counts", "data", "scale.data"), names(x@assays))
    isLayer <- isTRUE(wanted %in% layers)
    layer <- if (isLayer) wanted else "counts"
    assay <- x@assays[[.chooseSeuratAssay(x, if (!isLayer) wanted, argument)]]
    counts <- if (inherits(assay, "StdAssay")) {
        .joinLayers(assay, layer, argument)
    } else {
        slot(assay, layer)
    }
    if (is.null(counts) || any(dim(counts) == 0L)) {
        .abort(c(
            "The Seurat assay of {.arg {argument}} has no {.val {layer}}
            layer.",
            i = "Name an assay that has raw counts in {.arg assay.type}."
        ))
    }
    cells <- x@meta.data
    if (!"ident" %in% names(cells)) {
        cells$ident <- unname(x@active.ident[rownames(cells)])
    }
    lost <- setdiff(rownames(cells), colnames(counts))
    .noteDropped(lost, argument, "cell", "without counts")
    lost <- setdiff(rownames(assay), rownames(counts))
    .noteDropped(lost, argument, "feature", "without RNA counts")
    features <- match(rownames(counts), rownames(assay))
    kept <- match(colnames(counts), rownames(cells))
    list(
        counts = counts, rowData = assay[[]][features, , drop = FALSE],
        colData = cells[kept, , drop = FALSE],
        places = if (placed) .seuratPlaces(attr(x, "images"), colnames(counts))
    )
}

# The name of the `wanted` assay, or else "RNA", "Spatial", the active one or
# the only other, whichever first has raw counts. SCTransform's are redrawn at
# one depth, so their zeros and depths are not the cells' own.
.chooseSeuratAssay <- function(x, wanted, argument) {
    assays <- names(x@assays)
    derived <- "^(SCT|integrated|sketch|prediction|ursm|imputed|denoised)"
    raw <- assays[!.isOtherModality(assays) & !grepl(derived, assays) &
        !vapply(x@assays, function(assay) "SCTAssay" %in% class(assay), NA)]
    assay <- if (is.null(wanted)) {
        usual <- c(.usualSeuratAssays, x@active.assay, raw[length(raw) == 1L])
        utils::head(intersect(usual, raw), 1L)
    } else {
        assays[[.chooseAssay(assays, wanted, argument)]]
    }
    if (length(assay) == 0L || .isOtherModality(assay)) {
        .abort(c(
            "The assay {(.examples(c(assay, x@active.assay)[[1L]]))} of
            {.arg {argument}} is not RNA, or has corrected counts.",
            i = "Name the assay of raw RNA counts in {.arg assay.type}: it has
                {(.examples(assays, 10L))}."
        ), class = "ursm_corrected")
    }
    .note(
        argument, "assumed", is.null(wanted) && assay != x@active.assay,
        "the assay ", .examples(assay), " was used, not the active ",
        .examples(x@active.assay), "; `assay.type` picks another"
    )
    assay
}

# The RNA of a `layer` as a list of matrices. A split assay has the layers
# "counts.a", "counts.b" and so on, each with some of the cells and perhaps only
# some of the genes. A layer "counts" beside them may have all cells, or the
# rest, or some of theirs again.
.layerPieces <- function(assay, layer, seurat) {
    available <- seurat$Layers(assay)
    split <- available[startsWith(available, paste0(layer, "."))]
    read <- function(name) seurat$LayerData(assay, layer = name)
    plain <- if (layer %in% available) read(layer)
    if (!is.null(plain) && all(colnames(assay) %in% colnames(plain))) {
        split <- character()
    }
    pieces <- lapply(stats::setNames(nm = split), read)
    # A suffix starts with a feature type, to which merge() adds the sample, or
    # with the value by which the assay was split. That may be "CRISPR" or "ADT"
    # too, but such a layer has cells of its own, and the genes of the others.
    kind <- sub("[.].*", "", substring(split, nchar(layer) + 2L))
    ofTenx <- .headingKey(kind) == "geneexpression"
    suspect <- .isOtherModality(kind) | (any(ofTenx) & !ofTenx)
    rna <- c(pieces[!suspect], list(plain))
    cells <- unlist(lapply(rna, colnames), use.names = FALSE)
    genes <- unlist(lapply(rna, rownames), use.names = FALSE)
    pieces <- pieces[!suspect | !vapply(pieces, function(piece) {
        any(colnames(piece) %in% cells) ||
            (length(genes) > 0L && mean(rownames(piece) %in% genes) < 0.5)
    }, NA)]
    own <- !colnames(plain) %in% unlist(lapply(pieces, colnames))
    if (any(own)) {
        pieces[[layer]] <- if (all(own)) {
            plain
        } else {
            plain[, which(own), drop = FALSE]
        }
    }
    pieces
}

# The layers as one matrix, which stays on disk if any of them is, or NULL. The
# accessors are looked up in `seurat` when needed: version 4 does not have them.
.joinLayers <- function(assay, layer, argument,
                        seurat = asNamespace("SeuratObject")) {
    pieces <- .layerPieces(assay, layer, seurat)
    if (length(pieces) < 2L) {
        return(if (length(pieces) == 1L) pieces[[1L]])
    }
    cells <- unlist(lapply(pieces, colnames), use.names = FALSE)
    if (anyDuplicated(cells)) {
        .abort(c(
            "The layers {(.examples(names(pieces)))} of {.arg {argument}} share
            cells, such as {(.examples(cells[duplicated(cells)]))}.",
            i = "Remove the layers that do not hold the raw counts."
        ))
    }
    # Each piece gets all the genes, with zeros for those that it lacks.
    genes <- intersect(rownames(assay), unlist(lapply(pieces, rownames)))
    spread <- function(piece) {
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
    pieces <- lapply(unname(pieces), .asCounts, argument)
    joined <- if (any(vapply(pieces, .isDelayed, NA))) {
        do.call(DelayedArray::cbind, lapply(pieces, .spreadLazily, genes))
    } else {
        do.call(cbind, lapply(pieces, spread))
    }
    position <- order(match(cells, colnames(assay)))
    if (is.unsorted(position)) joined[, position, drop = FALSE] else joined
}
