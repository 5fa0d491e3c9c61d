# Reading files, and refusing those beyond the limits. It needs Linux.
#
#     Rscript files.R tables    readCounts() beside the plain readers
#     Rscript files.R layouts   H5AD by cell and by gene, at three sizes
#     Rscript files.R limits    each refusal in a process of at most 2 GB

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

# Counts as skewed as real ones, with Ensembl's identifiers.
bulkCounts <- function(nSamples, nGenes = 60000L) {
    mean <- exp(stats::rnorm(nGenes, 2, 3))
    matrix(
        stats::rnbinom(nGenes * nSamples, mu = mean, size = 5), nGenes,
        dimnames = list(
            sprintf("ENSG%011d", seq_len(nGenes)),
            paste0("S", seq_len(nSamples))
        )
    )
}

tables <- function() {
    set.seed(1)
    write <- function(x, ending, ...) {
        path <- tempfile(fileext = ending)
        data.table::fwrite(data.frame(gene = rownames(x), x), path, ...)
        path
    }
    wide <- bulkCounts(150L)
    widest <- bulkCounts(1000L)
    tpm <- round(1e6 * proportions(wide, 2L), 3L)
    htseq <- apply(wide, 2L, function(x) {
        x <- cbind(c(x, `__no_feature` = 1))
        write(x, ".txt", sep = "\t", col.names = FALSE)
    })
    fread <- data.table::fread
    cases <- list(
        "12 samples, fread()" = list(write(wide[, 1:12], ".csv"), fread),
        "150 samples, fread()" = list(write(wide, ".tsv", sep = "\t"), fread),
        "150 of TPM, fread()" = list(write(tpm, ".csv"), fread),
        "1,000 samples, fread()" = list(write(widest, ".csv"), fread),
        "150 HTSeq files, read.delim()" = list(htseq, function(paths) {
            lapply(paths, utils::read.delim, header = FALSE)
        })
    )
    bench$report("Seconds for 60,000 genes", bench$bySet(cases, function(case) {
        plain <- bench$medianSeconds(function() case[[2L]](case[[1L]]))
        ours <- bench$medianSeconds(function() {
            readCounts(case[[1L]], verbose = FALSE)
        })
        c(plain = plain, readCounts = ours, ratio = ours / plain)
    }))
}

# Compressed, as atlases are shared. `format` is "csr" or "csc".
writeH5ad <- function(counts, type, format) {
    path <- tempfile(fileext = ".h5ad")
    stored <- if (format == "csr") counts else Matrix::t(counts)
    rhdf5::h5write(list(`_index` = rownames(counts)), path, "var")
    rhdf5::h5write(list(`_index` = colnames(counts), type = type), path, "obs")
    rhdf5::h5write(list(indptr = stored@p), path, "X")
    parts <- list("X/data" = stored@x, "X/indices" = stored@i)
    for (name in names(parts)) {
        rhdf5::h5createDataset(
            path, name, length(stored@x),
            storage.mode = typeof(parts[[name]]), chunk = 2^15, level = 1L
        )
        rhdf5::h5write(parts[[name]], path, name)
    }
    file <- rhdf5::H5Fopen(path)
    group <- rhdf5::H5Gopen(file, "X")
    rhdf5::h5writeAttribute(paste0(format, "_matrix"), group, "encoding-type")
    rhdf5::h5writeAttribute(rev(dim(counts)), group, "shape")
    rhdf5::h5closeAll()
    path
}

layouts <- function() {
    set.seed(1)
    sim <- simulateUrsm(nGenes = 20000, nCells = rep(500, 5), cellDepth = 3000)
    times <- t(vapply(c(4, 8, 16), function(copies) {
        counts <- do.call(cbind, rep(list(sim$sc), copies))
        colnames(counts) <- paste0("cell", seq_len(ncol(counts)))
        type <- rep(as.character(sim$cellType), copies)
        fit <- function(sc) {
            force(sc)
            bench$seconds(ursmReference(sc, type, verbose = FALSE))
        }
        c(
            cells = ncol(counts), nonZeros = length(counts@x),
            memory = fit(counts), csr = fit(writeH5ad(counts, type, "csr")),
            csc = fit(writeH5ad(counts, type, "csc"))
        )
    }, numeric(5L)))
    bench$report("Seconds of ursmReference()", times, 1L)
    bench$report("Over the smallest", t(t(times) / times[1L, ]), 1L)
}

# A compressed file of `start`, and then `megabytes` of a repeated `text`.
writeRepeated <- function(text, megabytes, start = "", name = "counts.gz") {
    path <- file.path(tempfile(), name)
    dir.create(dirname(path))
    connection <- gzfile(path, "wb")
    on.exit(close(connection))
    writeBin(charToRaw(start), connection)
    bytes <- rep_len(if (is.raw(text)) text else charToRaw(text), 2^20)
    for (k in seq_len(megabytes)) {
        writeBin(bytes, connection)
    }
    path
}

# A workbook of two columns, with a stray cell in its last row and column.
writeStrayCell <- function() {
    book <- openxlsx::createWorkbook()
    openxlsx::addWorksheet(book, "counts")
    openxlsx::writeData(book, 1L, data.frame(gene = c("a", "b"), S1 = 1:2))
    openxlsx::writeData(book, 1L, "x", startCol = 16384L, startRow = 2^20)
    path <- tempfile(fileext = ".xlsx")
    openxlsx::saveWorkbook(book, path)
    path
}

# How each kind of table is read from a `path`.
readers <- alist(
    counts = readCounts(path), labels = readLabels(path, c("a", "b")),
    sheet = testComposition(result, ~group, data = path),
    positions = deconvolveSpots(reference, sim$bulk, path),
    list = {
        dir.create(folder <- tempfile())
        file.symlink(path, file.path(folder, "features.tsv.gz"))
        writeLines("a", file.path(folder, "barcodes.tsv"))
        cat(
            market, "2 1 1\n1 1 1\n", file = file.path(folder, "matrix.mtx")
        )
        readCounts(folder)
    }
)

# Each kind of table is given each file.
limits <- function() {
    market <- "%%MatrixMarket matrix coordinate integer general\n"
    files <- c(
        "67 million rows" = writeRepeated("g\t1\n", 256),
        "4 GB of NUL" = writeRepeated(raw(1L), 4096),
        "4 GB of 0,0," = writeRepeated("0,", 4096, "g,"),
        "a stray cell" = writeStrayCell()
    )
    sim <- simulateUrsm(nSamples = 6)
    reference <- ursmReference(sim$sc, sim$cellType, verbose = FALSE)
    result <- deconvolve(reference, sim$bulk, verbose = FALSE)
    refusal <- function(path, reader) {
        job <- tempfile()
        saveRDS(list(
            path = path, reader = reader, market = market, sim = sim,
            reference = reference, result = result
        ), job)
        code <- sprintf(paste(
            "source('%s'); job <- readRDS('%s'); m <- measure(e <- tryCatch(",
            "eval(job$reader, job), ursm_error = identity));",
            "cat(inherits(e, 'ursm_limit'), m[-2L])"
        ), file.path(here, "common.R"), job)
        out <- system2("sh", c("-c", shQuote(paste(
            "ulimit -v 2000000; Rscript -e", shQuote(code)
        ))), stdout = TRUE)
        out <- strsplit(out, " ")[[1L]]
        c(
            fileMb = file.size(path) / 1e6, refused = as.logical(out[1L]),
            seconds = as.double(out[2L]), gbPeak = as.double(out[3L])
        )
    }
    for (kind in names(readers)) {
        bench$report(kind, bench$bySet(files, refusal, readers[[kind]]), 2L)
    }
    declared <- c("2e9 cells declared" = writeRepeated(
        "1 1 1 \n\n", 1, paste0(market, "2 2000000000 1\n"), "matrix.mtx.gz"
    ))
    bench$report("matrix", bench$bySet(declared, refusal, readers$counts), 2L)
}

switch(c(commandArgs(TRUE), "")[[1L]],
    tables = tables(),
    layouts = layouts(),
    limits = limits(),
    stop("Usage: Rscript files.R tables|layouts|limits", call. = FALSE)
)
