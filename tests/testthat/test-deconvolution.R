test_that("a deconvolution holds the proportions inside their intervals", {
    sim <- paperCase()
    result <- deconvolution(sim$fit)
    fraction <- denseAssay(result, "fraction")
    expect_s4_class(result, "UrsmDeconvolution")
    expect_identical(dimnames(result), dimnames(t(sim$truth$fraction)))
    expect_lt(mean(abs(t(fraction) - sim$truth$fraction)), 0.03)
    expect_equal(fractions(sim$fit), t(fraction))
    expect_equal(result$depth, unname(colSums(sim$bulk)))
    se <- sqrt(t(result$compositionCovariance[, c(1L, 5L, 9L)]))
    expect_equal(denseAssay(result, "ownSe"), se, ignore_attr = TRUE)
    expect_true(all(denseAssay(result, "sharedSe") == 0))
    width <- denseAssay(result, "upper") - denseAssay(result, "lower")
    expect_equal(width, 3.92 * se, tolerance = 0.01, ignore_attr = TRUE)
    # A share's interval reaches further towards one half.
    middle <- denseAssay(result, "upper") - width / 2
    expect_true(all(sign(middle - fraction) == sign(0.5 - fraction)))
})

test_that("a type's interval is that of the sum of its states", {
    fit <- stateCase()$fit
    states <- deconvolution(fit, "state")
    inT <- as.double(SummarizedExperiment::rowData(states)$cellType == "T")
    se <- sqrt(drop(states$compositionCovariance %*% c(outer(inT, inT))))
    result <- deconvolution(fit)
    expect_equal(denseAssay(result)["T", ], drop(inT %*% denseAssay(states)))
    expect_equal(unname(denseAssay(result, "ownSe")["T", ]), se)
    expect_equal(fractions(states), states$composition, ignore_attr = TRUE)
})

test_that("draws give quantiles, of sums for a type", {
    fit <- gibbsCase()$fit
    draws <- posteriorDraws(fit)
    upper <- apply(draws[, 1:10], 2L, stats::quantile, 0.975)
    expect_equal(c(denseAssay(deconvolution(fit), "upper")), unname(upper))
    merged <- mergeTypes(fit, list(all = c("type1", "type2")))
    expect_equal(c(denseAssay(deconvolution(merged), "lower")), rep(1, 5L))
    expect_equal(
        denseAssay(deconvolution(fit[, 4:5], "state"), "upper"),
        denseAssay(deconvolution(fit), "upper")[, 4:5]
    )
})

test_that("intervals stay within zero and one", {
    result <- deconvolution(paperCase()$fit)
    result$compositionCovariance[] <- rep(4 * (diag(3) - 1 / 3), each = 12L)
    result <- deconvolution(result, "state")
    expect_true(all(denseAssay(result, "lower") == 0))
    expect_true(all(denseAssay(result, "upper") == 1))
})

test_that("empty samples and any names keep their place", {
    sim <- messyCase()
    result <- deconvolution(sim$fit)
    expect_identical(dimnames(result), list(oddNames, colnames(sim$bulk)))
    for (name in c("fraction", "lower", "upper")) {
        missing <- colSums(is.na(denseAssay(result, name)))
        expect_equal(unname(missing), c(0, 3, 0, 0, 0, 0))
    }
    expect_equal(
        unname(rowSums(fractions(result, "cells"))), c(1, NA, 1, 1, 1, 1)
    )
    sim <- paperCase()
    colnames(sim$bulk) <- NULL
    unnamed <- deconvolution(fitCase(sim, model = "paper")$fit)
    expect_null(rownames(fractions(unnamed)))
    expect_identical(unique(as.data.frame(unnamed)$sample), 1:12)
})

test_that("shares of cells undo the RNA content", {
    sim <- paperCase()
    backToRna <- function(cells, content) proportions(t(t(cells) * content), 1L)
    depth <- c(tapply(Matrix::colSums(sim$sc), sim$cellType, mean))
    expect_equal(
        backToRna(fractions(sim$fit, "cells", "depth"), depth),
        fractions(sim$fit)
    )
    shown <- summary(sim$fit)$content$content
    expect_equal(
        backToRna(fractions(sim$fit, "cells"), shown), fractions(sim$fit)
    )
    cells <- fractions(
        sim$fit, "cells", c(type3 = 5, other = 9, type1 = 1, type2 = 2)
    )
    expect_equal(backToRna(cells, c(1, 2, 5)), fractions(sim$fit))
    expect_equal(unname(rowSums(cells)), rep(1, 12L))
})

test_that("content applies to states before they are summed", {
    fit <- stateCase()$fit
    rna <- fractions(fit, by = "state")[, paste0("type", 1:4)]
    cells <- proportions(t(t(rna) / c(2, 1, 8, 3)), 1L)
    content <- c(B = 1, NK = 3, "T" = 2, type3 = 8)
    expected <- cbind(
        B = cells[, 2L], NK = cells[, 4L], "T" = cells[, 1L] + cells[, 3L]
    )
    expect_equal(fractions(fit, "cells", content), expected)
    expect_equal(fractions(deconvolution(fit), "cells", content), expected)
    byState <- deconvolution(fit, "state")
    expect_equal(fractions(byState, "cells", content)[, colnames(rna)], cells)
    expect_equal(fractions(byState, "cells", content, "type"), expected)
})

test_that("subsetting and binding a deconvolution leave fractions right", {
    for (by in c("type", "state")) {
        result <- deconvolution(stateCase()$fit, by)
        bound <- SummarizedExperiment::cbind(result[, 5:6], result[, 1L])
        for (unit in c("rna", "cells")) {
            whole <- fractions(result, unit)
            expect_equal(
                fractions(result[c(3L, 1L), c(4L, 4L, 2L)], unit),
                whole[c(4L, 4L, 2L), c(3L, 1L)]
            )
            expect_equal(fractions(bound, unit), whole[c(5L, 6L, 1L), ])
            expect_identical(dim(fractions(result[0L, 0L], unit)), c(0L, 0L))
        }
    }
})

test_that("a deconvolution keeps its unit, and can be put in another", {
    fit <- stateCase()$fit
    content <- c(B = 1, NK = 3, "T" = 2)
    cells <- deconvolution(fit, unit = "cells", content = content)
    expected <- fractions(fit, "cells", content)
    expect_equal(t(denseAssay(cells)), expected)
    expect_equal(fractions(cells[2:3, 4:5]), expected[4:5, 2:3])
    expect_equal(fractions(cells, "rna"), fractions(fit))
    expect_output(show(cells), "shares of cells")

    assays <- function(x) as.list(SummarizedExperiment::assays(x))
    rna <- deconvolution(fit, "state")
    expect_equal(assays(deconvolution(cells, "state", "rna")), assays(rna))
    expect_equal(
        deconvolution(rna, "type", "cells", content), cells,
        ignore_attr = "metadata"
    )
    table <- as.data.frame(fit, unit = "cells", content = content)
    expect_equal(table, as.data.frame(cells))
    expect_equal(
        S4Vectors::as.data.frame(rna, unit = "cells", content = content),
        as.data.frame(deconvolution(fit, "state", "cells", content))
    )
    plot <- plotFractions(fit, rep(1:2, 3L), "cells", content)
    expect_equal(plot$data$upper, table$upper[order(table$cellType)])
    expect_identical(plotFractions(cells)$labels$y, "Share of cells")
    expectRefusal(
        fractions(SummarizedExperiment::cbind(cells, deconvolution(fit))),
        "different units"
    )
})

test_that("unusable content and arguments are explained", {
    fit <- paperCase()$fit
    full <- c(type1 = 1, type2 = 1, type3 = 1)
    expect_error(fractions(fit, "cells", full[-2L]), "no value for \"type2\"")
    for (bad in list(1:3, full * 0, full * NA, c(full, full), "a")) {
        expect_error(fractions(fit, "cells", bad), "positive numbers")
    }
    expect_error(fractions(fit, content = full), "used only with")
    expect_error(fractions(fit, "grams"), "unit")
    expect_error(fractions(diag(2)), "a fit or a deconvolution")
    result <- deconvolve(stateProfiles(fit), paperCase()$bulk)
    expect_error(fractions(result, "cells"), "RNA content")
    expect_error(fractions(result, "cells", "depth"), "RNA content")
    expect_equal(fractions(result, "cells", full), fractions(result))
    result$composition <- NULL
    expect_error(fractions(result), "composition")
})

test_that("a missing name of a sample or cell is spelled out", {
    sim <- paperCase()
    colnames(sim$bulk)[2L] <- colnames(sim$sc)[2L] <- NA
    fit <- fitCase(sim, model = "paper")$fit
    expect_identical(colnames(deconvolution(fit))[1:2], c("sample1", "NA"))
    expect_identical(colnames(imputation(fit))[1:2], c("cell1", "NA"))
    expect_equal(
        unname(denseAssay(imputation(fit))),
        unname(denseAssay(imputation(paperCase()$fit)))
    )
})
