case <- cohortCase()
a <- case$a
b <- case$b
known <- case$truth$fraction[c(1:3, 13:15), ]
pair <- list(both = c("type1", "type2"))

# The second has the other order, with one's samples dealt among the other's.
joins <- list(cbind(a, b), cbind(b, a)[, order((0:19) %% 3L)])

quietTest <- function(x, design = ~group) {
    suppressMessages(testExpression(x, design), "ursm_message")
}

test_that("a result serves wherever its fit does", {
    fit <- case$fit
    expect_equal(testComposition(a, ~group), testComposition(fit, ~group))
    expect_equal(testExpression(a, ~group), testExpression(fit, ~group))
    expect_equal(
        as.matrix(typeExpression(a, "type2")),
        as.matrix(typeExpression(fit, "type2"))
    )
    expect_equal(plotFit(a, c(5L, 2L))$data, plotFit(fit, c(5L, 2L))$data)
    fields <- c(
        "converged", "types", "smallTypes", "unexplained", "confounded",
        "content"
    )
    expect_equal(summary(a)[fields], summary(fit)[fields])
    expect_output(print(summary(a)), "RNA in 12 samples.*correlation of")
})

test_that("a result of profiles, or of later samples, serves too", {
    counts <- denseAssay(case$bulk)
    results <- list(
        deconvolve(case$truth$profile, case$bulk), deconvolve(a, case$bulk)
    )
    for (x in results) {
        all <- mergeTypes(x, list(all = rownames(x)))
        expect_equal(as.matrix(typeExpression(all, "all")), counts)
        expect_equal(plotFit(x, 4L)$data$observed, unname(counts[, 4L]))
        expect_gt(median(testExpression(x, ~group)$pValue, na.rm = TRUE), 0.3)
        expect_equal(
            summary(x)$types$meanFraction, unname(colMeans(fractions(x)))
        )
    }
})

test_that("a subset of samples keeps their shares and counts", {
    kept <- c(2L, 9L)
    allReads <- function(x) {
        as.matrix(typeExpression(mergeTypes(x, list(all = rownames(a))), "all"))
    }
    reads <- allReads(a)[, kept]
    for (x in list(case$fit, a)) {
        part <- x[, 12:1][, c(11L, 4L)]
        expectSameShares(a, part, kept)
        expect_identical(deconvolution(part)$group, c("v", "u"))
        expect_equal(allReads(part), reads)
        expect_equal(plotFit(part, 2L)$data[-1L], plotFit(x, 9L)$data[-1L])
        expect_length(grepRaw(colnames(a)[12L], serialize(part, NULL)), 0L)
        expect_equal(
            fractions(x[, c(3L, 3L)], unit = "cells"),
            fractions(x, unit = "cells")[c(3L, 3L), ]
        )
    }
    for (j in list(colnames(a)[kept], 1:12 %in% kept, -setdiff(1:12, kept))) {
        expect_equal(fractions(case$fit[, j]), fractions(a)[kept, ])
    }
    expect_identical(denoisedOf(case$fit[, kept]), denoisedOf(case$fit))
    expect_identical(dim(fractions(a[, 0L])), c(0L, 4L))
})

test_that("a subset of a fit is tested like that of its result", {
    for (test in list(testComposition, testExpression)) {
        expect_equal(test(case$fit[, 12:3], ~group), test(a[, 3:12], ~group))
    }
})

test_that("a subset keeps a fit's draws, empty samples and odd names", {
    for (fit in list(gibbsCase()$fit, messyCase()$fit, formatOneFit())) {
        expectSameShares(fit, fit[, 4:2], 4:2)
    }
    fit <- case$fit
    expect_identical(fit[, ], fit)
    expectRefusal(fit[1:2, ], "by its samples")
    expectRefusal(fit[1:2], "by its samples")
    expectRefusal(fit[, c(1L, 13L)], "Not among them: 13")
    expectRefusal(fit[, "absent"], "absent")
    for (j in list(0L, c(-1L, 2L), NA, TRUE, NULL)) {
        expectRefusal(fit[, j], "12 samples")
    }
    expectRefusal(messyCase()$fit[, "a"], "a name that one sample has")
})

test_that("joined cohorts keep their own errors, in any order", {
    sharedSe <- function(x) mean(denseAssay(x, "sharedSe"))
    expect_gt(abs(log(sharedSe(b) / sharedSe(a))), 0.05)
    steps <- list(
        function(x) deconvolution(x, unit = "cells"),
        function(x) mergeTypes(x, pair)
    )
    for (step in steps) {
        apart <- list(step(a), step(b))
        for (joined in lapply(joins, step)) {
            for (part in apart) {
                expectSameShares(joined, part, colnames(part))
            }
        }
    }
    later <- deconvolve(joins[[2L]][, colnames(b)], case$otherBulk[, 1:2])
    expectSameShares(b, later, 1:2)
    expect_output(print(summary(joins[[2L]])), "20 samples of 2 cohorts")
})

test_that("cohorts of two references keep their own RNA contents", {
    deep <- case$sc %*% Matrix::Diagonal(x = 1 + (case$cellType == "type1"))
    other <- deconvolve(ursmReference(deep, case$cellType), case$otherBulk)
    cells <- function(x) fractions(x, unit = "cells")
    expect_gt(max(abs(cells(other) - cells(b))), 0.02)
    expect_equal(cells(cbind(a, other)), rbind(cells(a), cells(other)))
    expect_equal(cells(cbind(other, a)), rbind(cells(other), cells(a)))
})

test_that("each cohort is calibrated on its own known samples", {
    first <- calibrate(joins[[1L]], known)
    expectSameShares(calibrate(joins[[2L]], known), first, colnames(first))
    expectSameShares(first, calibrate(a, known[1:3, ]), colnames(a))
    expectSameShares(first, calibrate(b, known[4:6, ]), colnames(b))
    expect_warning(
        calibrate(joins[[2L]], known[1:3, ]), colnames(b)[1L],
        class = "ursm_cohorts"
    )
})

test_that("the tests and the counts do not depend on the order of joining", {
    composition <- testComposition(joins[[1L]], ~group)
    expect_message(
        expression <- testExpression(joins[[1L]], ~group), "adjusted for"
    )
    reads <- lapply(list(a, b), function(x) typeExpression(x, "type3"))
    reads <- do.call(cbind, lapply(reads, as.matrix))
    joined <- joins[[2L]]
    expect_equal(testComposition(joined, ~group), composition)
    expect_equal(quietTest(joined), expression)
    expect_equal(
        as.matrix(typeExpression(joined, "type3")), reads[, colnames(joined)]
    )
    expect_equal(
        plotFit(joined, colnames(b)[2L])$data[-1L], plotFit(b, 2L)$data[-1L]
    )
})

test_that("a difference of platforms is not taken for a change", {
    joined <- joins[[1L]]
    joined$cohort <- rep(c("a", "b"), c(12L, 8L))
    expect_equal(quietTest(joined), testExpression(joined, ~ cohort + group))
    expect_warning(quietTest(joined, ~cohort), class = "ursm_cohorts")

    # Each platform's offset widens the interval beyond the samples' scatter.
    between <- testComposition(joined, ~cohort)
    expect_true(all(between$lower < 0 & between$upper > 0))
})

test_that("the parts of one cohort join to the whole again", {
    whole <- cbind(a[, 1:5], NULL, deconvolve(a, case$bulk[, 6:12]))
    expectSameShares(whole, a)
    expect_equal(testComposition(whole, ~group), testComposition(a, ~group))
    expect_no_message(table <- testExpression(whole, ~group))
    expect_equal(table, testExpression(a, ~group))
    expect_no_warning(calibrated <- calibrate(whole, known[1:3, ]))
    expectSameShares(calibrated, calibrate(a, known[1:3, ]))
    expectSameShares(a, deconvolve(whole, case$bulk[, 1:2]), 1:2)
    expect_equal(
        fractions(cbind(a, a), unit = "cells")[13:24, ],
        fractions(a, unit = "cells")
    )
})

test_that("cohorts with other genes or columns are joined", {
    bulk <- denseAssay(case$otherBulk)[190:1, ]
    joined <- cbind(a, deconvolve(case$reference, bulk))
    expect_identical(joined$group, c(a$group, rep(NA, 8L)))
    expect_setequal(rownames(typeExpression(joined, "type1")), rownames(bulk))
    table <- quietTest(joined, cbind(1, 1:20 %% 2L))
    expect_setequal(table$gene, rownames(bulk))
})

test_that("results that do not belong together are refused", {
    expectRefusal(cbind(a, mergeTypes(b, pair)), "same types")
    expectRefusal(cbind(a, b[4:1, ]), "same order")
    expectRefusal(cbind(a, case$fit), "UrsmFit")
    mixed <- cbind(a, deconvolution(b, unit = "cells"))
    expectRefusal(fractions(mixed), "different units")
    expectSameShares(deconvolution(mixed, unit = "rna"), joins[[1L]])
    replaced <- a
    replaced[, 1:2] <- b[, 1:2]
    expectRefusal(fractions(replaced), "cbind")
    replaced <- a[, 1:8]
    replaced@colData[] <- SummarizedExperiment::colData(b)
    expectRefusal(fractions(replaced), "ursmSource")
    a$ursmSource <- NULL
    expectRefusal(fractions(a), "ursmSource")
})
