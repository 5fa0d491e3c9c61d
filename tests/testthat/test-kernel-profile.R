withr::with_seed(1L, {
    profile <- .ontoSimplex(matrix(stats::rlnorm(111L, 0, 6), 37L))
    first <- matrix(stats::rnorm(111L, 0, 5), 37L)
    second <- matrix(stats::rnorm(111L, 1, 3), 37L)
})
least <- .profileFloor(37L)

test_that("the information is kept within its bounds", {
    expected <- abs(first)
    expect_equal(
        .Call(C_bounded_information, expected, second),
        pmin(pmax(expected, second / 1.5), pmax(3 * second, expected / 30))
    )
})

test_that("the Newton system keeps sums, and holds entries at the floor", {
    score <- first - sweep(profile, 2L, colSums(first), "*")
    held <- score < 0 & profile < 1.01 * least
    expect_true(any(held))
    system <- .Call(C_profile_system, profile, least, first, second, TRUE)
    expect_equal(system$score, replace(score, held, 0))
    expect_equal(system$diagonal[!held], pmax(second, -score, 1e-10)[!held])
    expect_gt(min(system$diagonal[held]), 1e20)
    fixed <- .Call(C_profile_system, profile, least, first, second, FALSE)
    expect_identical(fixed$score, 0 * profile)
})

test_that("steps and roots give the profiles that their formulas do", {
    expect_equal(
        .Call(C_stepped_profile, profile, least, 4 * first, 0.5),
        .ontoSimplex(profile * pmin(pmax(1 + 2 * first, 0.1), 10))
    )
    expect_equal(
        .Call(C_profile_of_roots, profile, least, c(7, 7, first / 10)),
        .ontoSimplex(pmax(first / 10, 0.3 * sqrt(profile))^2)
    )
    expect_error(.Call(C_profile_of_roots, profile, least, 1), "too short")
})

test_that("sums of vectors are those of matrix algebra", {
    vectors <- lapply(1:3, function(k) first[, k])
    expect_equal(
        .Call(C_inner_products, vectors, second[, 1L]),
        c(crossprod(first, second[, 1L]))
    )
    expect_equal(
        .Call(C_weighted_sum, vectors, c(2, -1, 0.5)),
        c(first %*% c(2, -1, 0.5))
    )
    expect_error(.Call(C_inner_products, vectors, 1), "vectors")
    expect_error(.Call(C_weighted_sum, list(), numeric()), "vectors")
})

test_that("acceleration finds the fixed point of a slow linear map", {
    rate <- c(0.999, 0.99, 0.5)
    engine <- .newEngine(
        "linear", list(x = numeric(3L), damping = 0), 30L,
        step = function(iterate) {
            x <- rate * iterate$x + (1 - rate) * 1:3
            .newStep(.revise(iterate, x = x), 0, max(abs(x - iterate$x)))
        },
        pack = function(iterate) iterate$x,
        unpack = function(vector, iterate) .revise(iterate, x = vector)
    )
    run <- list(control = ursmControl(tolerance = 1e-8), verbose = FALSE)
    em <- .runEm(engine, run)
    expect_true(em$convergence$converged)
    expect_equal(em$iterate$x, 1:3, tolerance = 1e-4)
})

test_that("the prior of log ratios splits them as reweighting in R does", {
    ratio <- first / 5
    variance <- 0.1 + abs(second)
    own <- 1 / variance
    common <- 1 / 2
    for (round in 1:4) {
        factor <- rowSums(own * ratio) / (common + rowSums(own))
        own <- 4 / (3 * variance + (ratio - factor)^2)
        common <- 4 / (3 * 2 + factor^2)
    }
    factor <- rowSums(own * ratio) / (common + rowSums(own))
    logDensity <- function(x) {
        stats::dt(x, 3, log = TRUE) - stats::dt(0, 3, log = TRUE)
    }
    prior <- .Call(C_factor_prior, ratio, 2, variance, 3, 2L)
    expect_equal(prior$own, own)
    expect_equal(prior$lowRank, own / sqrt(common + rowSums(own)))
    expect_equal(prior$score, own * (factor - ratio))
    expect_equal(
        prior$value,
        logDensity(factor / sqrt(2)) +
            rowSums(logDensity((ratio - factor) / sqrt(variance)))
    )
})
