# A sparse matrix that a file holds gene by gene, copied cell by cell into R's
# temporary folder. Two passes make the copy, once a session, where reading the
# file itself would take a whole pass for each block of cells.

# Entries in memory at a time.
.entriesPerSort <- 2^22

# The folder of the copy. It has the files "index", of integers, and "value" and
# "pointers", of doubles.
.cellOrderCopy <- function(seed) {
    path <- .seedFile(seed)
    key <- rlang::hash(list(path, seed@name, .fileState(path), seed@pointers))
    folder <- file.path(tempdir(TRUE), paste0("ursm", key))
    if (!dir.exists(folder)) {
        partial <- tempfile("ursm")
        dir.create(partial)
        on.exit(unlink(partial, recursive = TRUE))
        .orAbortWrite(partial, .writeCellOrder(seed, partial), "TMPDIR")
        # A forked worker may have been quicker, with the same result.
        suppressWarnings(file.rename(partial, folder))
    }
    folder
}

# The first pass deals the entries out to ranges of cells, and the second sorts
# each range. Both sorts are stable, so a cell's genes stay in order.
.writeCellOrder <- function(seed, folder, size = .entriesPerSort) {
    total <- max(seed@pointers)
    nCells <- seed@dim[[2L]]
    starts <- seq(0, by = size, length.out = ceiling(total / size))
    width <- as.integer(ceiling(nCells / max(1L, length(starts))))
    at <- function(...) file.path(folder, paste0(...))
    sizes <- numeric(nCells)
    for (start in starts) {
        count <- min(size, total - start)
        entries <- .h5Entries(seed, start, count, nCells)
        cell <- entries$index
        gene <- findInterval(start + seq_len(count) - 1, seed@pointers) - 1L
        sizes <- sizes + tabulate(cell + 1L, nCells)
        ranges <- split(seq_len(count), cell %/% width)
        for (range in names(ranges)) {
            taken <- ranges[[range]]
            .appendBytes(cell[taken], at("cell", range))
            .appendBytes(gene[taken], at("index", range))
            .appendBytes(entries$value[taken], at("value", range))
        }
    }
    file.create(at(c("index", "value")))
    for (range in seq_along(starts) - 1L) {
        if (file.exists(at("cell", range))) {
            count <- file.size(at("cell", range)) / 4
            read <- function(part, type) readBin(at(part, range), type, count)
            order <- order(read("cell", "integer"), method = "radix")
            .appendBytes(read("index", "integer")[order], at("index"))
            .appendBytes(read("value", "double")[order], at("value"))
            unlink(at(c("cell", "index", "value"), range))
        }
    }
    .appendBytes(c(0, cumsum(sizes)), at("pointers"))
}

# As .h5Entries().
.readCopy <- function(folder, start, count) {
    list(
        index = .readCopyPart(folder, "index", start, count),
        value = .readCopyPart(folder, "value", start, count)
    )
}

# The `count` numbers after each `start`, in one of the copy's files.
.readCopyPart <- function(folder, part, start, count) {
    type <- if (part == "index") "integer" else "double"
    bytes <- c(integer = 4, double = 8)[[type]]
    connection <- file(file.path(folder, part), "rb")
    on.exit(close(connection))
    unlist(Map(function(start, count) {
        seek(connection, start * bytes)
        readBin(connection, type, count)
    }, start, count))
}
