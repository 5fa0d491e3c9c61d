# The change in the log2 ratio of type B's mean fraction to the others'.
trueChange <- function() {
    case <- doubledCase()
    means <- tapply(case$fraction[2L, ], case$plan$group, mean)
    diff(qlogis(means))[[1L]] / log(2)
}

test_that("a grown type is found, and the others are not", {
    table <- testComposition(doubledCase()$fit, ~group)
    expect_named(table, c(
        "cellType", "estimate", "lower", "upper", "uncorrected", "pValue",
        "FDR", "share", "relativeTo", "note", "comparison", "unit"
    ))
    expect_identical(table$FDR < 0.05, c(FALSE, TRUE, FALSE, FALSE))
    expect_equal(table$estimate[2L], trueChange(), tolerance = 0.1)
    expect_identical(table$relativeTo[1:2], c("C + D", "A + C + D"))
    expect_identical(table$lower * table$upper > 0, table$pValue < 0.05)
    expect_equal(table$share, unname(colMeans(fractions(doubledCase()$fit))))
    expect_identical(table$note[-1L], character(3L))
})

test_that("a change of state is not one of number, and its markers are named", {
    case <- responseCase()
    naive <- testComposition(withErrors(case$fit, numeric(40L)), ~group)
    expect_lt(naive$FDR[1L], 0.05)
    table <- testComposition(case$fit, ~group)
    expect_identical(table$FDR < 0.05, c(FALSE, FALSE, FALSE, TRUE))
    truth <- coef(lm(t(log2(case$fraction)) ~ case$plan$group))[2L, ]
    expect_lt(sd(table$estimate - truth), sd(naive$estimate - truth) / 2)
    expect_match(table$note[1L], "^markers disagree: ")
    named <- regmatches(table$note[1L], gregexpr("g[0-9]+", table$note[1L]))
    expect_true(all(rowSums(case$change[named[[1L]], , drop = FALSE] != 0) > 0))
})

test_that("where every gene responds, the intervals widen", {
    change <- withr::with_seed(3L, matrix(rnorm(2400L, 0, 0.8), 600L))
    fit <- suppressWarnings(changeStudy(
        twoGroups(15L), function(k) outer(change[, k], rep(0:1, each = 15L)),
        shape = 200
    ))$fit
    table <- testComposition(fit, ~group)
    naive <- testComposition(withErrors(fit, numeric(30L)), ~group)
    expect_true(any(naive$FDR < 0.05))
    expect_true(all(table$FDR > 0.05))
    expect_match(table$note, "markers disagree")
})

test_that("a type that no sample holds is not called changed", {
    # The tissue's type A lies a little towards the reference's D.
    world <- changeWorld()
    towards <- log(0.98 + 0.02 * world$profile[, 4L] / world$profile[, 1L])
    fit <- changeStudy(
        twoGroups(15L), function(k) towards * (k == 1L),
        rbind(rep(c(1, 4), each = 15L), 1, 1, 0),
        shape = 30
    )$fit
    spill <- log(fractions(fit)[, "D"])
    expect_lt(t.test(spill[1:15], spill[16:30])$p.value, 0.01)
    table <- testComposition(fit, ~group)
    expect_identical(table$FDR < 0.05, c(TRUE, FALSE, FALSE, FALSE))
    expect_identical(table$relativeTo[1L], "B + C")
})

test_that("a rare type is tested if its differences are its own", {
    rare <- rbind(1, 1, 1, rep(c(0.01, 0.04), each = 15L))
    fit <- changeStudy(twoGroups(15L), abundance = rare)$fit
    table <- testComposition(fit, ~group)
    expect_lt(table$share[4L], 0.02)
    expect_identical(table$FDR < 0.05, c(FALSE, FALSE, FALSE, TRUE))
})

test_that("a type that is not tested has no results, and says why", {
    fraction <- doubledCase()$fraction
    fraction[4L, ] <- 0.002
    x <- withErrors(exactResult(fraction), rep(1e-4, 60L))
    table <- testComposition(x, cbind(1, rep(0:1, each = 30L)))
    expect_true(all(is.na(table[4L, 2:7])))
    expect_match(table$note[4L], "^not tested")
    expect_identical(table$FDR[1:3], p.adjust(table$pValue[1:3], "BH"))
    layers <- ggplot2::ggplot_build(plotCompositionTest(table))$data
    expect_match(layers[[4L]]$label, "not tested")
})

test_that("the markers' correction takes findings away, and makes none", {
    result <- .convertResult(.readResult(doubledCase()$fit))
    design <- .readDesigns(result, ~group, NULL, NULL, NULL)[[1L]]
    withBias <- function(bias) {
        data <- .compositionData(result, design, list(
            bias = cbind(bias), covariance = list(diag(0, 4L)),
            note = character(4L)
        ))
        .testTypes(result, data, reference = c("C", "D"))
    }
    plain <- withBias(numeric(4L))
    expect_equal(plain$estimate, plain$uncorrected)
    for (bias in list(c(2, -1, 0, 0), c(-2, -3, 0, 0))) {
        table <- withBias(bias)
        expect_equal(table$uncorrected, plain$uncorrected)
        expect_gt(abs(table$estimate[1L]), 2)
        expect_true(all(table$FDR > 0.05))
        expect_true(all(table$lower < pmin(table$estimate, plain$estimate)))
        expect_true(all(table$upper > pmax(table$estimate, plain$estimate)))
    }
})

test_that("counts that cannot be read are an error", {
    skip_if_not_installed("HDF5Array")
    path <- withr::local_tempfile(fileext = ".h5")
    x <- redeconvolve(HDF5Array::writeHDF5Array(
        doubledCounts()[, 1:8], path, "counts",
        with.dimnames = TRUE
    ))
    expect_identical(nrow(testComposition(x, cbind(1, 1:8))), 4L)
    unlink(path)
    expectRefusal(testComposition(x, cbind(1, 1:8)), basename(path))
})

test_that("markers that cannot be checked are noted, and the test goes on", {
    fit <- doubledCase()$fit
    few <- testComposition(withErrors(fit, numeric(60L)), ~group)
    expect_match(few$note, "not checked: too few genes")
    expect_lt(few$FDR[2L], 0.05)
})

test_that("the reference can be named", {
    fit <- doubledCase()$fit
    rest <- testComposition(fit, ~group, reference = LETTERS[1:4])
    expect_true(all(rest$estimate[-2L] < 0))
    one <- testComposition(fit, ~group, reference = "B")
    expect_identical(is.na(one$FDR), c(FALSE, TRUE, FALSE, FALSE))
    expect_equal(mean(one$estimate[-2L]), -trueChange(), tolerance = 0.1)
    expect_error(
        testComposition(fit, ~group, reference = "E"), "\"A\"",
        class = "ursm_error"
    )
})

test_that("without errors it is a quasi-binomial regression", {
    case <- doubledCase()
    age <- sin(1:60)
    table <- testComposition(
        withErrors(case$fit, numeric(60L)), ~ age + group,
        reference = c("A", "C")
    )
    p <- fractions(case$fit)
    u <- p[, "B"] / rowSums(p[, 1:3])
    model <- glm(u ~ age + group, quasibinomial, case$plan)
    twin <- coef(summary(model))[3L, ]
    expect_equal(table$estimate[2L] * log(2), twin[[1L]], tolerance = 1e-4)
    pValue <- anova(model, test = "F")[3L, "Pr(>F)"]
    expect_equal(log(table$pValue[2L]), log(pValue), tolerance = 1e-3)
    se <- sqrt(twin[[2L]]^2 + (0.15 * twin[[1L]])^2)
    expect_equal(
        table$upper[2L] * log(2), twin[[1L]] + qt(0.975, 57) * se,
        tolerance = 1e-4
    )
})

test_that("an uncertain sample counts for less", {
    case <- doubledCase()
    estimate <- function(fraction, variance) {
        x <- withErrors(exactResult(fraction), variance)
        testComposition(x, model.matrix(~group, case$plan))$estimate[2L]
    }
    clean <- estimate(case$fraction, numeric(60L))
    case$fraction[, 1:3] <- c(0.05, 0.85, 0.05, 0.05)
    sure <- estimate(case$fraction, numeric(60L))
    unsure <- estimate(case$fraction, rep(c(0.1, 0), c(3L, 57L)))
    expect_lt(abs(unsure - clean), abs(sure - clean) / 2)
})

test_that("the samples' errors are those of the delta method for a ratio", {
    withr::local_seed(1L)
    p <- c(0.1, 0.2, 0.3, 0.4)
    covariance <- crossprod(matrix(rnorm(16L, 0, 0.01), 4L))
    data <- list(reported = cbind(p), covariance = cbind(c(covariance)))
    # u is the first state's part of the first three.
    slope <- (c(1, 0, 0, 0) - c(1, 1, 1, 0) / 6) / 0.6
    variance <- sum(slope * covariance %*% slope)
    expect_equal(
        unname(.sampleDispersion(data, 1:4 == 1L, 1:4 %in% 2:3)),
        variance / (5 / 36 + sqrt(variance)),
        tolerance = 1e-4
    )
})

test_that("random groups give uniform p-values, also small ones", {
    # These genes are too few for a check of the markers, which keeps it quick.
    genes <- unlist(lapply(1:4, genesOf, low = 0.7, most = 7L))
    x <- redeconvolve(doubledCounts()[genes, 1:30])
    withr::local_seed(1L)
    for (n in c(30L, 10L)) {
        p <- replicate(100L, {
            # The samples without a group are left out.
            group <- sample(c(1:n %% 2L, rep(NA, 30L - n)))
            testDesign(cbind(1, group), x = x)$pValue
        })
        expect_gt(mean(p < 0.05), 0.02)
        expect_lt(mean(p < 0.05), 0.09)
    }
})

test_that("the systematic errors' variance is that of drawing them", {
    fraction <- c(0.3, 0.2, 0.5)
    shared <- .newSharedError(diag(0.01, 3L), 0.01 * (1 - diag(3L)))
    platform <- list(
        samples = 1:2, shared = shared, conversion = .priorConversion(shared)
    )
    data <- list(
        fraction = cbind(fraction, fraction), platforms = list(platform),
        design = list(span = 1, adjusted = cbind(c(-0.5, 0.5)))
    )
    member <- c(TRUE, FALSE, FALSE)
    changes <- c(0.7, 0, 0)
    ends <- proportions(
        fraction / cosh(changes / 2) * exp(outer(changes, c(-0.5, 0.5))), 2L
    )
    withr::local_seed(2L)
    drawn <- replicate(2000L, {
        conversion <- platform$conversion
        conversion$mean <- rnorm(6L, 0, sqrt(diag(conversion$covariance)))
        diff(qlogis(.convertFractions(ends, conversion)$fraction[1L, ]))
    })
    odds <- list(member = member, reference = !member)
    variance <- .systematicVariance(data, odds, changes, 1L)
    own <- (0.15 * 0.7)^2
    expect_equal((variance(0.7) - own) / var(drawn), 1, tolerance = 0.1)
    expect_identical(variance(0), 0)
})

test_that("deconvolutions, their subsets, units and states are tested", {
    case <- doubledCase()
    table <- testComposition(case$fit, ~group)
    x <- deconvolution(case$fit)
    expect_equal(testComposition(x, ~group), table)
    expect_equal(testComposition(x["B", ], ~group)$upper, table$upper[2L])
    content <- c(A = 1, B = 3, C = 1, D = 2)
    cells <- deconvolution(x, unit = "cells", content = content)
    expect_equal(
        testComposition(cells, ~group)$estimate[2L], table$estimate[2L],
        tolerance = 0.1
    )
    states <- deconvolution(stateCase()$fit, "state")
    byState <- testComposition(states, cbind(1, 1:6))
    expect_identical(as.character(byState$cellState), rownames(states))
    expect_identical(nrow(testComposition(stateCase()$fit, cbind(1, 1:6))), 3L)
    old <- formatOneFit()
    expect_false(anyNA(
        testComposition(old, cbind(1, seq_len(nrow(fractions(old)))))
    ))
})

test_that("fractions of zero and fractions that never vary are handled", {
    fraction <- doubledCase()$fraction
    design <- cbind(1, rep(0:1, each = 30L))
    fraction[4L, 1:30] <- 0
    table <- testComposition(exactResult(fraction), design)
    expect_false(anyNA(table))
    expect_lt(table$FDR[4L], 1e-6)
    expect_gt(table$lower[4L], 0)
    fraction[] <- c(0.1, 0.2, 0.7, 0)
    table <- testComposition(exactResult(fraction), design)
    expect_identical(table$pValue > 0.9, c(TRUE, TRUE, TRUE, NA))
})

test_that("the plot shows each interval", {
    table <- testComposition(doubledCase()$fit, ~group)
    layers <- ggplot2::ggplot_build(plotCompositionTest(table))$data
    expect_identical(layers[[2L]]$xmin, table$lower)
    expect_identical(layers[[3L]]$shape, c(21, 19, 21, 21))
    expect_identical(layers[[3L]]$colour, .palette[1:4])
    expect_error(plotCompositionTest(list()), class = "ursm_error")
})
