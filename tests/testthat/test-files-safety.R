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

test_that("a damaged table is read, or refused in our words", {
    text <- charToRaw(paste0(
        "cell,type,n\nA-1,\"T, CD4\",1.5\nB-1,B,2\nC-1,B,30\nD-1,NK,4\n"
    ))
    marks <- charToRaw(",,\n\n\r\t;\" #!-.0N\xe9")
    path <- withr::local_tempfile()
    cells <- paste0(LETTERS[1:4], "-1")
    counts <- matrix(1, 1L, 4L, dimnames = list("g", cells))
    readers <- list(
        function() readCounts(path), function() readLabels(path, cells),
        function() placesOf(counts, path),
        function() .readSheetFile(path, cells)
    )
    withr::local_seed(1L)
    for (trial in seq_len(100L)) {
        places <- sample(length(text), sample(6L, 1L))
        bytes <- replace(text, places, sample(marks, length(places), TRUE))
        writeBin(utils::head(bytes, sample(80L, 1L)), path)
        for (read in readers) {
            expect_no_error(tryCatch(
                suppressMessages(suppressWarnings(read(), "ursm_warning")),
                ursm_error = identity
            ))
        }
    }
})

test_that("a long file is read whole, whatever its name and its line ends", {
    genes <- paste0("g", seq_len(3000L))
    lines <- c("A title", "", "gene,a,b", paste(genes, 1:3000, 7L, sep = ","))
    expected <- cbind(a = stats::setNames(1:3000, genes), b = 7)
    for (end in c("\n", "\r\n", "\r\r\n", "\r")) {
        for (name in c("counts.csv", "counts.csv.gz")) {
            path <- writeText(lines, end, name = name)
            expect_identical(readCounts(path, verbose = FALSE), expected)
        }
    }
})
