# One or more files of counts as one matrix: tables, HDF5, Matrix Market with
# its lists, and the folders in which 10x's programs put those.

.matrixFilePattern <- "[.]mtx([.](gz|bz2|xz))?$"

# Returns list(counts, rowData, colData, places). `rowData` has the names of the
# rows, and then their other annotation. `places` has the spots' coordinates and
# `section`, if all files give them. `options` are those of readCounts().
.readCountFiles <- function(path, options, argument) {
    found <- lapply(path, .findMatrices)
    samples <- unlist(Map(function(files, sample) {
        if (length(files) == 1L) {
            return(sample)
        }
        .noteOn(
            names(files), argument, "merged", "joined", "sample", "of a run"
        )
        paste0(if (length(path) > 1L) paste0(sample, "_"), names(files))
    }, found, .sampleNames(path)), use.names = FALSE)
    path <- unlist(found, use.names = FALSE)
    options$argument <- argument
    along <- seq_along(path)
    if (isTRUE(options$progress) && length(path) > 1L) {
        along <- cli::cli_progress_along(path, "Reading files")
    }
    files <- lapply(along, function(k) {
        format <- .fileFormat(path[[k]])
        market <- format == "market" || grepl(.matrixFilePattern, path[[k]])
        file <- if (market || format == "hdf5") {
            .readCellMatrix(path[[k]], options, market)
        } else {
            .readCountTable(path[[k]], samples[[k]], options)
        }
        if (!all(file$kept)) {
            byGene <- c("counts", "rowData")
            file <- .subsetRecord(file, file$kept, byGene, rows = TRUE)
            rownames(file$rowData) <- NULL
        }
        file[names(file) != "kept"]
    })
    .joinFiles(files, path, samples)
}

# Files that are all called quant.sf are told apart by their folders.
.sampleNames <- function(path, names = NULL) {
    if (is.null(names)) {
        names <- tools::file_path_sans_ext(basename(path), compression = TRUE)
        if (anyDuplicated(names) && !anyDuplicated(dirname(path))) {
            names <- basename(dirname(path))
        }
    }
    given <- which(!.isBlank(names(path)))
    replace(names, given, names(path)[given])
}

# A Matrix Market or HDF5 file. Only the features that are RNA are to be `kept`.
.readCellMatrix <- function(path, options, market) {
    .refuseIf(path, !is.null(options$samples),
        "{.arg samples} is given, but it is no table."
    )
    file <- .orRefuse(path, if (market) {
        .readMatrixMarket(path, options)
    } else {
        .withHdf5(path, .readHdf5, options)
    })
    features <- file$rowData
    .refuseIf(path, length(features) == 0L, "It does not name its features.")
    id <- .namedPlace(options$genes %||% 1L, names(features), path, "genes")
    genes <- features[[id]] <- .asText(features[[id]])
    other <- .isNotRna(genes, features, options$argument)
    .refuseIf(path, all(other),
        "None of its features is RNA: {(.examples(genes))}."
    )
    counts <- .orRefuse(path, .stampFiles(file$counts))
    file$counts <- .withNames(counts, list(genes, colnames(counts)))
    file$rowData <- features[union(id, seq_along(features))]
    c(file, list(kept = !other))
}

# The genes are put in the order of the first file. Barcodes recur between runs,
# and then get the name of theirs in front. Each file of spots is a section,
# unless it has several.
.joinFiles <- function(files, path, samples, prefixed = FALSE) {
    if (length(files) == 1L) {
        return(files[[1L]])
    }
    each <- function(field) lapply(files, `[[`, field)
    tables <- each("counts")
    samples <- make.unique(samples)
    recur <- anyDuplicated(unlist(lapply(tables, colnames))) > 0L
    prefixed <- prefixed || (isS4(tables[[1L]]) && recur)
    genes <- rownames(tables[[1L]])
    tables <- Map(function(counts, file, sample) {
        if (prefixed) colnames(counts) <- paste0(sample, "_", colnames(counts))
        if (identical(rownames(counts), genes)) {
            return(counts)
        }
        index <- .matchOnce(genes, rownames(counts))
        lacking <- genes[is.na(index) | duplicated(index)]
        odd <- c(lacking, setdiff(rownames(counts), genes))
        .refuseIf(file, length(odd) > 0L,
            "Its genes are not those of {(.examples(path[[1L]]))}:
            {(.examples(odd))}.",
            hint = "Read files from different annotations one at a time."
        )
        counts[index, , drop = FALSE]
    }, tables, path, samples)
    if (any(vapply(tables, .isDelayed, NA))) {
        tables <- lapply(tables, DelayedArray::DelayedArray)
    }
    shared <- Reduce(intersect, lapply(each("colData"), names))
    places <- Map(function(places, sample) {
        several <- length(unique(places$section)) > 1L
        section <- if (several) paste0(sample, "_", places$section) else sample
        if (!is.null(places)) replace(places, "section", list(section))
    }, each("places"), samples)
    alike <- length(unique(lapply(places, names))) == 1L
    bind <- if (.isDelayed(tables[[1L]])) DelayedArray::cbind else cbind
    list(
        counts = do.call(bind, tables), rowData = files[[1L]]$rowData,
        colData = if (length(shared) > 0L) {
            do.call(rbind, lapply(each("colData"), `[`, shared))
        },
        places = if (alike) do.call(rbind, places)
    )
}

# The matrices that `path` is or holds: one, or for a run of `cellranger multi`
# one for each sample, named by it.
.findMatrices <- function(path) {
    if (!dir.exists(path)) {
        return(path)
    }
    only <- function(found, folder) {
        .refuseIf(folder, length(found) > 1L,
            "It has several matrices:
            {(.examples(substring(found, nchar(folder) + 2L)))}.",
            hint = "Give the paths of those that you want."
        )
        if (length(found) == 1L) found
    }
    market <- function(folder) {
        found <- dir(folder, .matrixFilePattern, ignore.case = TRUE)
        found <- found[!duplicated(sub(.matrixFilePattern, "", found))]
        # STARsolo has further matrices beside its matrix.mtx.
        plain <- startsWith(found, "matrix.mtx")
        others <- !any(plain) || any(grepl("matrix", found[!plain]))
        only(file.path(folder, found[plain | others]), folder)
    }
    # That of `count` and of multiome, of a sample of `multi` or Flex, of
    # segmented cells, of Xenium, or of a genome under Cell Ranger 2.
    filtered <- function(outs) {
        name <- "(filtered_(feature|gene)_(bc|cell)|cell_feature)_matri(x|ces)"
        files <- dir(c(outs, file.path(outs, "count")), name, full.names = TRUE)
        folders <- list.dirs(files[grepl(paste0(name, "(_mex)?$"), files)])
        h5 <- files[grepl(paste0(name, "(_h5)?[.]h5$"), files)]
        only(unlist(lapply(folders, market)) %||% h5, outs)
    }
    outs <- .firstFile(path, "outs") %||% path
    samples <- list.dirs(file.path(outs, "per_sample_outs"), recursive = FALSE)
    names(samples) <- basename(samples)
    found <- market(path) %||% filtered(outs) %||%
        unlist(lapply(samples, filtered))
    zarr <- .firstFile(path, c(".zgroup", ".zattrs", ".zarray", "zarr.json"))
    .refuseIf(path, is.null(found), if (is.null(zarr)) {
        "It is a folder, and has no Matrix Market file, nor a run's
        filtered_feature_bc_matrix."
    } else {
        "It is a Zarr store, which ursm cannot read. Save it as H5AD, with
        AnnData's {.code write_h5ad()}."
    })
    found
}

.firstFile <- function(folder, names) {
    Find(file.exists, file.path(folder, names))
}

# A Matrix Market file with its lists of features and of cells, as Cell Ranger,
# STARsolo, kallisto, Parse or an author's own script wrote them. Sizes are
# checked against the limits and the lists before any entry is read.
.readMatrixMarket <- function(path, options) {
    header <- .marketHeader(path)
    size <- header$size
    features <- .readList(path, "features", size, options)
    cells <- .readList(path, "cells", size, options)
    lengths <- c(nrow(features), nrow(cells))
    fits <- c(all(lengths == size), all(lengths == rev(size)))
    # Cell Ranger signs its files, and has the genes as rows.
    told <- options$cellsAsRows %||% if (header$ofTenx && fits[[1L]]) FALSE
    fits <- fits & (is.null(told) | c(isFALSE(told), isTRUE(told)))
    .refuseIf(path, sum(fits) != 1L,
        "It has {(.thousands(size[[1L]]))} rows and {(.thousands(size[[2L]]))}
        columns, and its lists have {(.thousands(lengths[[1L]]))} features and
        {(.thousands(lengths[[2L]]))} cells.",
        hint = if (any(fits)) {
            "Either could be the cells. Tell {.fn readCounts} which, with
            {.code cellsAsRows = FALSE} or {.code TRUE}."
        } else {
            "Are the lists of the same run? If one starts with a heading, remove
            that line, or tell {.fn readCounts} {.code header = TRUE}."
        }
    )
    .checkFileLimit(path, nrow(features), "genes")
    .note(
        options$argument, "transposed", fits[[2L]],
        "transposed, because the matrix has a row for each cell"
    )
    counts <- .marketEntries(path, header, sides = if (fits[[2L]]) 2:1 else 1:2)
    counts@Dimnames <- list(NULL, cells[[1L]])
    list(counts = counts, rowData = features, colData = cells[-1L])
}

# Returns the `size`, the number of `entries`, whether those are `dense`, the
# number of `lines` before them, and whether the file is `ofTenx`.
.marketHeader <- function(path) {
    bytes <- .measureText(path, Inf, Inf)$size
    start <- rawToChar(.withBytes(path, readBin, "raw", min(bytes, 2^22)))
    lines <- strsplit(start, "\r\n?|\n", useBytes = TRUE)[[1L]]
    lines <- .validText(c(utils::head(lines, .openingLines), ""))
    banner <- paste0(
        "^\\S*\\s+matrix\\s+(coordinate|array)\\s+",
        "((unsigned-)?integer|real|double)\\s+general"
    )
    .refuseIf(path, !grepl(banner, lines[[1L]], ignore.case = TRUE),
        "It starts {(.examples(strtrim(lines[[1L]], 60L)))}, and not with Matrix
        Market's line for a general matrix of numbers."
    )
    dense <- grepl("array", lines[[1L]], ignore.case = TRUE)
    line <- grep("^\\s*[^%[:space:]]", lines)[1L]
    words <- strsplit(trimws(lines[line]), "[ \t]+")[[1L]]
    numbers <- suppressWarnings(as.double(words))
    whole <- isTRUE(all(numbers >= 0 & numbers == round(numbers)))
    .refuseIf(path, !whole || length(numbers) != 3L - dense,
        "It lacks the line that gives its size."
    )
    size <- numbers[1:2]
    entries <- if (dense) prod(size) else numbers[[3L]]
    .checkFileLimit(path, max(size), "cells")
    .checkFileLimit(path, min(size), "genes")
    .checkFileLimit(path, entries, "entries", .Machine$integer.max,
        hint = "Counts in H5AD or in 10x's HDF5 stay on disk, and may be more."
    )
    # An entry takes a digit and a space for each of its numbers.
    .refuseIf(path, entries > min(prod(size), bytes / if (dense) 2 else 6),
        "It declares {(.thousands(entries))} entries, more than it can hold."
    )
    list(
        size = size, entries = entries, dense = dense, lines = line,
        ofTenx = any(startsWith(lines, "%metadata_json"))
    )
}

# A dgCMatrix, transposed if `sides` is 2:1. Repeated entries add up.
# Matrix::readMM() reads no dense file, and ignores entries beyond those
# declared.
.marketEntries <- function(path, header, sides) {
    connection <- gzfile(path, "rt")
    on.exit(close(connection))
    fields <- .orRefuse(path, scan(
        connection, if (header$dense) list(0) else list(0L, 0L, 0),
        nmax = header$entries + 1, skip = header$lines, multi.line = FALSE,
        comment.char = "%", quote = "", quiet = TRUE
    ), strict = TRUE, fault = "An entry is not a row, a column and a number:
        {conditionMessage(error)}.")
    value <- fields[[length(fields)]]
    .refuseIf(path, length(value) != header$entries,
        "It declares {(.thousands(header$entries))} entries, but has
        {if (length(value) < header$entries) 'fewer' else 'more'}.",
        hint = "It may be cut short, or joined from several."
    )
    index <- fields[1:2]
    if (header$dense) {
        filled <- which(is.na(value) | value != 0)
        index <- lapply(asplit(arrayInd(filled, header$size), 2L), as.vector)
        value <- value[filled]
    }
    span <- vapply(index, function(i) range(1, i), numeric(2L))
    .refuseIf(path, !isTRUE(all(span[1L, ] >= 1 & span[2L, ] <= header$size)),
        "An entry lies outside its rows and columns, which count from 1."
    )
    Matrix::sparseMatrix(
        index[[sides[[1L]]]], index[[sides[[2L]]]],
        x = value, dims = header$size[sides]
    )
}

# The list of the `role` as a data frame, without a column of row numbers, and
# with the first column that could hold the names in front.
.readList <- function(path, role, size, options) {
    file <- structure(.listFile(path, role), holds = role)
    settings <- list(
        encoding = options$encoding, assume = FALSE, ragged = TRUE,
        mostLines = max(2 * size, .limits$lines)
    )
    table <- .readTable(file, settings)
    # The user's `header` is for a list that does not fit without it.
    if (!is.null(options$header) && !length(table$lines) %in% size) {
        table <- .readTable(file, c(settings, options["header"]))
    }
    columns <- table$columns
    if (length(columns) > 1L && .numbersRows(columns[[1L]])) {
        columns <- columns[-1L]
    }
    if (!table$headed) {
        usual <- if (role == "cells") "Barcode" else c("ID", "Symbol", "Type")
        further <- paste0("V", length(usual) + seq_along(columns))
        names(columns) <- c(usual, further)[seq_along(columns)]
    }
    first <- which.max(vapply(columns, .isMostlyUnique, NA))
    list2DF(columns[union(first, seq_along(columns))])
}

# The file beside the matrix that lists the `role`. The last of the `words` in a
# name says what it lists, as in kallisto's cells_x_genes.barcodes.txt. The rest
# must be the matrix's too if a folder holds several samples, unless all share
# one list of features.
.listFile <- function(path, role) {
    # The surest come first.
    words <- list(
        features = c("features?", "genes?", "var", "mtx_rows"),
        cells = c("barcodes?", "cells?", "obs", "mtx_cols")
    )
    lastOf <- function(words) {
        sprintf("^(.*)(?<![a-z])(%s)(?![a-z])", paste(words, collapse = "|"))
    }
    rest <- function(names, words) {
        names <- sub("([.](mtx|tsv|csv|txt))?([.](gz|bz2|xz))?$", "", names)
        .headingKey(sub(lastOf(words), "\\1", names, perl = TRUE))
    }
    files <- list.files(dirname(path))
    names <- tolower(.validText(files))
    word <- sub(paste0(lastOf(unlist(words)), ".*"), "\\2", names, perl = TRUE)
    singular <- sub("(?<!row|col|ob)s$", "", word, perl = TRUE)
    rank <- match(singular, sub("s[?]$", "", words[[role]]))
    listed <- !is.na(rank) &
        grepl("([.](tsv|csv|txt)|mtx_(rows|cols))([.](gz|bz2|xz))?$", names)
    others <- rest(names, unlist(words))
    found <- listed &
        others == rest(tolower(basename(path)), c("matrix", "counts?"))
    if (!any(found)) {
        matrices <- grep(.matrixFilePattern, names, value = TRUE)
        alone <- length(unique(sub(.matrixFilePattern, "", matrices))) == 1L ||
            (role == "features" && length(unique(others[listed])) == 1L)
        found <- listed & (alone | others == "")
    }
    found <- which(found & rank == min(rank[found], Inf))
    found <- found[!duplicated(others[found])]
    .refuseIf(path, length(found) != 1L, if (length(found) == 0L) {
        "Its list of {role} is not beside it."
    } else {
        "Its {role} could be in any of {(.examples(files[found]))}."
    }, hint = "A {.file matrix.mtx} needs a {.file features.tsv} and a
        {.file barcodes.tsv}, all with the same prefix if any.")
    file.path(dirname(path), files[[found]])
}
