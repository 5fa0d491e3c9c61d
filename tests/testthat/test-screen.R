test_that("one huge count does not decide a profile, and its cell is kept", {
    sim <- seeded(
        1L,
        nSamples = 12L, geneSd = 1, platformSd = 0.3, biologicalSd = 0.1
    )
    clean <- quietFit(sim)
    expect_identical(nrow(summary(clean)$notes), 0L)
    sim$sc[100L, 5L] <- 1e5
    # It hides a second one, in the same type.
    sim$sc[120L, 6L] <- 4000
    fit <- quietFit(sim)
    expect_lt(fractionLoss(fit, sim), 1.5 * fractionLoss(clean, sim))
    moved <- denseAssay(profiles(fit)) - denseAssay(profiles(clean))
    expect_lt(sum(abs(moved[, 1L])), 0.1)
    expectNote(summary(fit), "sc", "dropped", 2L, "gene100, gene120")
    cells <- imputation(fit)
    expect_identical(as.character(cells$cellType[5:6]), rep("type1", 2L))
    expect_true(all(is.finite(denseAssay(cells, "denoised")[, 5:6])))
})

test_that("a deep cell, or a gene that its type is full of, is no huge count", {
    sim <- seeded(1L, nCells = c(4L, 30L), nSamples = 0L, dropout = FALSE)
    sim$sc[1L, 1:4] <- Matrix::colSums(sim$sc)[1:4]
    sim$sc[, 1L] <- 100 * sim$sc[, 1L]
    reference <- ursmReference(sim$sc, sim$cellType)
    expect_identical(summary(reference)$types$cells, c(4L, 30L))
})

test_that("sorted samples give no RNA content, and widen the intervals", {
    sim <- seeded(1L, 500L, nSamples = 20L, geneSd = 1, bulkDepth = 1e6)
    withr::local_seed(1L)
    type <- rep(1:3, each = 4L)
    depth <- c(1e5, 2e4, 1.7e6)[type] * stats::rlnorm(12L, 0, 0.3)
    sorted <- .scaleColumns(sim$truth$profile[, type], depth)
    sorted[] <- stats::rpois(length(sorted), sorted)
    colnames(sorted) <- NULL
    reference <- ursmReference(sorted, paste0("type", type))
    expectNote(summary(reference), "sc", "assumed", 12L, "sorted")
    result <- deconvolve(reference, sim$bulk)
    expect_warning(cells <- fractions(result, "cells"), class = "ursm_content")
    expect_equal(cells, fractions(result))
    expect_false(any(diagnose(result)$checks$check == "cells"))

    # The truth is of RNA, for which the types yield unequal reads.
    rna <- .scaleColumns(sim$truth$fraction, c(1.25, 1, 0.9))
    sim$truth$fraction <- prop.table(rna, 1L)
    expect_gt(coverage(result, sim), 0.9)
    asCells <- deconvolve(initialize(reference, ofSamples = FALSE), sim$bulk)
    expect_lt(coverage(asCells, sim), 0.6)
})
