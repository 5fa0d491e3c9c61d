# Labels that come in a table: a file, or a data frame. If two columns could
# hold them, or two readings fit, the user is asked.

# A file may label a whole atlas, of which the counts are a part.
.otherCellsInFile <- 1e7

# The table in a file of labels, for cells that have these `names`.
.readLabelTable <- function(path, names, size, options) {
    path <- structure(path, holds = "labels")
    if (.fileFormat(path) == "hdf5") {
        columns <- lapply(.readH5adCells(path), .asText)
        return(list(columns = columns, headed = TRUE, path = path))
    }
    .withNA(.readTable(path, c(options, list(
        names = names, across = TRUE, mostLines = size + .otherCellsInFile
    ))))
}

# The label of each in the `roster`, from a `table` as .readTable() gives it.
# `role` is one of .labelHeadings, and `column` is the user's choice.
.labelsOfTable <- function(table, roster, role, argument, column = NULL) {
    what <- .orElse(attr(table$path, "argument"), .examples(table$path))
    frame <- .frameOfTable(table)
    # Only the lines of a file say which of its blank ones stand for a cell.
    match <- .matchRows(
        frame, roster, what,
        values = if (length(frame) == 1L) 1L, anySize = !is.null(table$lines)
    )
    found <- .orElse(
        .namedPlace(column, names(frame), table$path, "column"),
        .plausibleColumns(frame, match$key, role, argument != "path")
    )
    fault <- if (length(found) == 0L) {
        "No column is clearly that of the labels: it has %s."
    } else if (length(found) > 1L) {
        "The labels could be in any of the columns %s."
    } else if (all(is.na(frame[[found]]))) {
        "The column of the labels, %s, is empty."
    }
    if (!is.null(fault)) {
        shown <- if (length(found) > 0L) found else seq_along(frame)
        shown <- .pointAt(if (table$headed) names(frame), shown)
        .abortFile(table$path, c(
            x = "{sprintf(fault, .examples(shown, 8L))}",
            i = "Keep one column of labels, or name it in the {.arg column} of
            {.fn readLabels}."
        ))
    }
    if (match$named || is.null(table$lines)) {
        .noteUnmatched(match, roster, argument)
        return(.takeMatched(frame[[found]], match, roster, what))
    }
    .note(
        argument, "assumed", 1L, "the file does not name the ", roster$unit,
        "s, so labels were matched by position"
    )
    .labelsInOrder(frame[[found]], table, length(roster$needed))
}

# The places of the columns of a `frame` that could hold labels of the `role`,
# other than its `key`. If the role is not `certain`, donors pass for types.
.plausibleColumns <- function(frame, key, role, certain) {
    headings <- names(frame)
    counter <- .isPlaceholder(headings) & vapply(frame, .numbersRows, NA) &
        length(frame) > 1L
    free <- setdiff(which(!counter), key)
    ofTypes <- role %in% c("cellType", "cellState")
    if (length(free) == 1L) {
        # Donors are not types, nor types donors, even in the only column.
        other <- if (ofTypes) "subject" else "cellType"
        wrong <- certain & .goesBy(headings[free], other, c("sure", "last"))
        return(free[!wrong])
    }
    named <- free[.goesBy(headings[free], role, c("sure", "likely"))]
    found <- if (role == "cellType") {
        .typeColumns(frame, free, named)
    } else if (length(named) > 0L) {
        named
    } else {
        free[.goesBy(headings[free], role, "last")]
    }
    # Columns that group the cells alike, such as names and their ontology
    # terms, are one choice. The one with the plainest heading stands for it.
    sure <- .goesBy(headings[found], role)
    found <- found[order(!sure, nchar(headings[found]))]
    groups <- lapply(frame[found], function(x) match(x, x, incomparables = NA))
    sort(found[!duplicated(groups) | !found %in% named])
}

# Those of the `free` columns that could hold types. A sure heading rules out
# all but the other `named` ones, and "cell type" rules out the states too.
.typeColumns <- function(frame, free, named) {
    headings <- names(frame)
    if (any(.isHeading(headings[named], "celltypes?"))) {
        return(named[!.goesBy(headings[named], "cellState")])
    }
    if (any(.goesBy(headings[named], "cellType"))) {
        return(named)
    }
    other <- .isHeading(
        headings, "notes?|comments?|remarks?|sex|age|phase|tissue|plate|well",
        ".*(subject|donor|patient|individual|sample|batch|condition).*",
        ".*(treatment|origident).*"
    ) | (length(named) > 0L & .goesBy(headings, "cluster"))
    # A constant, a measurement or a name for each cell does not group them. An
    # empty column may have been meant to.
    union(named, Filter(function(k) {
        x <- frame[[k]]
        kinds <- unique(as.character(x[!is.na(x)]))
        measured <- length(kinds) > 0L && all(.isNumberLike(kinds)) &&
            (any(grepl("[.,]", kinds)) || .isMostlyUnique(x))
        (length(kinds) != 1L || anyNA(x)) && length(kinds) < length(x) &&
            !measured
    }, free[!other[free]]))
}

# The `size` labels among the `values` of a table that does not name the cells.
# One line too many or too few would shift them all, so every line must be
# accounted for: the blank ones are all cells without a label, or all nothing. A
# first value that does not recur may be a heading.
.labelsInOrder <- function(values, table, size) {
    given <- values[!is.na(values)]
    if (length(given) > 3L && !anyDuplicated(given) &&
        length(table$columns) == 1L) {
        .abortFile(table$path, c(
            x = "It seems to name cells, or has row numbers, and has no labels:
            {(.examples(given))}.",
            i = "It needs a column of labels, beside any of the cells' names."
        ))
    }
    start <- table$span[[1L]]
    starts <- c(start, if (!table$headed && !values[[1L]] %in% values[-1L]) {
        table$lines[[1L]] + 1L
    })
    readings <- unique(do.call(c, lapply(starts, function(start) {
        below <- table$lines >= start
        place <- table$lines[below] - start + 1L
        c(
            list(values[below])[sum(below) == size],
            list(values[below][match(seq_len(size), place)])[
                max(place, 1L) <= size && size <= table$span[[2L]] - start + 1L
            ]
        )
    })))
    if (length(readings) != 1L) {
        .abortFile(table$path, c(
            x = "It has {length(values)} labels on
            {table$span[[2L]] - start + 1L} lines, for {size} cells.",
            x = if (length(readings) > 1L) {
                "Its first line, {(.examples(values[[1L]]))}, could be a heading
                or a label."
            },
            i = "Give one label for each cell and write NA for a missing one,
            or add a column with the cells' names."
        ))
    }
    readings[[1L]]
}
