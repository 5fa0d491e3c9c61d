sim <- seeded(1L, nSamples = 30L, platformSd = 0.3)

test_that("deconvolve() repeats the joint fit from a fit of the cells", {
    cells <- quietFit(sim[c("sc", "cellType")])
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

test_that("profiles come in the forms that bulk does", {
    profile <- sim$truth$profile
    expected <- fractions(deconvolve(profile, sim$bulk, "paper"))
    frame <- data.frame(gene = rownames(profile), profile, row.names = NULL)
    path <- withr::local_tempfile()
    utils::write.csv(frame, path)
    halves <- rbind(profile / 2, profile / 2, Total = 1)
    for (form in list(frame, cbind(frame, Length = 900), path, halves)) {
        expect_equal(fractions(deconvolve(form, sim$bulk, "paper")), expected)
    }
    expectRefusal(deconvolve(log2(1e6 * profile + 1), sim$bulk), "log-scale")
    expectRefusal(deconvolve(unname(profile), sim$bulk), "type names")
    expectRefusal(
        deconvolve(paperCase()$fit, sim$bulk, signature = TRUE), "not a fit"
    )
})

test_that("a signature of markers keeps its scale", {
    withr::local_seed(1L)
    # The types' markers hold very different parts of their RNA.
    profile <- matrix(stats::rlnorm(600L), 600L, 3L)
    profile[1:60, ] <- 0.02 * profile[1:60, ]
    for (k in 1:3) {
        profile[20L * k - 19:0, k] <- stats::rlnorm(20L) * c(1, 4, 15)[[k]]
    }
    dimnames(profile) <- list(paste0("g", 1:600), c("a", "b", "c"))
    cpm <- scaledTo(profile, 1e6)
    share <- .normaliseColumns(matrix(stats::rgamma(36L, 3), 3L))
    bulk <- cpm %*% share
    bulk[] <- stats::rpois(length(bulk), bulk)
    error <- function(...) max(abs(t(fractions(deconvolve(...))) - share))
    for (model in c("robust", "paper")) {
        expect_lt(error(cpm[1:60, ], bulk, model), 0.015)
        expect_gt(error(cpm[1:60, ], bulk, model, signature = FALSE), 0.2)
    }
    result <- deconvolve(cpm[1:60, ], bulk)
    expectNote(S4Vectors::metadata(result), "fit", "assumed", 3L, "signature")
    expectNote(S4Vectors::metadata(result), "bulk", "absent", integer())
    expect_lt(error(result, bulk), 0.015)
    expect_lt(error(cpm[1:60, ], bulk[1:60, ]), 0.015)
    expect_error(error(round(cpm[1:60, ]), bulk), class = "ursm_signature")
    expect_lt(error(round(cpm[1:60, ]), bulk, signature = TRUE), 0.015)
})

test_that("types that were renamed by a look-up are plain names", {
    sim <- paperCase()
    plain <- renamed <- sim$truth$profile
    colnames(renamed) <- stats::setNames(colnames(plain), c("a", "b", "c"))
    expect_identical(
        fractions(deconvolve(renamed, sim$bulk)),
        fractions(deconvolve(plain, sim$bulk))
    )
})
