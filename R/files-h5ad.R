# AnnData's H5AD files, as its "On-disk format" specifies them, and as versions
# before 0.8 wrote them. `file` is an open one.

.isH5ad <- function(file) {
    .h5Has(file, "obs") && .h5Has(file, "var") && !.h5Has(file, "mod")
}

# Returns list(counts, rowData, colData, places). The first column of `rowData`
# is the index.
.readH5ad <- function(file, path, options) {
    name <- .chooseH5adCounts(file, path, options$assay, options$argument)
    seed <- .h5adSeed(file, path, name)
    table <- if (grepl("^raw[/.]X$", name)) sub("X$", "var", name) else "var"
    features <- .h5adFrame(file, table, seed@dim[[1L]])
    cells <- .h5adFrame(file, "obs", seed@dim[[2L]])
    seed@dimnames <- list(NULL, cells[[1L]])
    list(
        counts = DelayedArray::DelayedArray(seed), rowData = features,
        colData = cells[-1L], places = .h5adPlaces(file, cells)
    )
}

# The table `obs`, as a list.
.readH5adCells <- function(path) {
    .orAbortFile(path, .withHdf5(path, function(file) {
        if (!.isH5ad(file)) {
            .abortFile(path, c(x = "It is an HDF5 file, but not of AnnData."))
        }
        as.list(.h5adFrame(file, "obs"))
    }))
}

# scanpy and squidpy keep the coordinates in obsm/spatial, and an image for each
# section in uns/spatial. Some column of the `cells` then names their sections.
.h5adPlaces <- function(file, cells) {
    name <- "obsm/spatial"
    isTable <- .h5Has(file, name) && !.h5IsGroup(file, name)
    size <- if (isTable) .h5Size(file, name)
    if (!identical(size[-1L], as.double(nrow(cells))) || !size[[1L]] %in% 2:3) {
        return(NULL)
    }
    xyz <- t(matrix(as.double(.h5Runs(file, name, 1, nrow(cells))), size[[1L]]))
    images <- .h5Members(file, "uns/spatial")
    places <- as.data.frame(xyz[, seq_len(2L + any(diff(xyz[, -(1:2)]) != 0))])
    names(places) <- c(
        .coordinateNames[[if (length(images)) "pixels" else "plain"]], "z"
    )[seq_along(places)]
    naming <- vapply(cells, function(x) all(x %in% images), NA) |
        .goesBy(names(cells), "section")
    if (any(naming) || length(images) > 1L) {
        places$section <- if (any(naming)) cells[[which.max(naming)]] else NA
    }
    places
}

# The places of the matrices, named as `assay.type` names them.
.h5adMatrices <- function(file) {
    layers <- .h5Members(file, "layers")
    places <- c(
        X = "X", raw = "raw/X", raw = "raw.X",
        stats::setNames(sprintf("layers/%s", layers), layers)
    )
    places <- places[vapply(places, function(name) {
        .h5Has(file, name) &&
            !identical(.h5Attribute(file, name, "encoding-type"), "null")
    }, NA)]
    clash <- duplicated(names(places))
    names(places)[clash] <- places[clash]
    places
}

# The layers of RNA velocity hold parts of the counts.
.velocityLayers <- c("spliced", "unspliced", "ambiguous", "nascent", "mature")

# The place of the matrix of counts. It is the layer "counts", or else the one
# matrix of whole numbers. But scanpy cuts X and the layers down to the variable
# genes, and then only `raw` is complete.
.chooseH5adCounts <- function(file, path, wanted, argument) {
    places <- .h5adMatrices(file)
    if (!is.null(wanted) || length(places) < 2L) {
        return(places[[.chooseAssay(names(places), wanted, argument)]])
    }
    values <- lapply(places, .h5adValues, file = file, path = path)
    whole <- vapply(values, function(x) {
        isTRUE(all(x >= 0 & x == round(x))) && any(x > 1)
    }, NA) & !names(places) %in% .velocityLayers
    named <- names(places) == "counts" & (whole | !any(whole))
    genes <- vapply(places, function(name) .h5adShape(file, name)[1L], 0)
    complete <- whole & genes > 2 * min(genes)
    found <- which(if (any(complete)) {
        complete
    } else if (any(named)) {
        named
    } else {
        whole & !duplicated(values)
    })
    if (length(found) != 1L) {
        .abortFile(path, c(
            x = if (length(found) > 1L) {
                "{(.examples(names(places)[found]))} all hold whole numbers."
            } else {
                "None of its matrices holds whole counts."
            },
            i = "Name the counts in {.arg assay.type}: the file has
            {(.examples(names(places), 10L))}."
        ))
    }
    .note(
        argument, "assumed", 1L, "took the counts from ",
        .examples(names(places)[[found]]), "; `assay.type` picks another (",
        .examples(names(places)[-found]), ")"
    )
    places[[found]]
}

# So many stretches, of so many entries each, show whether a matrix is whole.
.h5adProbe <- list(stretches = 8L, entries = 2^14)

# Values other than 0 from all through a matrix.
.h5adValues <- function(name, file, path) {
    if (.h5IsGroup(file, name)) {
        name <- paste0(name, "/data")
    }
    size <- .h5Size(file, name)
    last <- size[[length(size)]]
    height <- prod(utils::head(size, -1L))
    .checkFileLimit(height, .limits$genes, "genes", path)
    count <- min(last, ceiling(.h5adProbe$entries / height))
    start <- unique(round(
        seq(1, last - count + 1, length.out = .h5adProbe$stretches)
    ))
    values <- as.double(.h5Runs(file, name, start, rep(count, length(start))))
    values[values != 0]
}

# The numbers of genes and of cells. AnnData has the cells as rows.
.h5adShape <- function(file, name) {
    if (!.h5IsGroup(file, name)) {
        return(.h5Size(file, name))
    }
    rev(as.double(.h5Attribute(file, name, c("shape", "h5sparse_shape"))))
}

.h5adSeed <- function(file, path, name) {
    format <- .h5Attribute(file, name, c("encoding-type", "h5sparse_format"))
    layout <- if (.h5IsGroup(file, name)) {
        unname(c(csr = "byCell", csc = "byGene")[sub("_matrix$", "", format)])
    } else {
        "dense"
    }
    if (length(layout) != 1L || is.na(layout)) {
        .abortFile(path, c(x = "{(.examples(name))} is not dense, CSR or CSC."))
    }
    .newH5Seed(file, path, name, layout, .h5adShape(file, name))
}

# A data frame of `size` rows, whose first column is the index, as text. Columns
# that are not plain, such as ragged ones, are passed over.
.h5adFrame <- function(file, name, size = NULL) {
    if (!.h5IsGroup(file, name)) {
        return(.h5adRecords(file, name, size))
    }
    index <- .orElse(.h5Attribute(file, name, "_index"), "_index")
    first <- .h5adColumn(index, file, name, size)
    headings <- .orElse(
        .h5Attribute(file, name, "column-order"), .h5Members(file, name)
    )
    columns <- lapply(
        stats::setNames(nm = setdiff(headings, c(index, "__categories"))),
        .h5adColumn, file, name, length(first)
    )
    list2DF(c(
        stats::setNames(list(.asText(first)), index),
        Filter(is.atomic, Filter(length, columns))
    ))
}

.h5adColumn <- function(heading, file, frame, size) {
    name <- paste0(frame, "/", heading)
    part <- function(part) paste0(name, "/", part)
    if (!.h5IsGroup(file, name)) {
        if (length(.h5Size(file, name)) != 1L) {
            return(NULL)
        }
        values <- .h5Vector(file, name, size)
        old <- paste0(frame, "/__categories/", heading)
        return(.h5adFactor(values, file, old))
    }
    if (.h5Has(file, part("codes"))) {
        codes <- .h5Vector(file, part("codes"), size)
        .h5adFactor(codes, file, part("categories"))
    } else if (.h5Has(file, part("mask"))) {
        values <- .h5Vector(file, part("values"), size)
        replace(values, .h5Vector(file, part("mask"), length(values)) != 0, NA)
    }
}

# The `codes` count from 0 in the `categories`, and are -1 for a missing value.
# Without such an element they are plain values.
.h5adFactor <- function(codes, file, categories) {
    if (!.h5Has(file, categories)) {
        return(codes)
    }
    levels <- .asText(
        .h5adColumn(basename(categories), file, dirname(categories), NULL)
    )
    if (!is.numeric(codes) || !all(codes %in% (seq(0, length(levels)) - 1))) {
        .abortFile(rhdf5::H5Fget_name(file), c(
            x = "It has codes that {(.examples(categories))} does not list."
        ))
    }
    # R's missing values become the category "NA" on their way to Python.
    factor(levels[replace(codes, codes < 0, NA) + 1], setdiff(levels, "NA"))
}

# Before version 0.7, a table was one dataset, with its categories apart.
.h5adRecords <- function(file, name, size) {
    table <- .h5Vector(file, name, size)
    apart <- if (name == "raw.var") "raw.cat/" else "uns/"
    table[] <- Map(function(column, heading) {
        .h5adFactor(column, file, paste0(apart, heading, "_categories"))
    }, table, names(table))
    table[[1L]] <- .asText(table[[1L]])
    table
}
