# The fields of a text or of a workbook's sheet, before any table is found among
# them. A grid is a list of
#   top      its first rows that are not blank: text, NA where a field is empty;
#   line     the number of each of those in the file;
#   columns  all fields of a sheet, with `dec` if that fixes the decimal mark.
# That of a text has no columns yet. It has the fields of .openText(), the
# separator `sep`, and the number of `fields` on each of its first lines.

# fread() learns the number of columns from this many lines.
.topRows <- 100L

# `options` are those of .readTable().
.textGrid <- function(path, options) {
    .refuseIf(path, !is.null(options$sheet),
        "{.arg sheet} is given, but it is no workbook."
    )
    text <- .openText(
        path, options$encoding, options$mostLines %||% .limits$lines
    )
    # The first lines that say anything, named by their numbers. Of the comments
    # that open a file only the last is kept, which may be the header.
    lines <- stringi::stri_split_fixed(text$string, "\n", .openingLines + 1L)
    lines <- utils::head(lines[[1L]], .openingLines)
    names(lines) <- seq_along(lines)
    blank <- "^[\\s\ufeff\u001a,;|\"]*+(sep=.[\\s,;|\"]*)?$"
    lines <- lines[!stringi::stri_detect_regex(lines, blank)]
    .refuseIf(path, length(lines) == 0L, "It is empty.")
    lines <- lines[seq_along(lines) >= .leadingComments(lines)]
    lines <- utils::head(lines, .topRows)
    sep <- options$sep %||% .guessSeparator(lines)
    fields <- stats::setNames(.countFields(lines, sep, path), names(lines))
    if (isTRUE(options$numbers)) {
        .checkFileLimit(path, max(fields) - 1L, "columns", .limits$samples)
    }
    # Every line would be filled up to the longest, at 8 bytes a field.
    filling <- text$nLines * (max(fields) - stats::median(fields))
    .refuseIf(path, filling > text$size + 5e6,
        "Line {names(which.max(fields))} has {(.thousands(max(fields)))} fields,
        and most have far fewer."
    )
    # A few lines show as much of a table that is very wide.
    lines <- lines[seq_along(lines) <= 8L | cumsum(fields) < 2e4]
    top <- .splitText(list(
        string = paste0(lines, "\n", collapse = ""),
        path = path, sep = sep, fields = fields
    ))
    top <- matrix(unlist(top), ncol = length(top))
    # A quoted field, such as a heading that was wrapped, may span lines.
    spans <- 1L + rowSums(array(stringi::stri_count_fixed(top, "\n"), dim(top)))
    top[] <- .cleanFields(top)
    line <- as.integer(names(lines))[cumsum(spans) - spans + 1L]
    c(text, list(top = top, line = line, sep = sep, fields = fields))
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

# The number on each line. With a `path`, too many are refused.
.countFields <- function(lines, sep, path = NULL) {
    lines <- .withoutQuoted(lines)
    # Spaces align as well as separate, so a run of them counts once.
    fields <- 1L + if (sep == " ") {
        stringi::stri_count_regex(trimws(lines), " +")
    } else {
        stringi::stri_count_fixed(lines, sep)
    }
    if (!is.null(path)) {
        .checkFileLimit(path, max(fields), "fields in a line", .limits$lines)
    }
    fields
}

# The largest, where there are several.
.commonest <- function(x) {
    values <- sort(unique(x), decreasing = TRUE)
    values[[which.max(tabulate(match(x, values)))]]
}

# The text of a grid from its line `from` on, as one string.
.fromLine <- function(grid, from) {
    whole <- grid$string
    if (!is.null(grid$file)) {
        whole <- .readText(grid$path, grid$size)
    }
    stringi::stri_split_fixed(whole, "\n", n = from)[[1L]][[from]]
}

# The columns of a text grid from its line `from` on, of which no row may be
# lost. They are text, but those flagged `numeric` may come as numbers. Without
# `from`, they are the raw fields of as many lines as can be split.
.splitText <- function(grid, from = NULL, numeric = FALSE, dec = ".") {
    source <- list(file = grid$file, text = if (is.null(grid$file)) grid$string)
    # fread() takes a text whose first line has one field for a single column,
    # so a full line is put in front.
    padded <- is.null(from) || grid$fields[[as.character(from)]] == 1L
    if (padded) {
        full <- paste(rep("0", max(grid$fields)), collapse = grid$sep)
        source <- list(text = paste0(full, "\n", .fromLine(grid, from %||% 1L)))
    }
    # fread() would take a string without a line end for a path or a command.
    stopifnot(stringi::stri_detect_fixed(source$text, "\n"))
    classes <- if (any(numeric)) list(character = which(!numeric))
    complaint <- NULL
    columns <- .orRefuse(grid$path, withCallingHandlers(
        data.table::fread(
            file = source$file, text = source$text,
            sep = grid$sep, dec = if (grid$sep == dec) "." else dec,
            header = FALSE, skip = if (padded) 0L else from - 1L, fill = TRUE,
            colClasses = classes %||% "character", na.strings = NULL,
            integer64 = "double", logical01 = FALSE, encoding = "UTF-8",
            data.table = FALSE, showProgress = FALSE, verbose = FALSE,
            nThread = if (.isForked()) 1L else min(.defaultThreads(), 2L)
        ),
        warning = function(warning) {
            complaint <<- conditionMessage(warning)
            tryInvokeRestart("muffleWarning")
        }
    ))
    columns <- unname(if (padded) lapply(columns, `[`, -1L) else c(columns))
    if (is.null(from)) {
        return(columns)
    }
    if (!is.null(complaint)) {
        usual <- max(length(columns), 1L)
        .checkFields(grid, from, usual, function(fields) fields > usual)
        .refuseIf(grid$path, TRUE, "{complaint}")
    }
    lapply(columns, .cleanFields, from, grid$path)
}

# Counts the fields on each line of a text grid from line `from` on, and refuses
# the first that the function `isOdd` of those counts flags.
.checkFields <- function(grid, from, usual, isOdd) {
    rest <- .withoutQuoted(.fromLine(grid, from))
    lines <- stringi::stri_split_fixed(rest, "\n")[[1L]]
    fields <- .countFields(lines, grid$sep, grid$path)
    odd <- which(isOdd(fields))
    .refuseIf(grid$path, length(odd) > 0L,
        "Line {from + odd[[1L]] - 1L} has {fields[odd[[1L]]]} field{?s} where
        the others have {usual}.",
        hint = "The file may be cut short, or a name may hold the separator."
    )
}

# Without surrounding spaces and marks, or what keeps a spreadsheet from
# evaluating the field: ="SEPT2", or the apostrophe of .csvLines().
# The fields of a text start on its line `from`.
.cleanFields <- function(x, from = NULL, path = NULL) {
    if (!is.character(x)) {
        return(x)
    }
    # Any space, quotation mark or byte beyond ASCII.
    odd <- grep("[^!#-&(-~]", x, perl = TRUE, useBytes = TRUE)
    if (length(odd) > 0L) {
        # A quotation mark that is not closed swallows the lines after it.
        breaks <- stringi::stri_count_fixed(x[odd], "\n")
        open <- odd[breaks >= 10L | (breaks > 0L & startsWith(x[odd], "\""))]
        .refuseIf(path, length(open) > 0L && !is.null(from),
            "A quotation mark on line {from + open[[1L]] - 1L} is not closed."
        )
        plain <- gsub("\r*\n|[\u00a0\u202f]", " ", .plainName(x[odd]))
        plain <- gsub("\"\"", "\"", plain, fixed = TRUE)
        guard <- paste0("^=\"(.*)\"$|^'(?=", .formulaStart, ")")
        x[odd] <- sub(guard, "\\1", plain, perl = TRUE)
    }
    if (all(nzchar(x))) x else replace(x, !nzchar(x), NA)
}

.gridOfColumns <- function(columns, path, dec = NULL) {
    line <- utils::head(which(.countFilled(columns) > 0L), .topRows)
    .refuseIf(path, length(line) == 0L, "It is empty.")
    top <- matrix(unlist(lapply(columns, `[`, line)), length(line))
    list(top = top, line = line, columns = columns, dec = dec, path = path)
}

.countFilled <- function(columns) {
    Reduce(function(count, x) count + !is.na(x), columns, 0L)
}

# By default it is the first sheet that is not empty.
.workbookGrid <- function(path, format, options) {
    file <- as.vector(path)
    if (!readxl::format_from_ext(file) %in% c(format, NA)) {
        # readxl would go by the wrong extension, also through a link.
        file <- tempfile()
        on.exit(unlink(file))
        .orAbortWrite(file, stopifnot(file.copy(path, file)), "TMPDIR")
    }
    read <- function(sheet, types) {
        unname(as.list(readxl::read_excel(
            file, sheet,
            range = readxl::cell_rows(c(1L, NA)), col_names = FALSE,
            col_types = types, progress = FALSE, .name_repair = "minimal"
        )))
    }
    sheets <- readxl::excel_sheets(file)
    wanted <- options$sheet %||% sheets
    for (place in wanted) {
        sheet <- sheets[[.namedPlace(place, sheets, path, "sheet")]]
        columns <- lapply(read(sheet, "text"), .cleanFields)
        if (length(columns) > 0L) break
    }
    .note(
        options$argument, "assumed", length(wanted) - 1L, "read the first ",
        "sheet that is not empty (", .examples(sheet), "), and no other"
    )
    # As text a date is its serial number, so the columns that may hold dates
    # are read again with their types: in a table of counts, only the first few.
    ofGenes <- isTRUE(options$numbers)
    typed <- seq_along(columns) <= 4L | !ofGenes
    cells <- if (any(typed)) read(sheet, ifelse(typed, "list", "skip"))
    columns[typed] <- Map(function(text, cells) {
        dated <- which(vapply(cells, inherits, NA, "POSIXct"))
        dates <- as.POSIXlt(.POSIXct(as.double(unlist(cells[dated])), "UTC"))
        # Below the header, a date is what Excel made of a gene such as SEPT2.
        replace(text, dated, ifelse(
            ofGenes & dated != match(FALSE, is.na(text)),
            paste0(dates$mday, "-", month.abb[dates$mon + 1L]), format(dates)
        ))
    }, columns[typed], cells)
    .gridOfColumns(columns, path, ".")
}

# readxl holds a sheet's XML, and every cell up to the furthest that is used.
.checkWorkbook <- function(path) {
    parts <- tryCatch(utils::unzip(path, list = TRUE), error = function(e) NULL)
    .refuseIf(path, !"xl/workbook.xml" %in% parts$Name,
        "It is a zip archive, or a workbook that is damaged or not Excel's."
    )
    .checkExpansion(path, sum(parts$Length))
    for (k in grep("^xl/worksheets/[^/]*xml$", parts$Name)) {
        connection <- unz(path, parts$Name[[k]], "rb")
        xml <- readChar(connection, parts$Length[[k]], TRUE)
        close(connection)
        # The last cell of each row that has a value, such as "AB" and "12".
        last <- stringi::stri_match_last_regex(
            stringi::stri_split_fixed(xml, "</row>")[[1L]],
            "<c r=\"([A-Z]+)([0-9]+)\"[^>]*+(?<!/)>"
        )
        width <- 26^(max(1L, nchar(last[, 2L]), na.rm = TRUE) - 1L)
        height <- max(0, as.double(last[, 3L]), na.rm = TRUE)
        .checkFileLimit(path, width * height, "cells in a sheet", .limits$sheet,
            hint = "Remove any stray cell far from the table."
        )
    }
}
