sampledFit <- function(..., keepDraws = TRUE, bulkUpdate = "sample") {
    control <- ursm::ursmControl(
        maxIterations = 1L, burnIn = 2L, samples = 5L, keepDraws = keepDraws,
        bulkUpdate = bulkUpdate, fixed = c("profile", "alpha", "dropout")
    )
    withr::with_seed(1L, ursm::ursm(
        ...,
        method = "gibbs", control = control, threads = 1L, verbose = FALSE
    ))
}

test_that("the draws' columns are named for what they average to", {
    sim <- gibbsSimulation()
    fit <- sampledFit(sim$sc, sim$bulk, sim$cellType)
    draws <- posteriorDraws(fit)
    expect_identical(dim(draws), c(20L, 3L * 10L + 2L * 24L))
    means <- colMeans(draws)
    expect_equal(means[["W[type2,sample7]"]], fractions(fit)[7L, 2L])
    cells <- imputation(fit)
    expect_equal(means[["kappa[cell9]"]], cells$kappa[9L])
    expect_equal(means[["tau[cell24]"]], cells$tau[24L])
    skip_if_not_installed("posterior")
    skip_if_not_installed("coda")
    w <- posterior::as_draws_rvars(posterior::as_draws(draws))$W
    expect_equal(t(mean(w)), fractions(fit))
    expect_equal(summary(coda::mcmc(draws))$statistics[, "Mean"], means)
})

test_that("states add up to types, and what was not sampled is left out", {
    sim <- gibbsSimulation()
    types <- c("b", "a", "b")[sim$cellType]
    sim$bulk[, 2L] <- 0L
    sc <- as.matrix(sim$sc)
    sc[, 3L] <- 0
    colnames(sc) <- NULL
    fit <- suppressWarnings(
        sampledFit(sc, sim$bulk, types, cellState = sim$cellType)
    )
    means <- colMeans(posteriorDraws(fit))
    expect_equal(unname(means[1:18]), as.vector(t(fractions(fit)[-2L, ])))
    expect_identical(
        names(means)[c(2L, 3L, 20L, 21L)],
        c("W[b,sample1]", "W[a,sample3]", "kappa[2]", "kappa[4]")
    )
})

test_that("a fit without draws says how to get them", {
    sim <- gibbsSimulation()
    expect_error(posteriorDraws(list()), "must be a fit")
    fit <- sampledFit(sim$sc, sim$bulk, sim$cellType, keepDraws = FALSE)
    expect_error(posteriorDraws(fit), "keepDraws = TRUE")
    fit <- sampledFit(sim$sc, sim$bulk, sim$cellType, bulkUpdate = "map")
    expect_match(colnames(posteriorDraws(fit)), "^(kappa|tau)")
    fit <- sampledFit(
        bulk = sim$bulk, markers = sim$truth$markers, bulkUpdate = "map"
    )
    expect_error(posteriorDraws(fit), "does not sample")
})
