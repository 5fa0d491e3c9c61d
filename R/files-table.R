# The one reader of tables: counts, labels, sample sheets, positions and the
# lists beside a matrix. It finds the table in a file's grid, below any titles
# and comments, and says what its columns are called.

# `options` may have those of readCounts(), the `argument` to name in notes, and
#   numbers    TRUE for a table of counts, whose columns need not stay text;
#   names      names that its rows are expected to have;
#   assume     FALSE if there is no header where nothing shows one;
#   ragged     TRUE if rows may lack their last fields;
#   across     TRUE if a few long lines are to be turned into columns;
#   mostLines  the limit, if it is not that of counts.
# Returns
#   columns    a list named by the headings, which may be "";
#   headed     whether there is a header, and `stacked` if it had two lines;
#   lines      the line of each row. `span` has the first and the last line that
#              could have been one;
#   path, sep, dec  for .asNumbers().
.readTable <- function(path, options = list()) {
    grid <- .readGrid(path, options)
    size <- dim(grid$top)
    if (isTRUE(options$across) && size[[1L]] <= min(4L, size[[2L]] / 3)) {
        rows <- lapply(seq_len(size[[1L]]), function(i) grid$top[i, ])
        if (sum(!is.na(rows[[1L]])) > 10L && .isColumnLike(rows, options)) {
            grid <- .gridOfColumns(rows, path)
        }
    }
    layout <- .orElse(
        .gctLayout(grid$top), .findLayout(grid$top, options, path)
    )
    table <- if (layout$first <= nrow(grid$top)) {
        .readRows(grid, layout, options, path)
    }
    if (length(table$lines) == 0L) {
        .abortFile(path, c(x = "It has a header but no rows."))
    }
    if (isTRUE(layout$genes != length(table$lines))) {
        .abortFile(path, c(
            x = "Its GCT header promises {layout$genes} genes, but it has
            {length(table$lines)}.",
            i = "The file may be cut short. If not, correct its second line."
        ))
    }
    table
}

# A `table` of text in which "NA" is a missing value, as R writes one.
.withNA <- function(table) {
    table$columns[] <- lapply(table$columns, function(x) {
        replace(x, x == "NA", NA)
    })
    table
}

# Whether one of a few long `rows` holds the names, or there is only one.
.isColumnLike <- function(rows, options) {
    length(rows) == 1L || any(vapply(rows, function(row) {
        mean(.isAmong(row, options$names)) > 0.5
    }, NA))
}

# GCT has a version line, then the numbers of genes and samples. Version 1.3
# adds those of the columns and rows of annotation.
.gctLayout <- function(top) {
    if (nrow(top) < 3L || !top[[1L, 1L]] %in% c("#1.2", "#1.3")) {
        return(NULL)
    }
    sizes <- suppressWarnings(as.double(c(top[2L, ], NA, NA, NA)))
    list(
        headings = top[3L, ], first = 4L + sum(sizes[[4L]], na.rm = TRUE),
        genes = sizes[[1L]],
        described = if (is.na(sizes[[3L]])) 2L else 1L + sizes[[3L]]
    )
}

# Returns the `headings` or NULL, the `first` row of the table in `top`, the
# number of `titles` above it, and whether the header was `stacked`.
.findLayout <- function(top, options, path) {
    filled <- rowSums(!is.na(top))
    extent <- max.col(cbind(TRUE, !is.na(top)), "last") - 1L
    open <- seq_along(filled) > .leadingComments(top[, 1L])
    usual <- .commonest(extent[open])
    # Titles are shorter than the rows, or mostly empty.
    full <- which(open & extent >= usual &
        2L * filled >= .commonest(filled[open & extent >= usual]))
    kind <- .rowKinds(top, full, options)
    above <- seq_len(match("row", kind, length(kind) + 1L) - 1L)
    best <- above[order(kind[above] != "known", -filled[full[above]])][1L]
    assume <- .orElse(options$header, .orElse(options$assume, usual > 1L))
    line <- full[[1L]]
    if (!is.na(best) && (assume || kind[[best]] != "unclear")) {
        layout <- .stackedLayout(top, full[[best]], options)
    } else {
        layout <- .layoutBelowLine(top, line, extent, usual, path)
    }
    if (!.orElse(options$header, !is.null(layout))) {
        return(list(first = line, titles = line - 1L))
    }
    .orElse(layout, .stackedLayout(top, line, options))
}

# For the first few of the `full` rows of `top`: "row" for one like those below
# it, "known" for one with a usual heading, "words" for one that has words where
# they have numbers, or "unclear".
.rowKinds <- function(top, full, options) {
    leading <- utils::head(full, 5L)
    lower <- utils::tail(full, max(length(full) - 5L, length(full) %/% 2L))
    numeric <- .mostlyNumbers(top[lower, , drop = FALSE])
    named <- array(.isAmong(top, options$names), dim(top))
    named <- named[, colSums(named) > 1L, drop = FALSE]
    kinds <- character()
    for (i in leading) {
        row <- top[i, ]
        same <- t(top[-seq_len(i), , drop = FALSE]) == row
        # Files that were joined repeat their header.
        copy <- colSums(!same, na.rm = TRUE) == 0L & sum(!is.na(row)) > 1L
        recurs <- rowSums(same[, !copy, drop = FALSE], na.rm = TRUE) > 0L
        blank <- is.na(row[[1L]]) && !anyNA(top[lower, 1L])
        words <- !.isNumberLike(row) & !.isMissingMark(row)
        known <- .isUsualHeading(row[words & !recurs], options)
        tests <- c(
            row = any(named[i, ]), known = any(blank, known),
            words = any(words & numeric), row = any(numeric | recurs),
            unclear = TRUE
        )
        kinds <- c(kinds, names(tests)[tests][[1L]])
        if ("row" %in% kinds) {
            break
        }
    }
    kinds
}

.isUsualHeading <- function(headings, options) {
    .isKeyHeading(headings) | .isPlaceholder(headings) |
        (!isTRUE(options$numbers) & .isLabelHeading(headings))
}

# Flags the columns of a matrix of text in which most values are numbers.
.mostlyNumbers <- function(fields) {
    values <- unique(c(fields))
    vote <- ifelse(.isNumberLike(values), 1, .isMissingMark(values) - 1)
    votes <- array(vote[match(fields, values)], dim(fields))
    colSums(votes) > 0
}

# Where the table starts with a row, its header may be the line above: a
# comment, or one that lacks the first heading, as write.table() leaves it.
.layoutBelowLine <- function(top, line, extent, usual, path) {
    if (line == 1L) {
        return(NULL)
    }
    headings <- top[line - 1L, ]
    isComment <- line - 1L <= .leadingComments(top[, 1L])
    lacking <- usual - extent[[line - 1L]]
    below <- top[seq(line, nrow(top)), , drop = FALSE]
    # A heading for names must end up above names.
    shifts <- !.isKeyHeading(headings[[1L]]) || (lacking == 1L &&
        (.numbersRows(below[, 1L]) || .holdsNames(below[, 2L])))
    if (!isComment && !shifts) {
        .abortFile(path, c(
            x = "Its header names {usual - lacking} column{?s}, but the rows
            have {usual}.",
            i = "Give each column a heading, and remove those without values."
        ))
    }
    found <- if (isComment) {
        lacking <= 0L & usual > 1L & !.isNumberLike(headings[[usual]])
    } else {
        lacking == 1L & (usual == 2L | !is.na(headings[2L]))
    }
    if (found) {
        list(
            headings = if (isComment) headings else c(NA, headings),
            first = line, titles = line - 2L
        )
    }
}

# The layout under the header in `line`. A header of two lines has samples in
# one and measures in the other, and those are made one, as in "S1 count".
.stackedLayout <- function(top, line, options) {
    layout <- list(
        headings = top[line, ], first = line + 1L, titles = line - 1L
    )
    uppers <- intersect(line - 1:0, seq_len(max(nrow(top) - 2L, 0L)))
    for (upper in uppers[isTRUE(options$numbers)]) {
        headings <- .stackHeadings(
            top[upper, ], top[upper + 1L, ],
            .mostlyNumbers(top[nrow(top), , drop = FALSE])
        )
        if (!is.null(headings)) {
            # pandas names the rows on a line of its own.
            naming <- all(is.na(top[upper + 2L, -1L]))
            return(list(
                headings = headings, first = upper + 2L + naming,
                titles = upper - 1L, stacked = TRUE
            ))
        }
    }
    layout
}

# The table below a `layout`, less its blank rows, comments and remarks.
.readRows <- function(grid, layout, options, path) {
    from <- grid$line[[layout$first]]
    top <- grid$top[seq(layout$first, nrow(grid$top)), , drop = FALSE]
    headings <- sub("^# *", "", layout$headings[seq_len(ncol(top))])
    headings <- replace(c(headings, character(ncol(top))), is.na(headings), "")
    headings <- headings[seq_len(ncol(top))]
    table <- list(path = path, sep = grid$sep, dec = options$dec)
    table$dec <- .orElse(table$dec, grid$dec)
    columns <- .splitColumns(grid, from, top, headings, table$dec, options)
    extent <- max.col(cbind(TRUE, !is.na(top)), "last") - 1L
    width <- max(.commonest(extent), which(nzchar(headings)))
    aside <- .asideRows(columns, width, layout$headings, options$names)
    .checkRowWidths(columns, width, aside, grid$count, from, options, path)
    .noteOn(
        strtrim(stats::na.omit(c(
            grid$top[seq_len(.orElse(layout$titles, 0L)), 1L],
            columns[[1L]][aside]
        )), 30L),
        options$argument, "dropped", "skipped", "line", "outside the table"
    )
    lines <- from - 1L + seq_along(columns[[1L]])
    if (length(aside) > 0L) {
        columns <- lapply(columns, `[`, -aside)
    }
    headings <- c(headings, character(length(columns)))[seq_along(columns)]
    used <- nzchar(headings) | !vapply(columns, .isEmpty, NA)
    c(table, list(
        columns = stats::setNames(columns, headings)[used],
        headed = !is.null(layout$headings), stacked = isTRUE(layout$stacked),
        described = .orElse(layout$described, 0L),
        lines = if (length(aside) > 0L) lines[-aside] else lines,
        span = c(c(0L, grid$line)[[layout$first]] + 1L, max(lines))
    ))
}

.isEmpty <- function(x) {
    is.na(x[1L]) && all(is.na(x))
}

# The grid's columns. In a table of counts the library parses the numbers, which
# is much quicker, if their decimal mark is certain.
.splitColumns <- function(grid, from, top, headings, dec, options) {
    numeric <- isTRUE(options$numbers) & .mostlyNumbers(top) &
        seq_along(headings) > 1L & !.isIdColumn(headings) &
        !headings %in% options$genes & !seq_along(headings) %in% options$genes
    numeric <- numeric[seq_len(max(which(numeric), 1L))]
    extent <- max(which(colSums(!is.na(top)) > 0L), 1L)
    numeric <- c(numeric, logical(extent))[seq_len(extent)]
    dec <- .orElse(dec, .provenMark(unique(c(top[, which(numeric)]))))
    columns <- grid$split(from, numeric, .orElse(dec, "."))
    typed <- Filter(Negate(is.character), columns)
    plain <- vapply(typed, function(x) {
        (is.numeric(x) && !is.object(x)) || .isEmpty(x)
    }, NA)
    # "1.234" could be a thousand, as "0.234" cannot.
    fractional <- Filter(is.double, typed)
    certain <- !is.null(dec) || length(fractional) == 0L ||
        any(fractional[[1L]] > 0 & fractional[[1L]] < 1, na.rm = TRUE)
    mixed <- length(fractional) > 0L &&
        any(vapply(columns[which(numeric)], is.character, NA))
    if (!all(plain) || !certain || mixed) {
        columns <- grid$split(from, FALSE, ".")
    }
    lacking <- max(which(nzchar(headings)), 0L) - length(columns)
    empty <- rep(NA_character_, length(columns[[1L]]))
    c(columns, rep(list(empty), max(lacking, 0L)))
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

# A row with a field too few or too many may have the others in wrong columns.
# The fields are counted only if some row's last column is empty, or not last.
.checkRowWidths <- function(columns, width, aside, count, from, options, path) {
    short <- is.na(columns[[width]])
    long <- .countFilled(columns[-seq_len(width)]) > 0L
    odd <- setdiff(which(short | long), aside)
    if (length(odd) > 0L && !isTRUE(options$ragged)) {
        fields <- count(from)[seq_along(short)]
        # A name alone is a cell or a sample of which nothing is known.
        bare <- fields == 1L & !isTRUE(options$numbers)
        wrong <- (short & fields < width & !bare) |
            (long & fields > .commonest(fields))
        wrong <- wrong & seq_along(short) %in% odd
        .checkFields(wrong, fields, width, from, path)
    }
}

# The place among the `names` of a file's columns or sheets that the user's
# `argument` gives, by name or by number. NULL if it gives none.
.namedPlace <- function(place, names, path, argument) {
    if (is.null(place)) {
        return(NULL)
    }
    index <- match(place, if (is.numeric(place)) seq_along(names) else names)
    if (is.na(index)) {
        .abortFile(path, c(
            x = "{.arg {argument}} is {(.examples(place))}, but it has
            {(.examples(names, 10L))}."
        ))
    }
    index
}
