# From a file, plain or compressed, to its text in UTF-8, and from that or from
# a workbook's sheet to a grid of fields. A file beyond the limits is refused
# while it streams by, before it is kept.

# So many bytes of text cost too little to need a check.
.smallText <- 2^25

# A table's header is sought in so many lines.
.openingLines <- 1000L

# In the order of preference: the last is the likeliest to occur within a field.
.separators <- c("\t", ";", ",", "|", " ")

# Stops if the file is `faulty`. `fault` and `hint` are cli templates. A path
# may say in its attribute "holds" what else than counts is expected. That of a
# data frame has its name in "argument". An open HDF5 file stands for its path.
.refuseIf <- function(path, faulty, fault, hint = NULL, class = NULL) {
    if (faulty) {
        path <- attr(path, "path") %||% path
        scope <- list2env(list(
            .shown = attr(path, "argument") %||% .examples(.validText(path)),
            .holds = attr(path, "holds") %||% "counts"
        ), parent = parent.frame())
        title <- "Cannot read {(.shown)} as a table of {(.holds)}."
        names(fault) <- rep("x", length(fault))
        .abort(c(title, fault, i = hint), c(class, "ursm_file"), envir = scope)
    }
}

.checkFileLimit <- function(path, size, what, limit = .limits[[what]],
                            hint = NULL) {
    .refuseIf(path, size > limit,
        "It has more than {(.thousands(limit))} {what}, which is the limit.",
        hint = hint, class = "ursm_limit"
    )
}

# Runs `code` that calls another reader, which may need an optional `package`.
# Its `error` refuses the file, and with `strict` so does a warning.
.orRefuse <- function(path, code, package = NULL, strict = FALSE,
                      fault = "{conditionMessage(error)}") {
    .refuseIf(path, !is.null(package) && !.isInstalled(package),
        fault = character(), hint = "Install {.pkg {package}}, which reads it."
    )
    .orExplain(code, warningFails = strict, function(error) {
        .refuseIf(path, TRUE, fault)
    })
}

# Calls `read` on the open file. gzfile() also reads bzip2, xz and plain files.
.withBytes <- function(path, read, ...) {
    fault <- "It is unreadable or cut short: {conditionMessage(error)}."
    .orRefuse(path, fault = fault, strict = TRUE, {
        connection <- gzfile(path, "rb")
        on.exit(close(connection))
        read(connection, ...)
    })
}

# The format that a file's first bytes show, or "text".
.fileFormat <- function(path) {
    .refuseIf(path, dir.exists(path), "It is a folder.")
    .refuseIf(path, !file.exists(path), "There is no such file.")
    signatures <- list(
        xlsx = "PK\003\004", xls = c(0xd0, 0xcf, 0x11, 0xe0), parquet = "PAR1",
        hdf5 = c(0x89, 0x48, 0x44, 0x46), market = "%%MatrixMarket",
        rdata = c(0x58, 0x0a, 0), rdata = "RDX2\n", rdata = "RDX3\n"
    )
    start <- .withBytes(path, readBin, "raw", 14L)
    found <- vapply(signatures, .startsWithBytes, NA, bytes = start)
    c(names(which(found)), "text")[[1L]]
}

# The text of a file, as a list of its `path`, its `size` in bytes, its `nLines`
# and the `string`. Where fread() can read the `file` as it is, which saves a
# copy, the string has only the opening lines.
.openText <- function(path, encoding, mostLines) {
    text <- c(.measureText(path, mostLines), list(path = path))
    # fread() would unpack a file that is merely named like an archive.
    plain <- all(
        is.null(encoding), text$ascii, text$nLines > 0,
        identical(.firstBytes(path, 4L), .withBytes(path, readBin, "raw", 4L)),
        !grepl("[.](b?gz|bz2|zip|tar)$", path, useBytes = TRUE)
    )
    string <- .readText(path, if (plain) text$opening else text$size, encoding)
    # Old Macs end a line with a carriage return, and some scripts with two.
    returns <- grepl("\r[^\n]", substr(string, 1L, 2^20), perl = TRUE)
    if (returns || text$nLines == 0) {
        string <- stringi::stri_replace_all_regex(
            if (plain) .readText(path, text$size) else string,
            "\r*\n|\r|(?<![\r\n])\\z", "\n"
        )
    } else if (plain) {
        text$file <- normalizePath(path)
    }
    if (is.null(text$file)) {
        text$nLines <- stringi::stri_count_fixed(string, "\n")
    }
    .checkFileLimit(path, text$nLines, "lines", mostLines)
    c(text, string = string)
}

# The first `size` bytes of a file, as a string in UTF-8.
.readText <- function(path, size, encoding = NULL) {
    bytes <- .withBytes(path, readBin, "raw", size)
    if (is.null(encoding) && stringi::stri_enc_isascii(bytes)) {
        return(rawToChar(bytes))
    }
    # The library's choice among the encodings of one byte is little better than
    # chance on a table, so those are all taken for the one that Excel writes.
    found <- stringi::stri_enc_detect(utils::head(bytes, 2^12))[[1L]]
    from <- encoding %||% c(
        "UTF-8"[stringi::stri_enc_isutf8(bytes)],
        grep("^UTF-[13]", found$Encoding[found$Confidence > 0.5], value = TRUE),
        "CP1252"
    )[[1L]]
    text <- tryCatch(iconv(list(bytes), from, "UTF-8"), error = function(e) NA)
    .refuseIf(path, is.na(text),
        "It is not text in the encoding {(.examples(from))}, or it is damaged by
        NUL bytes.",
        hint = "Save it as UTF-8, or give its {.arg encoding}."
    )
    if (is.null(encoding) && from == "CP1252") {
        .warn(c(
            "{(.examples(path))} is not UTF-8, and was read as Windows-1252.",
            i = "If accented letters in its names look wrong, give its
            {.arg encoding}. The numbers do not depend on it."
        ), class = "ursm_encoding")
    }
    text
}

# One pass over a file, which must be whole and within the limits. Returns its
# `size` when unpacked, its `nLines`, whether it is `ascii`, and the size of its
# `opening` lines.
.measureText <- function(path, mostLines, mostBytes = .limits$bytes) {
    .checkExpansion(path, file.size(path), mostBytes)
    # Shorter than any line that has too many fields, and longer than any field.
    width <- min(2^20, 8 * file.size(path) + 1)
    text <- .withBytes(path, function(connection) {
        size <- lines <- returns <- fields <- 0
        opening <- NA
        ascii <- TRUE
        while (length(chunk <- readBin(connection, "raw", width)) > 0L) {
            ends <- grepRaw("\n", chunk, fixed = TRUE, all = TRUE)
            if (lines < .openingLines) {
                opening <- size + ends[.openingLines - lines]
            }
            size <- size + length(chunk)
            lines <- lines + length(ends)
            ascii <- ascii && stringi::stri_enc_isascii(chunk)
            .checkExpansion(path, size, mostBytes)
            if (size <= .smallText || is.infinite(mostLines)) next
            # A chunk without line feeds has lines that end in carriage returns,
            # or is part of one line, or even of one field.
            tally <- tabulate(as.integer(if (length(ends) == 0L) chunk), 127L)
            ended <- length(ends) + tally[[utf8ToInt("\r")]]
            parts <- max(tally[vapply(.separators, utf8ToInt, 0L)])
            returns <- returns + ended - length(ends)
            fields <- if (ended > 0L) 0 else fields + parts
            if (ended + parts == 0L) {
                .checkFileLimit(path, length(chunk), "bytes in a field", 1e6)
            }
            .checkFileLimit(path, lines + returns, "lines", mostLines)
            .checkFileLimit(path, fields, "fields in a line", .limits$lines)
        }
        opening <- min(opening, size, na.rm = TRUE)
        list(size = size, nLines = lines, ascii = ascii, opening = opening)
    })
    .refuseIf(path, .isCut(path, text$size),
        "It is cut short: the end of the compressed stream is missing."
    )
    text
}

# Tables of counts shrink up to about 100-fold, and a repeated line 1,000-fold.
.checkExpansion <- function(path, size, mostBytes = .limits$bytes) {
    .checkFileLimit(path, size, "bytes of text", mostBytes,
        hint = "Save large counts as H5AD or in Matrix Market's format."
    )
    ratio <- if (size > .smallText) size / file.size(path) else 1
    .checkFileLimit(path, ratio, "bytes of text for each compressed byte", 500,
        hint = "If that is as it should be, decompress it first."
    )
}

# R returns what there is of a compressed file that was cut, often without a
# word. `size` is the length of that.
.isCut <- function(path, size) {
    start <- .firstBytes(path, 3L)
    lacks <- function(bytes, mark, from = 1L) {
        length(grepRaw(mark, bytes, from, fixed = TRUE)) == 0L
    }
    if (.startsWithBytes(start, "BZh")) {
        # bzip2 ends with a mark that is not aligned to bytes, and a checksum.
        mark <- rawToBits(as.raw(c(0x90, 0x50, 0x38, 0x45, 0x72, 0x17)))
        return(lacks(rawToBits(rev(.lastBytes(path, 11L))), mark))
    }
    if (!.startsWithBytes(start, c(0x1f, 0x8b, 8L))) {
        return(FALSE)
    }
    # gzip ends with the length of its last member, usually its only one.
    last <- sum(as.integer(.lastBytes(path, 4L)) * 256^(0:3))
    last != size %% 2^32 &&
        (last > size || lacks(.lastBytes(path, .limits$bytes), start, 2L))
}

## Fields, before any table is found among them

# A grid is a list of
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
.workbookGrid <- function(path, options) {
    # readxl goes by the extension, which may be wrong, and a copy has none.
    file <- tempfile()
    on.exit(unlink(file))
    .orAbortWrite(file, stopifnot(file.copy(path, file)), "TMPDIR")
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
