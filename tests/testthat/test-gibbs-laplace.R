test_that("the two engines agree at fixed parameters", {
    sim <- withr::with_seed(
        1L, simulateUrsm(nCells = c(10L, 10L, 10L), nSamples = 20L)
    )
    control <- ursmControl(
        maxIterations = 3L, samples = 250L,
        fixed = c("profile", "alpha", "dropout"),
        start = list(
            profile = sim$truth$profile, alpha = c(1, 2, 3), kappa = c(-1, 0.5),
            tau = c(300, 30)
        )
    )
    fits <- lapply(c("gibbs", "laplace"), function(method) {
        withr::with_seed(1L, ursm(
            sim$sc, sim$bulk[-(1:40), ], sim$cellType,
            model = "paper", method = method, control = control, threads = 1L,
            verbose = FALSE
        ))
    })
    gap <- function(read) abs(read(fits[[1L]]) - read(fits[[2L]]))
    assayOf <- function(result, name) {
        function(fit) as.matrix(SummarizedExperiment::assay(result(fit), name))
    }
    # Each bound is a small part of the posterior's spread: about 0.01 for a
    # proportion, 0.25 for kappa and 27 for tau.
    expect_lt(mean(gap(fractions)), 0.001)
    expect_lt(mean(gap(assayOf(deconvolution, "lower"))), 0.003)
    expect_lt(mean(gap(assayOf(deconvolution, "upper"))), 0.003)
    expect_lt(mean(gap(function(fit) imputation(fit)$kappa)), 0.04)
    expect_lt(mean(gap(function(fit) imputation(fit)$tau)), 3)
    dropout <- gap(assayOf(imputation, "dropout"))[as.matrix(sim$sc) == 0]
    expect_lt(mean(dropout), 0.01)
    expect_lt(max(dropout), 0.05)
})
