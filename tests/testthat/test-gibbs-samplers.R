test_that("Polya-Gamma draws have the right moments and distribution", {
    # 2.88 is where the sampler changes its envelope.
    tilts <- c(0, 0.3, -1, 2, 2.87, 2.89, 4, -10, 50, 300, 900)
    for (at in seq_along(tilts)) {
        tilt <- tilts[at]
        x <- .Call(C_gibbs_polya_gamma, rep(tilt, 2e5), at)
        # Cumulants, from the representation as a sum of exponentials.
        scale <- 1 / (2 * pi^2 * (seq_len(1e5) - 0.5)^2 + tilt^2 / 2)
        centre <- if (tilt == 0) 0.25 else tanh(tilt / 2) / (2 * tilt)
        variance <- sum(scale^2)
        expect_lt(abs(mean(x) - centre), 4 * sqrt(variance / 2e5))
        expect_lt(
            abs(var(x) - variance),
            4 * sqrt((6 * sum(scale^4) + 2 * variance^2) / 2e5)
        )
        edges <- quantile(x, seq_len(99L) / 100, names = FALSE)
        chances <- diff(c(0, polyaGammaCdf(edges, tilt), 1))
        expect_gt(chisq.test(rep(2000, 100L), p = chances)$p.value, 1e-4)
    }
})

test_that("Polya-Gamma draws are corrected where the envelope is loosest", {
    # The series takes 0.5% off the density around 0.16.
    inside <- vapply(seq_len(10L), function(key) {
        x <- .Call(C_gibbs_polya_gamma, numeric(2e6), c(99L, key))
        mean(x > 0.13 & x < 0.19)
    }, 0)
    exact <- diff(polyaGammaCdf(c(0.13, 0.19), 0))
    expect_lt(abs(mean(inside) - exact), 3.5 * sqrt(exact * (1 - exact) / 2e7))
})

test_that("Polya-Gamma draws end for any tilt", {
    x <- .Call(C_gibbs_polya_gamma, c(1e10, -1e300, Inf, NaN), 1L)
    expect_equal(x[1:2] * c(2e10, 2e300), c(1, 1), tolerance = 1e-3)
    expect_identical(is.nan(x), c(FALSE, FALSE, TRUE, TRUE))
})

test_that("binomial draws follow the distribution under every method", {
    cases <- rbind(
        c(1, 0.3), c(7, 0.5), c(63, 0.01), c(64, 0.9), c(65, 1 / 3),
        c(192, 0.6), c(193, 0.05), c(193, 0.053), c(200, 0.5), c(500, 0.99),
        c(1e4, 0.8), c(5e9, 1e-9), c(5e9, 0.2), c(1e14, 2e-13), c(1e14, 0.4)
    )
    for (at in seq_len(nrow(cases))) {
        size <- cases[at, 1L]
        chance <- cases[at, 2L]
        x <- .Call(C_gibbs_binomial, rep(size, 2e5), rep(chance, 2e5), at)
        levels <- c(0.001, seq_len(39L) / 40, 0.999)
        edges <- setdiff(qbinom(levels, size, chance), size)
        bin <- findInterval(x, edges, left.open = TRUE) + 1L
        test <- chisq.test(
            tabulate(bin, length(edges) + 1L),
            p = diff(c(0, pbinom(edges, size, chance), 1))
        )
        expect_gt(test$p.value, 1e-4)
        expect_true(all(x == round(x) & x >= 0 & x <= size))
    }
    expect_identical(
        .Call(C_gibbs_binomial, c(0, 9, 9, 2^53), c(0.5, 0, 1, 1), 1L),
        c(0, 0, 9, 2^53)
    )
})

# Geweke (2004): sweeps that alternate with fresh data leave the joint
# distribution unchanged. Many short chains make the draws independent.
test_that("the cells' chain preserves the joint distribution", {
    withr::local_seed(1L)
    profile <- c(1, 2, 3, 5, 8, 13, 21, 47) / 100
    n <- 6000L
    fromPrior <- function() {
        kappa <- rnorm(2L * n, -0.5, 0.8)
        tau <- rnorm(2L * n, 6, 3)
        chance <- plogis(outer(profile, tau) + rep(kappa, each = 8L))
        present <- matrix(runif(length(chance)), 8L) < chance
        # A cell with reads has at least one gene present.
        at <- which(colSums(present) > 0)[seq_len(n)]
        list(kappa = kappa[at], tau = tau[at], present = present[, at])
    }
    statistics <- function(x) {
        mass <- colSums(x$present * profile)
        cbind(
            x$kappa, x$tau, (x$kappa + 0.5)^2, (x$tau - 6)^2, x$kappa * x$tau,
            t(x$present), mass^2, (x$kappa + 0.5) * mass, (x$tau - 6) * mass
        )
    }
    model <- list(
        profile = profile, depth = rep(5, n), unit = seq_len(n),
        kappa = c(-0.5, 0.8), tau = c(6, 3)
    )
    x <- fromPrior()
    for (round in seq_len(15L)) {
        counts <- apply(x$present * profile, 2L, rmultinom, n = 1L, size = 5L)
        x$status <- as.raw(x$present + (counts > 0))
        x <- .Call(C_gibbs_cells, model, x, gibbsSweeps(round, 2L), 1L)$chain
        x$present <- matrix(x$status > 0, 8L)
    }
    expect_lt(max(abs(meanGaps(statistics(x), statistics(fromPrior())))), 4)
})

test_that("the bulk's chain preserves the joint distribution", {
    withr::local_seed(1L)
    profile <- .normaliseColumns(matrix(rexp(12L), 4L))
    alpha <- c(0.4, 1, 2.5)
    n <- 4000L
    fromPrior <- function() {
        .normaliseColumns(matrix(rgamma(3L * n, alpha), 3L))
    }
    # Deep samples reach the binomial's rejection method.
    depth <- rep(c(10L, 2000L), length.out = n)
    countsAt <- function(w) {
        chance <- profile %*% w
        vapply(seq_len(n), function(j) {
            rmultinom(1L, depth[j], chance[, j])[, 1L] + 0
        }, numeric(4L))
    }
    statistics <- function(w, counts) {
        expected <- profile %*% w * rep(depth, each = 4L)
        misfit <- colSums((counts - expected)^2 / expected)
        cbind(t(w), t(w^2), t(log(w)), w[1L, ] * w[2L, ], misfit)
    }
    for (moves in c(0, 4)) {
        model <- list(
            profile = t(profile), alpha = alpha, unit = seq_len(n),
            moves = moves
        )
        w <- fromPrior()
        for (round in seq_len(8L)) {
            model$counts <- countsAt(w)
            peak <- .bulkPeak(model, 1L)
            model$axes <- unlist(lapply(seq_len(n), .sampleAxes, peak))
            w <- .Call(
                C_gibbs_bulk, model, list(fraction = w), gibbsSweeps(round, 8L),
                1L
            )$chain$fraction
        }
        fresh <- fromPrior()
        gaps <- meanGaps(
            statistics(w, model$counts), statistics(fresh, countsAt(fresh))
        )
        expect_lt(max(abs(gaps)), 4)
    }
})

test_that("a cell's posterior means match exact enumeration", {
    profile <- c(0.02, 0.08, 0.15, 0.3, 0.45)
    counts <- c(0, 0, 1, 0, 3)
    exact <- enumerateCell(counts, profile, c(-0.5, 1), c(4, 2))
    model <- list(
        profile = profile, depth = 4, unit = 1L, kappa = c(-0.5, 1),
        tau = c(4, 2)
    )
    chain <- list(status = as.raw(2L * (counts > 0)), kappa = 0, tau = 0)
    sweeps <- gibbsSweeps(1L, 200100L, burnIn = 100L)
    sums <- .Call(C_gibbs_cells, model, chain, sweeps, 1L)
    expect_lt(max(abs(sums$dropout / 2e5 - exact$dropout)), 0.004)
    expect_identical(sums$dropout[counts > 0], c(0, 0))
    expect_lt(abs(mean(sums$kappa) - exact$kappa), 0.015)
    expect_lt(abs(mean(sums$tau) - exact$tau), 0.025)
})

test_that("a sample's posterior means match exact enumeration", {
    profile <- cbind(c(0.7, 0.2, 0.1), c(0.1, 0.6, 0.3), c(0.25, 0.25, 0.5))
    counts <- c(4, 0, 2)
    alpha <- c(0.3, 1, 2)
    exact <- enumerateSample(counts, profile, alpha)
    model <- list(
        profile = t(profile), counts = cbind(counts), alpha = alpha, unit = 1L
    )
    peak <- .bulkPeak(model, 1L)
    model$axes <- .sampleAxes(1L, peak)
    for (moves in c(0, 0.25, 6)) {
        sums <- .Call(
            C_gibbs_bulk, c(model, list(moves = moves)),
            list(fraction = peak$fraction), gibbsSweeps(1L, 200000L), 1L
        )
        expect_lt(max(abs(colMeans(sums$fraction) - exact$fraction)), 0.004)
        expect_lt(max(abs(t(sums$reads) / 2e5 - exact$reads)), 0.03)
        expect_lt(max(abs(sums$logSum / 2e5 - exact$meanLog)), 0.03)
    }
})

test_that("the peak and curvature of a sample match numerical ones", {
    withr::local_seed(1L)
    profile <- .normaliseColumns(matrix(rexp(120L), 30L))
    counts <- rmultinom(1L, 3000L, profile %*% c(0.2, 0.5, 0, 0.3)) + 0
    alpha <- c(1, 2, 0.5, 1)
    model <- list(profile = t(profile), counts = counts, alpha = alpha)
    peak <- .bulkPeak(model, 1L)
    w <- rep(0.25, 4L)
    for (step in seq_len(3000L)) {
        w <- w * crossprod(profile, counts / profile %*% w) + alpha
        w <- as.vector(w) / sum(w)
    }
    expect_equal(c(peak$fraction), w, tolerance = 1e-5)
    curvature <- optimHess(w[-4L], function(x) {
        x <- c(x, 1 - sum(x))
        -sum(counts * log(profile %*% x), alpha * log(x))
    }, control = list(ndeps = rep(1e-5, 3L)))
    covariance <- tcrossprod(.sampleAxes(1L, peak))
    expect_equal(solve(covariance[-4L, -4L]), curvature, tolerance = 1e-3)
    expect_lt(max(abs(rowSums(covariance))), 1e-15)
})

test_that("burn-in and thinning pick sweeps of one chain, however it is cut", {
    model <- list(
        profile = c(0.2, 0.3, 0.5), depth = c(2, 3), unit = 1:2,
        kappa = c(0, 1), tau = c(1, 1)
    )
    chain <- list(
        status = as.raw(c(0, 0, 2, 2, 0, 2)), kappa = c(0, 0), tau = c(1, 1)
    )
    sweep <- function(chain, sweeps) {
        .Call(C_gibbs_cells, model, chain, sweeps, 1L)
    }
    every <- sweep(chain, gibbsSweeps(7L, 19L))
    plan <- list(key = 7L, burnIn = 4L, samples = 5L, thin = 3L)
    whole <- .runChain(sweep, chain, plan, 6, c("kappa", "tau"))
    cut <- .runChain(sweep, chain, plan, 6, c("kappa", "tau"), budget = 12)
    expect_identical(whole$kappa, every$kappa[c(7, 10, 13, 16, 19), ])
    expect_identical(whole$chain, every$chain)
    expect_equal(cut, whole, tolerance = 1e-12)
    expect_identical(chain$kappa, c(0, 0))
})

test_that("the entry points refuse malformed arguments", {
    cells <- list(
        model = list(
            profile = c(0.5, 0.5), depth = 1, unit = 1L, kappa = c(0, 1),
            tau = c(0, 1)
        ),
        chain = list(status = as.raw(c(0, 2)), kappa = 0, tau = 0),
        sweeps = gibbsSweeps(1L, 2L)
    )
    bulk <- list(
        model = list(
            profile = diag(0.8, 2L) + 0.1, counts = cbind(c(1, 2)),
            alpha = c(1, 1), unit = 1L, axes = c(0.1, -0.1), moves = 1
        ),
        chain = list(fraction = c(0.5, 0.5)), sweeps = gibbsSweeps(1L, 2L)
    )
    for (case in list(list(C_gibbs_cells, cells), list(C_gibbs_bulk, bulk))) {
        call <- function(x) .Call(case[[1L]], x$model, x$chain, x$sweeps, 1L)
        good <- case[[2L]]
        expect_type(call(good), "list")
        for (part in names(good)) {
            for (name in names(good[[part]])) {
                for (value in list(NULL, "a", list(1), rep(NaN, 7L))) {
                    bad <- good
                    bad[[part]][[name]] <- value
                    expect_error(call(bad), "must")
                }
            }
        }
    }
    cells$chain$kappa <- NaN
    expect_error(
        .Call(C_gibbs_cells, cells$model, cells$chain, cells$sweeps, 1L),
        "not finite"
    )
    expect_error(.Call(C_gibbs_binomial, 1.5, 0.5, 1L), "whole numbers")
})
