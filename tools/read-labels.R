# Reads the demo's LABELS file: one label a line in the order of the cells, or
# a column of cells and a column of types. Either may have a header.

# Returns the label of each of `cells`, NA where the file gives none.
readLabels <- function(path, cells) {
    lines <- readTextLines(path)
    for (separator in c("\t", ",", ";", " ")) {
        labels <- labelsByCell(splitFields(lines, separator), cells)
        if (!is.null(labels)) {
            return(labels)
        }
    }
    labelsInOrder(splitFields(lines, "\n")[[1L]], cells)
}

readTextLines <- function(path) {
    mark <- paste(readBin(path, "raw", 2L), collapse = "")
    encoding <- if (mark %in% c("fffe", "feff")) "UTF-16" else "native.enc"
    connection <- file(path, encoding = encoding)
    on.exit(close(connection))
    lines <- readLines(connection, warn = FALSE)
    lines <- sub("^\xef\xbb\xbf", "", lines, useBytes = TRUE)
    Encoding(lines) <- ifelse(validUTF8(lines), "UTF-8", "latin1")
    lines <- enc2utf8(lines[nzchar(trimws(lines))])
    if (!length(lines)) {
        stop("LABELS is empty.", call. = FALSE)
    }
    lines
}

splitFields <- function(lines, separator) {
    utils::read.table(
        text = lines, sep = separator, quote = "\"", comment.char = "",
        colClasses = "character", na.strings = c("", "NA"), fill = TRUE,
        header = FALSE, strip.white = TRUE
    )
}

# NULL unless one column of `table` names the cells.
labelsByCell <- function(table, cells) {
    if (ncol(table) < 2L) {
        return(NULL)
    }
    found <- vapply(table, function(column) sum(cells %in% column), 0L)
    if (!any(found > 0L)) {
        return(NULL)
    }
    if (ncol(table) > 2L) {
        stop(
            "LABELS has ", ncol(table), " columns. Keep two: the cell and its ",
            "type.",
            call. = FALSE
        )
    }
    key <- which.max(found)
    table <- unique(table[table[[key]] %in% cells, ])
    twice <- table[[key]][duplicated(table[[key]])]
    if (length(twice)) {
        stop("LABELS gives cell ", twice[1L], " two types.", call. = FALSE)
    }
    if (found[key] < length(cells)) {
        message("LABELS lacks ", length(cells) - found[key], " of the cells.")
    }
    table[[3L - key]][match(cells, table[[key]])]
}

labelsInOrder <- function(labels, cells) {
    if (length(labels) == length(cells) + 1L && !labels[1L] %in% labels[-1L]) {
        message("Taking the first line of LABELS as a header: ", labels[1L])
        labels <- labels[-1L]
    }
    # Labels that all differ are rows of a table whose cells did not match.
    if (length(labels) != length(cells) || !anyDuplicated(labels)) {
        stop(
            "LABELS needs one type for each of the ", length(cells), " cells ",
            "of SC, or two columns: cells (such as ", cells[1L], ") and ",
            "types. It has ", length(labels), " lines, such as: ",
            labels[length(labels)],
            call. = FALSE
        )
    }
    labels
}
