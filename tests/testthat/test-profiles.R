test_that("profiles are named, sum to one and are near the truth", {
    sim <- paperCase()
    result <- profiles(sim$fit)
    expect_s4_class(result, "UrsmProfiles")
    expect_named(SummarizedExperiment::assays(result), c("profile", "se"))
    expect_identical(dimnames(result), dimnames(sim$truth$profile))
    expect_equal(unname(colSums(denseAssay(result))), rep(1, 3L))
    expect_lt(max(colSums(abs(denseAssay(result) - sim$truth$profile))), 0.15)
    expect_identical(result$cells, c(30L, 30L, 40L))
    expect_error(profiles(sim$fit, "gene"), "by")
})

test_that("a type pools its states by the depth of their labelled cells", {
    sim <- stateCase()
    byState <- profiles(sim$fit, "state")
    byType <- profiles(sim$fit)
    states <- c("type1", "type3")
    depth <- tapply(Matrix::colSums(sim$sc), sim$cellState, sum)[states]
    weight <- c(depth / sum(depth))
    expect_identical(colnames(byType), c("B", "NK", "T"))
    expect_equal(
        denseAssay(byType)[, "T"],
        drop(denseAssay(byState)[, states] %*% weight)
    )
    expect_equal(
        denseAssay(byType, "se")[, "T"],
        sqrt(drop(denseAssay(byState, "se")[, states]^2 %*% weight^2))
    )
    expect_equal(denseAssay(byType)[, "B"], denseAssay(byState)[, "type2"])
    expect_identical(as.character(byState[, states]$cellType), c("T", "T"))
})

test_that("the genes' annotation reaches the profiles", {
    result <- profiles(containerCase()$fit)
    expect_identical(SummarizedExperiment::rowData(result)$length, 200:1)
})

test_that("marker genes find the simulated markers", {
    sim <- paperCase()
    markers <- markerGenes(sim$fit, n = 3L)
    expect_identical(markers$rank, rep(1:3, 3L))
    for (type in levels(sim$cellType)) {
        found <- markers$gene[markers$cellType == type]
        expect_identical(setdiff(found, sim$truth$markers[[type]]), character())
    }
})

test_that("fold changes and their limits match a gene-by-gene calculation", {
    fit <- stateCase()$fit
    markers <- markerGenes(fit, Inf, "state")
    expect_identical(nrow(markers), 800L)
    profile <- stateProfiles(fit)
    se <- stateProfiles(fit, "se")
    expected <- mapply(function(gene, state) {
        a <- profile[gene, ]
        reach <- 1.96 * se[gene, ]
        low <- pmax(a - reach, 0)
        high <- a + reach
        own <- names(a) == state
        log2(c(
            a[own] / max(a[!own]), low[own] / max(high[!own]),
            high[own] / max(low[!own])
        ))
    }, markers$gene, as.character(markers$cellState))
    expect_equal(
        as.matrix(markers[c("log2FoldChange", "lower", "upper")]), t(expected),
        ignore_attr = TRUE
    )
    expect_equal(
        profile[cbind(markers$gene, markers$versus)],
        markers$profile / 2^markers$log2FoldChange
    )
    for (lower in split(markers$lower, markers$cellState)) {
        expect_false(is.unsorted(rev(lower)))
    }
})

test_that("one type has a profile and plots, but no markers", {
    withr::local_seed(2L)
    fit <- fitCase(simulateUrsm(nCells = 30L, nSamples = 1L))$fit
    expect_identical(dim(profiles(fit)), c(200L, 1L))
    expect_equal(c(fractions(fit, "cells")), 1)
    expect_equal(c(denseAssay(deconvolution(fit), "upper")), 1)
    expect_error(markerGenes(fit), "two types")
    expect_identical(nrow(plotProfiles(fit, n = 4L)$data), 4L)
    expect_error(markerGenes(paperCase()$fit, 0), "between")
})
