x <- smallInputs()
genes <- rownames(x$sc)
ensembl <- sprintf("ENSG%011d", seq_len(6L))

bulkOf <- function(...) modelView(prepareSmall(...))$bulk

test_that("genes are matched by name, and the overlap is recorded", {
    expectClean(prepareSmall(bulk = x$bulk[c(4L, 6L, 1L, 3L, 2L, 5L), ]))
    data <- prepareSmall(bulk = rbind(XIST = 7, x$bulk[-2L, ]))
    expect_identical(data$genes$name, genes)
    expect_identical(data$bulk$gene, c(NA, 1L, 3:6))
    expect_identical(.sharedGenes(data$bulk), c(1L, 3:6))
    expect_identical(data$bulk$total, c(1405, 1295, 1353))
    expect_identical(.denseBlock(data$bulk, 1L, 1:3), cbind(c(900, 0, 40)))
    expectNote(data, "bulk", "dropped", 1L, "\"XIST\"")
    expectNote(data, "bulk", "absent", 1L, "\"HLA-A\"")
})

test_that("duplicates are summed and the rows stay", {
    halve <- function(m) rbind(m - c(1, rep(0, 5L)), "ACTB " = 1)
    data <- prepareSmall(asSparse(halve(x$sc)), halve(x$bulk))
    expectClean(data)
    expect_identical(data$cells$gene, c(1:6, 1L))
    expect_identical(nrow(data$cells$rowData), 7L)
    expect_identical(nrow(data$genes$data), 6L)
    expectNote(data, "sc", "merged", 1L, "\"ACTB \"")
    expectNote(data, "bulk", "merged", 1L)
})

test_that("spelling does not keep genes apart", {
    spellings <- list(
        tolower(genes), make.names(genes), chartr("-", "_", genes),
        paste0(c(" ", "\ufeff"), genes, c("\t", "\u00a0", "\r"))
    )
    for (names in spellings) {
        data <- prepareSmall(bulk = withRows(x$bulk, names))
        expectClean(data)
        expectNote(data, "bulk", "matched", sum(names != genes))
    }
    versioned <- paste0(ensembl, c(".1", ".12", ".3_PAR_Y"))
    data <- prepareSmall(
        withRows(x$sc, versioned), withRows(x$bulk, paste0(ensembl, ".7"))
    )
    expect_identical(data$bulk$gene, 1:6)
    expect_identical(data$genes$name, versioned)
})

test_that("genes that only look alike stay apart", {
    names <- c("AL6273.1", "AL6273.2", "dl", "Dl", "A", "B")
    data <- prepareSmall(
        withRows(x$sc, names),
        withRows(x$bulk, c("AL6273.2", "AL6273.3", "Dl", "dl", "A", "a"))
    )
    expect_identical(data$genes$name, names)
    expect_identical(data$bulk$gene, c(2L, NA, 4L, 3L, 5L, NA))
    upper <- withRows(x$bulk, c(names[1:2], "DL", "x", "A", "B"))
    expect_identical(
        prepareSmall(withRows(x$sc, names), upper)$bulk$gene,
        c(1L, 2L, NA, NA, 5L, 6L)
    )
})

test_that("names in any encoding match", {
    utf8 <- replace(genes, 1L, "\u00e9a")
    for (encoding in c("latin1", "bytes")) {
        names <- iconv(utf8, "UTF-8", "latin1")
        Encoding(names) <- encoding
        expect_identical(
            bulkOf(withRows(x$sc, utf8), withRows(x$bulk, names)),
            unname(x$bulk)
        )
    }
})

test_that("unnamed and summary rows are left out", {
    junk <- c("", NA, "__no_feature", "N_unmapped", "Total")
    extend <- function(m) {
        rbind(m, matrix(c(NA, 1e4, 1e4, 1e4, 1e4), 5L, ncol(m),
            dimnames = list(junk, NULL)
        ))
    }
    data <- prepareSmall(extend(x$sc), extend(x$bulk))
    expectClean(data)
    expect_identical(data$cells$gene, c(1:6, rep(NA, 5L)))
    expectNote(data, "sc", "dropped", 2L, "without a gene name (7, 8)")
    expectNote(data, "bulk", "dropped", 3L, "summary rows")
    expectRefusal(prepareSmall(withRows(x$sc, rep("", 6L))), "No row of `sc`")
})

test_that("dates are restored only where the gene is certain", {
    for (date in c("2-Sep", "02-Sep", "Sep-02", "2-Sep-21")) {
        dated <- replace(genes, 3L, date)
        data <- prepareSmall(bulk = withRows(x$bulk, dated))
        expectClean(data)
        expectNote(data, "bulk", "flagged", 1L, date)
        expect_identical(prepareSmall(withRows(x$sc, dated))$bulk$gene, 1:6)
    }
    sc <- withRows(x$sc, c("MARCH1", "MARC2", "MARCHF5", genes[4:6]))
    geneOf <- function(...) {
        prepareSmall(sc, withRows(x$bulk, c(..., genes[4:6])))$bulk$gene[1:3]
    }
    expect_identical(geneOf("1-Mar", "2-Mar", "5-Mar"), c(NA, NA, 3L))
    expect_identical(
        geneOf("MARC1", "MARCH2", "2021-03-05"), rep(NA_integer_, 3L)
    )
    twice <- prepareSmall(withRows(x$sc, c("1-Mar", "1-Mar", genes[3:6])))
    expect_identical(twice$cells$gene, c(NA, NA, 1:4))
    expectNote(twice, "sc", "dropped", 2L, "same date")
})

test_that("symbols meet Ensembl identifiers through the annotation", {
    annotate <- function(counts, names, ...) {
        SummarizedExperiment::SummarizedExperiment(
            list(counts = withRows(counts, names)),
            rowData = data.frame(biotype = "coding", ...)
        )
    }
    data <- prepareSmall(annotate(x$sc, ensembl, Symbol = genes))
    expect_identical(modelView(data)$bulk, unname(x$bulk))
    expect_identical(data$genes$name, ensembl)
    expectNote(data, "bulk", "matched", 6L, "column \"Symbol\"")
    expectClean(prepareSmall(bulk = annotate(x$bulk, ensembl, hgnc = genes)))
    table <- data.frame(id = ensembl, symbol = genes, x$bulk, row.names = NULL)
    expectClean(prepareSmall(bulk = table))
    expectClean(prepareSmall(bulk = withRows(x$bulk, paste0(genes, "|", 1:6))))
    expect_identical(
        bulkOf(
            annotate(x$sc, genes, id = ensembl),
            annotate(x$bulk, letters[1:6], ens = paste0(ensembl, ".2"))
        ),
        unname(x$bulk)
    )
    shared <- annotate(x$sc, ensembl, symbol = genes[c(1L, 1L, 3:6)])
    expect_identical(prepareSmall(shared)$bulk$gene, c(NA, NA, 3:6))
})

test_that("too few shared genes are refused with examples of both sides", {
    expectRefusal(
        prepareSmall(bulk = withRows(x$bulk, ensembl)),
        "shares 0 genes", "\"ENSG00000000001\"", "\"ACTB\"", "rowData"
    )
    expectRefusal(prepareSmall(bulk = x$bulk[1L, , drop = FALSE]), "2 types")
    overlap <- function(shared) {
        named <- function(names) matrix(1, 1000L, 2L, dimnames = list(names))
        prepareSmall(
            named(paste0("g", seq_len(1000L))),
            named(paste0("g", seq_len(1000L) + 1000L - shared)), 1:2
        )
    }
    expectRefusal(overlap(49L), "shares 49 genes")
    expectNote(overlap(50L), "bulk", "flagged", 50L, "shares only")
})

test_that("rows are matched by position only if neither side has names", {
    data <- prepareSmall(unname(x$sc), unname(x$bulk))
    expect_identical(modelView(data)$bulk, unname(x$bulk))
    expect_identical(data$genes$name, paste0("gene", 1:6))
    expect_null(dimnames(data$cells$counts))
    expectNote(data, "bulk", "assumed", 6L, "by position")
    expect_identical(bulkOf(unname(x$sc), t(unname(x$bulk))), unname(x$bulk))
    expectRefusal(prepareSmall(unname(x$sc), unname(x$bulk)[-1L, ]), "5 rows")
    expectRefusal(prepareSmall(bulk = unname(x$bulk)), "no gene names")
    expectRefusal(prepareSmall(unname(x$sc)), "in the reference")
})

test_that("transposed inputs are turned round", {
    data <- prepareSmall(bulk = t(x$bulk))
    expectClean(data)
    expectNote(data, "bulk", "transposed", 1L)
    expectClean(prepareSmall(t(x$sc)))
    expectClean(prepareSmall(
        t(x$sc), t(x$bulk), stats::setNames(x$type, colnames(x$sc))
    ))
    table <- data.frame(
        sample = colnames(x$bulk), group = "case", t(x$bulk), row.names = NULL
    )
    data <- prepareSmall(bulk = table)
    expectClean(data)
    expect_identical(data$bulk$colData$group, rep("case", 3L))
    for (form in list(asSparse, DelayedArray::DelayedArray)) {
        data <- prepareSmall(form(t(x$sc[, -1L])), NULL, x$type[-1L])
        expect_identical(modelView(data)$cells, unname(x$sc[, -1L]))
    }
    alone <- prepareSmall(NULL, t(x$bulk), NULL, markers = list(a = "CD3E"))
    expect_identical(modelView(alone)$bulk, unname(x$bulk))
})

test_that("new data are matched to the genes of a fit or a profile", {
    sim <- seeded(1L, nSamples = 4L)
    reference <- ursmReference(sim$sc, sim$cellType, verbose = FALSE)
    respelled <- withRows(sim$bulk, toupper(rownames(sim$bulk)))[200:2, ]
    for (known in list(reference, sim$truth$profile)) {
        expect_equal(
            fractions(deconvolve(known, respelled, verbose = FALSE)),
            fractions(deconvolve(known, sim$bulk[-1L, ], verbose = FALSE))
        )
    }
    cells <- sim$sc[, 1:10]
    expect_equal(
        SummarizedExperiment::colData(predict(reference, cells[200:1, ])),
        SummarizedExperiment::colData(predict(reference, cells))
    )
    expectRefusal(predict(reference, -cells), "`newCells`")
})

test_that("features that are not RNA are left out", {
    tags <- matrix(500, 3L, 6L, dimnames = list(c("CD3E", "a", "b"), NULL))
    kinds <- paste(c("Antibody", "CRISPR Guide", "Multiplexing"), "Capture")
    for (column in c("Type", "feature_types")) {
        features <- stats::setNames(
            data.frame(factor(c(rep("Gene Expression", 6L), kinds))), column
        )
        data <- prepareSmall(SummarizedExperiment::SummarizedExperiment(
            list(counts = rbind(x$sc, tags)),
            rowData = features
        ))
        expectClean(data)
        expectNote(data, "sc", "dropped", 3L, "other than RNA")
    }
    expectClean(prepareSmall(
        list("Gene Expression" = asSparse(x$sc), "Antibody Capture" = tags)
    ))
    named <- c(
        "CD3_TotalSeqB", "HTO-1", "Hashtag2", "CD4-ADT", "adt_CD8", "CMO301",
        "TP53-sg1", "sgKRAS_2", "IgG1_isotype", "CD19.pAbO", "chr1:100-600",
        "2L:100-600", "chrZ-100-600", "NegControlProbe_00042", "BLANK_0006"
    )
    tags <- matrix(500, length(named), 6L, dimnames = list(named, NULL))
    expectClean(prepareSmall(rbind(x$sc, tags)))
    alike <- c(
        "ADTRP", "HTT", "SGK1", "Sgk1", "sgg", "PROM1", "MT-CO1", "RNASEK",
        "5S_rRNA", "Y_RNA", "Metazoa_SRP", "GRN", "CMYA5", "chrM", "ADAT1",
        "adt-1", "mt:CoI", "His2B:CG17949"
    )
    sc <- rbind(x$sc, matrix(5, length(alike), 6L, dimnames = list(alike)))
    expect_identical(prepareSmall(sc)$genes$name, c(genes, alike))
})

test_that("feature types go before names", {
    names <- c("sgA1", "CD3", "HTO-1")
    other <- function(...) {
        sc <- SummarizedExperiment::SummarizedExperiment(
            list(counts = withRows(x$sc[1:3, ], names)),
            rowData = data.frame(...)
        )
        !names %in% prepareSmall(sc, NULL)$genes$name
    }
    gene <- "Gene Expression"
    expect_identical(other(Type = rep(gene, 3L)), logical(3L))
    expect_identical(
        other(assay = "RNA", kind = c(gene, "Negative Control Probe", "New")),
        c(FALSE, TRUE, TRUE)
    )
    expect_identical(other(Type = c(gene, NA, NA)), c(FALSE, FALSE, TRUE))
    expect_identical(
        other(type = c("mRNA", "lncRNA", "ADT")), c(FALSE, FALSE, TRUE)
    )
    expect_identical(
        other(type = c("mRNA", "lncRNA", "miRNA")), c(TRUE, FALSE, TRUE)
    )
})

test_that("a 10x file's own feature types and symbols are used", {
    needHdf5()
    file <- withr::local_tempfile()
    sparse <- asSparse(rbind(x$sc, 500))
    rhdf5::h5write(list(
        data = sparse@x, indices = sparse@i, indptr = sparse@p,
        shape = dim(sparse), barcodes = colnames(sparse), features = list(
            id = paste0("id", 1:7), name = c(genes, "CD3E"),
            feature_type = c(rep("Gene Expression", 6L), "Antibody Capture")
        )
    ), file, "matrix")
    view <- modelView(prepareSmall(HDF5Array::TENxMatrix(file, "matrix")))
    expect_identical(view$cells, unname(x$sc))
    expect_identical(view$bulk, unname(x$bulk))
})

test_that("identifiers are translated by an annotation package", {
    skip_if_not_installed("org.Hs.eg.db")
    ids <- list(
        symbol = c("ACTB", "GAPDH", "CD19", "CD3E", "MS4A1", "ALB"),
        entrez = c("60", "2597", "930", "916", "931", "213"),
        ensembl = sprintf(
            "ENSG%011d.2", c(75624, 111640, 177455, 198851, 156738, 163631)
        )
    )
    for (pair in list(c(1L, 3L), c(3L, 1L), c(1L, 2L), c(2L, 3L))) {
        data <- prepareSmall(
            withRows(x$sc, ids[[pair[[1L]]]]),
            withRows(x$bulk, ids[[pair[[2L]]]])[6:1, ]
        )
        expect_identical(modelView(data)$bulk, unname(x$bulk))
        expectNote(data, "bulk", "matched", 6L, "org.Hs.eg.db")
    }
    marked <- prepareSmall(
        NULL, withRows(x$bulk, ids$ensembl), NULL,
        markers = list("T" = "CD3E", B = c("MS4A1", "CD19"))
    )
    expect_identical(marked$markers, list("T" = 4L, B = c(5L, 3L)))
    # Row numbers, most of which are also some gene's identifier.
    rows <- matrix(1, 2000L, 2L, dimnames = list(c(2:2000, 2597L), NULL))
    expectRefusal(prepareSmall(withRows(x$sc, ids$symbol), rows), "shares 0")
})

test_that("an error names the annotation package that is missing", {
    skip_if(nzchar(system.file(package = "org.Pt.eg.db")))
    bulk <- withRows(x$bulk, sprintf("ENSPTRG%011d", 1:6))
    expectRefusal(prepareSmall(bulk = bulk), "org.Pt.eg.db")
})
