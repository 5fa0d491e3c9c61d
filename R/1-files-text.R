# From the bytes of a file to lines of UTF-8.

# A path may say in its attribute "holds" what else than counts is expected.
.abortFile <- function(path, message, class = NULL, envir = parent.frame()) {
    scope <- list2env(list(
        .path = .validText(path),
        .holds = .orElse(attr(path, "holds"), "counts")
    ), parent = envir)
    heading <- "Cannot read {(.examples(.path))} as a table of {(.holds)}."
    .abort(
        c(heading, message),
        class = c(class, "ursm_file"), envir = scope
    )
}

# Runs another package's reader.
.orAbortFile <- function(path, code) {
    tryCatch(code, error = function(e) {
        .abortFile(path, c(x = "{conditionMessage(e)}"))
    })
}

.needReader <- function(package, path) {
    if (!.isInstalled(package)) {
        .abortFile(path, c(i = "Install {.pkg {package}}, which reads it."))
    }
}

# Text or a workbook. Returns the `lines`, and for a workbook what
# .readWorkbook() adds.
.readSource <- function(path, options) {
    if (.isWorkbook(path)) {
        return(.readWorkbook(path, options$sheet, isTRUE(options$wholeDates)))
    }
    if (!is.null(options$sheet)) {
        .abortFile(path, c(x = "{.arg sheet} is given, but it is no workbook."))
    }
    list(lines = .readText(path, options$encoding))
}

# The lines, named by their numbers.
.readText <- function(path, encoding) {
    if (!file.exists(path) || dir.exists(path)) {
        .abortFile(path, c(x = if (!dir.exists(path)) {
            "There is no such file."
        } else if (is.null(attr(path, "holds"))) {
            "It is a folder, and has no {.file matrix.mtx} of 10x."
        } else {
            "It is a folder."
        }))
    }
    bytes <- .readBytes(path)
    .checkNotBinary(bytes, path)
    from <- .orElse(.markedEncoding(bytes), encoding)
    if (!is.null(from)) {
        bytes <- .decode(bytes, from, path)
    }
    if (length(grepRaw(as.raw(0L), bytes, fixed = TRUE)) > 0L) {
        .abortFile(path, c(x = "It is damaged or not text: it has NUL bytes."))
    }
    connection <- rawConnection(bytes)
    on.exit(close(connection))
    rm(bytes)
    lines <- readLines(connection, warn = FALSE, encoding = "UTF-8")
    if (!all(validUTF8(lines))) {
        lines <- .assumeWindows(lines, path)
    }
    # Byte-order marks, also of joined files, and the end-of-file mark of DOS.
    marked <- which(startsWith(lines, "\ufeff") | startsWith(lines, "\u001a"))
    lines[marked] <- sub("^[\ufeff\u001a]+", "", lines[marked], perl = TRUE)
    stats::setNames(lines, seq_along(lines))
}

# gzfile() also reads bzip2, xz and plain files.
.readBytes <- function(path) {
    fail <- function(condition) {
        .abortFile(path, c(
            x = "It is unreadable or cut short: {conditionMessage(condition)}."
        ))
    }
    read <- function() {
        connection <- gzfile(path, "rb")
        on.exit(close(connection))
        chunks <- list(raw())
        repeat {
            chunk <- readBin(connection, "raw", min(2^26, 8 * file.size(path)))
            if (length(chunk) == 0L) {
                return(unlist(chunks))
            }
            chunks[[length(chunks) + 1L]] <- chunk
        }
    }
    bytes <- tryCatch(read(), error = identity, warning = identity)
    if (inherits(bytes, "condition")) {
        fail(bytes)
    }
    if (.isCut(path, length(bytes))) {
        fail(simpleError("the end of the compressed stream is missing"))
    }
    bytes
}

# R returns what there is of a compressed file that was cut, often without a
# word. `size` is the length of that.
.isCut <- function(path, size) {
    start <- readBin(path, "raw", 3L)
    isGzip <- .startsWithBytes(start, c(0x1f, 0x8b))
    if (!isGzip && !.startsWithBytes(start, "BZh")) {
        return(FALSE)
    }
    packed <- readBin(path, "raw", file.size(path))
    if (!isGzip) {
        # bzip2 ends with a mark that is not aligned to bytes, and a checksum.
        bits <- function(bytes) rawToBits(rev(as.raw(bytes)))
        mark <- bits(c(0x17, 0x72, 0x45, 0x38, 0x50, 0x90))
        ending <- bits(utils::tail(packed, 11L))
        return(length(grepRaw(mark, ending, fixed = TRUE)) == 0L)
    }
    # gzip ends with the length of its last member, usually its only one.
    last <- sum(as.integer(utils::tail(packed, 4L)) * 256^(0:3))
    members <- grepRaw(as.raw(c(0x1f, 0x8b, 8L)), packed, 2L, fixed = TRUE)
    last != size %% 2^32 && (length(members) == 0L || last > size)
}

.startsWithBytes <- function(bytes, start) {
    start <- if (is.character(start)) charToRaw(start) else as.raw(start)
    identical(utils::head(bytes, length(start)), start)
}

.checkNotBinary <- function(bytes, path) {
    starts <- function(...) {
        any(vapply(list(...), .startsWithBytes, NA, bytes = bytes))
    }
    cause <- if (starts("PK\003\004")) {
        "It is a zip archive, or a workbook that is damaged or not Excel's."
    } else if (starts(c(0x89, 0x48, 0x44, 0x46))) {
        "It is an HDF5 file. {.code ?`ursm-inputs`} names the readers for it."
    } else if (starts("%%MatrixMarket")) {
        "It is a Matrix Market file, and not the {.file matrix.mtx} of 10x."
    } else if (starts(c(0x58, 0x0a, 0L), "RDX2\n", "RDX3\n")) {
        "It is R data: use {.fn readRDS} or {.fn load}."
    }
    if (!is.null(cause)) {
        .abortFile(path, c(x = cause))
    }
}

# What a byte-order mark says, or the zeros that pad ASCII in UTF-16.
.markedEncoding <- function(bytes) {
    marks <- list(
        "UTF-32LE" = c(0xff, 0xfe, 0, 0), "UTF-32BE" = c(0, 0, 0xfe, 0xff),
        "UTF-16LE" = c(0xff, 0xfe), "UTF-16BE" = c(0xfe, 0xff),
        "UTF-8" = c(0xef, 0xbb, 0xbf)
    )
    found <- vapply(marks, .startsWithBytes, NA, bytes = bytes)
    zero <- utils::head(bytes, 2L * min(2000, length(bytes) %/% 2L)) == 0L
    if (length(zero) > 0L) {
        padded <- rowMeans(matrix(zero, 2L))
        found <- c(found,
            "UTF-16LE" = padded[[2L]] - padded[[1L]] > 0.5,
            "UTF-16BE" = padded[[1L]] - padded[[2L]] > 0.5
        )
    }
    if (any(found)) names(found)[found][[1L]]
}

.decode <- function(bytes, from, path) {
    text <- tryCatch(
        iconv(list(bytes), from, "UTF-8"),
        error = function(e) NA_character_
    )
    if (is.na(text)) {
        .abortFile(path, c(
            x = "It cannot be decoded as {(.examples(from))}.",
            i = "{.fn iconvlist} has the names that {.arg encoding} takes."
        ))
    }
    charToRaw(text)
}

.assumeWindows <- function(lines, path) {
    odd <- which(!validUTF8(lines))
    lines[odd] <- iconv(lines[odd], "CP1252", "UTF-8", sub = "?")
    .warn(c(
        "{(.examples(path))} is not UTF-8, and was read as Windows-1252.",
        i = "Line {odd[[1L]]} then has
        {(.examples(.firstForeignWord(lines[[odd[[1L]]]])))}. If that is wrong,
        set {.arg encoding}."
    ), class = "ursm_encoding")
    lines
}

.firstForeignWord <- function(line) {
    pattern <- "[[:alnum:]]*[^\t -~][^\t,; \"]*"
    regmatches(line, regexpr(pattern, line, perl = TRUE))
}
