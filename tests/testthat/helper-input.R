# Six genes, six cells of two types and three samples, all written out.
smallInputs <- function() {
    genes <- c("ACTB", "HLA-A", "SEPT2", "CD3E", "MS4A1", "ALB")
    sc <- matrix(
        c(
            9, 2, 0, 5, 0, 1, 7, 0, 1, 3, 0, 0, 8, 1, 0, 6, 1, 0,
            6, 3, 2, 0, 4, 0, 5, 0, 0, 0, 7, 2, 11, 4, 1, 1, 3, 0
        ), 6L,
        dimnames = list(genes, paste0("c", seq_len(6L)))
    )
    bulk <- matrix(
        c(
            900, 210, 40, 330, 120, 15, 700, 150, 65, 90, 410, 30,
            820, 180, 52, 200, 260, 21
        ), 6L,
        dimnames = list(genes, c("s1", "s2", "s3"))
    )
    list(sc = sc, bulk = bulk, type = rep(c("T", "B"), each = 3L))
}

asSparse <- function(x) {
    as(as(x, "CsparseMatrix"), "generalMatrix")
}

withRows <- function(x, names) {
    rownames(x) <- names
    x
}

# All that an engine sees of prepared data, as plain values.
modelView <- function(data) {
    whole <- function(part) {
        if (!is.null(part)) {
            .denseBlock(
                part, seq_len(ncol(part$counts)), seq_along(data$genes$name)
            )
        }
    }
    list(
        genes = data$genes$name, stateType = data$stateType,
        state = data$cells$state, cells = whole(data$cells),
        bulk = whole(data$bulk), total = data$bulk$total,
        samples = colnames(data$bulk$counts)
    )
}

# The small inputs, with some of them replaced, as ursm() prepares them. The
# tests stop there, since hundreds of fits would be slow and would show less.
prepareSmall <- function(sc = smallInputs()$sc, bulk = smallInputs()$bulk,
                         cellType = smallInputs()$type, ...) {
    .prepareInputs(sc, bulk, cellType, ...)
}

expectClean <- function(data) {
    testthat::expect_identical(modelView(data), modelView(prepareSmall()))
}

expectNote <- function(data, argument, action, count, pattern = "") {
    notes <- data$notes
    found <- notes$argument == argument & notes$action == action &
        grepl(pattern, notes$message, fixed = TRUE)
    testthat::expect_identical(notes$count[found], as.integer(count))
}

# Matches plain text in an error, wherever its lines were wrapped.
expectRefusal <- function(code, ...) {
    error <- testthat::expect_error(code, class = "ursm_error")
    text <- gsub("\\s+", " ", cli::ansi_strip(conditionMessage(error)))
    for (part in c(...)) {
        testthat::expect_match(text, part, fixed = TRUE)
    }
}

# Where HDF5Array and rhdf5 share one HDF5 library, as on Debian, any read by
# the first unsets the error handler of the second, which opening a sparse file
# relies on.
needHdf5 <- function() {
    testthat::skip_if_not_installed("HDF5Array")
    rhdf5::h5errorHandling("normal")
}

writeText <- function(lines, end = "\n", to = "UTF-8", open = file,
                      name = "sample.txt") {
    path <- file.path(tempfile(), name)
    dir.create(dirname(path))
    text <- paste0(lines, end, collapse = "")
    connection <- open(path, "wb")
    on.exit(close(connection))
    writeBin(iconv(text, "UTF-8", to, toRaw = TRUE)[[1L]], connection)
    path
}

readLinesAs <- function(lines, ...) {
    readCounts(writeText(lines), ..., verbose = FALSE)
}

# Genes of lognormal abundance at a given mean depth.
drawCounts <- function(nGenes, depth, spread = 1.5, nColumns = 30L) {
    abundance <- stats::rlnorm(nGenes, sdlog = spread)
    depth <- depth * stats::rlnorm(nColumns, 0, 0.3)
    mean <- outer(abundance / sum(abundance), depth)
    matrix(stats::rpois(length(mean), mean), nGenes,
        dimnames = list(paste0("g", seq_len(nGenes)), NULL)
    )
}

scaledTo <- function(counts, total) {
    total * .normaliseColumns(counts)
}

scanned <- function(counts) {
    .scanInput(counts, seq_len(nrow(counts)), "bulk")
}

# Small jobs run on one thread, so a test of threads has to insist on them.
localThreads <- function(envir = parent.frame()) {
    .setThreadPolicy("always")
    withr::defer(.setThreadPolicy("ifUseful"), envir)
}
