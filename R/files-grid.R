# The fields of a text or of a workbook's sheet, before any table is found among
# them. A "grid" is a list of
#   top    its first rows that are not blank: text, with NA for an empty field;
#   line   the number of each of those in the file;
#   sep    the separator, and `dec` the decimal mark if the format fixes it;
#   split  function(from, numeric, dec): all rows from line `from` on, as a list
#          of columns. They are text, except that those flagged `numeric` may
#          come as numbers;
#   count  function(from): the number of fields that each of those rows has.

# fread() learns the number of columns from this many lines.
.topRows <- 100L

# `options` are those of .readTable().
.readGrid <- function(path, options) {
    format <- .fileFormat(path)
    if (format %in% c("xlsx", "xls")) {
        return(.workbookGrid(path, format, options))
    }
    fault <- c(
        hdf5 = "It is an HDF5 file.", parquet = "It is a Parquet file.",
        rdata = "It is R data: use {.fn readRDS} or {.fn load}.",
        market = "It is a Matrix Market file.",
        text = if (length(options$sheet)) {
            "{.arg sheet} is given, but it is no workbook."
        }
    )[format]
    if (!is.na(fault)) {
        .abortFile(path, c(x = unname(fault)))
    }
    mostLines <- .orElse(options$mostLines, .limits$lines)
    text <- .openText(path, options$encoding, mostLines)
    .checkShape(text$lines, 0, mostLines, path)
    .textGrid(text, options, path)
}

# `text` is from .openText().
.textGrid <- function(text, options, path) {
    lines <- .firstLines(text$start, path)
    sep <- .orElse(options$sep, .guessSeparator(lines))
    fields <- .countFields(lines, sep, path)
    if (isTRUE(options$numbers)) {
        .checkFileLimit(max(fields) - 1L, .limits$samples, "columns", path)
    }
    # Every line would be filled up to the longest, at 8 bytes a field.
    if (text$lines * (max(fields) - stats::median(fields)) > text$size + 5e6) {
        .abortFile(path, c(x = "Line {names(lines)[which.max(fields)]} has
            {(.thousands(max(fields)))} fields, and most have far fewer."))
    }
    # A few lines show as much of a table that is very wide.
    lines <- lines[seq_along(lines) <= 8L | cumsum(fields) < 2e4]
    # fread() takes a text whose first line has one field for a single column.
    ruled <- function(rows, ...) {
        rule <- paste(rep("0", max(fields)), collapse = sep)
        text <- list(whole = function() paste0(rule, "\n", rows))
        lapply(.splitText(text, sep, path, 1L, ...), `[`, -1L)
    }
    top <- ruled(paste0(lines, "\n", collapse = ""))
    # A quoted field, such as a heading that was wrapped, may span lines.
    top <- matrix(unlist(top), ncol = length(top))
    spans <- 1L + rowSums(array(stringi::stri_count_fixed(top, "\n"), dim(top)))
    top[] <- .cleanFields(top)
    list(
        top = top, sep = sep,
        line = as.integer(names(lines))[cumsum(spans) - spans + 1L],
        split = function(from, numeric, dec) {
            columns <- if (fields[[match(from, names(lines))]] > 1L) {
                .splitText(text, sep, path, from, numeric, dec)
            } else {
                ruled(.fromLine(text, from), numeric, dec)
            }
            isText <- vapply(columns, is.character, NA)
            columns[isText] <- lapply(columns[isText], .cleanFields, from, path)
            columns
        },
        count = function(from) .countRowFields(text, from, sep, path)
    )
}

# The first lines that say anything, named by their numbers. Of the comments
# that open a file only the last is kept, which may be the header.
.firstLines <- function(text, path) {
    lines <- stringi::stri_split_fixed(text, "\n", n = .openingLines + 1L)
    lines <- utils::head(lines[[1L]], .openingLines)
    names(lines) <- seq_along(lines)
    lines <- lines[!stringi::stri_detect_regex(
        lines, "^[\\s\ufeff\u001a,;|\"]*+(sep=.[\\s,;|\"]*)?$"
    )]
    if (length(lines) == 0L) {
        .abortFile(path, c(x = "It is empty."))
    }
    before <- max(.leadingComments(lines) - 1L, 0L)
    utils::head(lines[seq_along(lines) > before], .topRows)
}

# Their number. Where all lines start so, the mark is part of a name.
.leadingComments <- function(lines) {
    marked <- stringi::stri_detect_regex(lines, "^\ufeff?\"?[#!]")
    match(FALSE, marked %in% TRUE, nomatch = 1L) - 1L
}

.withoutQuoted <- function(text) {
    if (!any(stringi::stri_detect_fixed(text, "\""))) {
        return(text)
    }
    quoted <- "(?<![^\\s,;|=\ufeff])\"(?:[^\"]++|\"\")*+\"(?![^\\s,;|])"
    stringi::stri_replace_all_regex(text, quoted, "x")
}

# The separator that parts the most lines into one number of fields.
.guessSeparator <- function(lines) {
    lines <- lines[seq_along(lines) > .leadingComments(lines)]
    # Labels such as "T cell, CD4+" hold spaces and commas. They repeat, as the
    # rows of a table that has names do not.
    repeated <- mean(duplicated(lines)) > 0.25
    lines <- .withoutQuoted(lines)
    if (repeated) {
        lines <- gsub(",? ", "", lines)
    }
    agreeing <- vapply(.separators, function(sep) {
        fields <- .countFields(lines, sep)
        usual <- .commonest(fields)
        (usual > 1L) * sum(fields == usual)
    }, 0)
    # A title with a comma must not outvote a tab or a semicolon. Spaces are the
    # last resort, and a single column is read as one with tabs.
    score <- (agreeing > 0) * (agreeing * c(1, 1, 1, 1, 0) + c(2, 2, 1, 1, 1))
    .separators[[which.max(score)]]
}

# Spaces align as well as separate, so a run of them counts once.
.countFields <- function(lines, sep, path = NULL) {
    lines <- .withoutQuoted(lines)
    fields <- if (sep == " ") {
        pmax(stringi::stri_count_charclass(trimws(lines), "[\\ ]") -
            stringi::stri_count_fixed(trimws(lines), "  ", overlap = TRUE), 0L)
    } else {
        stringi::stri_count_fixed(lines, sep)
    }
    if (!is.null(path)) {
        .checkShape(0, max(fields) + 1L, Inf, path)
    }
    fields + 1L
}

.fromLine <- function(text, from) {
    stringi::stri_split_fixed(text$whole(), "\n", n = from)[[1L]][[from]]
}

.countRowFields <- function(text, from, sep, path) {
    rest <- .withoutQuoted(.fromLine(text, from))
    .countFields(stringi::stri_split_fixed(rest, "\n")[[1L]], sep, path)
}

# The largest, where there are several.
.commonest <- function(x) {
    values <- sort(unique(x), decreasing = TRUE)
    values[[which.max(tabulate(match(x, values)))]]
}

# The one call that splits a `text` into columns. A string must hold a line end,
# or fread() would take it for a path or a command. Any `numeric` is a request
# for the rows of a table, none of which may be lost.
.splitText <- function(text, sep, path, from = 1L, numeric = NULL, dec = ".") {
    string <- if (is.null(text$file)) text$whole()
    stopifnot(stringi::stri_detect_fixed(string, "\n"))
    complaint <- NULL
    classes <- if (any(numeric)) list(character = which(!numeric))
    columns <- .orAbortFile(path, withCallingHandlers(
        data.table::fread(
            file = text$file, text = string,
            sep = sep, dec = if (sep == dec) "." else dec,
            header = FALSE, skip = from - 1L, fill = TRUE, na.strings = NULL,
            colClasses = .orElse(classes, "character"), integer64 = "double",
            logical01 = FALSE, encoding = "UTF-8", data.table = FALSE,
            showProgress = FALSE, verbose = FALSE,
            nThread = if (.isForked()) 1L else min(.defaultThreads(), 2L)
        ),
        warning = function(warning) {
            complaint <<- conditionMessage(warning)
            tryInvokeRestart("muffleWarning")
        }
    ))
    if (!is.null(numeric) && !is.null(complaint)) {
        fields <- .countRowFields(text, from, sep, path)
        usual <- max(length(columns), 1L)
        .checkFields(fields > usual, fields, usual, from, path)
        .abortFile(path, c(x = "{complaint}"))
    }
    unname(as.list(columns))
}

# Refuses the first of the rows from line `from` on that is flagged as `odd`.
.checkFields <- function(odd, fields, usual, from, path) {
    if (any(odd)) {
        .abortFile(path, c(
            x = "Line {from + which.max(odd) - 1L} has {fields[which.max(odd)]}
            field{?s} where the others have {usual}.",
            i = "The file may be cut short, or a name may hold the separator."
        ))
    }
}

# Without surrounding spaces and marks, or what keeps a spreadsheet from
# evaluating the field: ="SEPT2", or the apostrophe of .asSpreadsheetText().
# The fields of a text start on its line `from`.
.cleanFields <- function(x, from = NULL, path = NULL) {
    # Any space, quotation mark or byte beyond ASCII.
    odd <- grep("[^!#-&(-~]", x, perl = TRUE, useBytes = TRUE)
    # A quotation mark that is not closed swallows the lines after it.
    breaks <- stringi::stri_count_fixed(x[odd], "\n")
    open <- odd[breaks >= 10L | (breaks > 0L & startsWith(x[odd], "\""))]
    if (length(open) > 0L && !is.null(from)) {
        .abortFile(path, c(x = "A quotation mark on line
            {from + open[[1L]] - 1L} is not closed."))
    }
    if (length(odd) > 0L) {
        plain <- gsub("\r*\n|[\u00a0\u202f]", " ", .trimSpace(x[odd]))
        x[odd] <- sub(
            paste0("^=\"(.*)\"$|^'(?=", .formulaStart, ")"), "\\1",
            gsub("\"\"", "\"", plain, fixed = TRUE),
            perl = TRUE
        )
    }
    if (all(nzchar(x))) x else replace(x, !nzchar(x), NA)
}
