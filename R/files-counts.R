# One or more files of counts, of any kind, as one matrix.

# Returns list(counts, rowData, colData, places). `rowData` has the names of the
# rows, and then their other annotation. `places` has the spots' `coords` and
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
    bar <- if (isTRUE(options$progress) && length(path) > 1L) {
        cli::cli_progress_bar("Reading files", total = length(path))
    }
    files <- lapply(seq_along(path), function(k) {
        file <- .readCountFile(path[[k]], samples[[k]], options)
        if (!is.null(bar)) {
            cli::cli_progress_update(id = bar)
        }
        file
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

.readCountFile <- function(path, sample, options) {
    format <- .fileFormat(path)
    if (grepl(.matrixFilePattern, path)) {
        format <- "market"
    }
    if (format %in% c("hdf5", "market")) {
        return(.readCellMatrix(path, format, options))
    }
    argument <- options$argument
    table <- .readTable(path, c(options, numbers = TRUE))
    .checkDimensions(
        c(length(table$lines), length(table$columns)), argument, "samples"
    )
    file <- .countsOfTable(table, argument, options)
    if (!file$named) {
        .abortFile(path, c(
            x = "None of its columns clearly holds gene names: they are
            {(.examples(names(table$columns), 8L))}.",
            i = "Tell {.fn readCounts} which does, as in {.code genes = 1}."
        ))
    }
    width <- ncol(file$counts)
    if (is.null(colnames(file$counts))) {
        colnames(file$counts) <- paste0(sample, if (width > 1L) {
            paste0("_", seq_len(width))
        })
    }
    .note(
        argument, "assumed", !table$headed && width > 1L,
        "found no header; if the first row is one, set `header = TRUE`"
    )
    .withoutOtherRows(file, table, argument)
}

# Leaves out a table's summaries, and rows that have neither name nor value.
.withoutOtherRows <- function(file, table, argument) {
    genes <- rownames(file$counts)
    unnamed <- is.na(genes) | genes == "NA" | genes == "#N/A"
    summary <- .isSummaryRow(genes)
    .noteOn(genes[summary], argument, "dropped", "left out", "summary row")
    lacking <- if (anyNA(file$counts)) rowSums(is.na(file$counts)) else 0L
    kept <- !summary & !(unnamed & lacking == ncol(file$counts))
    if (all(unnamed[kept])) {
        .abortFile(table$path, c(x = "It has no gene names."))
    }
    if (any(unnamed)) {
        rownames(file$counts)[unnamed] <- file$rowData[[1L]][unnamed] <- NA
    }
    lines <- table$lines[kept & lacking > 0L]
    if (length(lines) > 0L) {
        .warn(c(
            "{(.examples(table$path))} has missing values on {length(lines)}
            line{?s} ({(.examples(lines))}).",
            i = "They are NA, which no fit accepts. Remove those genes, or set
            them to 0 if that is what they mean."
        ), class = "ursm_missing")
    }
    .keepRows(file, kept)
}

.keepRows <- function(file, kept) {
    if (!all(kept)) {
        file$counts <- file$counts[kept, , drop = FALSE]
        file$rowData <- list2DF(lapply(file$rowData, `[`, kept))
    }
    file
}

# A Matrix Market or HDF5 file, less its features that are not RNA.
.readCellMatrix <- function(path, format, options) {
    if (!is.null(options$samples)) {
        .abortFile(path, c(x = "{.arg samples} is given, but it is no table."))
    }
    file <- if (format == "market") {
        .readMatrixMarket(path, options)
    } else {
        .orAbortFile(path, .withHdf5(path, function(h5) {
            read <- if (.isH5ad(h5)) .readH5ad else .readTenxH5
            read(h5, path, options)
        }))
    }
    features <- file$rowData
    if (length(features) == 0L) {
        .abortFile(path, c(x = "It does not name its features."))
    }
    id <- .namedPlace(
        .orElse(options$genes, 1L), names(features), path, "genes"
    )
    genes <- features[[id]] <- .asText(features[[id]])
    other <- .isNotRna(genes, features, options$argument)
    if (all(other)) {
        .abortFile(path, c(
            x = "None of its features is RNA: {(.examples(genes))}."
        ))
    }
    counts <- .orAbortFile(path, .stampFiles(file$counts))
    file$counts <- .withNames(counts, list(genes, colnames(counts)))
    file$rowData <- features[union(id, seq_along(features))]
    .keepRows(file, !other)
}

# Barcodes recur between runs, and then get the name of theirs in front. Each
# file of spots is a section, unless it has several.
.joinFiles <- function(files, path, samples, prefixed = FALSE) {
    if (length(files) == 1L) {
        return(files[[1L]])
    }
    each <- function(field) lapply(files, `[[`, field)
    tables <- each("counts")
    samples <- make.unique(samples)
    recur <- anyDuplicated(unlist(lapply(tables, colnames))) > 0L
    if (prefixed || (isS4(tables[[1L]]) && recur)) {
        tables <- Map(function(table, sample) {
            `colnames<-`(table, paste0(sample, "_", colnames(table)))
        }, tables, samples)
    }
    genes <- rownames(tables[[1L]])
    tables <- unname(Map(.inGeneOrder, tables, path, list(genes), path[[1L]]))
    bind <- cbind
    if (any(vapply(tables, .isDelayed, NA))) {
        bind <- DelayedArray::cbind
        tables <- lapply(tables, DelayedArray::DelayedArray)
    }
    shared <- Reduce(intersect, lapply(each("colData"), names))
    places <- Map(function(places, sample) {
        if (!is.null(places)) {
            several <- length(unique(places$section)) > 1L
            places$section <- paste0(sample, if (several) {
                paste0("_", places$section)
            })
        }
        places
    }, each("places"), samples)
    list(
        counts = do.call(bind, tables), rowData = files[[1L]]$rowData,
        colData = if (length(shared) > 0L) {
            do.call(rbind, lapply(each("colData"), `[`, shared))
        },
        places = if (length(unique(lapply(places, names))) == 1L) {
            do.call(rbind, unname(places))
        }
    )
}

# The `counts` of one file with the rows of the `first`, which are `genes`.
.inGeneOrder <- function(counts, path, genes, first) {
    if (identical(rownames(counts), genes)) {
        return(counts)
    }
    index <- .matchOnce(genes, rownames(counts))
    odd <- c(
        genes[is.na(index) | duplicated(index)],
        setdiff(rownames(counts), genes)
    )
    if (length(odd) > 0L) {
        .abortFile(path, c(
            x = "Its genes are not those of {(.examples(first))}:
            {(.examples(odd))}.",
            i = "Read files from different annotations one at a time."
        ))
    }
    counts[index, , drop = FALSE]
}
