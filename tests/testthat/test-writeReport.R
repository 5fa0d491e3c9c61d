skip_if_not_installed("xml2")

reportOf <- function(x, ...) {
    file <- withr::local_tempfile(fileext = ".html")
    expect_identical(writeReport(x, file, ...), file)
    xml2::read_html(file)
}

textAt <- function(page, path) {
    trimws(xml2::xml_text(xml2::xml_find_all(page, path)))
}

inSection <- function(heading, path = "") {
    sprintf("//section[h2 = '%s']%s", heading, path)
}

savedTable <- function(page, name) {
    link <- textAt(page, sprintf("//a[@download = '%s']/@href", name))
    file <- withr::local_tempfile()
    writeBin(base64enc::base64decode(sub("^[^,]*,", "", link)), file)
    read.csv(file, check.names = FALSE, encoding = "UTF-8")
}

markup <- c("<script>alert(1)</script>", "=T & \"\u03b3\u03b4\"", "{x} + %s")

reportCase <- cachedCase("report", function() {
    sim <- simulateUrsm(nSamples = 9L, platformSd = 0.3)
    levels(sim$cellType) <- markup
    colnames(sim$bulk)[1L] <- "</td><img src=http://a.example/>"
    rownames(sim$bulk)[1L] <- "<b>gene</b>"
    sim$bulk[, 9L] <- 0L
    x <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
    sheet <- data.frame(
        id = colnames(x), group = c("<i>a", "b", "c"), secret = "private"
    )[9:1, ]
    run <- evaluate_promise(reportOf(x, ~group, sheet))
    list(x = x, sheet = sheet, page = run$result, said = run$messages)
})

test_that("a report leads with the verdicts, and needs nothing else", {
    case <- reportCase()
    page <- case$page
    expect_identical(textAt(page, "//h2"), c(
        "How far to trust it", "Shares", "Which types changed",
        "Which genes changed", "The input", "Methods"
    ))
    checks <- diagnose(case$x)$checks
    expect_identical(
        textAt(page, "//ul[@class = 'verdicts']/li/span"),
        trimws(paste(checks$finding, checks$advice))
    )
    expect_match(textAt(page, "//@src | //@href"), "^(data:|#section-)")
    expect_length(textAt(page, "//img"), 4L)
    methods <- textAt(page, inSection("Methods", "/p"))
    expect_match(methods[1L], paste("ursm", packageVersion("ursm")))
    expect_match(methods[1L], "200 genes in 100 labelled cells")
    expect_match(methods[2L], "Roeder K (2018)", fixed = TRUE)
})

test_that("names stay text, and unused columns of the sheet stay out", {
    case <- reportCase()
    page <- case$page
    expect_length(textAt(page, "//script | //i | //td/*"), 0L)
    expect_identical(textAt(page, inSection("Shares", "//th"))[-1L], markup)
    expect_identical(
        textAt(page, inSection("Shares", "//td[1]")), colnames(case$x)
    )
    expect_match(textAt(page, inSection("The input")), "<b>gene</b>")
    listed <- textAt(page, "//li[starts-with(., 'Reference types')]")
    expect_match(listed, markup[3L], fixed = TRUE)
    samples <- savedTable(page, "sample-verdicts.csv")
    expect_identical(samples$group, rep(c("<i>a", "b", "c"), 3L))
    expect_null(samples$secret)
    expect_identical(
        names(savedTable(page, "fractions.csv"))[3L], paste0("'", markup[2L])
    )
})

test_that("the tables have the result's numbers, and the tests' remarks", {
    case <- reportCase()
    page <- case$page
    long <- as.data.frame(case$x)
    numbers <- c("fraction", "lower", "upper", "ownSe", "sharedSe")
    expect_equal(
        savedTable(page, "fractions-errors.csv")[numbers], long[numbers],
        tolerance = 1e-4
    )
    cells <- textAt(page, inSection("Shares", "//td[position() > 1]"))
    shown <- as.numeric(unlist(strsplit(cells, "[^0-9.]+")))
    expect_equal(
        shown, round(100 * c(t(na.omit(long[numbers[1:3]]))), 1L),
        tolerance = 1e-12
    )
    test <- suppressMessages(testComposition(case$x, ~group, data = case$sheet))
    expect_equal(
        savedTable(page, "test-composition.csv")$pValue, test$pValue,
        tolerance = 1e-4
    )
    expect_match(
        textAt(page, inSection("Which types changed")), "last column is tested"
    )
})

test_that("what both tests say of a design reaches the user once", {
    case <- reportCase()
    expect_length(grep("last\\s+column\\s+is\\s+tested", case$said), 1L)
})

test_that("spots get maps, and no tests", {
    result <- spotCase()$result
    page <- reportOf(result)
    expect_length(textAt(page, inSection("Maps", "//img")), 2L)
    expect_equal(savedTable(page, "fractions.csv")$x, result$x)
    expect_error(writeReport(result, tempfile(), ~x), class = "ursm_spots")
})

test_that("the methods say how the shares were made", {
    methodsOf <- function(x) textAt(reportOf(x), inSection("Methods"))
    sim <- robustCase()
    expect_match(methodsOf(gibbsCase()$fit), "Gibbs sampling")
    expect_match(
        methodsOf(deconvolution(sim$fit, unit = "cells")), "RNA content"
    )
    expect_match(
        methodsOf(calibrate(sim$fit, sim$truth$fraction[1:3, ])),
        "calibrated on 3 samples"
    )
    expect_match(
        methodsOf(deconvolve(sim$truth$profile, sim$bulk)), "table of profiles"
    )
})

test_that("a table that is too large says what it leaves out", {
    table <- .htmlTable(data.frame(a = 1:30000, b = "x"))
    expect_match(as.character(table[[2L]]), "first 25,000 of 30,000 rows")
    link <- .csvLink(stop("not needed"), "a", "the shares", 2e6)
    expect_match(as.character(link), "too large")
})

test_that("a report that cannot be made leaves the folder as it was", {
    x <- paperCase()$fit
    folder <- withr::local_tempdir()
    file <- file.path(folder, "report.html")
    writeLines("earlier", file)
    for (path in c(folder, file.path(folder, "no", "report.html"))) {
        expect_error(writeReport(x, path), class = "ursm_unwritable")
    }
    expectRefusal(writeReport(x, file, ~nothing), "nothing")
    expectRefusal(writeReport(x, file, coef = 2L), "need a `design`")
    expectRefusal(writeReport(ursmReference(x), file), "has no samples")
    # The name is too long only with the ending of the partial file.
    long <- file.path(folder, strrep("a", 250L))
    expect_error(writeReport(x, long), class = "ursm_unwritable")
    expect_identical(list.files(folder), "report.html")
    expect_identical(readLines(file), "earlier")
})

test_that("the methods say whether donors were allowed for", {
    x <- designResult(list(donor = rep(1:6, each = 2L), arm = gl(2L, 6L)))
    hasDonors <- function(block) {
        tests <- suppressMessages(.runTests(x, ~arm, NULL, NULL, block))
        tests$hasDonors
    }
    expect_true(hasDonors(NULL))
    expect_false(hasDonors(FALSE))
})
