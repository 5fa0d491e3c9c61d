test_that("alpha is recovered from its expected logarithms", {
    cases <- list(
        c(1, 2, 3), c(0.002, 0.01), c(2e4, 1e4, 7e4), c(1e6, 3, 0.5),
        rep(0.1, 30L)
    )
    for (alpha in cases) {
        meanLog <- digamma(alpha) - digamma(sum(alpha))
        for (start in c(1e-3, 1, 1e8)) {
            fitted <- .fitDirichlet(meanLog, rep(start, length(alpha)))
            expect_lt(max(abs(fitted / alpha - 1)), 1e-6)
        }
    }
})

test_that("alpha is projected gradient ascent's optimum, also at the bound", {
    for (meanLog in list(c(-2.5, -1.2, -0.9), c(-5000, -1, -0.8))) {
        slow <- projectedAscent(
            c(1e-3, 1, 1),
            function(a) lgamma(sum(a)) + sum(a * meanLog - lgamma(a)),
            function(a) meanLog + digamma(sum(a)) - digamma(a),
            function(a) pmax(a, 1e-3)
        )
        expect_equal(.fitDirichlet(meanLog, c(1, 1, 1)), slow, tolerance = 1e-5)
    }
})

test_that("degenerate input leaves alpha in its range", {
    expect_identical(.fitDirichlet(0, 2), 2)
    expect_identical(.fitDirichlet(c(NA, -1), c(2, 3)), c(2, 3))
    expect_identical(.fitDirichlet(c(-Inf, -Inf), c(1, 1)), c(1e-3, 1e-3))
    # Samples that are all the same send the total to its bound.
    expect_equal(
        .fitDirichlet(log(c(0.2, 0.8)), c(1, 1)), c(2.5e7, 1e8),
        tolerance = 1e-6
    )
})
