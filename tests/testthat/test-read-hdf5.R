x <- smallInputs()
sc <- cbind(x$sc, c7 = c(0, 0, 0, 0, 0, 3))
type <- c(x$type, NA)

# An H5AD file of the `matrices`, named by their places. `obs` has a named index
# and is completed by `more`.
writeH5ad <- function(matrices, format = "csr", more = list(),
                      path = tempfile()) {
    needHdf5()
    encode <- function(counts) {
        if (format == "dense") {
            return(unname(counts))
        }
        sparse <- asSparse(if (format == "csr") counts else t(counts))
        list(data = sparse@x, indices = sparse@i, indptr = sparse@p)
    }
    rhdf5::h5createFile(path)
    rhdf5::h5createGroup(path, "layers")
    rhdf5::h5write(c(list(barcode = colnames(sc), cell_type = list(
        categories = c("T", "B"), codes = c(match(x$type, c("T", "B")), 0L) - 1L
    )), more), path, "obs")
    shown <- rownames(matrices$X) %||% rownames(sc)
    rhdf5::h5write(list(`_index` = shown), path, "var")
    rhdf5::h5write(list(var = list(`_index` = rownames(sc))), path, "raw")
    mark <- function(name, ...) {
        file <- rhdf5::H5Fopen(path)
        object <- rhdf5::H5Oopen(file, name)
        Map(rhdf5::h5writeAttribute, list(...), list(object), names(list(...)))
        rhdf5::H5Oclose(object)
        rhdf5::H5Fclose(file)
    }
    mark("obs", `_index` = "barcode")
    for (name in names(matrices)) {
        rhdf5::h5write(encode(matrices[[name]]), path, name)
        mark(
            name,
            `encoding-type` = paste0(format, "_matrix"),
            shape = attr(matrices, "shape") %||% rev(dim(matrices[[name]]))
        )
    }
    path
}

countsOf <- function(path, ...) {
    as.matrix(readCounts(path, ..., verbose = FALSE))
}

test_that("H5AD's counts are found in any layout, and stay on disk", {
    for (format in c("dense", "csr", "csc")) {
        path <- writeH5ad(list(X = log1p(sc[2:4, ]), "raw/X" = sc), format)
        expect_message(counts <- readCounts(path), "from \"raw\"")
        expect_s4_class(counts, "DelayedMatrix")
        expect_identical(as.matrix(counts), sc)
        some <- counts[c(6L, 2L), c(7L, 1L, 2L, 5L, 1L)]
        expect_identical(
            as.matrix(.readColumns(some, c(5L, 1:4), "sc")),
            sc[c(6L, 2L), c(1L, 7L, 1L, 2L, 5L)]
        )
        data <- prepareSmall(path, cellType = "cell_type")
        expect_identical(modelView(data)$cells, unname(sc))
        expect_identical(data$cells$state, factor(type, c("T", "B")))
    }
    both <- readCounts(c(a = path, b = path), verbose = FALSE)
    expect_identical(
        unname(as.matrix(.seedColumns(both, c(9L, 7L, 8L)))),
        unname(sc[, c(2L, 7L, 1L)])
    )
})

test_that("a choice among H5AD's matrices is clear or is the user's", {
    logs <- log1p(sc)
    clear <- list(
        list(X = logs, "layers/umi" = sc, "layers/spliced" = sc %/% 2),
        list(X = 2 * sc, "layers/counts" = sc), list(X = sc, "raw/X" = sc),
        list(X = sc, "layers/counts" = logs), list("layers/a" = sc),
        list(X = logs[1:2, ], "layers/counts" = sc[1:2, ], "raw/X" = sc),
        list(X = sc[1:2, ], "raw/X" = sc)
    )
    for (matrices in clear) {
        expect_identical(countsOf(writeH5ad(matrices)), sc)
    }
    two <- writeH5ad(list(X = 2 * sc, "layers/umi" = sc))
    expectRefusal(countsOf(two), "\"X\", \"umi\"", "`assay.type`")
    expect_identical(countsOf(two, assay.type = "umi"), sc)
    data <- prepareSmall(two, cellType = type, assay.type = c(sc = "umi"))
    expect_identical(modelView(data)$cells, unname(sc))
    expectRefusal(countsOf(two, assay.type = "raw"), "\"X\", \"umi\"")
    none <- writeH5ad(list(X = sc / 7, "raw/X" = logs))
    expectRefusal(countsOf(none), "None of its matrices", "`assay.type`")
    expect_identical(countsOf(none, assay.type = "X"), sc / 7)
})

test_that("labels come from obs, by the cells' names", {
    path <- writeH5ad(list(X = sc), more = list(
        donor = list(values = 1:7, mask = c(1L, integer(6L))),
        stage = c(1L, 0L, 0L, 0L, 0L, 0L, -1L),
        `__categories` = list(stage = c("early", "late"))
    ))
    labels <- function(...) readLabels(path, ..., verbose = FALSE)
    expect_identical(labels(rev(colnames(sc))), rev(type))
    expect_identical(labels(c("c2", "c1"), "donor"), c("2", NA))
    expect_identical(labels(c("c1", "c7"), "stage"), c("late", NA))
    expectRefusal(labels(c("d1", "d2")), "do not match")
    expect_identical(
        prepareSmall(cellType = path)$cells$state, factor(x$type)
    )
})

test_that("a faulty HDF5 file gets our own error", {
    damaged <- function(name, values, format = "csr") {
        path <- writeH5ad(list(X = sc), format)
        rhdf5::h5delete(path, name)
        if (!is.null(values)) {
            rhdf5::h5write(values, path, name)
        }
        prepareSmall(path, cellType = type)
    }
    sparse <- asSparse(sc)
    for (format in c("csr", "csc")) {
        expectRefusal(damaged("X/indices", sparse@i + 9L, format), "of range")
    }
    expectRefusal(damaged("X/indptr", rev(sparse@p)), "pointers")
    expectRefusal(damaged("X/data", 1:3), "pointers")
    expectRefusal(damaged("X/data", NULL), "Cannot read")
    expectRefusal(damaged("obs/barcode", c("a", "b")), "does not fit")
    expectRefusal(damaged("obs/cell_type/codes", 1:7), "does not list")
    expectRefusal(damaged("obs", NULL), "neither AnnData's")
    huge <- structure(list(X = sc), shape = c(100000001L, 6L))
    expect_error(countsOf(writeH5ad(huge)), class = "ursm_limit")
    path <- writeH5ad(list(X = sc))
    writeBin(readBin(path, "raw", 900L), path)
    expectRefusal(countsOf(path), "Cannot read")
})

test_that("entries in any order, and repeated ones, are read", {
    path <- writeH5ad(list(X = sc))
    rhdf5::h5delete(path, "X/data")
    rhdf5::h5delete(path, "X/indices")
    rhdf5::h5write(c(1, 2, 4, 8), path, "X/data")
    rhdf5::h5write(c(2L, 0L, 2L, 1L), path, "X/indices")
    rhdf5::h5write(c(0L, 3L, 3L, rep(4L, 5L)), path, "X/indptr")
    expect_identical(countsOf(path), replace(0 * sc, c(1, 3, 14), c(2, 5, 8)))
})

test_that("a matrix stored gene by gene is copied once, in any pieces", {
    path <- writeH5ad(list(X = sc), "csc")
    seed <- DelayedArray::seed(readCounts(path))
    sparse <- asSparse(sc)
    for (size in c(1, 5, 100)) {
        folder <- withr::local_tempdir()
        .writeCellOrder(seed, folder, size)
        read <- function(part) .readCopy(part, folder, 0, length(sparse@x))
        expect_identical(read("indices"), sparse@i)
        expect_identical(read("data"), sparse@x)
    }
    made <- file.mtime(file.path(.cellOrderCopy(seed), "data"))
    theirs <- HDF5Array::H5SparseMatrix(path, "X")
    opened <- .openInput(theirs, "sc", "cells")$counts
    expect_identical(unname(as.matrix(.seedColumns(opened, 1:7))), unname(sc))
    expect_identical(file.mtime(file.path(.cellOrderCopy(seed), "data")), made)
})

test_that("10x's HDF5 is read by its path, in both versions", {
    skip_if_not_installed("DropletUtils")
    needHdf5()
    for (version in c("2", "3")) {
        path <- withr::local_tempfile(fileext = ".h5")
        counts <- asSparse(rbind(sc, CD3 = if (version == "3") 500))
        DropletUtils::write10xCounts(
            path, counts,
            gene.id = paste0("id", seq_len(nrow(counts))),
            gene.symbol = rownames(counts),
            gene.type = c(rep("Gene Expression", 6L), "Antibody Capture"),
            version = version
        )
        expect_identical(countsOf(path, "Symbol"), sc)
        data <- prepareSmall(path, cellType = type)
        expect_identical(modelView(data)$bulk, unname(x$bulk))
    }
})

test_that("a file that was written again is noticed, and a copy is not", {
    needHdf5()
    sim <- seeded(1L, nGenes = 100L, nCells = c(20L, 20L), nSamples = 4L)
    path <- withr::local_tempfile()
    store <- function(counts) {
        unlink(path)
        HDF5Array::writeHDF5Array(counts, path, "counts", with.dimnames = TRUE)
    }
    fit <- ursm(store(sim$sc), sim$bulk, sim$cellType, verbose = FALSE)
    fit <- unserialize(serialize(fit, NULL))
    lazy <- SummarizedExperiment::assay(imputation(fit), "denoised")[, 1:3]
    expect_silent(predict(fit, HDF5Array::HDF5Array(path, "counts")))
    before <- as.matrix(lazy)
    Sys.setFileTime(path, Sys.time() + 100)
    expect_silent(expect_identical(as.matrix(lazy), before))
    changes <- list(
        replace(as.matrix(sim$sc), 101L, 99), sim$sc[, c(1L, 3L, 2L, 4:40)],
        sim$sc[100:1, ], sim$sc[, 1:30]
    )
    for (counts in changes) {
        store(counts)
        expectRefusal(extract_array(lazy, list(1L, 1L)), "written again")
        expectRefusal(imputation(fit), "written again")
    }
    counts <- readCounts(writeH5ad(list(X = sc), path = path <- tempfile()))
    unlink(path)
    writeH5ad(list(X = 2 * sc), path = path)
    expectRefusal(extract_array(counts, list(1L, 1L)), "written again")
})

test_that("an H5AD file of spots brings its positions", {
    path <- writeH5ad(list(X = sc))
    xy <- cbind(x = 1:7 / 2, y = c(3, 1, 4, 1, 5, 9, 2))
    rhdf5::h5write(list(spatial = t(unname(xy))), path, "obsm")
    expect_identical(placesOf(path)$coords, xy)
})
