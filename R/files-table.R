# The one reader of tables: counts, labels, sample sheets, positions and the
# lists beside a matrix. It finds the table in a file's grid, below any titles
# and comments, and reads numbers as people write them.

# `options` may have those of readCounts(), the `argument` to name in notes, and
#   numbers    TRUE for a table of counts, whose columns need not stay text;
#   names      names that its rows are expected to have;
#   assume     FALSE if there is no header where nothing shows one;
#   ragged     TRUE if rows may lack their last fields;
#   across     TRUE if a few long lines are to be turned into columns;
#   mostLines  the limit, if it is not that of counts.
# Returns
#   columns    a list named by the headings, which may be "". A GCT file says
#              how many of the first ones have `described` the genes;
#   headed     whether there is a header, and `stacked` if it had two lines;
#   lines      the line of each row. `span` has the first and the last line that
#              could have been one;
#   path, sep, dec  for .asNumbers().
.readTable <- function(path, options = list()) {
    format <- .fileFormat(path)
    faults <- c(
        hdf5 = "It is an HDF5 file.", parquet = "It is a Parquet file.",
        rdata = "It is R data: use {.fn readRDS} or {.fn load}.",
        market = "It is a Matrix Market file."
    )
    .refuseIf(path, format %in% names(faults), faults[[format]])
    grid <- if (format == "text") {
        .textGrid(path, options)
    } else {
        .orRefuse(path, package = "readxl", {
            if (format == "xlsx") .checkWorkbook(path)
            .workbookGrid(path, options)
        })
    }
    top <- grid$top
    # A few long lines are columns if one has the names, or there is only one.
    if (isTRUE(options$across) && nrow(top) <= min(4L, ncol(top) / 3)) {
        rows <- lapply(seq_len(nrow(top)), function(i) top[i, ])
        named <- vapply(rows, function(x) mean(.isAmong(x, options$names)), 0)
        if (sum(!is.na(top[1L, ])) > 10L && any(nrow(top) == 1L, named > 0.5)) {
            grid <- .gridOfColumns(rows, path)
        }
    }
    layout <- .findLayout(grid$top, options, path)
    hasRows <- layout$first <= nrow(grid$top)
    table <- if (hasRows) .readRows(grid, layout, options)
    .refuseIf(path, length(table$lines) == 0L, "It has a header but no rows.")
    .refuseIf(path, isTRUE(layout$genes != length(table$lines)),
        "Its GCT header promises {layout$genes} genes, but it has
        {length(table$lines)}.",
        hint = "The file may be cut short. If not, correct its second line."
    )
    table
}

# A `table` of text in which "NA" is a missing value, as R writes one.
.withNA <- function(table) {
    blanked <- lapply(table$columns, function(x) replace(x, x == "NA", NA))
    .revise(table, columns = blanked)
}

# The last column that each row of a matrix fills.
.rowExtents <- function(top) {
    max.col(cbind(TRUE, !is.na(top)), "last") - 1L
}

# Returns the `headings` or NULL, the `first` row of the table in `top`, the
# number of `titles` above it, and whether the header was `stacked`.
.findLayout <- function(top, options, path) {
    if (nrow(top) >= 3L && top[[1L, 1L]] %in% c("#1.2", "#1.3")) {
        # GCT has a version line, then the numbers of genes and samples. Version
        # 1.3 adds those of the columns and rows of annotation.
        sizes <- suppressWarnings(as.double(c(top[2L, ], NA, NA, NA)))
        return(list(
            headings = top[3L, ], first = 4L + sum(sizes[[4L]], na.rm = TRUE),
            titles = 0L, genes = sizes[[1L]],
            described = if (is.na(sizes[[3L]])) 2L else 1L + sizes[[3L]]
        ))
    }
    filled <- rowSums(!is.na(top))
    extent <- .rowExtents(top)
    open <- seq_along(filled) > .leadingComments(top[, 1L])
    usual <- .commonest(extent[open])
    # Titles are shorter than the rows, or mostly empty.
    long <- open & extent >= usual
    full <- which(long & 2L * filled >= .commonest(filled[long]))
    kind <- .headerKinds(top, full, options)
    best <- order(kind != "known", -filled[full[seq_along(kind)]])[1L]
    assume <- options$header %||% options$assume %||% (usual > 1L)
    line <- full[[1L]]
    layout <- if (!is.na(best) && (assume || kind[[best]] != "unclear")) {
        .layoutUnder(top, full[[best]], options)
    } else if (line > 1L) {
        .layoutFromRow(top, line, usual, path)
    }
    if (options$header %||% !is.null(layout)) {
        layout %||% .layoutUnder(top, line, options)
    } else {
        list(first = line, titles = line - 1L)
    }
}

# Which of the first few `full` rows of `top` could be the header: those above
# the first that is like the rows below it. One is "known" if it has a usual
# heading, has "words" where the rows have numbers, or else is "unclear".
.headerKinds <- function(top, full, options) {
    lower <- utils::tail(full, max(length(full) - 5L, length(full) %/% 2L))
    numeric <- .mostlyNumbers(top[lower, , drop = FALSE])
    named <- array(.isAmong(top, options$names), dim(top))
    named <- named[, colSums(named) > 1L, drop = FALSE]
    labels <- paste(unlist(.labelHeadings), collapse = "|")
    kinds <- character()
    for (i in utils::head(full, 5L)) {
        row <- top[i, ]
        same <- t(top[-seq_len(i), , drop = FALSE]) == row
        # Files that were joined repeat their header.
        copy <- colSums(!same, na.rm = TRUE) == 0L & sum(!is.na(row)) > 1L
        recurs <- rowSums(same[, !copy, drop = FALSE], na.rm = TRUE) > 0L
        words <- !.isNumberLike(row) & !.isMissingMark(row)
        once <- row[words & !recurs]
        known <- any(
            is.na(row[[1L]]) && !anyNA(top[lower, 1L]),
            .isKeyHeading(once), .isPlaceholder(once),
            !isTRUE(options$numbers) & grepl(labels, .headingKey(once))
        )
        kind <- names(which.max(c(
            row = any(named[i, ]), known = known, words = any(words & numeric),
            row = any(numeric | recurs), unclear = TRUE
        )))
        if (kind == "row") break
        kinds <- c(kinds, kind)
    }
    kinds
}

# Flags the columns of a matrix of text in which most values are numbers.
.mostlyNumbers <- function(fields) {
    values <- unique(c(fields))
    vote <- ifelse(.isNumberLike(values), 1, .isMissingMark(values) - 1)
    colSums(array(vote[match(fields, values)], dim(fields))) > 0
}

# Where the table starts with a row of the `usual` width, its header may be the
# line above: a comment, or one that lacks the first heading, as write.table()
# leaves it. NULL if it is neither.
.layoutFromRow <- function(top, line, usual, path) {
    headings <- top[line - 1L, ]
    lacking <- usual - .rowExtents(top)[[line - 1L]]
    if (line - 1L <= .leadingComments(top[, 1L])) {
        found <- lacking <= 0L & usual > 1L & !.isNumberLike(headings[[usual]])
    } else {
        # A heading for names must end up above names.
        below <- top[seq(line, nrow(top)), , drop = FALSE]
        areNames <- function(x) !.holdsNumbers(x) && !anyDuplicated(x)
        shifts <- !.isKeyHeading(headings[[1L]]) || (lacking == 1L &&
            (.numbersRows(below[, 1L]) || areNames(below[, 2L])))
        .refuseIf(path, !shifts,
            "Its header names {usual - lacking} column{?s}, but the rows have
            {usual}.",
            hint = "Give each column a heading, and remove those without
            values."
        )
        found <- lacking == 1L & (usual == 2L | !is.na(headings[2L]))
        headings <- c(NA, headings)
    }
    if (found) list(headings = headings, first = line, titles = line - 2L)
}

# The layout under the header in `line`. In a table of counts the line above or
# below may belong to it, if one has the samples and the other their measures.
# Those are joined, as in "S1 count".
.layoutUnder <- function(top, line, options) {
    starts <- intersect(line - 1:0, seq_len(max(nrow(top) - 2L, 0L)))
    numeric <- .mostlyNumbers(top[nrow(top), , drop = FALSE])
    for (start in starts[isTRUE(options$numbers)]) {
        upper <- top[start, ]
        lower <- top[start + 1L, ]
        counts <- setdiff(which(numeric & !is.na(lower)), 1L)
        isRow <- all(.isNumberLike(lower[counts]) & !.isKeyHeading(lower[[1L]]))
        if (isRow || all(is.na(upper[counts]))) next
        counts <- counts[!.isAnnotationColumn(lower)[counts]]
        # A merged cell of the upper line spans the blanks after it.
        given <- !is.na(upper[counts])
        spread <- c(NA, upper[counts][given])[cumsum(given) + 1L]
        both <- list(spread, lower[counts])
        areMeasures <- vapply(both, function(x) {
            all(.splitHeadings(x)$sample %in% "")
        }, NA)
        if (!anyNA(spread) && sum(areMeasures) == 1L) {
            headings <- ifelse(is.na(lower), upper, lower)
            headings[counts] <- do.call(paste, both[order(areMeasures)])
            # pandas names the rows on a line of its own.
            naming <- all(is.na(top[start + 2L, -1L]))
            return(list(
                headings = headings, first = start + 2L + naming,
                titles = start - 1L, stacked = TRUE
            ))
        }
    }
    list(headings = top[line, ], first = line + 1L, titles = line - 1L)
}

# The table below a `layout`, less its blank rows, comments and remarks.
.readRows <- function(grid, layout, options) {
    from <- grid$line[[layout$first]]
    top <- grid$top[seq(layout$first, nrow(grid$top)), , drop = FALSE]
    headings <- sub("^# *", "", layout$headings)[seq_len(ncol(top))]
    headings[is.na(headings)] <- ""
    width <- max(.commonest(.rowExtents(top)), which(nzchar(headings)))
    columns <- if (is.null(grid$columns)) {
        .textColumns(grid, from, top, headings, options)
    } else {
        lapply(grid$columns, function(x) x[seq(from, length(x))])
    }
    rows <- seq_along(columns[[1L]])
    aside <- .asideRows(columns, width, layout$headings, options$names)
    # A row with a field too few or too many may have the others in wrong
    # columns. They are counted only if a last column is empty, or is not last.
    inside <- !rows %in% aside
    short <- inside & is.na(columns[[width]])
    long <- inside & .countFilled(columns[-seq_len(width)]) > 0L
    if (any(short, long) && is.null(grid$columns) && !isTRUE(options$ragged)) {
        .checkFields(grid, from, width, function(fields) {
            fields <- fields[rows]
            # A name alone is a cell or a sample of which nothing is known.
            bare <- fields == 1L & !isTRUE(options$numbers)
            short & fields < width & !bare | long & fields > .commonest(fields)
        })
    }
    outside <- c(grid$top[seq_len(layout$titles), 1L], columns[[1L]][aside])
    .noteOn(
        strtrim(stats::na.omit(outside), 30L), options$argument, "dropped",
        "skipped", "line", "outside the table"
    )
    if (length(aside) > 0L) {
        columns <- lapply(columns, `[`, inside)
    }
    headings <- c(headings, character(length(columns)))[seq_along(columns)]
    used <- nzchar(headings) | !vapply(columns, .isEmpty, NA)
    list(
        columns = stats::setNames(columns, headings)[used],
        headed = !is.null(layout$headings), stacked = isTRUE(layout$stacked),
        described = layout$described %||% 0L, lines = from - 1L + which(inside),
        span = c(c(0L, grid$line)[[layout$first]] + 1L, from - 1L + max(rows)),
        path = grid$path, sep = grid$sep, dec = options$dec %||% grid$dec
    )
}

.isEmpty <- function(x) {
    is.na(x[1L]) && all(is.na(x))
}

# The columns of a text grid, one at least for each heading. In a table of
# counts the library parses the numbers, which is much quicker, if their decimal
# mark is certain. `top` has the first rows.
.textColumns <- function(grid, from, top, headings, options) {
    numeric <- isTRUE(options$numbers) & .mostlyNumbers(top) &
        seq_along(headings) > 1L & !.isIdColumn(headings) &
        !headings %in% options$genes & !seq_along(headings) %in% options$genes
    numeric <- numeric[seq_len(max(.rowExtents(top), 1L))]
    dec <- options$dec %||% .provenMark(unique(c(top[, which(numeric)])))
    columns <- .splitText(grid, from, numeric, dec %||% ".")
    plain <- vapply(columns, function(x) {
        is.character(x) || (is.numeric(x) && !is.object(x)) || .isEmpty(x)
    }, NA)
    # "1.234" could be a thousand, as "0.234" cannot. Numbers with a mark that
    # did not parse cast doubt on those that did.
    marked <- Find(is.double, columns)
    proven <- !is.null(dec) || any(marked > 0 & marked < 1, na.rm = TRUE)
    mixed <- any(vapply(columns[which(numeric)], is.character, NA))
    if (!all(plain) || (!is.null(marked) && (mixed || !proven))) {
        columns <- .splitText(grid, from)
    }
    lacking <- max(which(nzchar(headings)) - length(columns), 0L)
    c(columns, rep(list(rep(NA_character_, length(columns[[1L]]))), lacking))
}

# The rows that are blank, comments, repeats of the header, or remarks below the
# table. One of the expected `names` is no remark.
.asideRows <- function(columns, width, headings, names) {
    first <- columns[[1L]]
    repeated <- if (width > 1L && length(headings) > 0L) {
        heading <- headings[[1L]]
        same <- which(if (is.na(heading)) is.na(first) else first == heading)
        same[columns[[2L]][same] %in% headings[[2L]]]
    }
    open <- which(is.na(columns[[width]]) | startsWith(first, "# "))
    filled <- .countFilled(lapply(columns, `[`, open))
    lone <- filled == 1L & !is.na(first[open]) & width > 1L
    last <- max(replace(seq_along(first), open[lone | filled == 0L], 0L))
    remark <- lone & open > last & grepl(" ", first[open], fixed = TRUE)
    comment <- grepl("^# ", first[open]) | (lone & grepl("^[#!]", first[open]))
    unnamed <- !.isAmong(replace(first[open], !(remark | comment), NA), names)
    sort(union(repeated, open[filled == 0L | (unnamed & (remark | comment))]))
}

# The place among the `names` of a file's columns or sheets that the user's
# `argument` gives, by name or by number. NULL if it gives none.
.namedPlace <- function(place, names, path, argument) {
    index <- match(place, if (is.numeric(place)) seq_along(names) else names)
    .refuseIf(path, anyNA(index),
        "{.arg {argument}} is {(.examples(place))}, but it has
        {(.examples(names, 10L))}."
    )
    if (!is.null(place)) index
}

# Numbers in any spelling, valid or not: 1234.5, 1,234.5, 1.234,5 or 1 234,5.
.isNumberLike <- function(x) {
    grepl(paste0(
        "^[-+(\u2212\\h]*[.,]?\\p{Nd}[\\p{Nd}.,'\u2019\\h]*",
        "([eE][-+]?[0-9]+)?[%)\\h]*$|^[-+]?(?i:inf|infinity)$"
    ), x, perl = TRUE)
}

# Text that is mostly numbers is a column of numbers with a flaw.
.holdsNumbers <- function(x) {
    if (is.numeric(x)) {
        return(TRUE)
    }
    x <- .validText(.thin(x, 200L))
    x <- x[!.isMissingMark(x)]
    2 * sum(.isNumberLike(x)) >= length(x)
}

# Whether each number makes sense if `dec` is the decimal mark.
.fitsMark <- function(x, dec) {
    group <- sprintf("[%s'\u2019\\h]", if (dec == ".") "," else ".")
    grepl(sprintf(paste0(
        "^[-+\u2212]?((\\d+|[1-9]\\d{0,2}(%s\\d{2,3})*%s\\d{3})([%s]\\d*)?|",
        "[%s]\\d+)([eE][-+]?\\d+)?$|^[-+]?Inf$"
    ), group, group, dec, dec), x, perl = TRUE)
}

# The decimal mark that the distinct values `x` prove, or NULL.
.provenMark <- function(x) {
    x <- x[stringi::stri_detect_charclass(x, "[.,]") %in% TRUE]
    lead <- if (length(x)) sum(.fitsMark(x, ".")) - sum(.fitsMark(x, ","))
    if (isTRUE(lead != 0L)) if (lead > 0L) "." else ","
}

# For values that make sense with either mark, as "1,234" does. NULL if the
# separator `sep` and the other values do not settle it.
.likelyMark <- function(x, sep) {
    marked <- grepl("[.,]", x)
    marks <- unique(gsub("[^.,]", "", x[marked]))
    # Whole numbers under 1,000 beside the marked ones are what grouping gives.
    whole <- nchar(x[!marked & x != "0"])
    grouped <- length(whole) > 0L & all(whole <= 3L)
    point <- identical(marks, ".")
    comma <- identical(marks, ",")
    # Commas separate fields where the decimal mark is a point, and semicolons
    # where it is a comma. R itself, which has no separator, writes a point.
    certain <- switch(sep %||% "none",
        "," = c("." = point | (comma & grouped)),
        ";" = c("," = comma & !grouped),
        none = c("." = point),
        c("." = point & !grouped)
    )
    if (!any(marked)) "." else if (certain) names(certain)
}

# Some named `columns` of a `table` from .readTable(), as numbers. `remedy` is
# for a caller that has no argument `dec`.
.asNumbers <- function(columns, table, remedy = NULL) {
    isText <- !vapply(columns, is.numeric, NA)
    if (!any(isText)) {
        return(columns)
    }
    text <- lapply(columns[isText], as.character)
    written <- unique(unlist(lapply(text, unique), use.names = FALSE))
    clean <- .plainName(written)
    given <- !.isMissingMark(clean)
    refuse <- function(flagged, fault, hint) {
        row <- vapply(text, function(x) which(x %in% written[flagged])[1L], 0L)
        k <- which.min(row)
        fault <- sprintf(fault, sprintf(
            "%s on line %s, in the column %s,", .examples(text[[k]][row[[k]]]),
            .pointAt(table$lines, row[[k]]), .examples(names(text)[[k]])
        ))
        .refuseIf(table$path, TRUE, "{fault}", hint)
    }
    dec <- table$dec %||% .provenMark(clean) %||%
        .likelyMark(clean[.fitsMark(clean, ".")], table$sep)
    if (is.null(dec)) {
        refuse(
            grepl("[0-9][.,]", clean),
            "The mark in %s could set off decimals or thousands.",
            remedy %||% "Tell {.fn readCounts} the decimal mark:
            {.code dec = \".\"} or {.code dec = \",\"}."
        )
    }
    bad <- given & !.fitsMark(clean, dec)
    if (any(bad)) {
        fault <- "%%s is not a number with the decimal mark \"%s\"."
        refuse(bad, sprintf(fault, dec), "Correct or remove it.")
    }
    clean <- chartr("\u2212", "-", replace(clean, !given, NA))
    clean <- gsub(sprintf("[^-+0-9eEInf%s]", dec), "", clean, perl = TRUE)
    values <- as.double(chartr(",", ".", clean))
    columns[isText] <- lapply(text, function(x) values[match(x, written)])
    columns
}

# Text of a `table` as numbers or flags, if all of its values are. Anything else
# is returned as it is.
.asValues <- function(x, table = list(), heading = "") {
    given <- if (is.character(x)) unique(x[!.isMissingMark(x)])
    if (length(given) == 0L) {
        return(x)
    }
    if (all(toupper(given) %in% c("TRUE", "FALSE"))) {
        return(as.logical(toupper(x)))
    }
    if (!all(.fitsMark(given, ".") | .fitsMark(given, ","))) {
        return(x)
    }
    .asNumbers(
        stats::setNames(list(x), heading), table,
        "Write the numbers without marks for thousands."
    )[[1L]]
}
