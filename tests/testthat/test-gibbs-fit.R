coverage <- function(fit, sim) {
    ends <- apply(fit$draws$fraction, 2:3, quantile, c(0.025, 0.975))
    truth <- t(sim$truth$fraction)
    mean(truth >= ends[1L, , ] & truth <= ends[2L, , ])
}

test_that("the paper's setting is fitted as well as in the paper", {
    sim <- withr::with_seed(1L, simulateUrsm())
    fit <- gibbsFit(
        gibbsInputs(sim$sc, sim$bulk, sim$cellType),
        maxIterations = 50L, burnIn = 3L, samples = 12L
    )
    expect_lte(sum(abs(fit$profile - sim$truth$profile)), 0.17)
    error <- colSums(abs(fit$bulk$fraction - t(sim$truth$fraction)))
    expect_lt(mean(error), 0.04)
    expect_equal(fit$parameters$alpha, c(1, 2, 3), tolerance = 0.15)
    expect_equal(fit$parameters$muKappa, -1, tolerance = 0.25)
    expect_equal(fit$parameters$muTau, 300, tolerance = 0.25)
    expect_identical(fit$convergence$trace$iteration, 1:50)
    expect_true(fit$convergence$converged)
    z <- (fit$profile - sim$truth$profile) / fit$profileSe
    expect_equal(median(abs(z[sim$truth$profile > 0])), 0.674, tolerance = 0.4)
})

test_that("a fit that is still moving is not called converged", {
    sim <- gibbsSimulation(nSamples = 40L)
    data <- gibbsInputs(sim$sc, sim$bulk, sim$cellType)
    expect_false(gibbsFit(data)$convergence$converged)
    expect_false(gibbsFit(data, maxIterations = 10L)$convergence$converged)
})

test_that("a default fit goes on until it has settled, and no further", {
    sim <- gibbsSimulation(nSamples = 40L)
    data <- gibbsInputs(sim$sc, sim$bulk, sim$cellType)
    # So far off that the least iterations cannot mend it.
    far <- list(kappa = c(4, 0.3), tau = c(5, 5))
    fit <- gibbsFit(data, maxIterations = NULL, start = far)
    taken <- nrow(fit$convergence$trace)
    expect_true(fit$convergence$converged)
    expect_gt(taken, .gibbsRange[["least"]])
    expect_identical(gibbsFit(data, maxIterations = taken, start = far), fit)
    before <- gibbsFit(data, maxIterations = taken - .settleWindow, start = far)
    expect_false(before$convergence$converged)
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
    zero <- as.matrix(sim$sc) == 0
    expect_true(all(fit$cells$dropout[!zero] == 0))
    bin <- cut(fit$cells$dropout[zero], c(0, 0.7, 0.8, 0.9, 1))
    miss <- (fit$cells$dropout - as.matrix(sim$truth$dropout))[zero]
    expect_lt(max(abs(tapply(miss, bin, mean))), 0.03)
    profile <- fit$profile[, as.integer(sim$cellType)]
    expect_equal(
        fit$cells$rate * colSums(profile * (1 - fit$cells$dropout)),
        unname(Matrix::colSums(sim$sc))
    )
    expect_equal(fit$cells$kappa, colMeans(fit$draws$kappa))
    expect_equal(fit$profile, unname(sim$truth$profile), tolerance = 1e-4)
    expect_equal(
        unname(unlist(fit$parameters)), c(1, 2, 3, -1, 0.5, 60, 6)
    )
    expect_true(fit$convergence$converged)
})

test_that("the seed alone decides the result, not the threads", {
    localThreads()
    sim <- gibbsSimulation(nCells = c(70L, 8L, 8L), nSamples = 70L)
    data <- gibbsInputs(sim$sc, sim$bulk, sim$cellType)
    one <- gibbsFit(data)
    expect_identical(gibbsFit(data, threads = 2L), one)
    other <- withr::with_seed(2L, .runGibbs(data, gibbsRun()))
    expect_false(identical(other$profile, one$profile))
})

test_that("a checkpointed fit resumes to the same result, whatever the seed", {
    sim <- gibbsSimulation()
    file <- withr::local_tempfile()
    fitFor <- function(iterations, seed, checkpoint) {
        withr::local_seed(seed)
        expect_warning(
            fit <- ursm(
                sim$sc, sim$bulk, sim$cellType,
                method = "gibbs", checkpoint = checkpoint, verbose = FALSE,
                control = gibbsRun(maxIterations = iterations)$control
            ),
            class = "ursm_not_converged"
        )
        fit
    }
    fitFor(2L, 1L, file)
    expect_identical(fitFor(5L, 2L, file), fitFor(5L, 1L, NULL))
})

test_that("the maximum a posteriori update ends at its fixed point", {
    sim <- gibbsSimulation(nSamples = 30L, alpha = c(2, 3, 4))
    fit <- gibbsAtTruth(sim, bulkUpdate = "map")
    w <- fit$bulk$fraction
    reads <- w * crossprod(fit$profile, sim$bulk / fit$profile %*% w)
    expect_equal(
        w, unname(.normaliseColumns(reads + c(1, 2, 3))),
        tolerance = 1e-5
    )
    expect_null(fit$draws$fraction)
    sampled <- gibbsAtTruth(sim, samples = 250L)$bulk$covariance
    expect_lt(sum(abs(fit$bulk$covariance - sampled)) / sum(abs(sampled)), 0.1)
})

test_that("a type that the bulk lacks gets next to nothing", {
    sim <- gibbsSimulation(
        nCells = c(60L, 60L, 60L), nSamples = 30L, alpha = c(1, 2, 0)
    )
    data <- gibbsInputs(sim$sc, sim$bulk, sim$cellType)
    for (update in c("sample", "map")) {
        fit <- gibbsFit(data, bulkUpdate = update, maxIterations = 30L)
        expect_gte(min(fit$bulk$fraction), 0)
        expect_equal(colSums(fit$bulk$fraction), rep(1, 30L))
        expect_lt(mean(fit$bulk$fraction[3L, ]), 0.02)
    }
})

test_that("markers stand in for the cells of one type, or of all", {
    for (nCells in list(c(40L, 30L, 30L, 0L), c(0L, 0L, 0L))) {
        sim <- withr::with_seed(1L, simulateUrsm(nCells = nCells))
        markers <- lapply(sim$truth$markers, head, 5L)
        data <- if (any(nCells > 0L)) {
            gibbsInputs(sim$sc, sim$bulk, droplevels(sim$cellType), markers)
        } else {
            gibbsInputs(bulk = sim$bulk, markers = markers)
        }
        fit <- gibbsFit(data, maxIterations = 50L, burnIn = 1L, samples = 5L)
        error <- colSums(abs(fit$bulk$fraction - t(sim$truth$fraction)))
        expect_lte(mean(error), 0.1)
    }
})

test_that("cells alone correct the sample mean", {
    sim <- withr::with_seed(1L, simulateUrsm())
    fit <- gibbsFit(
        gibbsInputs(sim$sc, cellType = sim$cellType),
        maxIterations = 30L, burnIn = 2L
    )
    # The sample mean loses about 0.8.
    expect_lt(sum(abs(fit$profile - sim$truth$profile)), 0.35)
    expect_identical(fit$bulk, list())
})

test_that("bulk on some of the genes gives shares of the whole profiles", {
    sim <- gibbsSimulation(nCells = c(100L, 100L, 100L), bulkDepth = 1e6)
    # Leaving out its largest genes makes the first type's mass the least.
    sim$bulk <- sim$bulk[rank(-sim$truth$profile[, 1L]) > 10, ]
    truth <- unname(t(sim$truth$fraction))
    for (update in c("sample", "map")) {
        fit <- gibbsAtTruth(sim, bulkUpdate = update)
        expect_lt(max(abs(fit$bulk$fraction - truth)), 0.01)
        variance <- apply(fit$bulk$covariance, 3L, diag)
        z <- (fit$bulk$fraction - truth) / sqrt(variance)
        expect_equal(sqrt(mean(z^2)), 1, tolerance = 0.5)
    }
    data <- gibbsInputs(sim$sc, sim$bulk, sim$cellType)
    free <- gibbsFit(data, maxIterations = 15L)
    mass <- function(x) unname(colSums(x[.sharedGenes(data$bulk), ]))
    expect_lt(max(abs(mass(free$profile) - mass(sim$truth$profile))), 0.04)
})

test_that("counts beyond the range of an integer are allocated", {
    sim <- gibbsSimulation()
    truth <- unname(t(sim$truth$fraction))
    sim$bulk[] <- round(1e13 * .floorProfile(sim$truth$profile) %*% truth)
    expect_lt(max(abs(gibbsAtTruth(sim)$bulk$fraction - truth)), 2e-6)
})

test_that("unlabelled and empty columns change nothing, and get NA", {
    sim <- gibbsSimulation()
    plain <- gibbsFit(gibbsInputs(sim$sc, sim$bulk, sim$cellType))
    sc <- cbind(as.matrix(sim$sc), unlabelled = 1, empty = 0)
    labels <- c(as.character(sim$cellType), NA, "type1")
    fit <- gibbsFit(gibbsInputs(sc, cbind(sim$bulk, empty = 0), labels))
    expect_identical(fit$profile, plain$profile)
    expect_identical(fit$cells$tau, c(plain$cells$tau, NA, NA))
    expect_identical(fit$cells$dropout, cbind(plain$cells$dropout, NA, NA))
    expect_identical(fit$bulk$fraction, cbind(plain$bulk$fraction, NA))
    expect_true(all(is.na(fit$draws$fraction[, , 11L])))
})

test_that("one type makes up all of every sample", {
    sim <- gibbsSimulation(nCells = 10L, nAntiMarkers = 0L)
    data <- gibbsInputs(sim$sc, sim$bulk, sim$cellType)
    for (update in c("sample", "map")) {
        fit <- gibbsFit(data, bulkUpdate = update)
        expect_identical(fit$bulk$fraction, matrix(1, 1L, 10L))
        pooled <- unname(proportions(rowSums(sim$bulk)))
        expect_equal(fit$profile[, 1L], pooled, tolerance = 0.02)
        binomialSe <- sqrt(pooled * (1 - pooled) / sum(sim$bulk))
        expect_equal(fit$profileSe[, 1L] / binomialSe, rep(1, 40L),
            tolerance = 0.05
        )
    }
})

test_that("values are rounded, unless they are too small to be counts", {
    sim <- gibbsSimulation()
    fitTo <- function(bulk) gibbsFit(gibbsInputs(sim$sc, bulk, sim$cellType))
    expect_identical(fitTo(sim$bulk + 0.2), fitTo(sim$bulk))
    expect_error(fitTo(.normaliseColumns(sim$bulk)), "so small.*laplace")
    expect_error(fitTo(sim$bulk * 1e13), "2^53", fixed = TRUE)
    expect_warning(fit <- fitTo(cbind(sim$bulk, faint = 0.1)), "leaves nothing")
    expect_true(all(is.na(fit$bulk$fraction[, 11L])))
})

test_that("a job too large is refused before any count is read", {
    job <- function(nGenes, nCells) {
        list(
            genes = list(name = character(nGenes)), stateType = factor("a"),
            cells = list(state = factor(rep("a", nCells)))
        )
    }
    run <- list(control = ursmControl())
    expect_error(
        .checkGibbsSize(job(30000L, 1e5), run$control),
        "GiB of memory.*laplace",
        class = "ursm_too_large"
    )
    expect_silent(.checkGibbsSize(job(2000L, 1000L), run$control))
    expect_error(
        .checkGibbsSize(job(2000L, 1000L), ursmControl(thin = 1000L)),
        class = "ursm_too_large"
    )
})
