# From a file, plain or compressed, to one string of UTF-8. A file beyond the
# limits is refused while it streams by, before any of it is kept.

.textLimits <- list(
    # No string of R is longer.
    bytes = 2^31 - 1,
    # Tables of counts shrink up to about 100-fold, and a repeated line
    # 1,000-fold. Up to `small` bytes cost too little to matter.
    ratio = 500, small = 2^25,
    # Shorter than any line that has too many fields.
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

.readText <- function(path, encoding, mostLines) {
    bytes <- .readBytes(path, .measureText(path, mostLines))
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

# The number of bytes, unpacked, of a file that is whole and within the limits.
# Lines and fields are counted here only once the text is no longer small.
.measureText <- function(path, mostLines, mostBytes = .textLimits$bytes) {
    packed <- file.size(path)
    .checkExpansion(packed, packed, mostBytes, path)
    size <- lines <- fields <- 0
    .withBytes(path, function(connection) {
        width <- min(.textLimits$chunk, 8 * packed + 1)
        while (length(chunk <- readBin(connection, "raw", width)) > 0L) {
            size <<- size + length(chunk)
            .checkExpansion(size, packed, mostBytes, path)
            if (size > .textLimits$small && is.finite(mostLines)) {
                ends <- length(grepRaw("\n", chunk, fixed = TRUE, all = TRUE))
                tally <- if (ends == 0L) tabulate(as.integer(chunk), 127L)
                ends <- max(ends, tally[utf8ToInt("\r")])
                lines <<- lines + ends
                parts <- max(0, tally[vapply(.separators, utf8ToInt, 0L)])
                fields <<- (ends == 0L) * (fields + parts)
                .checkShape(lines, fields, mostLines, path)
            }
        }
    })
    if (.isCut(path, size)) {
        .abortFile(path, c(
            x = "It is cut short: the end of the compressed stream is missing."
        ))
    }
    size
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
