# What leaves the package: it holds nothing private, replaces no input, and says
# its unit.

holdsText <- function(x, text) {
    length(grepRaw(text, serialize(x, NULL), fixed = TRUE)) > 0L
}

test_that("a reference and its results name no donor and no cell", {
    sim <- simulateUrsm(nSamples = 4L)
    counts <- as.matrix(sim$sc)
    colnames(counts) <- paste0("Smith_", seq_len(ncol(counts)))
    counts[, 3L] <- 0
    genes <- data.frame(
        symbol = paste0("G", 1:200), Smith_mean = rowMeans(counts),
        Smith_rank = 200:1, Smith_variable = paste0("G", 1:200)
    )
    sc <- SummarizedExperiment::SummarizedExperiment(
        list(counts = counts),
        rowData = genes, metadata = list(by = "Smith")
    )
    donor <- rep(c("Smith", "Jones", "nan"), length.out = ncol(sc))
    names(donor) <- colnames(sc)
    labels <- writeText(
        paste(c(colnames(sc), "Smith_0"), sim$cellType, sep = ","),
        name = "Smith.csv"
    )
    fit <- ursm(sc, sim$bulk, labels, donor[-1L], verbose = FALSE)
    expect_true(holdsText(fit, "Smith"))
    reference <- ursmReference(sc, labels, donor[-1L], verbose = FALSE)
    bulk <- withRows(sim$bulk, genes$symbol)
    shared <- list(
        reference, ursmReference(fit), deconvolve(reference, bulk),
        deconvolve(fit, bulk)
    )
    expect_identical(vapply(shared, holdsText, NA, "Smith"), logical(4L))
    reference@genes$data$Smith_mean <- genes$Smith_mean
    expect_false(holdsText(ursmReference(reference), "Smith"))
})

test_that("a report holds no unused column, and replaces no input", {
    x <- paperCase()$fit
    sheet <- writeText(c(
        "id,group,name", paste(rownames(fractions(x)), 1:2, "Smith", sep = ",")
    ))
    before <- readLines(sheet)
    expectRefusal(writeReport(x, sheet, ~group, sheet), "would be replaced")
    expect_identical(readLines(sheet), before)
    file <- withr::local_tempfile()
    expect_message(writeReport(x, file, data = sheet), "is not used")
    page <- readLines(file)
    places <- gregexpr("(?<=base64,)[^\"]*", page, perl = TRUE)
    links <- lapply(unlist(regmatches(page, places)), base64enc::base64decode)
    expect_gt(length(links), 3L)
    expect_false(holdsText(list(page, links), "Smith"))
})

test_that("tables and printouts say their unit", {
    fit <- doubledCase()$fit
    for (unit in c("rna", "cells")) {
        content <- if (unit == "cells") c(A = 1, B = 2, C = 1, D = 1)
        x <- deconvolution(fit, unit = unit, content = content)
        tables <- list(
            as.data.frame(x), summary(x)$types, diagnose(x)$types,
            testComposition(x, ~group)
        )
        expect_setequal(vapply(tables, function(t) unique(t$unit), ""), unit)
        words <- paste("of", c(rna = "RNA", cells = "cells")[[unit]])
        expect_output(show(x), words)
        expect_output(print(summary(x)), words)
        added <- addFractions(SummarizedExperiment::SummarizedExperiment(
            colData = data.frame(row.names = colnames(x))
        ), x)
        expect_setequal(added$ursm.unit, unit)
    }
})

test_that("a checkpoint is not resumed with its donors as studies", {
    sim <- simulateUrsm(nSamples = 0L)
    source <- rep(c("first", "second"), 50L)
    file <- withr::local_tempfile()
    ursmReference(sim$sc, sim$cellType, source, checkpoint = file)
    expectRefusal(
        ursmReference(sim$sc, sim$cellType, study = source, checkpoint = file),
        "studies"
    )
})

test_that("the parts that a killed run left are removed, and no other file", {
    folder <- withr::local_tempdir()
    others <- c("a.html.party", "b.html.part1f3a9c")
    file.create(file.path(folder, c("a.html.part1f3a9c", others)))
    .prepareOutput(file.path(folder, "a.html"), "file")
    expect_identical(dir(folder), others)
})
