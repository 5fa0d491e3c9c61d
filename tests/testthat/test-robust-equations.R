# Three profiled columns and a missing one, whose signals are off by the
# factors exp(-b), with little other noise.
closureCase <- function(b = c(0.3, -0.2, 0, 1), nSamples = 40L, own = 1e-4) {
    withr::local_seed(1L)
    share <- .normaliseColumns(matrix(stats::rgamma(4L * nSamples, 1), 4L))
    noise <- stats::rnorm(length(share), 0, sqrt(own))
    list(share = share, b = b, closure = .newConstraint(
        signal = share * exp(noise - b), profiled = c(TRUE, TRUE, TRUE, FALSE),
        centre = numeric(4L), variance = c(0.1, 0.1, 0.1, 2), level = 0.05,
        own = rep(own, 4L)
    ))
}

test_that("closure's objective is the written one, with the right gradient", {
    closure <- closureCase(own = 0.01)$closure
    constants <- .robustConstants
    # Equations 5 and 6.
    twin <- function(b) {
        scaled <- closure$signal * exp(b)
        p <- prop.table(scaled, 2L)
        profiled <- 1 - p[4L, ]
        sd <- sqrt(colSums(p^2 * 0.01) + (profiled * constants$totalSd)^2)
        gaps <- stats::dt(log(colSums(scaled)) / sd, .tailDf) * profiled / sd
        covariance <- diag(c(0.1, 0.1, 0.1, 2))
        covariance[1:3, 1:3] <- covariance[1:3, 1:3] + 0.05
        -sum(log(gaps)) / (1 + 39 / constants$independentSamples) +
            stats::mahalanobis(b, numeric(4L), covariance) / 2
    }
    x <- c(0.9, 0.3, 0.6, 0.5)
    y <- c(0.2, -0.1, 0, 1)
    value <- function(x) .constraintObjective(closure, x)$value
    expect_equal(value(x) - value(y), twin(x) - twin(y), tolerance = 1e-4)
    expect_equal(
        .constraintObjective(closure, x)$gradient, numericGradient(value, x),
        tolerance = 1e-6
    )
})

test_that("closure recovers the types' scales from a cohort that varies", {
    case <- closureCase()
    mode <- .solveConstraint(case$closure)
    expect_lt(max(abs(mode$b - case$b)), 0.02)
    closed <- .constrainSamples(
        case$closure, mode, case$closure$signal, matrix(0, 16L, 40L)
    )
    expect_lt(max(abs(closed$w - case$share)), 0.015)
})

test_that("a sample's gap goes to the type that varies, as a normal law says", {
    own <- c(0.04, 1e-4, 1e-4)
    signal <- cbind(c(0.48, 0.3, 0.2))
    closure <- .newConstraint(
        signal, rep(TRUE, 3L), numeric(3L), rep(1, 3L), 0, own
    )
    mode <- list(b = numeric(3L), totalSd = 0.01)
    closed <- .constrainSamples(closure, mode, signal, matrix(0, 9L, 1L))
    # Importance sampling of e, given that the shares add up to one.
    e <- withr::with_seed(1L, matrix(stats::rnorm(6e5, 0, sqrt(own)), 3L))
    drawn <- as.vector(signal) * exp(e)
    exact <- stats::cov.wt(t(drawn), stats::dnorm(log(colSums(drawn)), 0, 0.01))
    expect_equal(
        prop.table(c(closed$w)), prop.table(exact$center),
        tolerance = 0.002
    )
    expect_lt(max(abs(closed$covariance - c(exact$cov))), 0.1 * exact$cov[1L])
})

test_that("a signal's posterior mean agrees with quadrature", {
    cases <- expand.grid(
        a = c(0.02, 0.5, 1, 6, 80), z = c(-40, -2, 0, 3, 7, 12)
    )
    exact <- mapply(function(a, z) {
        # With s = t^a, the spike at zero is integrated exactly.
        s <- seq(0.5, 4e5) / 4e5 * (max(z, 0) + sqrt(a) + 7)^min(a, 1)
        t <- s^(1 / min(a, 1))
        logDensity <- max(a - 1, 0) * log(t) + z * t - t^2 / 2
        stats::weighted.mean(t, exp(logDensity - max(logDensity)))
    }, cases$a, cases$z)
    expect_lt(max(abs(.tiltedMean(cases$a, cases$z) / exact - 1)), 0.005)

    # The mode in log w, and its curvature, of w^0.3 exp(-(w - 5)^2 / 32).
    mode <- (5 + sqrt(25 + 4 * 0.3 * 16)) / 2
    expect_equal(
        .signalMeans(mode, 1 / (1 / 16 + 0.3 / mode^2), 0.3),
        4 * .tiltedMean(0.3, 5 / 4)
    )
})

test_that("the cohort's alpha is that of the Dirichlet law that drew it", {
    alpha <- c(0.2, 2, 5)
    w <- withr::with_seed(1L, matrix(stats::rgamma(3e4, alpha), 3L))
    found <- .cohortAlpha(list(w = w, covariance = matrix(0, 9L, 1e4)))
    expect_lt(max(abs(found / alpha - 1)), 0.05)
})

test_that("column products match their definition", {
    x <- matrix(sin(1:60), 4L)
    expect_identical(.columnProducts(x), apply(x, 2L, tcrossprod))
})
