# The bytes of a file of text, plain or compressed. They are counted before any
# are kept, so a file beyond the limits is refused without memory.

.byteLimits <- list(
    # R's functions of text take no longer vector.
    text = 2^31 - 1,
    # Tables of counts shrink up to about 100-fold, and a repeated line
    # 1,000-fold. Up to `anyRatio` bytes cost too little to matter.
    ratio = 500, anyRatio = 2^25,
    chunk = 2^22
)

.readBytes <- function(path, encoding, mostLines) {
    size <- .measureText(path, encoding, mostLines)
    .withBytes(path, function(connection) readBin(connection, "raw", size))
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

# The number of bytes, of a file that is whole, is text and is within limits.
.measureText <- function(path, encoding, mostLines,
                         mostBytes = .byteLimits$text) {
    size <- .withBytes(path, function(connection) {
        size <- 0
        ends <- c(0, 0)
        chunk <- readBin(connection, "raw", 2^12)
        .checkNotBinary(chunk, path)
        if (is.null(.orElse(.markedEncoding(chunk), encoding))) {
            .checkNoNul(chunk, path)
        }
        while (length(chunk) > 0L) {
            size <- size + length(chunk)
            .checkExpansion(size, mostBytes, path)
            if (is.finite(mostLines)) {
                ends <- ends + vapply(c("\n", "\r"), function(end) {
                    length(grepRaw(end, chunk, fixed = TRUE, all = TRUE))
                }, 0L)
                .checkFileLimit(max(ends), mostLines, "lines", path)
            }
            chunk <- readBin(
                connection, "raw", min(.byteLimits$chunk, 8 * size)
            )
        }
        size
    })
    if (.isCut(path, size)) {
        .abortFile(path, c(
            x = "It is cut short: the end of the compressed stream is missing."
        ))
    }
    size
}

# `size` is what the file holds when it is unpacked.
.checkExpansion <- function(size, mostBytes, path) {
    .checkFileLimit(size, mostBytes, "bytes of text", path,
        hint = "Save large counts as H5AD or in Matrix Market's format."
    )
    if (size > .byteLimits$anyRatio) {
        .checkFileLimit(
            size / file.size(path), .byteLimits$ratio,
            "bytes of text for each compressed byte", path,
            hint = "If that is as it should be, decompress it first."
        )
    }
}

.checkNoNul <- function(bytes, path) {
    if (length(grepRaw(as.raw(0L), bytes, fixed = TRUE)) > 0L) {
        .abortFile(path, c(x = "It is damaged or not text: it has NUL bytes."))
    }
}

# R returns what there is of a compressed file that was cut, often without a
# word. `size` is the length of that.
.isCut <- function(path, size) {
    start <- .firstBytes(path, 3L)
    isGzip <- .startsWithBytes(start, c(0x1f, 0x8b))
    if (!isGzip && !.startsWithBytes(start, "BZh")) {
        return(FALSE)
    }
    packed <- .lastBytes(path, 11L)
    if (!isGzip) {
        # bzip2 ends with a mark that is not aligned to bytes, and a checksum.
        bits <- function(bytes) rawToBits(rev(as.raw(bytes)))
        mark <- bits(c(0x17, 0x72, 0x45, 0x38, 0x50, 0x90))
        ending <- bits(packed)
        return(length(grepRaw(mark, ending, fixed = TRUE)) == 0L)
    }
    # gzip ends with the length of its last member, usually its only one.
    last <- sum(as.integer(utils::tail(packed, 4L)) * 256^(0:3))
    last != size %% 2^32 && (last > size || length(grepRaw(
        as.raw(c(0x1f, 0x8b, 8L)), .lastBytes(path, .byteLimits$text), 2L,
        fixed = TRUE
    )) == 0L)
}

.checkNotBinary <- function(bytes, path) {
    starts <- function(...) {
        any(vapply(list(...), .startsWithBytes, NA, bytes = bytes))
    }
    cause <- if (starts("PK\003\004")) {
        "It is a zip archive, or a workbook that is damaged or not Excel's."
    } else if (starts(.hdf5Signature)) {
        "It is an HDF5 file. If it is also compressed, decompress it first."
    } else if (starts(c(0x58, 0x0a, 0L), "RDX2\n", "RDX3\n")) {
        "It is R data: use {.fn readRDS} or {.fn load}."
    }
    if (!is.null(cause)) {
        .abortFile(path, c(x = cause))
    }
}
