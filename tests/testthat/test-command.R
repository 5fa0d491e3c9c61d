# Runs the command in this process: list(status, output, messages).
command <- function(...) {
    run <- evaluate_promise(.runCommand(as.character(c(...))))
    list(status = run$result, output = run$output, messages = run$messages)
}

expectFailure <- function(status, text, ...) {
    run <- command(...)
    expect_identical(run$status, status)
    expect_length(run$messages, 1L)
    expect_match(run$messages, text, fixed = TRUE)
}

# A study as files, and the reference that the command builds from it.
commandCase <- cachedCase("command", function() {
    sim <- simulateUrsm(nSamples = 10L, platformSd = 0.3)
    folder <- tempfile("a study")
    dir.create(folder)
    path <- function(...) file.path(folder, ...)
    sim$donor <- rep(c("d1", "d2", "d3", "d4"), 25L)
    write.csv(as.matrix(sim$sc), path("sc.csv"))
    write.csv(sim$bulk, path("bulk.csv"))
    write.csv(data.frame(
        donor = sim$donor, cell_type = sim$cellType,
        row.names = colnames(sim$sc)
    ), path("cells.csv"))
    write.csv(data.frame(
        group = rep(c("a", "b"), 5L), row.names = colnames(sim$bulk)
    )[10:1, , drop = FALSE], path("sheet.csv"))
    built <- command(
        "--sc", path("sc.csv"), "--cellType", path("cells.csv"),
        "--subject", path("cells.csv"), "--out", path("atlas")
    )
    c(sim, list(path = path, built = built))
})

test_that("a reference is built, and then deconvolves and tests a cohort", {
    case <- commandCase()
    path <- case$path
    expect_identical(case$built$status, 0L)
    expect_setequal(dir(path("atlas")), c("reference.rds", "profiles.csv"))
    words <- c(
        "--reference", path("atlas", "reference.rds"),
        "--bulk", path("bulk.csv"), "--out", path("results")
    )
    run <- command(
        words, "--data", path("sheet.csv"), "--design=~ group", "--unit=cells"
    )
    expect_identical(run$status, 0L)
    expect_true(endsWith(run$output, path("results", "report.html")))
    files <- c("result.rds", "report.html", paste0(c(
        "fractions", "lower", "upper", "verdicts", "type-verdicts",
        "sample-verdicts", "test-composition", "test-expression"
    ), ".csv"))
    expect_setequal(dir(path("results")), files)
    expected <- deconvolution(deconvolve(
        ursmReference(case$sc, case$cellType, case$donor), case$bulk
    ), unit = "cells")
    read <- function(name, ...) read.csv(path("results", name), ...)
    expect_equal(
        as.matrix(read("fractions.csv", row.names = 1L)), fractions(expected)
    )
    expect_equal(
        read("test-composition.csv")$pValue,
        testComposition(expected, ~ I(rep(0:1, 5L)))$pValue
    )
    expect_match(readLines(path("results", "lower.csv"), 1L), "shares of cells")
    before <- tools::md5sum(path("results", files))
    expectFailure(1L, "of an earlier run", words)
    expect_identical(tools::md5sum(path("results", files)), before)
})

test_that("--study and --condition reach the fit", {
    case <- commandCase()
    labels <- data.frame(
        study = rep(c("one", "two"), 50L), cell = colnames(case$sc),
        treatment = rep(c("control", "drug"), each = 2L)
    )
    file <- case$path("more labels.csv")
    write.csv(labels[100:1, ], file)
    out <- withr::local_tempdir()
    run <- command(
        "--sc", case$path("sc.csv"), "--cellType", case$path("cells.csv"),
        "--study", file, "--condition", file, "--denoise", "--out", out
    )
    expect_identical(run$status, 0L)
    expected <- ursm(
        case$sc, NULL, case$cellType,
        study = labels$study, condition = labels$treatment
    )
    fit <- readRDS(file.path(out, "fit.rds"))
    expect_equal(denseAssay(profiles(fit)), denseAssay(profiles(expected)))
    expect_equal(
        denseAssay(imputation(fit), "denoised"),
        denseAssay(imputation(expected), "denoised")
    )
})

test_that("the option that a refusal of logarithms names undoes them", {
    case <- commandCase()
    path <- case$path
    tpm <- scaledTo(case$bulk, 1e6)
    write.csv(log(tpm + 1), path("log.csv"))
    out <- withr::local_tempdir()
    words <- c(
        "--reference", path("atlas", "reference.rds"),
        "--bulk", path("log.csv"), "--out", out
    )
    expectFailure(1L, "--unlog 'expm1(x)'", words)
    expectFailure(2L, "--unlog must be", words, "--unlog=q()")
    expect_identical(command(words, "--unlog", "expm1(x)")$status, 0L)
    expect_equal(
        fractions(readRDS(file.path(out, "result.rds"))),
        fractions(deconvolve(readRDS(words[[2L]]), tpm)),
        tolerance = 1e-6
    )
})

test_that("a file of markers adds a missing type", {
    case <- commandCase()
    markers <- markerGenes(readRDS(case$path("atlas", "reference.rds")), 5L)
    markers <- markers[markers$cellType == "type3", ]
    write.csv(markers, case$path("markers.csv"))
    kept <- case$cellType != "type3"
    write.csv(as.matrix(case$sc[, kept]), case$path("two types.csv"))
    out <- withr::local_tempdir()
    run <- command(
        "--sc", case$path("two types.csv"), "--bulk", case$path("bulk.csv"),
        "--cellType", case$path("cells.csv"),
        "--markers", case$path("markers.csv"), "--out", out
    )
    expect_identical(run$status, 0L)
    found <- read.csv(file.path(out, "fractions.csv"))
    expect_gt(cor(found$type3, case$truth$fraction[, "type3"]), 0.8)
})

test_that("spots take their places from --coords and --section", {
    case <- fewSpots()
    folder <- withr::local_tempdir()
    path <- function(name) file.path(folder, name)
    slide <- rep(c("left", "right"), each = 32L)
    saveRDS(case$reference, path("reference.rds"))
    write.csv(as.matrix(case$counts), path("spots.csv"))
    write.csv(data.frame(case$coords, slide)[64:1, ], path("places.csv"))
    run <- command(
        "--reference", path("reference.rds"), "--spots", path("spots.csv"),
        "--coords", path("places.csv"), "--section=slide", "--out", folder
    )
    expect_identical(run$status, 0L)
    result <- readRDS(path("result.rds"))
    expect_identical(as.character(result$section), slide)
    expect_equal(fractions(result), fractions(
        deconvolveSpots(case$reference, case$counts, case$coords, slide)
    ))
})

test_that("--help lists every option", {
    run <- command("--help")
    expect_identical(run$status, 0L)
    for (name in c(names(.optionNeeds), "out", "example")) {
        expect_match(run$output, paste0("--", name), fixed = TRUE)
    }
})

test_that("wrong options give one message, and the status 2", {
    expectFailure(2L, "Give --sc or")
    expectFailure(2L, "Give --out", "--example")
    expectFailure(2L, "no option --exam", "--exam")
    expectFailure(2L, "twice", "--out=a", "--out=b")
    expectFailure(2L, "cannot be read", "--example", "--out")
    expectFailure(2L, "\"group\" belongs to no", "--design", "~", "group")
    expectFailure(2L, "cannot come with", "--sc=a", "--reference=b")
    expectFailure(2L, "--design needs --data", "--example", "--design=~a")
    example <- c("--example", "--out=a")
    expectFailure(2L, "--threads must", example, "--threads=many")
    expectFailure(2L, "--design must be", example, "--data=a", "--design=q()")
})

test_that("other failures give one message, and write nothing", {
    path <- commandCase()$path
    out <- c("--out", withr::local_tempdir())
    bulk <- c("--bulk", path("bulk.csv"))
    reference <- c("--reference", path("atlas", "reference.rds"))
    writeLines("text", path("broken.rds"))
    expectFailure(1L, "--bulk: there is no", reference, "--bulk=none", out)
    broken <- c("--reference", path("broken.rds"))
    expectFailure(1L, "not a whole", broken, bulk, out)
    expectFailure(1L, "cannot write", reference, bulk, "--out", path("sc.csv"))
    expectFailure(1L, "headings", "--markers", path("sheet.csv"), bulk, out)
    expectFailure(
        1L, "--design names \"sex\", but --data has", reference, bulk, out,
        "--data", path("sheet.csv"), "--design=~sex"
    )
    expectFailure(
        1L, "--cellType is \"kind\"", "--sc", path("sc.csv"), "--cellType=kind",
        out
    )
    expect_length(dir(out[2L]), 0L)
    file.copy(path("sc.csv"), file.path(out[2L], "profiles.csv"))
    expectFailure(
        1L, "would be replaced", "--sc", file.path(out[2L], "profiles.csv"),
        "--cellType", path("cells.csv"), out
    )
})
