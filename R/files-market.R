# A Matrix Market file with its lists of features and of cells, as Cell Ranger,
# STARsolo, kallisto, Parse or an author's own script wrote them.

.matrixFilePattern <- "[.]mtx([.](gz|bz2|xz))?$"

# Returns list(counts, rowData, colData). Sizes are checked against the limits
# and the lists before any entry is read.
.readMatrixMarket <- function(path, options) {
    header <- .orAbortFile(path, .marketHeader(path))
    features <- .readList(path, "features", header$size, options)
    cells <- .readList(path, "cells", header$size, options)
    lengths <- c(nrow(features), nrow(cells))
    fits <- c(all(lengths == header$size), all(lengths == rev(header$size)))
    # Cell Ranger signs its files, and has the genes as rows.
    told <- .orElse(options$cellsAsRows, if (header$ofTenx && fits[[1L]]) FALSE)
    fits <- fits & (is.null(told) | c(isFALSE(told), isTRUE(told)))
    if (sum(fits) != 1L) {
        .abortFile(path, c(
            x = "It has {(.thousands(header$size[[1L]]))} rows and
            {(.thousands(header$size[[2L]]))} columns, and its lists have
            {(.thousands(lengths[[1L]]))} features and
            {(.thousands(lengths[[2L]]))} cells.",
            i = if (any(fits)) {
                "Either could be the cells. Tell {.fn readCounts} which, with
                {.code cellsAsRows = FALSE} or {.code TRUE}."
            } else {
                "Are the lists of the same run? If one starts with a heading,
                remove that line, or tell {.fn readCounts}
                {.code header = TRUE}."
            }
        ))
    }
    .checkFileLimit(lengths[[1L]], .limits$genes, "genes", path)
    .note(
        options$argument, "transposed", fits[[2L]],
        "transposed, because the matrix has a row for each cell"
    )
    counts <- .orAbortFile(path, .marketEntries(path, header, fits[[2L]]))
    counts@Dimnames <- list(NULL, cells[[1L]])
    list(counts = counts, rowData = features, colData = cells[-1L])
}

# Returns the `size`, the number of `entries`, whether those are `dense`, the
# number of `lines` before them, and whether the file is `ofTenx`.
.marketHeader <- function(path) {
    bytes <- .measureText(path, Inf, Inf)$size
    start <- rawToChar(.readBytes(path, min(bytes, 2^22)))
    lines <- strsplit(start, "\r\n?|\n", useBytes = TRUE)[[1L]]
    lines <- .validText(c(utils::head(lines, 1000L), ""))
    if (!grepl(paste0(
        "^\\S*\\s+matrix\\s+(coordinate|array)\\s+",
        "((unsigned-)?integer|real|double)\\s+general"
    ), lines[[1L]], ignore.case = TRUE)) {
        .abortFile(path, c(
            x = "It starts {(.examples(strtrim(lines[[1L]], 60L)))}, and not
            with Matrix Market's line for a general matrix of numbers."
        ))
    }
    line <- grep("^\\s*[^%[:space:]]", lines)[1L]
    dense <- grepl("array", lines[[1L]], ignore.case = TRUE)
    numbers <- suppressWarnings(
        as.double(strsplit(trimws(lines[line]), "[ \t]+")[[1L]])
    )
    if (length(numbers) != 3L - dense ||
        !isTRUE(all(numbers >= 0 & numbers == round(numbers)))) {
        .abortFile(path, c(x = "It lacks the line that gives its size."))
    }
    size <- numbers[1:2]
    entries <- if (dense) prod(size) else numbers[[3L]]
    .checkFileLimit(max(size), .limits$cells, "cells", path)
    .checkFileLimit(min(size), .limits$genes, "genes", path)
    .checkFileLimit(entries, .Machine$integer.max, "entries", path,
        hint = "Counts in H5AD or in 10x's HDF5 stay on disk, and may be more."
    )
    # An entry takes a digit and a space for each of its numbers.
    if (entries > min(prod(size), bytes / if (dense) 2 else 6)) {
        .abortFile(path, c(x = "It declares {(.thousands(entries))} entries,
            more than it can hold."))
    }
    list(
        size = size, entries = entries, dense = dense, lines = line,
        ofTenx = any(startsWith(lines, "%metadata_json"))
    )
}

# A dgCMatrix of genes by cells. Repeated entries add up. Matrix::readMM() reads
# no dense file, and says nothing of entries beyond those declared.
.marketEntries <- function(path, header, cellsAsRows) {
    connection <- gzfile(path, "rt")
    on.exit(close(connection))
    fields <- .orExplain(warningFails = TRUE, scan(
        connection, if (header$dense) list(0) else list(0L, 0L, 0),
        nmax = header$entries + 1, skip = header$lines, multi.line = FALSE,
        comment.char = "%", quote = "", quiet = TRUE
    ), function(failure) {
        .abortFile(path, c(x = "An entry is not a row, a column and a number:
            {conditionMessage(failure)}."))
    })
    value <- fields[[length(fields)]]
    if (length(value) != header$entries) {
        .abortFile(path, c(
            x = "It declares {(.thousands(header$entries))} entries, but has
            {if (length(value) < header$entries) 'fewer' else 'more'}.",
            i = "It may be cut short, or joined from several."
        ))
    }
    index <- fields[1:2]
    if (header$dense) {
        filled <- which(is.na(value) | value != 0)
        index <- lapply(asplit(arrayInd(filled, header$size), 2L), as.vector)
        value <- value[filled]
    }
    span <- vapply(index, function(i) range(1, i), numeric(2L))
    if (!isTRUE(all(span[1L, ] >= 1 & span[2L, ] <= header$size))) {
        .abortFile(path, c(x = "An entry lies outside its rows and columns,
            which count from 1."))
    }
    sides <- if (cellsAsRows) 2:1 else 1:2
    Matrix::sparseMatrix(
        index[[sides[[1L]]]], index[[sides[[2L]]]],
        x = value, dims = header$size[sides]
    )
}

# The list of the `role` as a data frame, without a column of row numbers, and
# with the first column that could hold the names in front.
# The user's `header` is for a list that is one line longer than a `size`.
.readList <- function(path, role, size, options) {
    file <- structure(.listFile(path, role), holds = role)
    read <- function(header = NULL) {
        .readTable(file, list(
            header = header, encoding = options$encoding, assume = FALSE,
            ragged = TRUE, mostLines = max(2 * size, .limits$lines)
        ))
    }
    table <- read()
    if (!is.null(options$header) && !length(table$lines) %in% size) {
        table <- read(options$header)
    }
    columns <- table$columns
    if (length(columns) > 1L && .numbersRows(columns[[1L]])) {
        columns <- columns[-1L]
    }
    if (!table$headed) {
        usual <- if (role == "cells") "Barcode" else c("ID", "Symbol", "Type")
        names(columns) <- replace(
            paste0("V", seq_along(columns)), seq_along(usual), usual
        )[seq_along(columns)]
    }
    first <- which.max(vapply(columns, .isMostlyUnique, NA))
    list2DF(columns[union(first, seq_along(columns))])
}

# The words in the names of the lists' files, the surest first.
.listWords <- list(
    features = c("features?", "genes?", "var", "mtx_rows"),
    cells = c("barcodes?", "cells?", "obs", "mtx_cols")
)

# The file beside the matrix that lists the `role`. The last such word in a name
# says what it lists, as in kallisto's cells_x_genes.barcodes.txt. The rest must
# be the matrix's too if a folder holds several samples, unless all share one
# list of features.
.listFile <- function(path, role) {
    lastOf <- function(words) {
        sprintf("^(.*)(?<![a-z])(%s)(?![a-z])", paste(words, collapse = "|"))
    }
    rest <- function(names, words) {
        names <- sub("([.](mtx|tsv|csv|txt))?([.](gz|bz2|xz))?$", "", names)
        .headingKey(sub(lastOf(words), "\\1", names, perl = TRUE))
    }
    files <- list.files(dirname(path))
    names <- tolower(.validText(files))
    words <- unlist(.listWords)
    word <- sub(paste0(lastOf(words), ".*"), "\\2", names, perl = TRUE)
    rank <- match(
        sub("(?<!row|col|ob)s$", "", word, perl = TRUE),
        sub("s[?]$", "", .listWords[[role]])
    )
    listed <- !is.na(rank) &
        grepl("([.](tsv|csv|txt)|mtx_(rows|cols))([.](gz|bz2|xz))?$", names)
    others <- rest(names, words)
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
    if (length(found) != 1L) {
        .abortFile(path, c(x = if (length(found) == 0L) {
            "Its list of {role} is not beside it."
        } else {
            "Its {role} could be in any of {(.examples(files[found]))}."
        }, i = "A {.file matrix.mtx} needs a {.file features.tsv} and a
            {.file barcodes.tsv}, all with the same prefix if any."))
    }
    file.path(dirname(path), files[[found]])
}
