#' Read a table of counts
#'
#' Reads text files with one row for each gene into a matrix for [ursm()] or
#' [deconvolve()]. The format is recognised from the contents. What is left out
#' is said in a message, and what is ambiguous is an error that gives the line.
#'
#' @section Formats:
#' * Tables separated by tabs, commas, semicolons, bars or spaces, plain or
#'   compressed with gzip, bzip2 or xz. The header may lack the heading of the
#'   gene names, as [write.table()] leaves it.
#' * featureCounts, HTSeq and GCT (1.2 and 1.3). Columns that describe genes
#'   and summary rows such as `__no_feature` are left out.
#' * One sample from STAR (the unstranded counts), RSEM, salmon or kallisto
#'   (the estimated counts). Transcripts are not summed to genes: use the
#'   tximport package for that.
#' * What spreadsheets and Windows add: byte-order marks, UTF-16, any line
#'   ends, decimal commas, thousands separators, title lines, blank rows, and a
#'   row or column of totals.
#'
#' Names come back as they are written, less surrounding spaces, and duplicate
#' genes are kept: [ursm()] sums them. Missing values are `NA`, with a warning.
#'
#' The file is read whole and the result is dense. For the 10x and H5AD formats
#' of single cells, see [ursm-inputs].
#'
#' @param path Character: one file, or several with the same genes, whose
#'   columns are joined. A file of one sample without a name of its own takes
#'   that of its element of `path`, or else of the file.
#' @param genes String or number: the column of gene names. By default, the
#'   first that holds identifiers.
#' @param header Flag: whether the columns have headings. Needed only if the
#'   samples are named by numbers and the first heading is unusual.
#' @param sep String: the separator of fields, one of `"\t"`, `","`, `";"`,
#'   `"|"` and `" "`. By default it is detected.
#' @param dec String: the decimal mark, `"."` or `","`. Needed only if values
#'   such as `1,234` could be read either way.
#' @param encoding String: the file's encoding, as [iconv()] names it. UTF-8 and
#'   UTF-16 are detected; anything else is taken for Windows-1252, with a
#'   warning.
#' @param verbose Flag: whether to say what was left out.
#' @return A double matrix of genes by samples, with row and column names.
#' @seealso [ursm-inputs] for everything else that can be passed as counts.
#' @examples
#' path <- tempfile(fileext = ".csv")
#' writeLines(c(
#'     "Liver study;;;",
#'     "gene;Length;control;treated",
#'     "ALB;2285;1520,5;980",
#'     "APOA1;899;310;402,25"
#' ), path)
#' readCounts(path)
#' unlink(path)
#' @export
readCounts <- function(path, genes = NULL, header = NULL, sep = NULL,
                       dec = NULL, encoding = NULL, verbose = TRUE) {
    if (!is.character(path) || length(path) == 0L || anyNA(path)) {
        .abort("{.arg path} must be the names of one or more files.")
    }
    optional <- function(x, check, ...) if (!is.null(x)) check(x, ...)
    options <- list(
        genes = optional(
            genes, if (is.numeric(genes)) .checkCount else .checkString, "genes"
        ),
        header = optional(header, .checkFlag, "header"),
        sep = optional(sep, .checkChoice, "sep", c("\t", ",", ";", "|", " ")),
        dec = optional(dec, .checkChoice, "dec", c(".", ",")),
        encoding = optional(encoding, .checkString, "encoding")
    )
    verbose <- .checkFlag(verbose, "verbose")
    files <- Map(.readCountFile, path, .sampleNames(path), list(options))
    counts <- .joinFiles(lapply(unname(files), `[[`, "counts"), path)
    notes <- unique(unlist(lapply(files, function(x) x$notes$message)))
    for (note in if (verbose) notes) {
        .inform(c(i = "{note}"))
    }
    counts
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

.readCountFile <- function(path, sample, options) {
    layout <- .findLayout(
        .readText(path, options$encoding), options$sep, options$header, path
    )
    .checkDimensions(c(length(layout$rows), layout$width), "path", "samples")
    headings <- .orElse(layout$headings, character(layout$width))
    numeric <- layout$numeric & !.isAnnotationColumn(headings) &
        !.isIdColumn(headings)
    id <- .namedColumn(options$genes, headings, path)
    numeric[c(id, if (.isGeneHeading(headings[[1L]])) 1L)] <- FALSE
    columns <- .readFields(layout, numeric, options$dec, path)
    id <- .orElse(id, .geneColumn(columns, headings, numeric, path))
    key <- .geneKey(columns[[id]])
    taken <- .countColumns(columns, headings, numeric, key, path)
    summary <- .isSummaryRow(key)
    blank <- is.na(key) & Reduce(`&`, lapply(columns[taken$index], is.na))
    kept <- !summary & !blank
    if (all(is.na(key[kept]))) {
        .abortFile(path, c(x = "Column {id} has no gene names."))
    }
    counts <- as.double(unlist(columns[taken$index], use.names = FALSE))
    dim(counts) <- c(length(key), length(taken$index))
    dimnames(counts) <- list(
        columns[[id]], .columnNames(layout$headings, taken, sample)
    )
    if (!all(kept)) {
        counts <- counts[kept, , drop = FALSE]
    }
    .warnMissing(counts, names(layout$rows)[kept], path)
    list(counts = counts, notes = .noteFile(
        layout, c(id, taken$index), blank, key[summary]
    ))
}

.noteFile <- function(layout, usedColumns, blankRows, summaryRows) {
    rbind(
        .noteOn(
            strtrim(c(layout$skipped, layout$rows[blankRows]), 30L), "path",
            "dropped", "skipped", "line", "outside the table"
        ),
        .noteOn(
            .pointAt(layout$headings, seq_len(layout$width)[-usedColumns]),
            "path", "dropped", "left out", "column",
            "other than gene names and counts"
        ),
        .noteOn(summaryRows, "path", "dropped", "left out", "summary row"),
        .note(
            "path", "assumed",
            is.null(layout$headings) && length(usedColumns) > 2L,
            "found no header; if the first row is one, set `header = TRUE`"
        )
    )
}

.namedColumn <- function(genes, headings, path) {
    if (is.null(genes)) {
        return(NULL)
    }
    id <- match(genes, if (is.numeric(genes)) seq_along(headings) else headings)
    if (is.na(id)) {
        .abortFile(path, c(
            x = "{.arg genes} is {(.examples(genes))}, but its
            {length(headings)} columns are {(.examples(headings, 8L))}."
        ))
    }
    id
}

# The first column of varied text, passing over row numbers and coordinates.
.geneColumn <- function(columns, headings, numeric, path) {
    text <- which(!numeric)
    text <- text[.isIdColumn(headings[text]) |
        !.isAnnotationColumn(headings[text])]
    if (length(text) == 0L) {
        .abortFile(path, c(
            x = "None of its columns clearly holds gene names: they are
            {(.examples(headings, 8L))}.",
            i = "Say which does, as in {.code genes = 1}."
        ))
    }
    counter <- vapply(columns[text], function(x) {
        identical(x, as.character(seq_along(x))) ||
            identical(x, as.character(seq_along(x) - 1L))
    }, NA)
    varied <- vapply(columns[text], .isMostlyUnique, NA)
    text[[order(!varied, counter)[[1L]]]]
}

# Returns list(index, single). `single` says that the columns of numbers are
# measures of one sample, of which the count was taken.
.countColumns <- function(columns, headings, numeric, genes, path) {
    key <- .headingKey(headings)
    numeric[.totalColumns(columns, key, numeric)] <- FALSE
    numeric[key == "" & vapply(columns, function(x) all(is.na(x)), NA)] <- FALSE
    index <- which(numeric)
    if (length(index) == 0L) {
        .abortFile(path, c(
            x = "None of its columns holds counts: they are
            {(.examples(headings, 8L))}."
        ))
    }
    measures <- c("numreads", "estcounts", "expectedcount", "unstranded")
    measure <- index[key[index] %in% measures]
    if (all(key == "") && length(index) == 3L && "N_noFeature" %in% genes) {
        measure <- index[[1L]]
    }
    single <- length(measure) == 1L
    list(index = if (single) measure else index, single = single)
}

.columnNames <- function(headings, taken, sample) {
    count <- length(taken$index)
    generic <- count == 1L && (is.null(headings) ||
        .headingKey(headings[taken$index]) %in% c("count", "counts", "reads"))
    if (taken$single || generic) {
        sample
    } else if (is.null(headings)) {
        paste0(sample, "_", seq_len(count))
    } else {
        headings[taken$index]
    }
}

.warnMissing <- function(counts, lines, path) {
    rows <- if (anyNA(counts)) which(is.na(rowSums(counts)))
    if (length(rows) > 0L) {
        .warn(c(
            "{(.examples(path))} has missing values on {length(rows)} line{?s}
            ({(.examples(as.integer(lines[rows])))}).",
            i = "They are NA: remove those genes, or set them to 0 if that is
            what they mean."
        ), class = "ursm_missing")
    }
}

.joinFiles <- function(tables, path) {
    if (length(tables) == 1L) {
        return(tables[[1L]])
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
