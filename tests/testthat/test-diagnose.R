# The first type varies much, and the last is rare and hardly varies.
trustCase <- cachedCase("trust", function() {
    sim <- simulateUrsm(
        600L, rep(60L, 4L), 2L,
        nMarkers = 20L, geneSd = 1, dropout = FALSE
    )
    share <- rbind(matrix(stats::rgamma(120L, 1.5), 3L), 0)
    share <- 0.95 * .normaliseColumns(share)
    share[4L, ] <- 0.05 + stats::rnorm(40L, 0, 0.001)
    level <- sim$truth$profile %*% share * stats::rlnorm(600L, 0, 0.4) *
        stats::rlnorm(24000L, 0, 0.2)
    sim$bulk <- array(stats::rpois(24000L, 1e5 * level), dim(level))
    dimnames(sim$bulk) <- list(rownames(sim$sc), paste0("s", 1:40))
    sim$share <- t(share)
    sim$reference <- ursmReference(sim$sc, sim$cellType)
    sim$result <- deconvolve(sim$reference, sim$bulk)
    sim
})

checkOf <- function(x, name) {
    checks <- diagnose(x)$checks
    checks[checks$check == name, ]
}

test_that("reliability tells a type that varies from one that does not", {
    sim <- trustCase()
    found <- diagnose(sim$result)
    expect_named(found, c("checks", "types", "samples"))
    r <- diag(stats::cor(fractions(sim$result), sim$share))
    expect_identical(found$types$reliable, unname(r > 0.9))
    expect_identical(found$types$verdict[3:4], c("reliable", "noisy"))
    expect_match(checkOf(sim$result, "differences")$finding, "3 of 4.*type4")
    expect_identical(found$samples$verdict, rep("ok", 40L))
    expect_output(print(found), "noisy")
})

test_that("reliability and level agree with draws of the errors", {
    x <- deconvolution(trustCase()$result, unit = "cells")
    result <- .convertResult(.readResult(x))
    conversion <- result$cohorts[[1L]]$conversion
    # Small errors, for which the delta method is exact.
    conversion$covariance <- conversion$covariance / 1e4
    share <- fractions(x)
    withr::local_seed(1L)
    root <- t(chol(conversion$covariance))
    draws <- replicate(2000L, {
        moved <- conversion$mean + as.vector(root %*% stats::rnorm(8L))
        error <- t(.convertFractions(
            result$fraction, .revise(conversion, mean = moved)
        )$fraction) - share
        left <- vapply(1:4, function(k) {
            sum(stats::lm.fit(cbind(1, share[, k]), error[, k])$residuals^2)
        }, 0)
        c(colSums(error^2), left)
    })
    sums <- .platformTrust(
        result$fraction, matrix(0, 16L, 40L), conversion, diag(4L), TRUE
    )
    expect_lt(max(abs(c(sums$shared, sums$error) / rowMeans(draws) - 1)), 0.1)

    # Without halves of the markers, as for spots, the model's errors count.
    S4Vectors::metadata(x)$basis$cohorts[[1L]]$halves <- NULL
    types <- diagnose(x)$types
    own <- rowMeans(denseAssay(x, "ownSe")^2)
    expected <- 1 - (own + 1e4 * sums$error / 39) / apply(share, 2L, stats::var)
    expect_equal(types$reliability, unname(pmax(expected, 0)))
    reach <- 1.96 * sqrt(rowMeans(denseAssay(x, "sharedSe")^2))
    level <- findInterval(reach / colMeans(share), c(0, 0.5, 1))
    expect_identical(types$level, c("firm", "rough", "unknown")[level])
})

test_that("reliability is the agreement of the markers' halves", {
    sim <- trustCase()
    halves <- .readResult(sim$result)$cohorts[[1L]]$halves
    agreement <- pmax(diag(stats::cor(t(halves[[1L]]), t(halves[[2L]]))), 0)
    expect_equal(diagnose(sim$result)$types$reliability, agreement)
    for (half in halves) {
        expect_gt(min(diag(stats::cor(t(half), sim$share))[1:3]), 0.95)
    }

    # A batch raises the rare type's most specific markers, which so seems to
    # vary.
    profile <- sim$truth$profile
    lead <- profile[, 4L] / matrixStats::rowMaxs(profile[, -4L])
    genes <- order(-lead)[1:20]
    bulk <- sim$bulk
    bulk[genes, 1:20] <- 3 * bulk[genes, 1:20]
    x <- deconvolve(sim$reference, bulk)
    expect_gt(stats::cor(fractions(x)[, 4L], 1:40 <= 20L), 0.9)
    expect_identical(diagnose(x)$types$verdict[4L], "noisy")
})

test_that("proportions of cells are less reliable than those of RNA", {
    x <- trustCase()$result
    same <- stats::setNames(rep(1, 4L), rownames(x))
    cells <- deconvolution(x, unit = "cells", content = same)
    ratio <- diagnose(cells)$types$reliability / diagnose(x)$types$reliability
    expect_true(all(ratio[1:3] > 0.8 & ratio[1:3] < 1))
})

test_that("a rare type is not confused with a common one that is unlike it", {
    # The third type takes more from the second than from the first.
    background <- rbind(c(0, 0.01, 0.01), c(0.1, 0, 0.2), c(0.3, 0.35, 0))
    swapped <- function(background) {
        shared <- .newSharedError(diag(1e-4, 3L), background)
        p <- matrix(c(0.9, 0.05, 0.05), 3L, 6L)
        .platformTrust(
            p, matrix(0, 9L, 6L), .priorConversion(shared), diag(3L), TRUE
        )$swapped
    }
    expect_false(swapped(background)[1L, 3L])
    background[cbind(c(1L, 3L), c(3L, 1L))] <- 0.4
    expect_true(swapped(background)[1L, 3L])
})

test_that("types that are alike are named, with a call that sums them", {
    sim <- seeded(1L, 600L, nSamples = 2L, nMarkers = 40L, geneSd = 1)
    withr::local_seed(1L)
    profile <- sim$truth$profile[, c(1:3, 3L)]
    profile[, 4L] <- profile[, 4L] * stats::rlnorm(600L, 0, 0.15)
    colnames(profile) <- c("B", "NK", "CD4 \"T\"", "CD8 T")
    bulk <- 1e3 * profile %*% matrix(stats::rgamma(80L, 3, 0.01), 4L) *
        stats::rlnorm(600L, 0, 0.8) * stats::rlnorm(12000L, 0, 0.1)
    x <- suppressWarnings(deconvolve(profile, round(bulk), signature = FALSE))
    expect_identical(diagnose(x)$types$verdict == "confounded", 1:4 > 2L)
    shown <- withr::with_options(list(width = 30L), utils::capture.output(x))
    merged <- eval(str2lang(grep("mergeTypes", shown, value = TRUE)))
    expect_identical(nrow(merged), 3L)
    expect_identical(checkOf(merged, "likeness")$verdict, "ok")
    expect_gt(diagnose(merged)$types$reliability[3L], 0.9)
})

test_that("each sample gets its verdict, and odd ones do not count", {
    sim <- trustCase()
    bulk <- sim$bulk
    bulk[, 1L] <- 0
    bulk[, 2L] <- rev(bulk[, 2L])
    bulk[, 3L] <- withr::with_seed(1L, stats::rbinom(600L, bulk[, 3L], 5e-4))
    x <- suppressWarnings(deconvolve(sim$reference, bulk))
    found <- diagnose(x)
    verdict <- found$samples$verdict
    expect_identical(verdict[c(1L, 3:4)], c("empty", "imprecise", "ok"))
    expect_true(verdict[2L] %in% c("foreign", "unexplained"))
    expect_identical(nzchar(found$samples$advice), 1:40 <= 3L)
    expect_equal(found$types, diagnose(x[, -(1:2)])$types)
    expect_identical(checkOf(x, "fit")$verdict, "caution")
    expect_identical(checkOf(x[, 2L], "fit")$verdict, "problem")
    expect_false(any(diagnose(x[, 2L])$types$reliable))
})

test_that("what cannot be judged is not called reliable", {
    sim <- trustCase()
    paper <- deconvolve(sim$reference, sim$bulk, model = "paper")
    for (x in list(sim$result[, 1:4], paper, formatOneFit())) {
        types <- diagnose(x)$types
        expect_true(all(is.na(types$reliability) & !types$reliable))
    }
    expect_identical(checkOf(paper, "errors")$verdict, "problem")
    expect_identical(nrow(checkOf(paperCase()$fit, "errors")), 0L)
    expect_identical(nrow(diagnose(sim$result[0L, ])$types), 0L)
    expect_identical(nrow(diagnose(sim$result[, 0L])$samples), 0L)
    expectRefusal(diagnose(sim$reference), "deconvolve")
    expectRefusal(diagnose(), "must be given")
})

test_that("a difference between platforms does not pass for reliability", {
    sim <- trustCase()
    other <- sim$bulk[, 21:40]
    other[sim$truth$markers$type4, ] <- 3 * other[sim$truth$markers$type4, ]
    joined <- cbind(sim$result[, 1:20], deconvolve(sim$reference, other))
    expect_gt(stats::cor(fractions(joined)[, 4L], 1:40 > 20L), 0.9)
    expect_identical(diagnose(joined)$types$verdict[4L], "noisy")
    expect_match(checkOf(joined, "cohort")$finding, "2 platforms")
})

test_that("summary() and show() lead with the verdicts, the gravest first", {
    sim <- trustCase()
    fit <- suppressWarnings(
        ursm(sim$reference, sim$bulk, control = ursmControl(1L))
    )
    expect_identical(diagnose(fit)$checks$check[1L], "convergence")
    expect_match(summary(fit)$findings[1L], "^Problem: .*maxIterations")
    expect_identical(summary(fit)$diagnosis, diagnose(fit))
    expect_match(utils::capture.output(fit)[2L], "Problem")
    expect_match(utils::capture.output(sim$result)[1L], "Caution")
    printed <- utils::capture.output(summary(sim$result))
    expect_lt(grep("Caution", printed)[1L], grep("reliability", printed))
})
