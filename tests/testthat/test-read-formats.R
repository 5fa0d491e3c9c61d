x <- smallInputs()
ids <- sprintf("ENSG%011d", 1:6)

asCsv <- function(table, ...) {
    path <- tempfile(fileext = ".csv")
    utils::write.csv(table, path, ...)
    path
}

test_that("ursm() takes paths, whichever way round the cells are", {
    named <- asCsv(data.frame(cell = colnames(x$sc), type = x$type)[6:1, ])
    expectClean(prepareSmall(asCsv(x$sc), asCsv(x$bulk), named))
    expectClean(prepareSmall(asCsv(t(x$sc)), asCsv(t(x$bulk)), named))
    inOrder <- writeText(c(x$type, "B"))
    seven <- cbind(x$sc, c7 = 1)
    for (form in list(seven, t(seven))) {
        data <- prepareSmall(asCsv(form), cellType = inOrder)
        expect_identical(modelView(data)$cells, unname(seven))
    }
    scanpy <- data.frame(
        t(x$sc),
        n_counts = colSums(x$sc), leiden = 0:1, cell_type = x$type,
        check.names = FALSE
    )
    expectClean(prepareSmall(asCsv(scanpy), cellType = "cell_type"))
    donors <- data.frame(colnames(x$sc), donor = 1:2, cell_type = x$type)
    path <- asCsv(donors, row.names = FALSE)
    data <- prepareSmall(cellType = path, subject = path)
    expectClean(data)
    expect_identical(data$cells$subject, factor(rep(1:2, 3L)))
})

test_that("types can head the columns", {
    path <- asCsv(`colnames<-`(x$sc, x$type))
    for (sc in list(path, readCounts(path), utils::read.csv(path))) {
        data <- prepareSmall(sc, cellType = NULL)
        expectClean(data)
        expectNote(data, "cellType", "assumed", 6L, "column names")
    }
    numbered <- `colnames<-`(x$sc, paste0(x$type, ".", 1:6))
    expectRefusal(prepareSmall(numbered, cellType = NULL), "is needed")
})

test_that("a second column of genes is kept for matching", {
    table <- data.frame(gene_id = ids, gene_name = rownames(x$bulk), x$bulk)
    path <- asCsv(table, row.names = FALSE)
    expect_identical(rownames(readCounts(path, verbose = FALSE)), ids)
    for (bulk in list(path, readCounts(path, verbose = FALSE))) {
        expectClean(prepareSmall(bulk = bulk))
    }
    expect_identical(readCounts(path, "gene_name", verbose = FALSE), x$bulk)
})

test_that("workbooks are read, with their dates and sheets", {
    skip_if_not_installed("readxl")
    skip_if_not_installed("openxlsx")
    book <- openxlsx::createWorkbook()
    for (sheet in c("blank", "counts", "labels")) {
        openxlsx::addWorksheet(book, sheet)
    }
    bulk <- replace(x$bulk, 1L, 1.234)
    openxlsx::writeData(book, "counts", "Study \"7\", liver")
    openxlsx::writeData(
        book, "counts", data.frame(gene = rownames(bulk), bulk, Length = 5),
        startRow = 3L
    )
    openxlsx::writeData(book, "counts", as.Date("2021-09-02"), startRow = 6L)
    openxlsx::writeData(
        book, "labels", data.frame(colnames(x$sc), type = x$type)[6:1, ]
    )
    path <- withr::local_tempfile(fileext = ".xls")
    openxlsx::saveWorkbook(book, path)
    expect_identical(
        readCounts(path, verbose = FALSE),
        withRows(bulk, replace(rownames(bulk), 3L, "2-Sep"))
    )
    data <- prepareSmall(bulk = path)
    expect_identical(modelView(data)$bulk, unname(bulk))
    expectNote(data, "bulk", "assumed", 2L, "(\"counts\")")
    expect_identical(readLabels(path, colnames(x$sc), sheet = 3), x$type)
    expectRefusal(readCounts(path, sheet = "tpm"), "\"counts\", \"labels\"")
    expectRefusal(readCounts(path, sheet = "blank"), "empty")
    expectRefusal(readCounts(asCsv(bulk), sheet = 1), "no workbook")
})
