keptOfTreatment <- function(fit, sim) {
    on <- sim$condition == "treated"
    keptShare(denoisedOf(fit), sim, on, !on)
}

test_that("a group without a label keeps its large changes", {
    sim <- treatedCells()
    fit <- fitCells(sim, subject = sim$subject)
    expect_gt(keptOfTreatment(fit, sim), 0.9)
    found <- summary(fit)
    expect_true(found$denoising$parts)
    expect_false(found$denoising$conditions)
    expect_match(found$findings, "group of like cells", all = FALSE)
    expect_false("condition" %in% names(imputation(fit)@colData))

    # New and unlabelled cells go to their own group.
    again <- predict(fit, sim$sc, subject = sim$subject)
    again <- denseAssay(again, "denoised")
    expect_equal(again, denoisedOf(fit), tolerance = 0.02)
    sim$cellType[1:50] <- NA
    expect_gt(keptOfTreatment(fitCells(sim), sim), 0.9)
})

test_that("parts are found within conditions, and meaningless ones are idle", {
    sim <- treatedCells(c("control", "treated", "other"), 600L)
    named <- sim$condition == "other"
    fit <- fitCells(sim, condition = named)
    on <- sim$condition == "treated"
    expect_gt(keptShare(denoisedOf(fit), sim, on, !on & !named), 0.9)
    denoising <- summary(fit)$denoising
    expect_true(denoising$parts && denoising$conditions)
    again <- denseAssay(predict(fit, sim$sc, condition = named), "denoised")
    expect_equal(again, denoisedOf(fit), tolerance = 0.02)
    coin <- withr::with_seed(2L, sample(2L, 600L, TRUE))
    expect_identical(
        denoisedOf(fitCells(sim, condition = coin)),
        denoisedOf(fitCells(sim))
    )
})

test_that("a column of the annotation marks groups that counts cannot", {
    sim <- treatedCells(nCells = 1200L)
    withr::local_seed(1L)
    sim$sc[1:30, ] <- stats::rbinom(30L * 1200L, sim$sc[1:30, ], 0.1)
    sim$sc[13:30, ] <- 0
    cells <- SummarizedExperiment::SummarizedExperiment(
        list(counts = sim$sc),
        colData = data.frame(
            coin = stats::runif(1200L) < 0.5, arm = sim$condition
        )
    )
    fit <- ursm(cells, cellType = sim$cellType)
    arms <- table(denoiserOf(fit)$cells$group, sim$condition)
    expect_identical(sum(arms > 0L), 4L)
    expect_gt(keptOfTreatment(fit, sim), 0.85)
})

test_that("dispersion, donors, a programme or a few genes divide nothing", {
    expect_false(summary(richCase()$fit)$denoising$parts)
    sim <- structuredCells(dispersion = 2, depth = 5000)
    sim$sc[1:4, c(TRUE, FALSE)] <- 0
    expect_false(summary(fitCells(sim))$denoising$parts)
})

test_that("cells without labels are denoised about as well as with them", {
    sim <- structuredCells(programme = 0.3)
    fit <- expect_no_warning(ursm(sim$sc))
    expectNote(summary(fit), "cellType", "assumed", 400L, "one type")
    loss <- function(x) devianceFrom(denoisedOf(x), sim$lambda)
    expect_lt(loss(fit), 1.05 * loss(fitCells(sim)))
    expect_identical(dim(predict(fit, sim$sc[, 1:5])), c(300L, 5L))

    expectRefusal(deconvolve(fit, sim$sc[, 1:3]), "without `cellType`")
    expectRefusal(ursm(sim$sc, sim$sc[, 1:3]), "`cellType` is needed")
    expectRefusal(ursm(sim$sc, denoise = FALSE), "`cellType` is needed")
    expectRefusal(ursm(sim$sc, model = "paper"), "`cellType` is needed")
    expectRefusal(ursmReference(sim$sc), "`cellType` is needed")
})

test_that("chosen cells are taken whole from any blocks", {
    withr::local_seed(1L)
    counts <- matrix(stats::rpois(600L, 1) + 0, 20L)
    counts[3L, ] <- 5000 * counts[3L, ]
    counts[4L, ] <- counts[4L, ] / 3
    run <- .openRun(ursmControl(blockSize = 7L), 1L, NULL, FALSE)
    packed <- .packCells(list(counts = counts, gene = 1:20), 20L, run)
    chosen <- c(2L, 3L, 17L, 30L)
    taken <- .takeCells(packed, chosen, run)
    expect_equal(taken$depth, colSums(counts)[chosen])
    genes <- c(4L, 9L, 3L)
    expect_identical(.denseCells(taken, genes), counts[genes, chosen])
    expect_identical(
        .denseCells(taken, 1:20, chosen == 17L), counts[, 17L, drop = FALSE]
    )
    pages <- taken$blocks[[1L]]$data
    expect_equal(pages[[1L]]$depth, colSums(counts)[2:3])
    expect_error(.Call(C_take_cells, pages, 1L), "do not match")
    expect_error(.Call(C_dense_cells, pages, rep(1L, 4L), 2L), "row")
})
