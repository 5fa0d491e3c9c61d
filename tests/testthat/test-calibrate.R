sim <- seeded(1L, nSamples = 30L, platformSd = 0.5, biologicalSd = 0.1)
fit <- quietFit(sim)
# Shares of cells, under contents that the reference does not show.
truth <- proportions(t(t(sim$truth$fraction) / c(1, 4, 0.6)), 1L)
errorOf <- function(x, samples = 11:30, target = truth) {
    sqrt(mean((fractions(x)[samples, ] - target[samples, ])^2))
}
widthOf <- function(x) mean(denseAssay(x, "upper") - denseAssay(x, "lower"))
readKnown <- function(known, result) {
    groups <- .knownGroups(NULL, result$stateType)
    .readKnown(known, result$fraction, groups, "known")
}
plain <- deconvolution(fit, unit = "cells")
three <- calibrate(fit, truth[1:3, ])

test_that("known samples take out the shared error, from one sample up", {
    one <- calibrate(fit, truth[1L, , drop = FALSE])
    expect_s4_class(three, "UrsmDeconvolution")
    expect_identical(dimnames(three), dimnames(plain))
    expect_equal(unname(rowSums(fractions(three))), rep(1, 30L))
    expect_lt(errorOf(one), errorOf(plain) / 2)
    expect_lt(errorOf(three), errorOf(plain) / 5)
    expect_lt(widthOf(three), widthOf(one))
    expect_lt(widthOf(three), widthOf(plain))
    covered <- denseAssay(three, "lower") <= t(truth) &
        t(truth) <= denseAssay(three, "upper")
    expect_gt(mean(covered), 0.9)
    expect_identical(
        is.na(S4Vectors::metadata(one)$calibration$rmse),
        c(calibrated = TRUE, uncalibrated = FALSE, constant = TRUE)
    )
})

test_that("right shares stay right, and one wrong sample is outvoted", {
    right <- fractions(fit)
    expect_lt(errorOf(calibrate(fit, right[1:3, ]), target = right), 0.002)
    wrong <- truth[1:6, ]
    wrong[2L, ] <- rev(wrong[2L, ])
    expect_lt(errorOf(calibrate(fit, wrong)), 2 * errorOf(three))
})

test_that("a type that is known to be absent keeps its scale", {
    # Pure samples in which the model sees a little of the other types.
    mixture <- .readResult(fit)
    mixture$fraction[, 1:3] <- c(0.94, 0.03, 0.03)
    known <- truth[1:3, ] * 0 + rep(c(1, 0, 0), each = 3L)
    conversion <- .calibratePlatform(
        mixture$cohorts[[1L]], mixture, readKnown(known, mixture)
    )$conversion
    expect_lt(diff(range(conversion$mean[1:3])), 0.2)
})

test_that("some types, missing values and the paper's model are enough", {
    known <- truth[1:4, "type2", drop = FALSE]
    partial <- calibrate(fit, known)
    error <- function(x) mean(abs(fractions(x) - truth)[, "type2"])
    expect_lt(error(partial), error(plain) / 4)
    blank <- replace(truth[1:5, ], TRUE, NA)
    blank[1:4, "type2"] <- known
    expect_equal(fractions(calibrate(fit, blank)), fractions(partial))

    paper <- quietFit(sim, model = "paper")
    expect_lt(errorOf(calibrate(paper, truth[1:3, ])), errorOf(paper) / 3)
})

test_that("known values are read in every usual form", {
    known <- truth[1:3, ]
    table <- data.frame(id = rownames(known), known, row.names = NULL)
    padded <- unname(rbind(known, NA * truth[-(1:3), ]))
    colnames(padded) <- colnames(known)
    forms <- list(
        100 * known, 0.9 * known, known[3:1, c(2L, 3L, 1L)], t(known), table,
        S4Vectors::DataFrame(known), as.table(known), padded
    )
    for (form in forms) {
        expect_equal(
            fractions(calibrate(fit, form)), fractions(three),
            tolerance = 1e-4
        )
    }
    expect_equal(
        fractions(calibrate(fit, 100 * known[, 1:2])),
        fractions(calibrate(fit, known[, 1:2]))
    )
    messy <- messyCase()$fit
    odd <- data.frame(unname(fractions(messy)))
    names(odd) <- make.names(oddNames)
    expect_equal(
        fractions(calibrate(messy, odd)), fractions(messy),
        tolerance = 0.01
    )
})

test_that("types calibrate their states, and subsets stay subsets", {
    fit <- stateCase()$fit
    content <- c(B = 1, NK = 3, "T" = 2)
    byType <- fractions(fit, "cells", content)
    byState <- fractions(fit, "cells", content, "state")
    result <- calibrate(deconvolution(fit, "state"), byType[1:4, ])
    expect_lt(max(abs(fractions(result, by = "type") - byType)), 0.02)
    fromStates <- calibrate(fit, byState[1:4, ])
    expect_lt(max(abs(fractions(fromStates) - byType)), 0.02)
    part <- calibrate(deconvolution(fit, "state")[2:3, ], byType[1:4, ])
    expect_equal(fractions(part), fractions(result)[, 2:3])
})

test_that("the held-out errors are those of refits without each sample", {
    about <- S4Vectors::metadata(three)$calibration
    refits <- vapply(1:3, function(j) {
        fractions(calibrate(fit, truth[setdiff(1:3, j), ]))[j, ]
    }, numeric(3L))
    known <- t(truth[1:3, ])
    expect_equal(about$heldOut$calibrated, c(refits))
    expect_equal(about$heldOut$known, c(known))
    expect_equal(about$rmse[["calibrated"]], sqrt(mean((refits - known)^2)))
    expect_equal(
        about$rmse[["constant"]], 1.5 * sqrt(mean((known - rowMeans(known))^2))
    )
    expect_output(show(three), "3 known samples\nleave-one-out RMSE")
})

test_that("joined cohorts are calibrated apart, and listed in known's order", {
    parts <- lapply(list(1:10, 11:20, 21:30), function(j) {
        deconvolve(ursmReference(fit), sim$bulk[, j])
    })
    known <- truth[c(12L, 1L, 11L, 2L), ]
    expect_warning(
        joined <- calibrate(do.call(cbind, parts), known), "sample21",
        class = "ursm_cohorts"
    )
    alone <- calibrate(parts[[2L]], known[c(1L, 3L), ])
    expect_equal(fractions(joined)[11:20, ], fractions(alone))
    heldOut <- S4Vectors::metadata(joined)$calibration$heldOut
    expect_identical(unique(heldOut$sample), rownames(known))
    expect_equal(heldOut$known, c(t(known)))
})

test_that("a calibration carries over to later samples", {
    cohort <- calibrate(deconvolve(fit, sim$bulk[, 1:20]), truth[1:3, ])
    later <- deconvolve(cohort, sim$bulk[, 20:30])
    expect_equal(fractions(later)[1L, ], fractions(cohort)[20L, ])
    expect_lt(errorOf(later, paste0("sample", 21:30)), errorOf(plain) / 5)
    expect_identical(plotFractions(later)$labels$y, "Calibrated share")
    expect_equal(fractions(calibrate(three, truth[1:3, ])), fractions(three))
})

test_that("the residuals' Jacobian is that of finite differences", {
    mixture <- .readResult(fit)
    known <- replace(truth[1:3, ], c(2L, 4L), c(NA, 0))
    cohort <- mixture$cohorts[[1L]]
    known <- readKnown(known, mixture)
    first <- .subsetRecord(known, 3L, c("value", "complete"))
    mean <- c(0.3, -0.5, 0.1, 1, -2, 0.5)
    for (measured in list(
        .newMeasured(mixture, known, cohort$shared),
        .newMeasuredMean(mixture, first)
    )) {
        at <- function(mean, ...) {
            .calibrationResiduals(measured, cohort$conversion, mean, ...)
        }
        numeric <- vapply(seq_along(at(mean)$residual), function(i) {
            numericGradient(function(x) -at(x)$residual[i], mean)
        }, mean)
        expect_equal(
            at(mean, TRUE)$jacobian, t(numeric),
            tolerance = 1e-5, ignore_attr = TRUE
        )
    }
})

test_that("a known sum of types calibrates that sum, also beside its parts", {
    sums <- list(small = c("type1", "type3"))
    count <- cbind(small = rowSums(truth[, sums$small]), truth)[1:3, ]
    x <- calibrate(fit, 100 * count[, c("small", "type2")], types = sums)
    error <- function(x) mean(abs(fractions(x) - truth)[, "type2"])
    expect_lt(error(x), error(plain) / 4)
    expect_identical(dimnames(x), dimnames(plain))
    held <- S4Vectors::metadata(x)$calibration$heldOut
    expect_setequal(held$cellType, c("small", "type2"))
    both <- calibrate(fit, count[, c("small", "type1")], types = sums)
    expect_lt(errorOf(both), errorOf(x))
    expectRefusal(calibrate(fit, count), "small", "`types`")
    expectRefusal(calibrate(fit, count, list(small = "T")), "which `x` lacks")
})

test_that("the cohort's mean alone calibrates it", {
    x <- calibrate(fit, mean = colMeans(truth))
    expect_lt(max(abs(colMeans(fractions(x) - truth))), 0.005)
    expect_lt(errorOf(x), errorOf(plain) / 5)
    covered <- denseAssay(x, "lower") <= t(truth) &
        t(truth) <= denseAssay(x, "upper")
    expect_gt(mean(covered), 0.9)
    expect_output(show(x), "known mean")
    percent <- data.frame(t(100 * colMeans(truth)[3:1]))
    expect_equal(fractions(calibrate(three, mean = percent)), fractions(x))
    later <- deconvolve(x, sim$bulk[, 1:2])
    expect_equal(fractions(later), fractions(x)[1:2, ], tolerance = 1e-4)

    rest <- list(rest = c("type1", "type3"))
    x <- calibrate(fit, mean = c(rest = 0.7), types = rest)
    expect_equal(mean(fractions(x)[, "type2"]), 0.3, tolerance = 0.02)
    expectRefusal(calibrate(fit, mean = c(0.2, 0.3, 0.5)), "named by type")
    expectRefusal(calibrate(fit, mean = c(T = 0.2)), "`mean`", "Not among")
    expectRefusal(calibrate(fit, mean = c(type1 = -1)), "`mean`", "negative")
    expectRefusal(calibrate(fit, truth, mean = colMeans(truth)), "not both")
    two <- cbind(deconvolution(fit), deconvolve(fit, sim$bulk[, 1:9]))
    expectRefusal(calibrate(two, mean = colMeans(truth)), "2 cohorts")
})

test_that("unusable known values are explained", {
    known <- truth[1:3, ]
    rename <- function(...) `dimnames<-`(known, list(...))
    types <- colnames(known)
    expectRefusal(calibrate(fit), "must be given")
    expectRefusal(calibrate(fit, known[1L, ]), "drop = FALSE")
    expectRefusal(calibrate(fit, -known), "negative")
    expectRefusal(calibrate(fit, known * NA), "no value")
    expectRefusal(calibrate(fit, known * 0), "sum to zero")
    expectRefusal(calibrate(fit, known[, 1:2] * 0 + 0.8), "more than the whole")
    expectRefusal(calibrate(fit, cbind(known, other = 0)), "\"other\"")
    expectRefusal(calibrate(fit, known[, c(1L, 1L)]), "different types")
    expectRefusal(calibrate(fit, rename(rownames(known), NULL)), "must name")
    expectRefusal(calibrate(fit, rename(NULL, types)), "does not name them")
    expectRefusal(calibrate(fit, rename(letters[1:3], types)), "\"a\"")
    twice <- rename(rownames(known)[c(1L, 1L, 2L)], types)
    expectRefusal(calibrate(fit, twice), "repeat with different values")
    expectRefusal(calibrate(fit, data.frame(a = "a", b = "b")), "not match")
    expectRefusal(fractions(three, "cells"), "unit of the known values")
})

test_that("percentages of a rare type are not mistaken for proportions", {
    bulk <- round(1e5 * sim$truth$profile %*% cbind(rare = c(0.5, 0.5, 0.005)))
    result <- deconvolve(ursmReference(fit), bulk)
    expect_error(
        calibrate(result, cbind(type3 = c(rare = 0.9))),
        class = "ursm_known_scale"
    )
})
