# A compressed file of `times` copies of some bytes.
writeRepeated <- function(bytes, times) {
    path <- tempfile(fileext = ".gz")
    connection <- gzfile(path, "wb")
    on.exit(close(connection))
    for (k in seq_len(times)) {
        writeBin(bytes, connection)
    }
    path
}

test_that("a file beyond the limits is refused while it is counted", {
    rows <- writeRepeated(rep(charToRaw("g\t1\n"), 2^18), 9L)
    expect_error(readCounts(rows), "2,000,000 lines", class = "ursm_limit")
    wide <- writeRepeated(rep(charToRaw("0,"), 2^19), 5L)
    expect_error(readCounts(wide), "fields", class = "ursm_limit")
    expectRefusal(readCounts(writeRepeated(raw(2^20), 2L)), "NUL bytes")
    packed <- writeRepeated(rep(charToRaw("0"), 2^20), 33L)
    expect_error(readCounts(packed), "decompress", class = "ursm_limit")
    expect_error(readLabels(packed, c("a", "b")), class = "ursm_limit")
    expect_error(.measureText(wide, Inf, 1e6), class = "ursm_limit")
})

test_that("names are written as text, and are read back as they were", {
    names <- c(
        "=1+1", "+CD4", "-ve", "@home", "'=kept", "'s", "=\"x\"", "a,\"b\"",
        "C\u00e9lula", "CD4+"
    )
    counts <- matrix(seq_len(100L) + 0.5, 10L, dimnames = list(names, names))
    path <- withr::local_tempfile()
    .writeUtf8(.csvLines(list2DF(c(list(names), asplit(counts, 2L)))), path)
    raw <- utils::read.csv(path, header = FALSE)
    expect_false(any(grepl("^[-=+@]", unlist(raw))))
    expect_identical(readCounts(path), counts)
    table <- data.frame(cell = paste0("-c", 1:10), type = names, n = -(1:10))
    .writeUtf8(.csvLines(table), path)
    expect_identical(readLabels(path, table$cell), names)
    sheet <- .readSheetFile(path)
    expect_identical(sheet$columns$type, names)
    expect_equal(.asValues(sheet$columns$n, sheet), table$n)
})

test_that("files are replaced all together, or not at all", {
    folder <- withr::local_tempdir()
    files <- file.path(folder, c("a", "b"))
    writer <- function(text) function(file) .writeUtf8(text, file)
    .writeWhole(files, list(writer("1"), writer("2")), "OUT")
    full <- function(file) {
        .writeUtf8("half", file)
        warning("No space left on device")
    }
    three <- writer("3")
    expectRefusal(.writeWhole(files, list(three, full), "OUT"), "No space")
    expectRefusal(
        .writeWhole(c(files[1L], folder), list(three, three), "OUT"), "a folder"
    )
    expect_identical(list.files(folder), c("a", "b"))
    expect_identical(lapply(files, readLines), list("1", "2"))
})
