# One or more files of counts, of any kind, as one matrix.

# Returns list(counts, rowData, notes). `rowData` has the names of the rows, and
# then the other columns of text.
.readCountFiles <- function(path, options, argument) {
    samples <- .sampleNames(path)
    files <- unname(Map(.readCountFile, path, samples, list(options), argument))
    list(
        counts = .joinFiles(lapply(files, `[[`, "counts"), path, samples),
        rowData = files[[1L]]$rowData,
        notes = unique(do.call(rbind, lapply(files, `[[`, "notes")))
    )
}

# Files that are all called quant.sf are told apart by their folders.
.sampleNames <- function(path) {
    names <- tools::file_path_sans_ext(basename(path), compression = TRUE)
    if (anyDuplicated(names) && !anyDuplicated(dirname(path))) {
        names <- basename(dirname(path))
    }
    given <- which(!.isBlank(names(path)))
    replace(names, given, names(path)[given])
}

.readCountFile <- function(path, sample, options, argument) {
    tenx <- .findTenx(path)
    if (!is.null(tenx)) {
        return(.readTenx(tenx, options$genes, argument))
    }
    source <- .readSource(path, options)
    if (!is.null(source$sheet)) {
        options$sep <- "\t"
        options$dec <- .orElse(options$dec, ".")
    }
    layout <- .findLayout(source$lines, options$sep, options$header, path)
    table <- .readTable(layout, path, sample, options, argument)
    table$notes <- rbind(.noteSheet(source, argument), table$notes)
    table
}

# Barcodes recur between runs of 10x, and then get the name of theirs in front.
.joinFiles <- function(tables, path, samples) {
    if (length(tables) == 1L) {
        return(tables[[1L]])
    }
    if (isS4(tables[[1L]]) && anyDuplicated(unlist(lapply(tables, colnames)))) {
        tables <- Map(function(table, sample) {
            `colnames<-`(table, paste0(sample, "_", colnames(table)))
        }, tables, make.unique(samples))
    }
    genes <- rownames(tables[[1L]])
    do.call(cbind, Map(function(table, file) {
        if (identical(rownames(table), genes)) {
            return(table)
        }
        index <- .matchOnce(genes, rownames(table))
        odd <- c(
            genes[is.na(index) | duplicated(index)],
            setdiff(rownames(table), genes)
        )
        if (length(odd) > 0L) {
            .abortFile(file, c(
                x = "Its genes are not those of {(.examples(path[[1L]]))}:
                {(.examples(odd))}.",
                i = "Read files from different annotations one at a time."
            ))
        }
        table[index, , drop = FALSE]
    }, tables, unname(path)))
}
