# A sheet of an Excel workbook as a grid (see files-grid.R), through readxl.

# By default it is the first sheet that is not empty.
.workbookGrid <- function(path, format, options) {
    .needReader("readxl", path)
    if (format == "xlsx") {
        .checkWorkbook(path)
    }
    file <- as.vector(path)
    if (!readxl::format_from_ext(file) %in% c(format, NA)) {
        # readxl would go by the wrong extension, also through a link.
        file <- tempfile()
        on.exit(unlink(file))
        .orAbortWrite(file, stopifnot(file.copy(path, file)), "TMPDIR")
    }
    sheets <- .orAbortFile(path, readxl::excel_sheets(file))
    wanted <- .orElse(options$sheet, sheets)
    for (place in wanted) {
        sheet <- sheets[[.namedPlace(place, sheets, path, "sheet")]]
        columns <- .orAbortFile(path, .sheetColumns(file, sheet, options))
        if (length(columns) > 0L) {
            break
        }
    }
    .note(
        options$argument, "assumed", length(wanted) - 1L, "read the first ",
        "sheet that is not empty (", .examples(sheet), "), and no other"
    )
    .gridOfColumns(columns, path, ".")
}

.gridOfColumns <- function(columns, path, dec = NULL) {
    line <- utils::head(which(.countFilled(columns) > 0L), .topRows)
    if (length(line) == 0L) {
        .abortFile(path, c(x = "It is empty."))
    }
    size <- length(columns[[1L]])
    list(
        top = matrix(unlist(lapply(columns, `[`, line)), length(line)),
        line = line, dec = dec,
        split = function(from, ...) lapply(columns, `[`, seq(from, size)),
        count = function(from) rep(length(columns), size - from + 1L)
    )
}

.countFilled <- function(columns) {
    Reduce(function(count, x) count + !is.na(x), columns, 0L)
}

# readxl holds a sheet's XML, and every cell up to the furthest that is used.
.checkWorkbook <- function(path) {
    parts <- tryCatch(utils::unzip(path, list = TRUE), error = function(e) NULL)
    if (!"xl/workbook.xml" %in% parts$Name) {
        .abortFile(path, c(
            x = "It is a zip archive, or a workbook that is damaged or not
            Excel's."
        ))
    }
    .checkExpansion(sum(parts$Length), file.size(path), .textLimits$bytes, path)
    for (k in grep("^xl/worksheets/[^/]*xml$", parts$Name)) {
        connection <- unz(path, parts$Name[[k]], "rb")
        xml <- .orAbortFile(path, readChar(connection, parts$Length[[k]], TRUE))
        close(connection)
        # The last cell of each row that has a value, such as "AB" and "12".
        last <- stringi::stri_match_last_regex(
            stringi::stri_split_fixed(xml, "</row>")[[1L]],
            "<c r=\"([A-Z]+)([0-9]+)\"[^>]*+(?<!/)>"
        )
        width <- 26^(max(1L, nchar(last[, 2L]), na.rm = TRUE) - 1L)
        .checkFileLimit(
            width * max(0, as.double(last[, 3L]), na.rm = TRUE), .limits$sheet,
            "cells in a sheet", path,
            hint = "Remove any stray cell far from the table."
        )
    }
}

# As text a date is its serial number, so the columns that may hold dates are
# read again with their types: in a table of numbers, only the first few.
.sheetColumns <- function(file, sheet, options) {
    read <- function(types) {
        unname(as.list(readxl::read_excel(
            file, sheet,
            range = readxl::cell_rows(c(1L, NA)), col_names = FALSE,
            col_types = types, progress = FALSE, .name_repair = "minimal"
        )))
    }
    columns <- lapply(read("text"), .cleanFields)
    ofGenes <- isTRUE(options$numbers)
    typed <- seq_along(columns) <= 4L | !ofGenes
    columns[typed] <- Map(function(text, cells) {
        dated <- which(vapply(cells, inherits, NA, "POSIXct"))
        dates <- as.POSIXlt(.POSIXct(as.double(unlist(cells[dated])), "UTC"))
        # Below the header, a date is what Excel made of a gene such as SEPT2.
        replace(text, dated, ifelse(
            ofGenes & dated != match(FALSE, is.na(text)),
            paste0(dates$mday, "-", month.abb[dates$mon + 1L]), format(dates)
        ))
    }, columns[typed], if (any(typed)) read(ifelse(typed, "list", "skip")))
    columns
}
