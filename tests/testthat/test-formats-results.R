fixtures <- function(pattern) {
    list.files(testthat::test_path("fixtures"), pattern, full.names = TRUE)
}

test_that("the current formats of results and references have a fixture", {
    formats <- c(.fitFormat, .referenceFormat)
    current <- paste0(c("results", "reference"), formats, ".rds")
    expect_true(all(current %in% basename(fixtures("rds$"))))
})

pair <- list(both = c("type1", "type2"))
inCells <- function(x) deconvolution(x, unit = "cells")

for (file in fixtures("^results")) {
    fixture <- readRDS(file)
    format <- as.integer(gsub("\\D", "", basename(file)))
    old <- fixture$results
    reference <- ursmReference(fixture$input$sc, fixture$input$cellType)
    new <- deconvolve(reference, fixture$bulks$b)
    joins <- list(cbind(old$a, new), cbind(new, old$a))
    about <- function(text) sprintf(text, basename(file))

    test_that(about("the results in %s open whole"), {
        x <- old$joined
        expect_equal(fractions(x[, 10:7]), t(denseAssay(x))[10:7, ])
        expect_output(print(summary(x)), "14 samples")
        cells <- inCells(x)
        expect_equal(fractions(cells), do.call(rbind, fixture$cells))
        expectSameShares(cells, inCells(old$b), 9:14)
    })

    test_that(about("the results in %s join with new ones"), {
        saved <- sharesOf(old$a)
        assays <- dimnames(saved)[[3L]]
        expect_equal(sharesOf(joins[[2L]])[, 7:14, assays], saved)
        step <- function(x) inCells(mergeTypes(x, pair))
        both <- step(joins[[1L]])
        expectSameShares(both, step(old$a), 1:8)
        expectSameShares(both, step(new), 9:14)
        tables <- lapply(joins, testComposition, cbind(1, 1:14 %% 2L))
        expect_false(anyNA(tables[[1L]]))
        expect_equal(tables[[2L]], tables[[1L]])
        known <- fractions(joins[[1L]])[c(1L, 9L), ]
        expectSameShares(
            calibrate(joins[[2L]], known),
            calibrate(new, known[2L, , drop = FALSE]), 1:6
        )
    })

    test_that(about("the results in %s have their counts, or say so"), {
        x <- joins[[1L]]
        if (format >= 3L) {
            all <- mergeTypes(x, list(all = rownames(x)))
            expect_equal(
                as.matrix(typeExpression(all, "all")),
                do.call(cbind, fixture$bulks)
            )
        } else {
            lacking <- "ursm_no_counts"
            expect_error(testExpression(x, cbind(1, 1:14)), class = lacking)
            shares <- testComposition(old$a, cbind(1, seq_len(ncol(old$a))))
            expect_match(shares$note, "saved without counts")
            expect_false(anyNA(shares$pValue))
            expect_error(typeExpression(old$a, "type1"), class = lacking)
            expect_error(plotFit(x), "deconvolve", class = lacking)
            expect_equal(plotFit(x[, 9:14])$data, plotFit(new)$data)
        }
    })

    test_that(about("the platforms in %s serve later samples, if saved"), {
        later <- function(x) deconvolve(x, fixture$bulks$a[, 2:3])
        if (format >= 2L) {
            missing <- fixture$missing$result
            expectSavedShares(later(old$joined[, 1:4]), old$a[, 2:3], format)
            expectSavedShares(later(missing), missing[, 2:3], format)
        } else {
            expectRefusal(later(old$a), "earlier ursm")
        }
    })

    test_that(about("the fit with missing types in %s opens and resumes"), {
        saved <- fixture$missing
        assays <- allAssays(saved$result)
        expect_equal(allAssays(deconvolution(saved$fit))[names(assays)], assays)
        expect_identical(
            colnames(profiles(ursmReference(saved$fit))), rownames(saved$result)
        )
        checkpoint <- withr::local_tempfile()
        writeBin(saved$checkpoint, checkpoint)
        expect_equal(
            fractions(do.call(ursm, c(saved$call, checkpoint = checkpoint))),
            fractions(do.call(ursm, saved$call)),
            tolerance = 0.01
        )
    })
}

for (file in fixtures("^reference")) {
    fixture <- readRDS(file)

    test_that(paste("the references in", basename(file), "open whole"), {
        for (saved in fixture$saved) {
            reference <- saved$reference
            expect_output(print(summary(reference)), "200 genes")
            expect_equal(allAssays(profiles(reference)), saved$profiles)
            expect_identical(
                predict(reference, fixture$input$sc)$cellType, saved$typed
            )
            result <- deconvolve(reference, fixture$input$bulk)
            expect_identical(rownames(result), colnames(saved$fractions))
            if (any(reference@unknown)) {
                # Releases differ in that type, which stands for type 3 here.
                whole <- fixture$saved$paper$fractions
                expect_lt(mean(abs(fractions(result) - whole)), 0.1)
            } else {
                expect_equal(
                    fractions(result), saved$fractions,
                    tolerance = 0.01
                )
            }
            expect_equal(summary(reference)$content, saved$content)
        }
    })
}

for (file in fixtures("^spots")) {
    test_that(paste("the spots in", basename(file), "keep their errors"), {
        saved <- readRDS(file)
        merged <- mergeTypes(saved$result, list(both = c("type1", "type3")))
        expect_equal(allAssays(merged), saved$merged, tolerance = 1e-6)
        expect_equal(
            allAssays(deconvolution(saved$result[, 9:3], "state")),
            allAssays(saved$result[, 9:3]),
            tolerance = 1e-6
        )
        map <- ggplot2::layer_data(plotSpots(saved$result))
        expect_identical(nrow(map), 32L)
    })
}

for (file in fixtures("^kinds")) {
    test_that(paste("each kind of result in", basename(file), "opens whole"), {
        for (saved in readRDS(file)) {
            x <- saved$result
            expect_equal(allAssays(deconvolution(x, "state")), saved$states)
            expect_equal(allAssays(mergeTypes(x[, 3:1], pair)), saved$merged)
            # Later versions may add columns.
            expectSaved <- function(now, before) {
                expect_equal(now[names(before) %||% TRUE], before[TRUE])
            }
            Map(expectSaved, diagnose(x)[names(saved$verdicts)], saved$verdicts)
            Map(expectSaved, summary(x)[names(saved$summary)], saved$summary)
        }
    })
}

test_that("a saved mean of references takes later samples, from format 4 on", {
    for (file in fixtures("^kinds")) {
        x <- readRDS(file)$several$result
        bulk <- .readResult(x)$cohorts[[1L]]$counts[, 1:2]
        if (basename(file) == "kinds3.rds") {
            expectRefusal(deconvolve(x, bulk), "an earlier ursm")
        } else {
            expect_equal(fractions(deconvolve(x, bulk)), fractions(x)[1:2, ])
        }
    }
})
