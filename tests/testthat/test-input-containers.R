x <- smallInputs()

test_that("clean matrices pass unchanged and without notes", {
    data <- prepareSmall()
    view <- modelView(data)
    expect_identical(view$cells, unname(x$sc))
    expect_identical(view$bulk, unname(x$bulk))
    expect_identical(view$total, c(1615, 1445, 1533))
    expect_identical(view$genes, rownames(x$sc))
    expect_identical(view$state, factor(x$type))
    expect_identical(view$stateType, factor(c(B = "B", "T" = "T")))
    expect_named(data$notes, c("argument", "action", "count", "message"))
    expect_identical(nrow(data$notes), 0L)
})

test_that("untidy inputs give the fit of clean ones, and say what was done", {
    sim <- seeded(1L, nSamples = 4L)
    clean <- ursm(sim$sc, sim$bulk, sim$cellType, verbose = FALSE)
    bulk <- rbind(sim$bulk, Total = colSums(sim$bulk))[201:1, ]
    bulk <- data.frame(gene = toupper(rownames(bulk)), bulk, row.names = NULL)
    type <- rev(stats::setNames(sim$cellType, colnames(sim$sc)))
    said <- capture_messages(
        untidy <- ursm(Matrix::t(sim$sc), bulk, type, verbose = TRUE)
    )
    expect_equal(fractions(untidy), fractions(clean))
    for (note in c("transposed", "1 summary row", "matched 200 gene names")) {
        expect_length(grep(note, said), 1L)
    }
})

test_that("every kind of matrix gives the same counts", {
    forms <- list(
        function(m) `storage.mode<-`(m, "integer"), as.table, asSparse,
        function(m) as(asSparse(m), "TsparseMatrix"),
        function(m) as(asSparse(m), "RsparseMatrix"),
        function(m) Matrix::Matrix(m, sparse = FALSE),
        function(m) `storage.mode<-`(m, "character"),
        as.data.frame, S4Vectors::DataFrame, DelayedArray::DelayedArray,
        function(m) DelayedArray::DelayedArray(asSparse(m))
    )
    for (form in forms) {
        expectClean(prepareSmall(form(x$sc), form(x$bulk)))
    }
    triplets <- prepareSmall(as(asSparse(x$sc), "TsparseMatrix"))
    expect_s4_class(triplets$cells$counts, "dgCMatrix")
})

test_that("structured Matrix classes are expanded, and logical ones refused", {
    both <- unname(x$sc + t(x$sc))
    forms <- list(
        Matrix::forceSymmetric(asSparse(both)), Matrix::triu(asSparse(both)),
        Matrix::Diagonal(6L)
    )
    seen <- asSparse(both) > 2
    for (logical in list(seen, as(seen, "nMatrix"), Matrix::Matrix(both > 2))) {
        expectRefusal(prepareSmall(logical, NULL), "logical or pattern")
    }
    for (form in forms) {
        expect_identical(
            modelView(prepareSmall(form, NULL))$cells,
            unname(as.matrix(form)) + 0
        )
    }
})

test_that("large inputs are neither copied nor made dense", {
    genes <- paste0("g", seq_len(2000L))
    dense <- matrix(1, 2000L, 2000L)
    sparse <- asSparse(dense)
    hold <- function(counts) {
        se <- SummarizedExperiment::SummarizedExperiment(list(counts = counts))
        dimnames(se) <- list(genes, NULL)
        se
    }
    sc <- hold(sparse)
    bulk <- hold(dense)
    type <- rep(c("a", "b"), 1000L)
    prepareSmall(sc, bulk, type)
    before <- gc(reset = TRUE)["Vcells", "max used"]
    data <- prepareSmall(sc, bulk, type)
    block <- .denseBlock(data$bulk, 1L, 1L)
    expect_lt(gc()["Vcells", "max used"] - before, length(dense) / 4)
    expect_identical(rownames(data$bulk$counts), genes)
    expect_null(colnames(data$cells$counts))
})

test_that("a data frame's genes are found and its annotation set aside", {
    genes <- rownames(x$bulk)
    plain <- data.frame(x$bulk, row.names = NULL)
    expectClean(prepareSmall(bulk = cbind(whatever = genes, plain)))
    expectClean(prepareSmall(bulk = cbind(plain, gene = factor(genes))))
    expectClean(prepareSmall(bulk = cbind(gene = genes, plain)[6:1, ]))
    expectClean(prepareSmall(bulk = cbind(X = 1:6, gene = genes, plain)))
    counter <- data.frame(
        biotype = "coding", Geneid = genes, Chr = 1:6, Start = 11:16,
        End = 21:26, Strand = "+", Length = 10L, plain,
        Total = unname(rowSums(x$bulk)), X.1 = NA
    )
    data <- prepareSmall(bulk = counter)
    expectClean(data)
    expectNote(data, "bulk", "dropped", 8L, "\"Chr\"")
    skip_if_not_installed("tibble")
    expectClean(prepareSmall(
        tibble::as_tibble(x$sc, rownames = "symbol"),
        tibble::as_tibble(x$bulk, rownames = "symbol")
    ))
})

test_that("samples are not mistaken for annotation", {
    for (names in list(c("Start", "End", "Total"), c("\u809d", "X", "V1"))) {
        bulk <- stats::setNames(as.data.frame(x$bulk), names)
        view <- modelView(prepareSmall(bulk = bulk))
        expect_identical(view$samples, names)
        expect_identical(view$bulk, unname(x$bulk))
    }
})

test_that("numeric identifiers name genes", {
    ids <- c(60, 3105, 4735, 916, 931, 100000)
    sc <- withRows(x$sc, c("60", "3105", "4735", "916", "931", "100000"))
    bulk <- data.frame(entrez_id = ids, x$bulk, row.names = NULL)[6:1, ]
    expect_identical(modelView(prepareSmall(sc, bulk))$bulk, unname(x$bulk))
})

test_that("text among a column's numbers is an error, not annotation", {
    bulk <- as.data.frame(x$bulk)
    bulk$s2 <- factor(bulk$s2)
    expectClean(prepareSmall(bulk = bulk))
    bulk$s2 <- replace(as.character(bulk$s2), 2L, "1,500")
    expectRefusal(prepareSmall(bulk = bulk), "\"s2\"", "`bulk`", "\"1,500\"")
})

test_that("a named vector is one sample", {
    view <- modelView(prepareSmall(bulk = rev(x$bulk[, 2L])))
    expect_identical(view$bulk, unname(x$bulk[, 2L, drop = FALSE]))
    expect_null(view$samples)
})

test_that("assays are chosen by name, number and role", {
    build <- function(...) SummarizedExperiment::SummarizedExperiment(list(...))
    sc <- build(twice = 2 * x$sc, counts = x$sc)
    bulk <- build(tpm = x$bulk, twice = 2 * x$bulk)
    sums <- function(assay) {
        view <- modelView(prepareSmall(sc, bulk, assay.type = assay))
        c(sum(view$cells) / sum(x$sc), sum(view$bulk) / sum(x$bulk))
    }
    expectNote(prepareSmall(sc, bulk), "bulk", "assumed", 1L, "\"tpm\"")
    expect_identical(sums(NULL), c(1, 1))
    expect_identical(sums("twice"), c(2, 2))
    expect_identical(sums(1), c(2, 1))
    expect_identical(sums(c(bulk = "twice")), c(1, 2))
    expect_identical(sums(c(bulk = "tpm", sc = 1)), c(2, 1))
    expectRefusal(sums("tpm"), "`assay.type`", "`sc`", "\"twice\", \"counts\"")
    for (bad in list(3, 1.5, NA, c("a", "b"), c(cells = "counts"), sum)) {
        expectRefusal(sums(bad), "`assay.type`")
    }
})

test_that("a container's annotation is kept and gives the labels", {
    skip_if_not_installed("SingleCellExperiment")
    sc <- SingleCellExperiment::SingleCellExperiment(
        list(counts = asSparse(x$sc)),
        colData = data.frame(kind = x$type, donor = c(1L, 2L)),
        rowData = data.frame(symbol = rownames(x$sc), size = 11:16)
    )
    bulk <- SummarizedExperiment::SummarizedExperiment(
        list(counts = x$bulk),
        colData = data.frame(age = c(30, 40, 50))
    )
    data <- prepareSmall(sc, bulk, "kind", subject = "donor")
    expectClean(data)
    expect_identical(data$cells$subject, factor(rep(1:2, 3L)))
    expect_identical(data$cells$colData$kind, x$type)
    expect_identical(data$genes$data$size, 11:16)
    expect_identical(data$bulk$colData$age, c(30, 40, 50))
    expectRefusal(prepareSmall(sc, bulk, "type"), "\"kind\", \"donor\"")
    rownames(sc) <- NULL
    expectClean(prepareSmall(sc, bulk, "kind"))
})

test_that("the containers of bulk pipelines are opened", {
    imported <- list(
        abundance = x$bulk / 2, counts = x$bulk, length = x$bulk + 1,
        countsFromAbundance = "no"
    )
    expectClean(prepareSmall(bulk = imported))
    expect_identical(
        prepareSmall(bulk = imported, assay.type = "abundance")$bulk$total,
        c(807.5, 722.5, 766.5)
    )
    skip_if_not_installed("Biobase")
    cells <- data.frame(kind = x$type, row.names = colnames(x$sc))
    expectClean(prepareSmall(
        Biobase::ExpressionSet(x$sc, Biobase::AnnotatedDataFrame(cells)),
        Biobase::ExpressionSet(x$bulk), "kind"
    ))
    skip_if_not_installed("edgeR")
    data <- prepareSmall(bulk = edgeR::DGEList(x$bulk, group = c(1, 1, 2)))
    expectClean(data)
    expect_identical(data$bulk$colData$group, factor(c(1, 1, 2)))
    skip_if_not_installed("DESeq2")
    expectClean(prepareSmall(bulk = DESeq2::DESeqDataSetFromMatrix(
        `storage.mode<-`(x$bulk, "integer"), data.frame(id = 1:3), ~1
    )))
})

test_that("counts on disk stay there", {
    needHdf5()
    files <- c(withr::local_tempfile(), withr::local_tempfile())
    sparse <- asSparse(x$sc)
    parts <- list(
        data = sparse@x, indices = sparse@i, indptr = sparse@p,
        shape = dim(sparse), genes = rownames(sparse),
        barcodes = colnames(sparse)
    )
    rhdf5::h5write(parts, files[[1L]], "matrix")
    data <- prepareSmall(
        HDF5Array::TENxMatrix(files[[1L]], "matrix"),
        HDF5Array::writeHDF5Array(x$bulk, files[[2L]], with.dimnames = TRUE)
    )
    expectClean(data)
    expect_s4_class(data$cells$counts, "DelayedArray")
    expect_identical(
        .readColumns(data$cells$counts, c(5L, 2L), "sc"),
        asSparse(x$sc[, c(5L, 2L)])
    )
    unlink(files)
    expectRefusal(.readColumns(data$cells$counts, 1L, "sc"), "not be read")
})

test_that("a missing file is explained wherever the counts are needed", {
    needHdf5()
    sim <- seeded(1L, nSamples = 4L)
    files <- c(withr::local_tempfile(), withr::local_tempfile())
    stored <- Map(function(counts, file) {
        HDF5Array::writeHDF5Array(as.matrix(counts), file, with.dimnames = TRUE)
    }, sim[c("sc", "bulk")], files)
    holder <- SummarizedExperiment::SummarizedExperiment(list(stored$sc))
    fit <- ursm(stored$sc, stored$bulk, sim$cellType, verbose = FALSE)
    lazy <- SummarizedExperiment::assay(imputation(fit), "imputed")
    unlink(files)
    calls <- alist(
        ursm(stored$sc, sim$bulk, sim$cellType),
        ursm(holder, NULL, sim$cellType),
        ursm(sim$sc, stored$bulk, sim$cellType), deconvolve(fit, stored$bulk),
        imputation(fit), predict(fit), predict(fit, stored$sc),
        plotDropout(fit, "zeros"), plotFit(fit), plotImputation(fit),
        typeExpression(fit), testExpression(fit, cbind(1, 1:4)),
        as.matrix(lazy[1:2, 1:2])
    )
    for (call in calls) {
        expectRefusal(eval(call), "could not be read", "does not exist")
    }
    expect_identical(dim(fractions(fit)), c(4L, 3L))
    writeLines("damaged", files[[1L]])
    expectRefusal(ursm(stored$sc, NULL, sim$cellType), "could not be read")
})

test_that("what is not counts is refused by name", {
    things <- list(
        sum, list(1, 2), x$bulk > 100, array(1, c(2L, 2L, 2L)), factor(1:6),
        x$bulk[, 0L], x$bulk[0L, ], data.frame(gene = "a"), data.frame(),
        DelayedArray::DelayedArray(x$bulk > 100), new.env(), x$bulk + 0i,
        SummarizedExperiment::SummarizedExperiment()
    )
    for (thing in things) {
        expectRefusal(prepareSmall(bulk = thing), "`bulk`")
    }
    expectRefusal(prepareSmall("counts.csv"), "`sc`", "readCounts")
    expectRefusal(ursm(), "`sc`, `bulk` or both")
})

test_that("inputs past the limits are refused", {
    empty <- function(rows, columns) {
        DelayedArray::ConstantArray(c(rows, columns), 1)
    }
    expectRefusal(prepareSmall(empty(1e6 + 1, 6)), "1,000,001 rows")
    expectRefusal(prepareSmall(empty(6, 1e8 + 1)), "100,000,001 cells")
    expectRefusal(prepareSmall(bulk = empty(6, 1e6 + 1)), "1,000,001 samples")
    expectRefusal(prepareSmall(empty(6, 201), NULL, 1:201), "201 types")
    expectRefusal(
        prepareSmall(empty(6, 201), NULL, rep(1L, 201L), cellState = 1:201),
        "`cellState` has 201"
    )
    expectRefusal(
        prepareSmall(empty(100001, 200), NULL, 1:200), "100001 genes x 200"
    )
    expect_length(prepareSmall(empty(6, 200), NULL, 1:200)$stateType, 200L)
})
