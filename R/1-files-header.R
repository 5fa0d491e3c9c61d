# Tells the header of a table from the titles above it and the rows below.

# Returns list(line, headings, firstRow); the first two are NULL if there is no
# header.
.findHeader <- function(lines, shape, sep, header, path) {
    kind <- character()
    for (i in seq_len(min(length(lines), 1000L))) {
        headed <- any(kind %in% c("titled", "text"))
        kind[[i]] <- .lineKind(lines[[i]], shape, sep, i, headed)
        if (kind[[i]] == "row") {
            break
        }
    }
    firstRow <- match("row", kind, nomatch = length(kind) + 1L)
    # The surest kind. A second line of text may be a row with a flaw, and
    # must not be taken for the header.
    line <- utils::head(c(
        which(kind == "titled"), which(kind == "text"),
        rev(which(kind == "short")), rev(which(kind == "comment"))
    ), 1L)
    if (isFALSE(header) || length(line) == 0L) {
        if (!isTRUE(header)) {
            return(list(firstRow = min(firstRow, which(kind == "titled"))))
        }
        line <- min(firstRow, length(lines))
    }
    list(
        line = line, firstRow = line + 1L,
        headings = .headings(
            lines[line], shape$filled[[line]], shape, sep, path
        )
    )
}

# "row", "other", or a kind of header: "titled" has a heading for the genes,
# "short" lacks it, and "text" and "comment" have words for numbers.
.lineKind <- function(line, shape, sep, index, headed) {
    fields <- .splitFields(line, sep)
    lacking <- shape$width - shape$filled[[index]]
    counts <- fields[setdiff(which(shape$numeric), 1L)]
    isNumber <- .isNumberLike(counts)
    isText <- !isNumber & !.isMissingMark(counts)
    comment <- .isComment(line)
    # The first that holds decides.
    kinds <- c(
        titled = lacking == 0L & .isGeneHeading(fields[[1L]]) &
            (!headed | any(isText)),
        comment = comment & lacking == 0L & all(isText),
        other = comment,
        short = lacking == 1L & (shape$fields[[index]] < shape$width |
            (shape$width > 2L & !any(isNumber))),
        other = lacking > 0L & 2L * sum(!.isBlank(counts)) <= length(counts),
        text = 2L * sum(isText) > length(counts) | (index == 1L & any(isText)),
        row = TRUE
    )
    names(kinds)[kinds][[1L]]
}

.isGeneHeading <- function(heading) {
    .isIdColumn(heading) | .headingKey(heading) %in%
        c("", "x", "v1", "unnamed0", "idref", "probe", "probeid", "rownames")
}

# write.table() leaves out the heading of the names.
.headings <- function(line, filled, shape, sep, path) {
    headings <- .splitFields(line, sep)[seq_len(filled)]
    headings[[1L]] <- sub("^# *", "", headings[[1L]])
    if (filled == shape$width) {
        return(headings)
    }
    if (filled == shape$width - 1L &&
        (!.isGeneHeading(headings[[1L]]) || !shape$numeric[[2L]])) {
        return(c("", headings))
    }
    .abortFile(path, c(
        x = "The header on line {names(line)} names {filled} column{?s}, but
        the rows have {shape$width}.",
        i = "Give each column a heading, and remove those without values."
    ))
}

# A header of two lines has samples in one and measures in the other, and a
# merged cell of the upper line spans the blanks after it. Returns the lines
# with those two made one, as in "S1 count", or NULL if there are none such.
.joinHeaderLines <- function(lines, shape, sep) {
    counts <- setdiff(which(shape$numeric), 1L)
    fields <- function(i) {
        padded <- c(.splitFields(lines[[i]], sep), character(shape$width))
        padded[seq_len(shape$width)]
    }
    for (i in seq_len(min(length(lines) - 1L, 30L))[-1L]) {
        upper <- fields(i - 1L)
        lower <- fields(i)
        if (.isHeadingLine(upper, counts) && .isHeadingLine(lower, counts)) {
            headings <- .stackHeadings(upper, lower, counts)
            if (!is.null(headings)) {
                lines[[i]] <- paste(.asField(headings), collapse = sep)
                # pandas names the rows on a line of its own.
                naming <- if (shape$filled[[i + 1L]] == 1L) i + 1L
                return(lines[-c(i - 1L, naming)])
            }
        }
    }
    NULL
}

.isHeadingLine <- function(fields, counts) {
    known <- !.isMissingMark(fields[counts])
    any(known) && (.isGeneHeading(fields[[1L]]) ||
        !any(.isNumberLike(fields[counts])))
}

.stackHeadings <- function(upper, lower, counts) {
    counts <- counts[(nzchar(lower) & !.isAnnotationColumn(lower))[counts]]
    given <- which(nzchar(upper[counts]))
    spanning <- c("", upper[counts][given])[cumsum(nzchar(upper[counts])) + 1L]
    areMeasures <- function(x) all(.splitHeadings(x)$sample == "")
    if (length(counts) == 0L || !all(nzchar(spanning)) ||
        areMeasures(spanning) == areMeasures(lower[counts])) {
        return(NULL)
    }
    replace(
        ifelse(nzchar(lower), lower, upper), counts,
        if (areMeasures(spanning)) {
            paste(lower[counts], spanning)
        } else {
            paste(spanning, lower[counts])
        }
    )
}
