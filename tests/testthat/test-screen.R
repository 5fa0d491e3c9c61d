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

# Types without exact zeros, of which the second study lacks 15% of the genes.
mergedCase <- function(second) {
    sim <- seeded(
        1L, 800L, rep(100L, 4L), 20L,
        nMarkers = 0L, nAntiMarkers = 0L, geneSd = 1, dropout = FALSE,
        bulkDepth = 1e6
    )
    sim$whole <- ursmReference(sim$sc, sim$cellType)
    sim$study <- ifelse(second(sim$cellType), "second", "first")
    sim$unlisted <- seq(1L, 800L, length.out = 120L) %/% 1L
    sim$sc[sim$unlisted, sim$study == "second"] <- 0
    sim
}

test_that("a gene that a study lacks is measured by the type's other cells", {
    sim <- mergedCase(function(type) seq_along(type) > 130L & type != "type3")
    expect_warning(
        ignored <- ursmReference(sim$sc, sim$cellType, sim$study), "study",
        class = "ursm_zero_block"
    )
    reference <- expect_no_warning(
        ursmReference(sim$sc, sim$cellType, study = sim$study)
    )
    expectNote(summary(reference), "study", "assumed", 120L)
    level <- function(x) colSums(denseAssay(profiles(x))[sim$unlisted, ])
    expect_equal(level(reference)[2L], level(sim$whole)[2L], tolerance = 0.05)
    expect_lt(level(ignored)[2L], level(sim$whole)[2L] / 2)
    loss <- function(x) {
        fractionLoss(suppressWarnings(deconvolve(x, sim$bulk)), sim)
    }
    expect_lt(loss(reference), loss(ignored) / 2)
    expect_equal(
        fractions(quietFit(sim, study = sim$study, denoise = FALSE)),
        fractions(deconvolve(reference, sim$bulk))
    )
})

test_that("blocks of zeros are noticed in a type and in a run of cells", {
    own <- mergedCase(function(type) type == "type2")
    expect_warning(ursmReference(own$sc, own$cellType), "type2")
    mixed <- mergedCase(function(type) seq_along(type) %% 2L == 0L)
    sorted <- order(mixed$study)
    expect_warning(
        ursmReference(mixed$sc[, sorted], mixed$cellType[sorted]), "columns",
        class = "ursm_zero_block"
    )
})

test_that("an unmeasured level is that of the most similar type", {
    pooled <- cbind(c(90, 10, 0, 30), c(180, 20, 50, 120), c(10, 90, 7, 0))
    measured <- replace(pooled * 0 + 1, 3:4, c(0, 0.5))
    expected <- replace(pooled, 3:4, c(50 * 161 / 321, 60))
    expect_equal(.completedCounts(pooled, measured), expected)
})

test_that("a marker's zeros stay zeros in a study of other types", {
    sim <- seeded(1L, nSamples = 0L, nAntiMarkers = 0L, dropout = FALSE)
    study <- sim$cellType == "type1"
    reference <- ursmReference(sim$sc, sim$cellType, study = study)
    markers <- match(sim$truth$markers$type2, rownames(sim$sc))
    expect_lt(sum(denseAssay(profiles(reference))[markers, 1L]), 1e-3)
})

test_that("subjects are nested in studies, and study is refused where idle", {
    nested <- .nestSubjects(factor(c(1, 2, 1, 3)), gl(2L, 2L, 4L, c("a", "b")))
    expect_identical(as.character(nested), c("a: 1", "2", "b: 1", "3"))
    sim <- robustCase()
    study <- rep(1:2, 90L)
    expectRefusal(quietFit(sim, study = study, model = "paper"), "robust")
    reference <- ursmReference(sim$fit)
    expectRefusal(ursm(reference, sim$bulk, study = study), "study")
    expectRefusal(quietFit(sim, study = 1:3), "study")
})
