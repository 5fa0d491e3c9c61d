# AnnData's H5AD files, as its "On-disk format" specifies them and as versions
# before 0.8 wrote them, and 10x's HDF5 files. `file` is an open one, and `name`
# a path within it. Dimensions are in R's order, the reverse of the file's.

# Returns list(counts, rowData), and for H5AD `colData` and `places` too.
.readHdf5 <- function(file, options) {
    if (.isH5ad(file)) {
        return(.readH5ad(file, options))
    }
    # From version 3 on, 10x has the counts in the group "matrix", and before
    # that in one for each genome.
    groups <- Filter(function(group) {
        all(c("indptr", "barcodes", "shape") %in% .h5Members(file, group))
    }, .h5Members(file, "/"))
    group <- if ("matrix" %in% groups) "matrix" else groups
    .refuseIf(file, length(group) != 1L, if (length(group) > 1L) {
        "It has a matrix for each of {(.examples(group))}."
    } else {
        "It is an HDF5 file, but neither AnnData's nor a matrix of 10x."
    }, hint = "Open the counts with {.pkg HDF5Array}, and pass those.")
    size <- .h5Vector(file, file.path(group, "shape"), 2L)
    seed <- .newH5Seed(file, group, "byCell", size)
    cells <- .h5Vector(file, file.path(group, "barcodes"), size[[2L]])
    seed@dimnames <- list(NULL, cells)
    features <- .tenxH5Features(file, group, size[[1L]])
    list(counts = DelayedArray::DelayedArray(seed), rowData = features)
}

.tenxH5Features <- function(file, group, size) {
    parts <- c(
        ID = "features/id", ID = "genes", Symbol = "features/name",
        Symbol = "gene_names", Type = "features/feature_type"
    )
    parts[] <- file.path(group, parts)
    parts <- parts[.h5Kind(file, parts) != "none"]
    list2DF(lapply(parts, .h5Vector, file = file, size = size))
}

# Those features for the rows of HDF5Array's TENxMatrix. NULL for other counts.
.tenxFeatures <- function(counts) {
    single <- .isDelayed(counts) && DelayedArray::nseed(counts) == 1L
    seed <- if (single) DelayedArray::seed(counts)
    if (inherits(seed, "TENxMatrixSeed")) {
        group <- sub("^/", "", seed@group)
        table <- .orRefuse(seed@filepath, {
            .withHdf5(seed@filepath, .tenxH5Features, group, nrow(seed))
        })
        rows <- match(rownames(counts), table$ID)
        if (length(rows) > 0L && !anyNA(rows)) table[rows, , drop = FALSE]
    }
}

# MuData has obs and var too, beside its modalities.
.isH5ad <- function(file) {
    !"none" %in% .h5Kind(file, c("obs", "var")) &&
        .h5Kind(file, "mod") == "none"
}

.readH5ad <- function(file, options) {
    name <- .chooseH5adCounts(file, options$assay, options$argument)
    layout <- "dense"
    if (.h5Kind(file, name) == "group") {
        type <- .h5Attribute(file, name, c("encoding-type", "h5sparse_format"))
        layout <- c(csr = "byCell", csc = "byGene")[sub("_matrix$", "", type)]
    }
    seed <- .newH5Seed(file, name, unname(layout), .h5adShape(file, name))
    table <- if (grepl("^raw[/.]X$", name)) sub("X$", "var", name) else "var"
    features <- .h5adFrame(file, table, seed@dim[[1L]])
    cells <- .h5adFrame(file, "obs", seed@dim[[2L]])
    seed@dimnames <- list(NULL, cells[[1L]])
    list(
        counts = DelayedArray::DelayedArray(seed), rowData = features,
        colData = cells[-1L], places = .h5adPlaces(file, cells)
    )
}

# scanpy and squidpy keep the coordinates in obsm/spatial, and an image for each
# section in uns/spatial. Some column of the `cells` then names their sections.
.h5adPlaces <- function(file, cells) {
    name <- "obsm/spatial"
    size <- if (.h5Kind(file, name) == "dataset") .h5Size(file, name)
    if (!identical(size[-1L], as.double(nrow(cells))) || !size[[1L]] %in% 2:3) {
        return(NULL)
    }
    xyz <- t(matrix(as.double(.h5Runs(file, name, 1, nrow(cells))), size[[1L]]))
    places <- as.data.frame(xyz[, seq_len(2L + any(diff(xyz[, -(1:2)]) != 0))])
    images <- .h5Members(file, "uns/spatial")
    axes <- .coordinateNames[[if (length(images)) "pixels" else "plain"]]
    names(places) <- c(axes, "z")[seq_along(places)]
    naming <- vapply(cells, function(x) all(x %in% images), NA) |
        .goesBy(names(cells), "section")
    if (any(naming) || length(images) > 1L) {
        places$section <- if (any(naming)) cells[[which.max(naming)]] else NA
    }
    places
}

# The place of the matrix of counts. It is the layer "counts", or else the one
# matrix of whole numbers. But scanpy cuts X and the layers down to the variable
# genes, and then only `raw` is complete.
.chooseH5adCounts <- function(file, wanted, argument) {
    layers <- .h5Members(file, "layers")
    places <- c("X", "raw/X", "raw.X", file.path("layers", layers))
    names(places) <- c("X", "raw", "raw", layers)
    places <- Filter(function(name) {
        !identical(.h5Attribute(file, name, "encoding-type"), "null")
    }, places[.h5Kind(file, places) != "none"])
    assays <- ifelse(duplicated(names(places)), places, names(places))
    if (!is.null(wanted) || length(places) < 2L) {
        return(places[[.chooseAssay(as.character(assays), wanted, argument)]])
    }
    # Eight stretches of 2^14 entries, from all through a matrix, show whether
    # its values are whole.
    values <- lapply(places, function(name) {
        if (.h5Kind(file, name) == "group") name <- file.path(name, "data")
        size <- rev(.h5Size(file, name))
        .checkFileLimit(file, prod(size[-1L]), "genes")
        count <- min(size[[1L]], ceiling(2^14 / prod(size[-1L])))
        start <- unique(round(seq(1, size[[1L]] - count + 1, length.out = 8L)))
        x <- as.double(.h5Runs(file, name, start, rep(count, length(start))))
        x[x != 0]
    })
    # The layers of RNA velocity hold parts of the counts.
    velocity <- c("spliced", "unspliced", "ambiguous", "nascent", "mature")
    whole <- !assays %in% velocity & vapply(values, function(x) {
        isTRUE(all(x >= 0 & x == round(x))) && any(x > 1)
    }, NA)
    genes <- vapply(places, function(name) .h5adShape(file, name)[1L], 0)
    found <- which(Find(any, nomatch = FALSE, list(
        complete = whole & genes > 2 * min(genes),
        named = assays == "counts" & (whole | !any(whole)),
        distinct = whole & !duplicated(values)
    )))
    .refuseIf(file, length(found) != 1L, if (length(found) > 1L) {
        "{(.examples(assays[found]))} all hold whole numbers."
    } else {
        "None of its matrices holds whole counts."
    }, hint = "Name the counts in {.arg assay.type}: the file has
        {(.examples(assays, 10L))}.")
    .note(
        argument, "assumed", 1L, "took the counts from ",
        .examples(assays[[found]]), "; `assay.type` picks another (",
        .examples(assays[-found]), ")"
    )
    places[[found]]
}

# The numbers of genes and of cells. AnnData has the cells as rows.
.h5adShape <- function(file, name) {
    if (.h5Kind(file, name) != "group") {
        return(.h5Size(file, name))
    }
    rev(as.double(.h5Attribute(file, name, c("shape", "h5sparse_shape"))))
}

# A data frame of `size` rows, whose first column is the index, as text. Columns
# that are not plain, such as ragged ones, are passed over.
.h5adFrame <- function(file, name, size = NULL) {
    if (.h5Kind(file, name) == "group") {
        index <- .h5Attribute(file, name, "_index") %||% "_index"
        headings <- .h5Attribute(file, name, "column-order") %||%
            .h5Members(file, name)
        headings <- setdiff(headings, c(index, "__categories"))
        first <- lapply(rlang::set_names(index), .h5adColumn, file, name, size)
        others <- lapply(headings, .h5adColumn, file, name, lengths(first))
        names(others) <- headings
        table <- c(first, Filter(is.atomic, Filter(length, others)))
    } else {
        # Before version 0.7 a table was one dataset, with its categories apart.
        table <- .h5Vector(file, name, size)
        apart <- if (name == "raw.var") "raw.cat/" else "uns/"
        categories <- paste0(apart, names(table), "_categories")
        table <- Map(.h5adFactor, table, list(file), categories)
    }
    table[[1L]] <- .asText(table[[1L]])
    list2DF(table)
}

.h5adColumn <- function(heading, file, frame, size) {
    name <- file.path(frame, heading)
    read <- function(part, size) .h5Vector(file, file.path(name, part), size)
    if (.h5Kind(file, name) != "group") {
        if (length(.h5Size(file, name)) == 1L) {
            categories <- file.path(frame, "__categories", heading)
            .h5adFactor(.h5Vector(file, name, size), file, categories)
        }
    } else if (.h5Kind(file, file.path(name, "codes")) != "none") {
        .h5adFactor(read("codes", size), file, file.path(name, "categories"))
    } else if (.h5Kind(file, file.path(name, "mask")) != "none") {
        values <- read("values", size)
        replace(values, read("mask", length(values)) != 0, NA)
    }
}

# The `codes` count from 0 in the `categories`, and are -1 for a missing value.
# Without such an element they are plain values.
.h5adFactor <- function(codes, file, categories) {
    if (.h5Kind(file, categories) == "none") {
        return(codes)
    }
    levels <- .h5adColumn(basename(categories), file, dirname(categories), NULL)
    levels <- .asText(levels)
    listed <- is.numeric(codes) && all(codes %in% (seq(0, length(levels)) - 1))
    .refuseIf(file, !listed,
        "It has codes that {(.examples(categories))} does not list."
    )
    # R's missing values become the category "NA" on their way to Python.
    factor(levels[replace(codes, codes < 0, NA) + 1], setdiff(levels, "NA"))
}

# Calls `read` on the open file.
.withHdf5 <- function(path, read, ...) {
    # Where HDF5Array and rhdf5 share one library, as on Debian, any read by the
    # first unsets the second's handler of errors.
    .orRefuse(path, rhdf5::h5errorHandling("normal"), package = "rhdf5")
    file <- rhdf5::H5Fopen(as.vector(path), "H5F_ACC_RDONLY")
    on.exit(rhdf5::H5Fclose(file))
    read(structure(file, path = path), ...)
}

# "group", "dataset" or "none" for each of the `names`. HDF5 fails on a name
# whose group is missing, so that is asked for first.
.h5Kind <- function(file, names) {
    vapply(names, function(name) {
        above <- sub("/?[^/]*$", "", name)
        if ((nzchar(above) && .h5Kind(file, above) != "group") ||
            !rhdf5::H5Lexists(file, name)) {
            return("none")
        }
        object <- rhdf5::H5Oopen(file, name)
        on.exit(rhdf5::H5Oclose(object))
        if (rhdf5::H5Iget_type(object) == "H5I_GROUP") "group" else "dataset"
    }, "")
}

.h5Members <- function(file, name) {
    if (name != "/" && .h5Kind(file, name) != "group") {
        return(character())
    }
    group <- rhdf5::H5Gopen(file, name)
    on.exit(rhdf5::H5Gclose(group))
    .fromHdf5(rhdf5::h5ls(group, recursive = FALSE, datasetinfo = FALSE)$name)
}

# The first of the `attributes` that it has. NULL if there is none, or it is
# empty.
.h5Attribute <- function(file, name, attributes) {
    object <- rhdf5::H5Oopen(file, name)
    on.exit(rhdf5::H5Oclose(object))
    attribute <- Find(function(x) rhdf5::H5Aexists(object, x), attributes)
    if (!is.null(attribute)) {
        handle <- rhdf5::H5Aopen(object, attribute)
        on.exit(rhdf5::H5Aclose(handle), add = TRUE, after = FALSE)
        if (all(.h5Extent(rhdf5::H5Aget_space(handle)) > 0)) {
            .fromHdf5(rhdf5::H5Aread(handle, bit64conversion = "double"))
        }
    }
}

.h5Extent <- function(space) {
    on.exit(rhdf5::H5Sclose(space))
    as.double(rhdf5::H5Sget_simple_extent_dims(space)$size)
}

.h5Size <- function(file, name) {
    dataset <- rhdf5::H5Dopen(file, name)
    on.exit(rhdf5::H5Dclose(dataset))
    .h5Extent(rhdf5::H5Dget_space(dataset))
}

# A whole dataset, whose declared length is checked first: it must be `size`, or
# without that at most the limit of cells. Deflate shrinks nothing by more than
# 1032-fold, so a length beyond that was never written.
.h5Vector <- function(file, name, size = NULL) {
    found <- .h5Size(file, name)
    path <- attr(file, "path")
    .refuseIf(path, length(found) != 1L || any(found != size),
        "{(.examples(name))} has {(.thousands(prod(found)))} entries, which does
        not fit its counts."
    )
    most <- min(.limits$cells + 1, 1032 * file.size(path))
    .checkFileLimit(path, found, paste("entries in", .examples(name)), most)
    if (found == 0) {
        return(logical())
    }
    dataset <- rhdf5::H5Dopen(file, name)
    on.exit(rhdf5::H5Dclose(dataset))
    .fromHdf5(rhdf5::H5Dread(dataset, bit64conversion = "double"))
}

# The numbers in runs of the last dimension, each of `count` from `start`.
.h5Runs <- function(file, name, start, count) {
    dataset <- rhdf5::H5Dopen(file, name)
    on.exit(rhdf5::H5Dclose(dataset))
    whole <- utils::head(.h5Extent(rhdf5::H5Dget_space(dataset)), -1L)
    space <- rhdf5::H5Dget_space(dataset)
    on.exit(rhdf5::H5Sclose(space), add = TRUE, after = FALSE)
    read <- function(start, count) {
        rhdf5::H5Sselect_hyperslab(
            space, "H5S_SELECT_SET",
            start = c(rep(1, length(whole)), start),
            count = rep(1, length(whole) + 1L), block = c(whole, count)
        )
        memory <- rhdf5::H5Screate_simple(c(whole, count))
        on.exit(rhdf5::H5Sclose(memory))
        .fromHdf5(
            rhdf5::H5Dread(dataset, space, memory, bit64conversion = "double")
        )
    }
    runs <- Map(read, start[count > 0], count[count > 0])
    unlist(runs, use.names = FALSE) %||% integer()
}

# As a plain vector, with text marked as UTF-8 where it is. rhdf5 gives unsigned
# bytes as raw, and h5py's flags as a factor.
.fromHdf5 <- function(x) {
    if (is.data.frame(x)) {
        return(list2DF(lapply(x, .fromHdf5)))
    }
    x <- as.vector(if (is.factor(x)) as.logical(as.character(x)) else x)
    if (is.character(x)) {
        Encoding(x[validUTF8(x)]) <- "UTF-8"
    }
    if (is.raw(x)) as.integer(x) else x
}
