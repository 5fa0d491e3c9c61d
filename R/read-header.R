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
