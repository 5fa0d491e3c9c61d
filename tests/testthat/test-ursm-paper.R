sim <- seeded(1L)
fit <- quietFit(sim, model = "paper")

test_that("the paper's setting is recovered", {
    cellsOnly <- quietFit(sim[c("sc", "cellType")], model = "paper")
    expect_true(summary(fit)$converged && summary(cellsOnly)$converged)
    expect_lt(profileLoss(cellsOnly, sim), 0.28)
    expect_lt(profileLoss(fit, sim), 0.1)
    expect_lt(fractionLoss(fit, sim), 0.025)
    expect_equal(unname(coef(fit)$alpha), 1:3, tolerance = 0.2)
    expect_equal(coef(fit)$muKappa, -1, tolerance = 0.2)
    expect_equal(coef(fit)$muTau, 300, tolerance = 0.2)
})

test_that("the fit is the same from another start, and with less tolerance", {
    other <- quietFit(sim, model = "paper", control = ursmControl(
        tolerance = 1e-5,
        start = list(alpha = 20, kappa = c(1, 2), tau = c(100, 5))
    ))
    gap <- fittedProfile(other) - fittedProfile(fit)
    expect_lt(max(colSums(abs(gap))), 0.003)
    expect_lt(max(abs(fractions(other) - fractions(fit))), 0.002)
})

test_that("fixed parameters stay where they were put", {
    held <- quietFit(sim, model = "paper", control = ursmControl(
        start = list(alpha = c(2, 1, 7), kappa = c(0, 1), tau = c(100, 5)),
        fixed = c("alpha", "dropout")
    ))
    expect_equal(unname(unlist(coef(held))), c(2, 1, 7, 0, 1, 100, 5))
})

test_that("both engines settle on deep bulk that disagrees with the cells", {
    deep <- seeded(
        1L,
        nGenes = 100L, nSamples = 20L, geneSd = 1.5, platformSd = 1.5,
        biologicalSd = 0.5, bulkDepth = 3e5
    )
    held <- list(start = list(alpha = c(2e4, 1e4, 7e4)), fixed = "alpha")
    laplace <- quietFit(
        deep,
        model = "paper",
        control = do.call(ursmControl, c(held, maxIterations = 60L))
    )
    expect_true(summary(laplace)$converged)
    short <- list(maxIterations = 20L, burnIn = 2L, samples = 10L)
    gibbs <- withr::with_seed(1L, quietFit(
        deep,
        method = "gibbs", control = do.call(ursmControl, c(held, short))
    ))
    expect_true(summary(gibbs)$converged)
    expect_lt(max(abs(fractions(gibbs) - fractions(laplace))), 0.005)
})

test_that("a fit that is cut short says so", {
    expect_warning(
        short <- quietFit(
            sim,
            model = "paper", control = ursmControl(maxIterations = 2L)
        ),
        class = "ursm_not_converged"
    )
    expect_false(summary(short)$converged)
})

test_that("progress is shown only when asked for", {
    withr::local_options(
        cli.progress_show_after = 0, cli.dynamic = FALSE,
        cli.progress_handlers_only = "cli"
    )
    small <- seeded(1L, nSamples = 5L)
    expect_silent(quietFit(small, model = "paper"))
    shown <- testthat::capture_messages(
        ursm(small$sc, small$bulk, small$cellType, verbose = TRUE)
    )
    expect_match(shown, "iteration", all = FALSE)
})

test_that("absurd settings are refused by name", {
    absurd <- list(
        maxIterations = 0, tolerance = -1, burnIn = NA, samples = 1e12,
        thin = "a", bulkUpdate = "guess", keepDraws = NULL, start = list(1),
        fixed = "all", genesPerType = Inf, blockSize = 0.5, memory = NaN,
        scratch = 1
    )
    for (name in names(absurd)) {
        expectRefusal(do.call(ursmControl, absurd[name]), name)
    }
    edited <- ursmControl()
    edited$blockSize <- -1L
    expectRefusal(quietFit(sim, control = edited), "blockSize")
    expectRefusal(quietFit(sim, threads = 0), "threads")
    expectRefusal(quietFit(sim, model = "best"), "model")
    expectRefusal(quietFit(sim, model = "robust", method = "gibbs"), "model")
    expectRefusal(quietFit(sim, BPPARAM = 4L), "BPPARAM")
})
