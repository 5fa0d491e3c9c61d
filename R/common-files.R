# The ends of a file, and writing one whole or not at all.

.firstBytes <- function(path, count) {
    connection <- file(path, "rb", raw = TRUE)
    on.exit(close(connection))
    readBin(connection, "raw", count)
}

.lastBytes <- function(path, count) {
    connection <- file(path, "rb", raw = TRUE)
    on.exit(close(connection))
    count <- min(count, file.size(path))
    seek(connection, file.size(path) - count)
    readBin(connection, "raw", count)
}

.startsWithBytes <- function(bytes, start) {
    start <- if (is.character(start)) charToRaw(start) else as.raw(start)
    identical(utils::head(bytes, length(start)), start)
}

# The path of an output that may be written, and is none of the `inputs`.
.prepareOutput <- function(file, argument, inputs = NULL) {
    file <- path.expand(.checkString(file, argument))
    if (dir.exists(file) || !dir.exists(dirname(file))) {
        .abort(
            "{.arg {argument}} must be a file in an existing folder, not
            {.file {file}}.",
            class = "ursm_unwritable"
        )
    }
    if (.isAmongFiles(file, inputs)) {
        .abort(
            "The input {.file {file}} would be replaced: choose another
            {.arg {argument}}.",
            class = "ursm_unwritable"
        )
    }
    .removeParts(file)
    file
}

.isAmongFiles <- function(files, others) {
    place <- function(x) normalizePath(as.character(x), mustWork = FALSE)
    place(files) %in% place(others[!is.na(others)])
}

# What .writeWhole() leaves beside a `file` if its process is killed.
.removeParts <- function(file) {
    names <- list.files(dirname(file), "[.]part[0-9a-f]{5,}$", all.files = TRUE)
    own <- sub("[.]part[0-9a-f]+$", "", names) == basename(file)
    file.remove(file.path(dirname(file), names[own]))
}

# Runs `code` that writes `file`. `argument` names what chose the place.
.orAbortWrite <- function(file, code, argument) {
    invisible(.orExplain(code, warningFails = TRUE, function(failure) {
        .abort(c(
            "Cannot write {.file {file}}: {conditionMessage(failure)}.",
            i = "Check the folder of {.arg {argument}}, and its free space."
        ), class = "ursm_unwritable")
    }))
}

# Each of the `writers` writes the file that it is given, which lies beside its
# one of the `files`. Only when all have done so are those replaced, by
# renaming, which a crash cannot leave half done.
.writeWhole <- function(files, writers, argument) {
    partial <- tempfile(paste0(basename(files), ".part"), dirname(files))
    on.exit(unlink(partial))
    for (k in seq_along(files)) {
        if (dir.exists(files[[k]])) {
            .abort("Cannot write {.file {files[[k]]}}: it is a folder.")
        }
        .orAbortWrite(files[[k]], writers[[k]](partial[[k]]), argument)
    }
    for (k in seq_along(files)) {
        .orAbortWrite(
            files[[k]], file.rename(partial[[k]], files[[k]]), argument
        )
    }
}

.appendBytes <- function(values, file) {
    connection <- file(file, "ab")
    on.exit(close(connection))
    writeBin(values, connection)
}

# Native byte order and no compression: reading is then as quick as a copy.
.serialiseTo <- function(object, file) {
    connection <- file(file, "wb")
    on.exit(close(connection))
    serialize(object, connection, xdr = FALSE)
}

# What a spreadsheet would evaluate, also behind apostrophes. One more of those
# in front keeps such a name text, and the readers take it off.
.formulaStart <- "['\\s]*[-=+@]"

# The lines of a data frame as CSV, with its text quoted and safe.
# data.table::fwrite() 1.14 can miss a full disk, and misprints a p-value below
# 1e-308.
.csvLines <- function(table) {
    quote <- function(x) {
        text <- enc2utf8(as.character(x))
        text <- sub(paste0("^(?=", .formulaStart, ")"), "'", text, perl = TRUE)
        quoted <- sprintf("\"%s\"", gsub("\"", "\"\"", text, fixed = TRUE))
        replace(quoted, is.na(x), "NA")
    }
    columns <- lapply(unname(table), function(x) {
        if (is.numeric(x) || is.logical(x)) as.character(x) else quote(x)
    })
    c(
        paste(quote(names(table)), collapse = ","),
        do.call(paste, c(columns, sep = ","))
    )
}

.writeUtf8 <- function(lines, file) {
    connection <- file(file, "wb")
    on.exit(close(connection))
    writeLines(enc2utf8(lines), connection, useBytes = TRUE)
}

# One of the tables in inst/extdata.
.readExtdata <- function(name) {
    utils::read.csv(
        system.file("extdata", name, package = "ursm"),
        comment.char = "#", encoding = "UTF-8"
    )
}
