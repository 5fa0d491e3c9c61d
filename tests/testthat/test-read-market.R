x <- smallInputs()
sc <- cbind(x$sc, c7 = 1:6)
ids <- sprintf("ENSG%011d", 1:6)
tenx <- paste(ids, rownames(sc), "Gene Expression", sep = "\t")

# Writes the lines of each element to the file of its name.
writeFolder <- function(files, folder = tempfile()) {
    for (name in names(files)) {
        path <- file.path(folder, name)
        dir.create(dirname(path), showWarnings = FALSE, recursive = TRUE)
        connection <- if (endsWith(name, ".gz")) gzfile(path) else file(path)
        writeLines(files[[name]], connection)
        close(connection)
    }
    folder
}

marketLines <- function(counts) {
    at <- which(counts != 0, arr.ind = TRUE)
    c(
        "%%MatrixMarket matrix coordinate integer general", "%metadata: {}",
        paste(nrow(counts), ncol(counts), nrow(at)),
        paste(at[, 1L], at[, 2L], counts[at])
    )
}

runFiles <- function(prefix = "", features = tenx, counts = sc, end = "",
                     matrix = marketLines(counts), cells = colnames(sc)) {
    stats::setNames(
        list(matrix, features, cells),
        paste0(prefix, c("matrix.mtx", "features.tsv", "barcodes.tsv"), end)
    )
}

readFolder <- function(files, ...) {
    readCounts(writeFolder(files), ..., verbose = FALSE)
}

test_that("Cell Ranger's runs are read, less what is not RNA", {
    places <- c(
        "", "GSM1_", "outs/filtered_feature_bc_matrix/",
        "filtered_gene_bc_matrices/mm10/", "cell_feature_matrix/",
        "filtered_feature_cell_matrix/",
        "outs/per_sample_outs/a/count/sample_filtered_feature_bc_matrix/",
        "per_sample_outs/a/sample_filtered_feature_bc_matrix/"
    )
    multiome <- c(
        paste0(tenx, c("\t2L\t10\t20", "\t\t-1\t-1")),
        "2L:5-90\t2L:5-90\tPeaks\t2L\t5\t90", "CD3\tCD3E\tAntibody Capture"
    )
    for (place in places) {
        files <- runFiles(place, multiome, rbind(sc, 9, 500), ".gz")
        expect_identical(readFolder(files, "Symbol"), asSparse(sc))
    }
    folder <- writeFolder(files)
    for (form in list(folder, readCounts(folder, verbose = FALSE))) {
        data <- prepareSmall(form, cellType = c(x$type, "B"))
        expect_identical(modelView(data)$bulk, unname(x$bulk))
    }
})

test_that("runs and the samples of one run are joined", {
    places <- sprintf(
        "per_sample_outs/%s/count/sample_filtered_feature_bc_matrix/",
        c("a", "b")
    )
    run <- writeFolder(
        c(runFiles(places[1L]), runFiles(places[2L], tenx, 2 * sc))
    )
    expect_message(both <- readCounts(run), "joined 2 samples")
    expect_identical(unname(as.matrix(both)), unname(cbind(sc, 2 * sc)))
    expect_identical(colnames(both)[7:8], c("a_c7", "b_c1"))
    folder <- writeFolder(
        c(runFiles("s1_"), runFiles("s2_", cells = letters[1:7]))
    )
    expectRefusal(readCounts(folder), "several matrices", "s2_matrix.mtx")
    second <- file.path(folder, "s2_matrix.mtx")
    expect_identical(colnames(readCounts(second)), letters[1:7])
    unlink(file.path(folder, "s2_barcodes.tsv"))
    expectRefusal(readCounts(second), "barcodes.tsv")
})

test_that("authors' folders are read", {
    genes <- c("nan", "nan", "beta'COP", "NA", "sgg", "2L")
    rownames(sc) <- genes
    quoted <- function(x) paste0("\"", seq_along(x), "\",\"", x, "\"")
    dense <- c("%%MatrixMarket matrix array real general", "6 7", sc)
    forms <- list(
        runFiles(features = genes), runFiles(features = genes, counts = t(sc)),
        runFiles(features = paste(genes, ids, "chr1", 1000, sep = "\t")),
        runFiles(features = c("gene_id\tsymbol", paste0(genes, "\t", ids))),
        runFiles(features = append(paste0("RNA\t", genes), "\t", 2L)),
        runFiles(features = genes, matrix = dense),
        runFiles(features = paste0(genes, "\r"), cells = c(colnames(sc), "")),
        list(
            counts.mtx = marketLines(sc), genes.csv = c(",x", quoted(genes)),
            cell_names.txt = c("x", chartr(",", " ", quoted(colnames(sc))))
        ),
        list(
            cells_x_genes.mtx = marketLines(t(sc)),
            cells_x_genes.genes.txt = genes,
            cells_x_genes.genes.names.txt = ids,
            cells_x_genes.barcodes.txt = colnames(sc)
        )
    )
    for (form in forms) {
        expect_silent(found <- readFolder(form, genes = 1L))
        expect_identical(found, asSparse(sc))
    }
    parse <- writeFolder(list(
        count_matrix.mtx = marketLines(t(sc)),
        all_genes.csv = c("gene_id", ids),
        cell_metadata.csv = c("bc_wells,kind", paste0(1:7, "_a,", "T"))
    ))
    cells <- .openInput(parse, "sc", "cells")$colData
    expect_identical(cells$kind, rep("T", 7L))
})

test_that("a folder that can be read in two ways is asked about", {
    square <- function(counts) runFiles(counts = counts, cells = colnames(x$sc))
    expectRefusal(readFolder(square(x$sc)), "cellsAsRows")
    for (turned in c(FALSE, TRUE)) {
        files <- square(if (turned) t(x$sc) else x$sc)
        found <- readFolder(files, 2L, cellsAsRows = turned)
        expect_identical(found, asSparse(x$sc))
    }
    signed <- square(x$sc)
    signed$matrix.mtx[[2L]] <- "%metadata_json: {\"format_version\": 2}"
    expect_identical(readFolder(signed, 2L), asSparse(x$sc))
    files <- runFiles(cells = c("mine", colnames(sc)))
    expectRefusal(readFolder(files), "8 cells", "header = TRUE")
    expect_identical(readFolder(files, 2L, header = TRUE), asSparse(sc))
})

test_that("a Zarr store is called one", {
    expectRefusal(readFolder(list(.zgroup = "{}")), "Zarr", "H5AD")
})

test_that("a faulty folder gets our own error", {
    lines <- marketLines(sc)
    faults <- list(
        "has fewer" = lines[-5L], "has more" = c(lines, "1 1 1"),
        "outside its rows" = replace(lines, 5L, "7 1 1"),
        "count from 1" = replace(lines, 5L, "0 1 1"),
        "not a row, a column" = replace(lines, 5L, "1 one 1"),
        "not a row, a column" = replace(lines, 5L, "1 1000"),
        "gives its size" = lines[1:2], "gives its size" = c(lines[1L], "6 7"),
        "general matrix" = sub("integer", "pattern", lines),
        "general matrix" = lines[-(1:2)], "general matrix" = character(),
        "more than it can hold" = replace(lines, 3L, "6 7 43"),
        "6 features and 7 cells" = replace(lines, 3L, "6 90000000 1")
    )
    for (k in seq_along(faults)) {
        files <- runFiles(matrix = faults[[k]])
        expectRefusal(readFolder(files), names(faults)[k])
    }
    for (size in c("2 100000001 1", "2000000 2000000 1", "90000 90000 3e9")) {
        expect_error(
            readFolder(runFiles(matrix = c(lines[1L], size, "1 1 1"))),
            class = "ursm_limit"
        )
    }
    expectRefusal(readFolder(runFiles()[-2L]), "features.tsv")
    expectRefusal(readFolder(runFiles(cells = character())), "empty")
    tags <- sub("Gene Expression", "Antibody Capture", tenx)
    expectRefusal(readFolder(runFiles(features = tags)), "None of its features")
})
