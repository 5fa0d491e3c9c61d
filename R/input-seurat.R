# Seurat objects, with assays of version 3 and 4 (slots) or 5 (layers).

.openSeurat <- function(x, argument, wanted) {
    if (!requireNamespace("SeuratObject", quietly = TRUE)) {
        .abort("Install {.pkg SeuratObject} to use {.arg {argument}}.")
    }
    choice <- .chooseSeuratAssay(
        SeuratObject::Assays(x), SeuratObject::DefaultAssay(x), wanted, argument
    )
    assay <- x[[choice$assay]]
    counts <- if (inherits(assay, "StdAssay")) {
        .joinLayers(assay, choice$layer, argument)
    } else {
        slot(assay, choice$layer)
    }
    if (any(dim(counts) == 0L)) {
        .abortNoLayer(choice$layer, argument)
    }
    cells <- x[[]]
    if (!"ident" %in% names(cells)) {
        cells$ident <- unname(SeuratObject::Idents(x))
    }
    features <- match(rownames(counts), rownames(assay))
    list(
        counts = counts, rowData = assay[[]][features, , drop = FALSE],
        colData = cells[match(colnames(counts), colnames(x)), , drop = FALSE],
        oriented = TRUE, notes = choice$notes
    )
}

# `wanted` names an assay, or a layer of the usual one. "RNA" goes before the
# active assay, which often holds corrected or integrated values.
.chooseSeuratAssay <- function(assays, active, wanted, argument) {
    layer <- "counts"
    layers <- setdiff(c("counts", "data", "scale.data"), assays)
    if (isTRUE(wanted %in% layers)) {
        layer <- wanted
        wanted <- NULL
    }
    if (!is.null(wanted)) {
        index <- .chooseAssay(assays, wanted, argument)$index
        return(list(assay = assays[[index]], layer = layer))
    }
    assay <- if ("RNA" %in% assays) "RNA" else active
    list(assay = assay, layer = layer, notes = .note(
        argument, "assumed", assay != active, "the assay \"RNA\" was used, ",
        "not the active ", .examples(active), "; `assay.type` picks another"
    ))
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
# of the cells and perhaps only some of the genes.
.joinLayers <- function(assay, layer, argument, access = .layerAccessors()) {
    available <- access$names(assay)
    if (layer %in% available) {
        return(access$data(assay, layer = layer))
    }
    split <- available[startsWith(available, paste0(layer, "."))]
    if (length(split) == 0L) {
        .abortNoLayer(layer, argument)
    }
    pieces <- lapply(split, function(name) access$data(assay, layer = name))
    cells <- unlist(lapply(pieces, colnames))
    if (anyDuplicated(cells)) {
        .abort(c(
            "The layers {(.examples(split))} of {.arg {argument}} share cells,
            such as {(.examples(cells[duplicated(cells)]))}.",
            i = "Remove the layers that do not hold the raw counts."
        ))
    }
    genes <- intersect(rownames(assay), unlist(lapply(pieces, rownames)))
    joined <- do.call(cbind, lapply(pieces, .spreadRows, genes, argument))
    position <- order(match(cells, colnames(assay)))
    if (is.unsorted(position)) joined[, position, drop = FALSE] else joined
}

# The sparse matrix with the rows `genes`, zero where `piece` lacks them.
.spreadRows <- function(piece, genes, argument) {
    piece <- .asCounts(piece, argument)
    if (!.isDelayed(piece)) {
        .scanColumns(piece, argument)
    }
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
