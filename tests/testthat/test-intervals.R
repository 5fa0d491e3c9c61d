# Four states with errors of every kind, away from the prior mean.
conversionCase <- function(size = 1) {
    withr::with_seed(1L, {
        root <- matrix(stats::rnorm(64L, 0, 0.1 * size), 8L)
        list(
            p = proportions(matrix(stats::rgamma(12L, 2), 4L), 2L),
            conversion = list(
                mean = stats::rnorm(8L), covariance = tcrossprod(root),
                background = matrix(stats::runif(16L, 0, 0.1), 4L) *
                    (1 - diag(4L)),
                ownScale = 1
            ),
            members = rbind(a = c(1, 0, 1, 0), b = c(0, 1, 0, 0))
        )
    })
}

# Equation 13, one transfer at a time.
convertTwin <- function(p, mean, background) {
    move <- 0 * p
    for (k in 1:4) {
        for (l in 1:4) {
            amount <- mean[4L + k] * background[k, l] * p[l]
            move[k] <- move[k] + amount
            move[l] <- move[l] - amount
        }
    }
    proportions(ifelse(move < 0, p^2 / (p - move), p + move) * exp(mean[1:4]))
}

test_that("a conversion and its gradient agree with a plain twin", {
    case <- conversionCase()
    conversion <- case$conversion
    converted <- .convertFractions(case$p, conversion)
    gradient <- .fractionGradient(case$p, conversion, converted)(
        case$members["a", ]
    )
    for (j in 1:3) {
        twin <- function(x) convertTwin(case$p[, j], x, conversion$background)
        expect_equal(converted$fraction[, j], twin(conversion$mean))
        sumOfTwo <- function(x) sum(twin(x)[c(1L, 3L)])
        expect_equal(
            gradient[, j], numericGradient(sumOfTwo, conversion$mean),
            tolerance = 1e-5
        )
    }
})

test_that("the standard errors are those of simulated errors", {
    case <- conversionCase(0.2)
    conversion <- case$conversion
    p <- case$p[, 1L]
    own <- 1e-3 * (diag(p) - outer(p, p))
    assays <- .fractionAssays(cbind(p), cbind(c(own)), conversion, case$members)
    spread <- function(draw) {
        draws <- withr::with_seed(1L, replicate(5000L, draw()))
        apply(case$members %*% draws, 1L, stats::sd)
    }
    root <- t(chol(conversion$covariance))
    shared <- spread(function() {
        mean <- conversion$mean + root %*% stats::rnorm(8L)
        convertTwin(p, mean, conversion$background)
    })
    expect_equal(assays$sharedSe[, 1L], shared, tolerance = 0.04)
    counted <- spread(function() {
        drawn <- stats::rmultinom(1L, 1000L, p)[, 1L] / 1000
        convertTwin(drawn, conversion$mean, conversion$background)
    })
    expect_equal(assays$ownSe[, 1L], counted, tolerance = 0.08)
})

test_that("each error alone gives the limits of its own scale", {
    q <- c(0.02, 0.3, 0.9)
    z <- c(lower = -1.96, upper = 1.96)
    limits <- function(...) do.call(cbind, .fractionLimits(q, ...))
    expect_equal(
        limits(0, (0.7 * q * (1 - q))^2, 0),
        stats::plogis(outer(stats::qlogis(q), 0.7 * z, "+")),
        tolerance = 1e-3
    )
    expect_equal(limits(0, 0, 1e-4), outer(q, 0.01 * z, "+"))
    arcsine <- sin(outer(asin(sqrt(q)), z / 200, "+"))^2
    expect_equal(
        limits(q * (1 - q) / 1e4, 0, 0) - q, arcsine - q,
        tolerance = 2e-3
    )
    ends <- .fractionLimits(c(0, 1e-9, 1), 1e-4, 0, 0)
    expect_equal(ends$lower[1:2], c(0, 0))
    expect_equal(c(ends$upper[1:2], 1 - ends$lower[3L]), rep(0.029, 3L),
        tolerance = 0.02
    )
})

test_that("a platform's error is shared, and the intervals allow for it", {
    scores <- vapply(1:4, function(seed) {
        sim <- seeded(seed, nSamples = 20L, platformSd = 0.7)
        result <- deconvolution(quietFit(sim))
        truth <- t(sim$truth$fraction)
        c(
            covered = mean(
                denseAssay(result, "lower") <= truth &
                    truth <= denseAssay(result, "upper")
            ),
            shared = mean(denseAssay(result, "sharedSe"))
        )
    }, c(covered = 0, shared = 0))
    expect_gt(mean(scores["covered", ]), 0.9)
    same <- deconvolution(quietFit(seeded(1L, nSamples = 20L)))
    expect_gt(min(scores["shared", ]), 3 * mean(denseAssay(same, "sharedSe")))
})

test_that("the content's uncertainty is shared, unless it is given", {
    fit <- robustCase()$fit
    estimated <- deconvolution(fit, unit = "cells")
    table <- S4Vectors::metadata(estimated)$content
    given <- deconvolution(
        fit,
        unit = "cells", content = stats::setNames(table$content, table$cellType)
    )
    expect_equal(denseAssay(given), denseAssay(estimated))
    expect_equal(denseAssay(given, "ownSe"), denseAssay(estimated, "ownSe"))
    wider <- denseAssay(estimated, "upper") - denseAssay(given, "upper")
    expect_gt(min(wider), 0)
    expect_match(S4Vectors::metadata(given)$content$source, "^given$")
})

test_that("a type's background is its markers' level in the other types", {
    profile <- cbind(c(10, 20, 40, 1, 1, 1), c(1, 4, 12, 50, 10, 5), 0.5)
    overlap <- rbind(c(1, 0.2, 0.025), c(0.1, 1, 0.05), c(1, 1, 1))
    platform <- list(
        states = .newStates(1:3, vector("list", 3L), logical(3L)),
        closure = list(profiled = rep(TRUE, 3L)), scatter = 0.5,
        mode = list(b = numeric(3L), covariance = diag(3L)),
        initial = list(
            signature = list(profile = profile),
            iterate = list(factorVariance = 0.3, biological = 0.2)
        )
    )
    constants <- .robustConstants
    expect_equal(
        .sharedError(platform, NULL, FALSE)$background,
        (overlap + constants$hiddenBackground) * sqrt(constants$spilloverPart) *
            (1 - diag(3L))
    )
})
