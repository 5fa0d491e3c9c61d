# Given a starting profile, the sampler does not begin with the Laplace engine.
naiveStart <- function(sim, ...) {
    cells <- t(proportions(as.matrix(sim$sc), 2L))
    list(profile = t(rowsum(cells, sim$cellType)), ...)
}

fractionSe <- function(fit) {
    t(denseAssay(deconvolution(fit), "ownSe"))
}

test_that("the paper's setting is fitted as well as in the paper", {
    sim <- seeded(1L)
    fit <- gibbsFit(
        sim,
        maxIterations = 50L, burnIn = 3L, samples = 12L, start = naiveStart(sim)
    )
    expect_lte(profileLoss(fit, sim), 0.17)
    expect_lt(fractionLoss(fit, sim), 0.04)
    expect_equal(unname(coef(fit)$alpha), c(1, 2, 3), tolerance = 0.15)
    expect_equal(coef(fit)$muKappa, -1, tolerance = 0.25)
    expect_equal(coef(fit)$muTau, 300, tolerance = 0.25)
    expect_length(objectives(fit), 50L)
    expect_true(summary(fit)$converged)
    truth <- sim$truth$profile
    z <- (fittedProfile(fit) - truth) / denseAssay(profiles(fit), "se")
    expect_equal(median(abs(z[truth > 0])), 0.674, tolerance = 0.4)
})

test_that("a fit that is still moving is not called converged", {
    sim <- gibbsSimulation(nSamples = 40L)
    for (most in c(3L, 10L)) {
        fit <- gibbsFit(sim, maxIterations = most, start = naiveStart(sim))
        expect_false(summary(fit)$converged)
    }
})

test_that("a default fit goes on until it has settled, and no further", {
    sim <- gibbsSimulation(nSamples = 40L)
    # So far off that the least iterations, 50, cannot mend it.
    far <- naiveStart(sim, kappa = c(4, 0.3), tau = c(5, 5))
    fitFor <- function(most) gibbsFit(sim, maxIterations = most, start = far)
    fit <- fitFor(NULL)
    taken <- length(objectives(fit))
    expect_true(summary(fit)$converged)
    expect_gt(taken, 50L)
    expect_identical(fractions(fitFor(taken)), fractions(fit))
    expect_false(summary(fitFor(taken - 10L))$converged)
})

test_that("intervals cover, also for deep samples of types that are alike", {
    for (typeSd in c(1, 0.03)) {
        sim <- gibbsSimulation(
            nGenes = 15L, nSamples = 300L, nMarkers = 0L, nAntiMarkers = 0L,
            nHousekeeping = 0L, typeSd = typeSd, bulkDepth = 1000 / typeSd^2
        )
        fit <- suppressWarnings(
            gibbsAtTruth(sim, burnIn = 20L, samples = 100L),
            classes = "ursm_spots"
        )
        expect_lt(abs(coverage(fit, sim) - 0.95), 0.03)
    }
})

test_that("dropout probabilities are calibrated, and fixed values stay", {
    sim <- gibbsSimulation(nCells = c(100L, 100L, 100L))
    fit <- gibbsAtTruth(sim, burnIn = 20L, keepDraws = TRUE)
    cells <- imputation(fit)
    dropout <- denseAssay(cells, "dropout")
    zero <- as.matrix(sim$sc) == 0
    expect_true(all(dropout[!zero] == 0))
    bin <- cut(dropout[zero], c(0, 0.7, 0.8, 0.9, 1))
    miss <- (dropout - as.matrix(sim$truth$dropout))[zero]
    expect_lt(max(abs(tapply(miss, bin, mean))), 0.03)
    draws <- posteriorDraws(fit)[, sprintf("kappa[%s]", colnames(sim$sc))]
    expect_equal(cells$kappa, unname(colMeans(draws)))
    expect_equal(fittedProfile(fit), sim$truth$profile, tolerance = 1e-4)
    expect_equal(unname(unlist(coef(fit))), c(1, 2, 3, -1, 0.5, 60, 6))
    expect_true(summary(fit)$converged)
})

test_that("the seed alone decides the result, not the threads", {
    localThreads()
    sim <- gibbsSimulation(nCells = c(70L, 8L, 8L), nSamples = 70L)
    one <- gibbsFit(sim)
    expect_identical(gibbsFit(sim, threads = 2L), one)
    expect_false(identical(coef(gibbsFit(sim, seed = 2L)), coef(one)))
})

test_that("a checkpointed fit resumes to the same result, whatever the seed", {
    sim <- gibbsSimulation()
    file <- withr::local_tempfile()
    gibbsFit(sim, maxIterations = 2L, checkpoint = file)
    expect_identical(
        gibbsFit(sim, maxIterations = 5L, seed = 2L, checkpoint = file),
        gibbsFit(sim, maxIterations = 5L)
    )
})

test_that("the maximum a posteriori update ends at its fixed point", {
    sim <- gibbsSimulation(nSamples = 30L, alpha = c(2, 3, 4))
    fit <- gibbsAtTruth(sim, bulkUpdate = "map", keepDraws = TRUE)
    profile <- fittedProfile(fit)
    w <- t(fractions(fit))
    reads <- w * crossprod(profile, sim$bulk / profile %*% w)
    expect_equal(w, proportions(reads + c(1, 2, 3), 2L), tolerance = 1e-5)
    expect_false(any(startsWith(colnames(posteriorDraws(fit)), "W")))
    sampled <- fractionSe(gibbsAtTruth(sim, samples = 250L))^2
    expect_lt(sum(abs(fractionSe(fit)^2 - sampled)) / sum(sampled), 0.1)
})

test_that("a type that the bulk lacks gets next to nothing", {
    sim <- gibbsSimulation(
        nCells = c(60L, 60L, 60L), nSamples = 30L, alpha = c(1, 2, 0)
    )
    for (update in c("sample", "map")) {
        found <- fractions(gibbsFit(
            sim,
            bulkUpdate = update, maxIterations = 30L, start = naiveStart(sim)
        ))
        expect_gte(min(found), 0)
        expect_equal(unname(rowSums(found)), rep(1, 30L))
        expect_lt(mean(found[, 3L]), 0.02)
    }
})

test_that("markers stand in for the cells of one type, or of all", {
    for (nCells in list(c(40L, 30L, 30L, 0L), c(0L, 0L, 0L))) {
        sim <- seeded(1L, nCells = nCells)
        sim$markers <- lapply(sim$truth$markers, head, 5L)
        sim$cellType <- if (any(nCells > 0L)) droplevels(sim$cellType)
        sim$sc <- if (any(nCells > 0L)) sim$sc
        fit <- gibbsFit(sim, maxIterations = 20L, burnIn = 1L, samples = 5L)
        expect_lte(fractionLoss(fit, sim), 0.1)
    }
})

test_that("cells alone correct the sample mean", {
    sim <- seeded(1L)
    fit <- gibbsFit(sim[c("sc", "cellType")], maxIterations = 30L, burnIn = 2L)
    # The sample mean loses about 0.8.
    expect_lt(profileLoss(fit, sim), 0.35)
    expect_null(coef(fit)$alpha)
})

test_that("bulk on some genes gives proportions of the whole profiles", {
    sim <- gibbsSimulation(nCells = c(100L, 100L, 100L), bulkDepth = 1e6)
    # Leaving out its largest genes makes the first type's mass the least.
    sim$bulk <- sim$bulk[rank(-sim$truth$profile[, 1L]) > 10, ]
    for (update in c("sample", "map")) {
        fit <- gibbsAtTruth(sim, bulkUpdate = update)
        error <- fractions(fit) - sim$truth$fraction
        expect_lt(max(abs(error)), 0.01)
        z <- error / fractionSe(fit)
        expect_equal(sqrt(mean(z^2)), 1, tolerance = 0.5)
    }
    free <- gibbsFit(sim, maxIterations = 15L, start = naiveStart(sim))
    error <- fittedProfile(free) - sim$truth$profile
    expect_lt(max(abs(colSums(error[rownames(sim$bulk), ]))), 0.04)
})

test_that("counts beyond the range of an integer are allocated", {
    sim <- gibbsSimulation()
    truth <- sim$truth$fraction
    sim$bulk[] <- round(1e13 * .floorProfile(sim$truth$profile) %*% t(truth))
    expect_lt(max(abs(fractions(gibbsAtTruth(sim)) - truth)), 2e-6)
})

test_that("unlabelled and empty columns change nothing, and are not sampled", {
    sim <- gibbsSimulation()
    start <- naiveStart(sim)
    plain <- gibbsFit(sim, start = start, keepDraws = TRUE)
    sim$sc <- cbind(as.matrix(sim$sc), unlabelled = 1, empty = 0)
    sim$cellType <- c(as.character(sim$cellType), NA, "type1")
    sim$bulk <- cbind(sim$bulk, empty = 0)
    fit <- gibbsFit(sim, start = start, keepDraws = TRUE)
    expect_identical(fittedProfile(fit), fittedProfile(plain))
    expect_identical(posteriorDraws(fit), posteriorDraws(plain))
    expect_identical(
        denseAssay(imputation(fit), "dropout")[, 1:24],
        denseAssay(imputation(plain), "dropout")
    )
    expect_identical(fractions(fit), rbind(fractions(plain), empty = NA))
})

test_that("one type makes up all of every sample", {
    sim <- gibbsSimulation(nCells = 10L, nAntiMarkers = 0L)
    pooled <- proportions(rowSums(sim$bulk))
    binomialSe <- sqrt(pooled * (1 - pooled) / sum(sim$bulk))
    for (update in c("sample", "map")) {
        fit <- gibbsFit(sim, bulkUpdate = update)
        expect_identical(unname(fractions(fit)), matrix(1, 10L, 1L))
        expect_equal(fittedProfile(fit)[, 1L], pooled, tolerance = 0.02)
        se <- denseAssay(profiles(fit), "se")
        expect_equal(c(se / binomialSe), rep(1, 40L), tolerance = 0.05)
    }
})

test_that("values are rounded, unless they are too small to be counts", {
    sim <- gibbsSimulation()
    fitTo <- function(bulk) {
        sim$bulk <- bulk
        fractions(gibbsFit(sim, start = naiveStart(sim)))
    }
    expect_identical(fitTo(sim$bulk + 0.2), fitTo(sim$bulk))
    expectRefusal(fitTo(proportions(sim$bulk, 2L)), "so small", "laplace")
    expectRefusal(fitTo(sim$bulk * 1e13), "2^53")
})

test_that("a column that rounds to nothing is treated as an empty one", {
    sim <- gibbsSimulation()
    sim$cellType <- c("type1", as.character(sim$cellType))
    fitTo <- function(cell, sample, form = identity, ...) {
        sim$sc <- form(cbind(faint = cell, as.matrix(sim$sc)))
        sim$bulk <- form(cbind(faint = sample, sim$bulk))
        fit <- gibbsFit(sim, keepDraws = TRUE, ...)
        cells <- imputation(fit)
        list(
            fittedProfile(fit), fractions(fit), fractionSe(fit), coef(fit),
            posteriorDraws(fit), denseAssay(cells, "dropout"),
            denseAssay(cells, "imputed"), predict(fit)$posterior,
            summary(fit)$types
        )
    }
    sparse <- function(x) as(x, "CsparseMatrix")
    for (form in c(identity, sparse, DelayedArray::DelayedArray)) {
        empty <- fitTo(0, 0, form)
        expect_warning(found <- fitTo(0.1, 0, form), "nothing of 1 cell")
        expect_identical(found, empty)
        expect_warning(found <- fitTo(0, 0.1, form), "nothing of 1 sample")
        expect_identical(found, empty)
    }
    expect_warning(found <- fitTo(0, 0.1, bulkUpdate = "map"), "1 sample")
    expect_identical(found, fitTo(0, 0, bulkUpdate = "map"))

    sim$cellType[1L] <- "alone"
    expectRefusal(suppressWarnings(fitTo(0.1, 0)), "Every cell labelled")
})

test_that("a job that needs too much memory or time is refused", {
    sim <- gibbsSimulation(nSamples = 30L)
    expect_error(
        gibbsFit(sim, maxIterations = 1L, samples = 1e6), "GiB of memory",
        class = "ursm_too_large"
    )
    expect_error(
        gibbsFit(sim, maxIterations = 1e5, thin = 1000L),
        class = "ursm_too_large"
    )
})
