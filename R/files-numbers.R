# Numbers as people write them: 1234.5, 1,234.5, 1.234,5 and 1 234,5.

# In any spelling, valid or not.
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
    certain <- switch(.orElse(sep, "none"),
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
    clean <- .trimSpace(.validText(written))
    given <- !.isMissingMark(clean)
    refuse <- function(flagged, fault, remedy) {
        row <- vapply(text, function(x) which(x %in% written[flagged])[1L], 0L)
        k <- which.min(row)
        fault <- sprintf(fault, sprintf(
            "%s on line %s, in the column %s,", .examples(text[[k]][row[[k]]]),
            .pointAt(table$lines, row[[k]]), .examples(names(text)[[k]])
        ))
        .abortFile(table$path, c(x = "{fault}", i = remedy))
    }
    dec <- .orElse(table$dec, .provenMark(clean))
    dec <- .orElse(dec, .likelyMark(clean[.fitsMark(clean, ".")], table$sep))
    if (is.null(dec)) {
        refuse(
            grepl("[0-9][.,]", clean),
            "The mark in %s could set off decimals or thousands.",
            .orElse(remedy, "Tell {.fn readCounts} the decimal mark:
            {.code dec = \".\"} or {.code dec = \",\"}.")
        )
    }
    bad <- given & !.fitsMark(clean, dec)
    if (any(bad)) {
        refuse(bad, paste0(
            "%s is not a number with the decimal mark ", .examples(dec), "."
        ), "Correct or remove it.")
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
