# From a file, plain or compressed, to text in UTF-8. A file beyond the limits
# is refused while it streams by, before any of it is kept.

.textLimits <- list(
    # No string of R is longer.
    bytes = 2^31 - 1,
    # Tables of counts shrink up to about 100-fold, and a repeated line
    # 1,000-fold. Up to `small` bytes cost too little to matter.
    ratio = 500, small = 2^25,
    # Shorter than any line that has too many fields, and longer than any field.
    chunk = 2^20
)

# In the order of preference: the last is the likeliest to occur within a field.
.separators <- c("\t", ";", ",", "|", " ")

# A path may say in its attribute "holds" what else than counts is expected. A
# data frame's is its `argument`.
.abortFile <- function(path, message, class = NULL, envir = parent.frame()) {
    scope <- list2env(list(
        .shown = .orElse(attr(path, "argument"), .examples(.validText(path))),
        .holds = .orElse(attr(path, "holds"), "counts")
    ), parent = envir)
    heading <- "Cannot read {(.shown)} as a table of {(.holds)}."
    .abort(c(heading, message), class = c(class, "ursm_file"), envir = scope)
}

# Runs another package's reader.
.orAbortFile <- function(path, code) {
    .orExplain(code, function(error) {
        .abortFile(path, c(x = "{conditionMessage(error)}"))
    })
}

.checkFileLimit <- function(size, limit, what, path, hint = NULL) {
    if (size > limit) {
        .abortFile(path, c(
            x = "It has more than {(.thousands(limit))} {what}, which is the
            limit.",
            i = hint
        ), class = "ursm_limit")
    }
}

.needReader <- function(package, path) {
    if (!.isInstalled(package)) {
        .abortFile(path, c(i = "Install {.pkg {package}}, which reads it."))
    }
}

# Calls `read` on the open file. gzfile() also reads bzip2, xz and plain files.
.withBytes <- function(path, read) {
    run <- function() {
        connection <- gzfile(path, "rb")
        on.exit(close(connection))
        read(connection)
    }
    .orExplain(run(), warningFails = TRUE, function(failure) {
        .abortFile(path, c(
            x = "It is unreadable or cut short: {conditionMessage(failure)}."
        ))
    })
}

.readBytes <- function(path, count) {
    .withBytes(path, function(connection) readBin(connection, "raw", count))
}

# How the files start that are not tables of text.
.signatures <- list(
    xlsx = "PK\003\004", xls = c(0xd0, 0xcf, 0x11, 0xe0), parquet = "PAR1",
    hdf5 = c(0x89, 0x48, 0x44, 0x46), market = "%%MatrixMarket",
    rdata = c(0x58, 0x0a, 0), rdata = "RDX2\n", rdata = "RDX3\n"
)

# One of the names of .signatures, or "text".
.fileFormat <- function(path) {
    if (!utils::file_test("-f", path)) {
        .abortFile(path, c(x = if (dir.exists(path)) {
            "It is a folder."
        } else {
            "There is no such file."
        }))
    }
    start <- .readBytes(path, 14L)
    found <- vapply(.signatures, .startsWithBytes, NA, bytes = start)
    c(names(which(found)), "text")[[1L]]
}

# The text of a file, as a list of
#   size, lines  its numbers of bytes and of line ends;
#   start        a string with at least its first lines;
#   whole        a function that gives all of it as one string;
#   file         its path if fread() can read it as it is, which saves a copy.
.openText <- function(path, encoding, mostLines) {
    text <- .measureText(path, mostLines)
    # fread() would unpack a file that is merely named like an archive.
    plain <- all(
        is.null(encoding), text$ascii, text$lines > 0,
        identical(.firstBytes(path, 4L), .readBytes(path, 4L)),
        !grepl("[.](b?gz|bz2|zip|tar)$", path, useBytes = TRUE)
    )
    read <- function(size) .decodeText(.readBytes(path, size), encoding, path)
    start <- read(if (plain) text$opening else text$size)
    # Old Macs end a line with a carriage return, and some scripts with two.
    returns <- grepl("\r[^\n]", substr(start, 1L, 2^20), perl = TRUE)
    if (plain && !returns) {
        return(c(text, list(
            start = start, whole = function() read(text$size),
            file = normalizePath(path)
        )))
    }
    if (returns || text$lines == 0) {
        start <- if (plain) read(text$size) else start
        start <- stringi::stri_replace_all_regex(
            start, "\r*\n|\r|(?<![\r\n])\\z", "\n"
        )
    }
    list(
        size = text$size, lines = stringi::stri_count_fixed(start, "\n"),
        start = start, whole = function() start
    )
}

.decodeText <- function(bytes, encoding, path) {
    if (is.null(encoding) && stringi::stri_enc_isascii(bytes)) {
        return(rawToChar(bytes))
    }
    from <- .orElse(encoding, .detectEncoding(bytes))
    text <- tryCatch(iconv(list(bytes), from, "UTF-8"), error = function(e) NA)
    if (is.na(text)) {
        .abortFile(path, c(
            x = "It is not text in the encoding {(.examples(from))}, or it is
            damaged by NUL bytes.",
            i = "Save it as UTF-8, or give its {.arg encoding}."
        ))
    }
    if (is.null(encoding) && from == "CP1252") {
        .warn(c(
            "{(.examples(path))} is not UTF-8, and was read as Windows-1252.",
            i = "If accented letters in its names look wrong, give its
            {.arg encoding}. The numbers do not depend on it."
        ), class = "ursm_encoding")
    }
    text
}

# The library's choice among the encodings of one byte is little better than
# chance on a table, so those are all taken for the one that Excel writes.
.detectEncoding <- function(bytes) {
    found <- stringi::stri_enc_detect(utils::head(bytes, 2^12))[[1L]]
    c(
        "UTF-8"[stringi::stri_enc_isutf8(bytes)],
        grep("^UTF-[13]", found$Encoding[found$Confidence > 0.5], value = TRUE),
        "CP1252"
    )[[1L]]
}

# One pass over a file, which must be whole and within the limits. Returns its
# `size` in bytes when unpacked, its number of `lines`, whether it is `ascii`,
# and the size of its `opening`, in which a table's header is sought.
.measureText <- function(path, mostLines, mostBytes = .textLimits$bytes) {
    packed <- file.size(path)
    .checkExpansion(packed, packed, mostBytes, path)
    size <- lines <- 0
    open <- list(lines = 0, fields = 0)
    opening <- NA
    ascii <- TRUE
    .withBytes(path, function(connection) {
        width <- min(.textLimits$chunk, 8 * packed + 1)
        while (length(chunk <- readBin(connection, "raw", width)) > 0L) {
            ends <- grepRaw("\n", chunk, fixed = TRUE, all = TRUE)
            if (lines < .openingLines) {
                opening <<- size + ends[.openingLines - lines]
            }
            size <<- size + length(chunk)
            lines <<- lines + length(ends)
            ascii <<- ascii && stringi::stri_enc_isascii(chunk)
            .checkExpansion(size, packed, mostBytes, path)
            if (size > .textLimits$small && is.finite(mostLines)) {
                open <<- .countUnended(open, chunk, length(ends), path)
                .checkShape(lines + open$lines, open$fields, mostLines, path)
            }
        }
    })
    if (.isCut(path, size)) {
        .abortFile(path, c(
            x = "It is cut short: the end of the compressed stream is missing."
        ))
    }
    opening <- min(opening, size, na.rm = TRUE)
    list(size = size, lines = lines, ascii = ascii, opening = opening)
}

.openingLines <- 1000L

# The `lines` that carriage returns alone have ended so far, and the `fields` of
# the line that is still `open`, after a `chunk` with so many line feeds,
# `ends`.
.countUnended <- function(open, chunk, ends, path) {
    if (ends > 0L) {
        return(list(lines = open$lines, fields = 0))
    }
    tally <- tabulate(as.integer(chunk), 127L)
    returns <- tally[[utf8ToInt("\r")]]
    parts <- max(tally[vapply(.separators, utf8ToInt, 0L)])
    if (returns + parts == 0L) {
        .checkFileLimit(length(chunk), 1e6, "bytes in a field", path)
    }
    list(
        lines = open$lines + returns,
        fields = if (returns > 0L) 0 else open$fields + parts
    )
}

.checkShape <- function(lines, fields, mostLines, path) {
    .checkFileLimit(lines, mostLines, "lines", path)
    .checkFileLimit(fields, .limits$lines, "fields in a line", path)
}

.checkExpansion <- function(size, packed, mostBytes, path) {
    .checkFileLimit(size, mostBytes, "bytes of text", path,
        hint = "Save large counts as H5AD or in Matrix Market's format."
    )
    if (size > .textLimits$small) {
        .checkFileLimit(
            size / packed, .textLimits$ratio,
            "bytes of text for each compressed byte", path,
            hint = "If that is as it should be, decompress it first."
        )
    }
}

# R returns what there is of a compressed file that was cut, often without a
# word. `size` is the length of that.
.isCut <- function(path, size) {
    start <- .firstBytes(path, 3L)
    holds <- function(bytes, mark, from = 1L) {
        length(grepRaw(mark, bytes, from, fixed = TRUE)) > 0L
    }
    if (.startsWithBytes(start, "BZh")) {
        # bzip2 ends with a mark that is not aligned to bytes, and a checksum.
        mark <- rawToBits(as.raw(c(0x90, 0x50, 0x38, 0x45, 0x72, 0x17)))
        return(!holds(rawToBits(rev(.lastBytes(path, 11L))), mark))
    }
    mark <- as.raw(c(0x1f, 0x8b, 8L))
    if (!identical(start, mark)) {
        return(FALSE)
    }
    # gzip ends with the length of its last member, usually its only one.
    last <- sum(as.integer(.lastBytes(path, 4L)) * 256^(0:3))
    last != size %% 2^32 &&
        (last > size || !holds(.lastBytes(path, .textLimits$bytes), mark, 2L))
}
