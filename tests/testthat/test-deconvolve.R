sim <- seeded(1L, nSamples = 30L, platformSd = 0.3)

test_that("deconvolve() repeats the joint fit without reading the cells", {
    cells <- quietFit(sim[c("sc", "cellType")])
    cells@cells$counts <- cells@cells$counts * 0
    expect_equal(
        fractions(deconvolve(cells, sim$bulk[200:1, ])),
        fractions(quietFit(sim)),
        tolerance = 1e-3
    )
})

test_that("under the paper's model each sample stands alone", {
    fit <- quietFit(sim, model = "paper")
    all <- fractions(deconvolve(fit, sim$bulk))
    expect_equal(all, fractions(fit))
    expect_equal(fractions(deconvolve(fit, sim$bulk[, 7:8])), all[7:8, ])
})

test_that("a matrix of profiles on any scale stands in for a fit", {
    profile <- sim$truth$profile
    mixed <- round(profile %*% t(sim$truth$fraction) * 1e7)
    for (model in c("paper", "robust")) {
        result <- deconvolve(sweep(profile, 2L, 1:3, "*"), mixed, model)
        expect_lt(fractionLoss(result, sim), 0.002)
    }
})

test_that("a cohort larger than its representatives is fitted as well", {
    large <- seeded(1L, nSamples = 450L, platformSd = 0.3)
    whole <- fractions(deconvolve(large$truth$profile, large$bulk))
    part <- fractions(deconvolve(large$truth$profile, large$bulk[, 1:150]))
    expect_lt(mean(abs(whole[1:150, ] - part)), 0.003)
})

test_that("what is neither a fit nor profiles is refused", {
    profile <- sim$truth$profile
    expectRefusal(deconvolve("fit", sim$bulk), "genes x types")
    expectRefusal(deconvolve(log(profile), sim$bulk), "linear scale")
    expectRefusal(deconvolve(`colnames<-`(profile, NULL), sim$bulk), "names")
    expectRefusal(deconvolve(cbind(profile, none = 0), sim$bulk), "none")
    expectRefusal(deconvolve(profile), "bulk")
})
