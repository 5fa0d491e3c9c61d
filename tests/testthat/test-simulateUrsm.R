test_that("the defaults are the paper's setting", {
    sim <- seeded(1L)
    profile <- sim$truth$profile
    expect_identical(c(dim(sim$sc), ncol(sim$bulk)), c(200L, 100L, 150L))
    expect_equal(unname(colSums(profile)), rep(1, 3L))
    expect_equal(unname(rowSums(profile > 0)), rep(1:3, c(30L, 30L, 140L)))
    expect_identical(profile[61:90, 1L], profile[61:90, 3L])
    expect_identical(sum(sim$sc * sim$truth$dropout), 0)
    expect_equal(mean(colSums(sim$bulk)), 1e4, tolerance = 0.01)
})

test_that("the draws follow their distributions", {
    sim <- seeded(1L, nCells = c(500L, 500L), nSamples = 1000L, alpha = 2:3)
    truth <- sim$truth
    expect_gt(stats::ks.test(truth$fraction[, 1L], "pbeta", 2, 3)$p.value, 1e-3)
    expect_gt(stats::ks.test(truth$kappa, "pnorm", -1, 0.5)$p.value, 1e-3)
    lost <- stats::plogis(
        t(truth$profile[, sim$cellType]) * truth$tau + truth$kappa,
        lower.tail = FALSE
    )
    gap <- Matrix::rowSums(truth$dropout) - colSums(lost)
    expect_equal(
        mean(gap^2 / (colSums(lost * (1 - lost)) + 0.1)), 1,
        tolerance = 0.3
    )
    mean <- truth$profile %*% t(truth$fraction * colSums(sim$bulk))
    expect_equal(mean((sim$bulk - mean)^2 / mean), 1, tolerance = 0.05)
})

test_that("impossible settings are refused", {
    expectRefusal(simulateUrsm(nGenes = 50L), "nGenes")
    expectRefusal(simulateUrsm(alpha = 1), "alpha")
    expectRefusal(simulateUrsm(kappa = c(0, -1)), "kappa")
    expectRefusal(simulateUrsm(nCells = -1), "nCells")
})
