# From a file, plain or compressed, to text in UTF-8, within the limits of all
# input. A file beyond them is refused while it streams by, before it is kept.

# `profile` bounds genes x types, `lines` those of a table, whose rows may each
# have a blank line, and `sheet` the cells of a workbook's sheet, for each of
# which readxl takes memory. No string of R has more `bytes`.
.limits <- list(
    genes = 1e6, types = 200, cells = 1e8, samples = 1e6, spots = 2e7,
    profile = 2e7, lines = 2e6, sheet = 1e8, bytes = 2^31 - 1
)

# So many bytes of text cost too little to need a check.
.smallText <- 2^25

# A table's header is sought in so many lines.
.openingLines <- 1000L

# In the order of preference: the last is the likeliest to occur within a field.
.separators <- c("\t", ";", ",", "|", " ")

.checkLimit <- function(size, limit, argument, what = limit, hint = NULL) {
    if (size > .limits[[limit]]) {
        .abort(c(
            "{.arg {argument}} has {(.thousands(size))} {what}, and the limit
            is {(.thousands(.limits[[limit]]))}.",
            i = if (!is.null(hint)) "{hint}"
        ), class = "ursm_limit")
    }
}

# `unit` is "cells", "samples" or "spots".
.checkDimensions <- function(size, argument, unit) {
    .checkLimit(size[[1L]], "genes", argument, "rows",
        hint = "Genes must be the rows: if they are the columns, use `t()`."
    )
    .checkLimit(size[[2L]], unit, argument)
    if (any(size == 0L)) {
        .abort("{.arg {argument}} is empty: it has {size[[1L]]} genes and
            {size[[2L]]} {unit}.")
    }
}

.checkModelSize <- function(nGenes, nStates, argument) {
    .checkLimit(nStates, "types", argument, "types or states",
        hint = "Each distinct label is fitted a profile: merge some."
    )
    .checkLimit(
        as.double(nGenes) * nStates, "profile", argument,
        sprintf("profile entries (%d genes x %d types)", nGenes, nStates),
        hint = "Leave out genes that are not expressed, or merge types."
    )
}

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
