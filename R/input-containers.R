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
        input <- .openContainer(x, argument, unit, wanted)
        counts <- input$counts
        .checkFiles(counts, owner)
        if (length(dim(counts)) == 2L && !anyNA(dim(counts))) {
            .checkDimensions(dim(counts), argument, unit)
        }
        # A bare matrix of text is a table too. One of numbers never is.
        if (.isFrame(counts) || (is.character(counts) && is.matrix(counts))) {
            table <- .countsOfTable(.tableOfFrame(counts, argument), argument)
            counts <- table$counts
            input$rowData <- .orElse(input$rowData, table$rowData)
        }
        counts <- .undoLogarithm(.asCounts(counts, argument), attr(x, "unlog"))
        .checkDimensions(dim(counts), argument, unit)
        input$counts <- .readOrExplain(owner, {
            if (.isDelayed(counts)) {
                counts <- .stampFiles(.avoidRereading(counts))
            }
            .withNames(counts, .orElse(input[["names"]], dimnames(counts)))
        })
        input$rowData <- .asAnnotation(input$rowData, nrow(counts), argument)
        input$colData <- .asAnnotation(input$colData, ncol(counts), argument)
        .nameRows(input, argument)
    })
}

.openContainer <- function(x, argument, unit, wanted) {
    if (unit == "spots" && .isSpaceRanger(x)) {
        c(.readSpaceRanger(x, argument), oriented = TRUE)
    } else if (.isPath(x)) {
        .openFiles(x, argument, wanted)
    } else if (is(x, "SummarizedExperiment")) {
        .openSummarized(x, argument, wanted)
    } else if (is(x, "ExpressionSet")) {
        assays <- Biobase::assayDataElementNames(x)
        index <- .chooseAssay(assays, wanted, argument, c("counts", "exprs"))
        list(
            counts = Biobase::assayDataElement(x, assays[[index]]),
            rowData = Biobase::fData(x), colData = Biobase::pData(x),
            oriented = TRUE
        )
    } else if (inherits(x, "Seurat")) {
        .openSeurat(x, argument, wanted, unit != "cells")
    } else if (is.list(x) && !is.data.frame(x)) {
        .openList(unclass(x), argument, wanted)
    } else {
        .checkFiles(x, paste0("`", argument, "`"))
        # readCounts() leaves further identifiers in an attribute.
        about <- .orElse(attr(x, "rowData", exact = TRUE), .tenxFeatures(x))
        fits <- is.data.frame(about) && identical(about[[1L]], rownames(x))
        list(counts = x, rowData = if (fits) about, oriented = FALSE)
    }
}

.isPath <- function(x) {
    is.character(x) && is.null(dim(x)) && length(x) > 0L && !anyNA(x)
}

.isString <- function(x) {
    .isPath(x) && length(x) == 1L
}

# Files at the defaults of readCounts(), with all of their annotation.
.openFiles <- function(path, argument, wanted) {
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
    if (.isSpaceRanger(path)) {
        input$places <- list2DF(nrow = ncol(input$counts))
    }
    c(input, oriented = isS4(input$counts))
}

# A SpatialExperiment keeps its coordinates where any SingleCellExperiment can
# be asked for them.
.openSummarized <- function(x, argument, wanted) {
    assays <- SummarizedExperiment::assays(x, withDimnames = FALSE)
    available <- .orElse(names(assays), character(length(assays)))
    coords <- if (is(x, "SingleCellExperiment")) {
        SingleCellExperiment::int_colData(x)[["spatialCoords"]]
    }
    places <- if (!is.null(coords)) as.data.frame(`rownames<-`(coords, NULL))
    if (!is.null(places)) {
        places$section <- x[["sample_id"]]
    }
    index <- .chooseAssay(available, wanted, argument)
    list(
        counts = assays[[index]], names = dimnames(x),
        rowData = SummarizedExperiment::rowData(x),
        colData = SummarizedExperiment::colData(x), places = places,
        oriented = TRUE
    )
}

# A DGEList, or the list that tximport, Rsubread's featureCounts or Seurat's
# Read10X() returns.
.openList <- function(x, argument, wanted) {
    assays <- intersect(c("counts", "abundance"), names(x))
    genes <- which(.isGeneModality(names(x)))
    if ("counts" %in% assays) {
        table <- function(name) if (is.data.frame(x[[name]])) x[[name]]
        index <- .chooseAssay(assays, if (length(assays) > 1L) wanted, argument)
        return(list(
            counts = x[[assays[[index]]]], colData = table("samples"),
            rowData = .orElse(table("genes"), table("annotation")),
            oriented = TRUE
        ))
    }
    if (length(genes) != 1L) {
        return(list(counts = x, oriented = FALSE))
    }
    .noteOn(
        names(x)[-genes], argument, "dropped", "left out", "element",
        "other than RNA"
    )
    list(counts = x[[genes]], oriented = TRUE)
}

# The part of `assay.type` that is meant for `role`, "sc" or "bulk".
.assayFor <- function(assay, role) {
    if (is.null(assay)) {
        return(NULL)
    }
    roles <- .orElse(names(assay), role)
    isOne <- function(x) {
        mode(x) %in% c("character", "numeric") && length(x) == 1L && !is.na(x)
    }
    valid <- is.vector(assay) && all(
        length(roles) == length(assay), roles %in% c("sc", "bulk"),
        !duplicated(roles), vapply(assay, isOne, NA)
    )
    if (!valid) {
        .abort(
            "{.arg assay.type} must be one name or number, or one for each
            input, as in {.code c(sc = \"counts\", bulk = \"tpm\")}."
        )
    }
    if (role %in% roles) assay[[match(role, roles)]]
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

# Rows without names take them from a column of identifiers, if there is one.
.nameRows <- function(input, argument) {
    column <- which(.isIdColumn(names(input$rowData)))[1L]
    if (is.null(rownames(input$counts)) && !is.na(column) &&
        is.atomic(input$rowData[[column]])) {
        input$counts <- .withNames(input$counts, list(
            .asText(input$rowData[[column]]), colnames(input$counts)
        ))
        .note(
            argument, "assumed", 1L, "the rows have no names, so the column ",
            .examples(names(input$rowData)[[column]]), " names the genes"
        )
    }
    input
}

.transposeInput <- function(input, argument, reason) {
    counts <- input$counts
    .checkLimit(ncol(counts), "genes", argument)
    .note(argument, "transposed", 1L, "transposed, because ", reason)
    if (.isDelayed(counts)) {
        counts <- DelayedArray::t(counts)
    } else {
        # Matrix trusts the indices, so they are checked first.
        .scanColumns(counts, argument)
        counts <- Matrix::t(counts)
    }
    list(
        counts = counts, rowData = input$colData, colData = input$rowData,
        oriented = TRUE
    )
}
