stagesOf <- function(reference) {
    unique(as.character(reference@convergence$trace$stage))
}

test_that("the EM runs only where the zeros call for it", {
    withDropout <- seeded(1L, nSamples = 0L)
    reference <- ursmReference(withDropout$sc, withDropout$cellType)
    expect_identical(stagesOf(reference), "dropout")
    expect_equal(coef(reference)$muKappa, -1, tolerance = 0.3)

    sim <- seeded(
        1L, 120L, c(900L, 900L), 0L,
        dropout = FALSE, dispersion = 0.5, geneSd = 1
    )
    reference <- ursmReference(sim$sc, sim$cellType)
    expect_identical(stagesOf(reference), character())
    expect_null(coef(reference)$muKappa)
    expect_lt(coef(reference)$dropoutEvidence, 0)
    expect_equal(coef(reference)$dispersion, 0.5, tolerance = 0.1)
    pooled <- t(rowsum(t(as.matrix(sim$sc)), sim$cellType))
    expect_equal(
        fittedProfile(reference), proportions(pooled, 2L),
        tolerance = 0.005
    )
    expect_identical(nrow(ggplot2::layer_data(
        plotConvergence(reference) + ggplot2::geom_point()
    )), 0L)
    expect_no_match(utils::capture.output(reference), "iteration")

    control <- ursmControl(fixed = "dropout")
    insisted <- ursmReference(sim$sc, sim$cellType, control = control)
    expect_identical(stagesOf(insisted), "dropout")
    expect_type(coef(insisted)$muKappa, "double")
})

test_that("the profiles allow for dropout also where studies are named", {
    sim <- seeded(1L, nSamples = 0L)
    loss <- function(...) {
        profileLoss(ursmReference(sim$sc, sim$cellType, ...), sim)
    }
    expect_lt(loss(study = rep(1:2, 50L)), 1.1 * loss())
})

test_that("zeros are placed between the two laws of one mean and variance", {
    withr::local_seed(1L)
    m <- stats::rlnorm(400L, 0, 0.5)
    check <- function(draw) {
        list(
            means = cbind(m), mean = m, n = 500L,
            detected = rowSums(matrix(draw(400L * 500L), 400L) > 0)
        )
    }
    phi <- rep(1, 400L)
    plain <- check(function(n) stats::rnbinom(n, 1, mu = m))
    dropped <- check(function(n) {
        stats::rpois(n, 2 * m) * stats::rbinom(n, 1L, 0.5)
    })
    # Their z are in the ratio of 0 - 1 / 4 to 1 - 1 / 4.
    squares <- c(.zeroInflation(dropped, phi), .zeroInflation(plain, phi)) + 2
    expect_equal(sqrt(-squares[1L] / squares[2L]), 3, tolerance = 0.2)
})

test_that("spare zeros that dropout does not explain end its EM early", {
    withr::local_seed(1L)
    # Every third gene is off in half of the cells, whatever its level.
    m <- outer(stats::rlnorm(300L), rep(2, 400L))
    on <- stats::runif(length(m)) < c(0.5, 1, 1)
    sc <- array(stats::rpois(length(m), m * on), dim(m))
    rownames(sc) <- paste0("g", 1:300)
    reference <- expect_no_warning(ursmReference(sc, rep("A", 400L)))
    expect_null(coef(reference)$muKappa)
    expect_true(nrow(reference@convergence$trace) %in% 1:12)
})
