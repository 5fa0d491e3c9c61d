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

.checkFileLimit <- function(size, limit, what, path, hint = NULL) {
    if (size > limit) {
        .abortFile(path, c(
            x = "It has more than {(.thousands(limit))} {what}, which is the
            limit.",
            i = hint
        ), class = "ursm_limit")
    }
}

# Runs another package's reader.
.orAbortFile <- function(path, code) {
    .orExplain(code, function(error) {
        .abortFile(path, c(x = "{conditionMessage(error)}"))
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
    list(lines = .readText(
        path, options$encoding, .orElse(options$lines, .limits$lines)
    ))
}

# The lines, named by their numbers.
.readText <- function(path, encoding, mostLines) {
    if (!file.exists(path) || dir.exists(path)) {
        .abortFile(path, c(x = if (!dir.exists(path)) {
            "There is no such file."
        } else if (is.null(attr(path, "holds"))) {
            "It is a folder, and has no Matrix Market file, nor the filtered
            matrix of a run of Cell Ranger."
        } else {
            "It is a folder."
        }))
    }
    bytes <- .readBytes(path, encoding, mostLines)
    from <- .orElse(.markedEncoding(bytes), encoding)
    if (!is.null(from)) {
        bytes <- .decode(bytes, from, path)
    }
    .checkNoNul(bytes, path)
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
