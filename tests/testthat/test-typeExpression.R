test_that("counts are split by profile times proportion", {
    sim <- paperCase()
    profile <- denseAssay(profiles(sim$fit))
    fraction <- fractions(sim$fit)
    expected <- sim$bulk * outer(profile[, 2L], fraction[, 2L]) /
        tcrossprod(profile, fraction)
    lazy <- typeExpression(sim$fit, "type2")
    expect_s4_class(lazy, "DelayedMatrix")
    expect_equal(as.matrix(lazy), expected)
    expect_equal(
        as.matrix(lazy[c(5L, 2L, 5L), 9:8]), expected[c(5L, 2L, 5L), 9:8]
    )
    for (type in list("type9", 1L, NA, c("type1", "type2"), sum)) {
        expect_error(typeExpression(sim$fit, type), "must be one of")
    }
})

test_that("the types add up to the bulk, whatever its rows and samples", {
    sim <- messyCase()
    # Counts outside the model, in the sample that has no proportions.
    sim$fit@bulk$counts["bulkOnly", 2L] <- sim$bulk["bulkOnly", 2L] <- 9L
    parts <- lapply(oddNames, function(type) {
        as.matrix(typeExpression(sim$fit, type))
    })
    expect_equal(Reduce(`+`, parts), sim$bulk)
    expect_equal(
        parts[[1L]]["bulkOnly", -2L],
        sim$bulk["bulkOnly", -2L] * fractions(sim$fit)[-2L, 1L]
    )
})

test_that("a type is the sum of its states", {
    part <- function(name) as.matrix(typeExpression(stateCase()$fit, name))
    expect_equal(part("T"), part("type1") + part("type3"))
})

test_that("a bulk too large to hold is read only where asked", {
    fit <- paperCase()$fit
    rows <- 2000000L
    samples <- rep(1:12, 2000L)
    fit@bulk$counts <- Matrix::sparseMatrix(
        rows, 24000L,
        x = 8, dims = c(rows, 24000L)
    )
    fit@bulk$gene <- c(1:200, rep(NA, rows - 200L))
    fit@bulk$fraction <- fit@bulk$fraction[, samples]
    fit@bulk$covariance <- fit@bulk$covariance[, , samples]
    each <- c("depth", "correlation", "misfit", "unexplained", "foreign")
    for (name in each) {
        fit@bulk[[name]] <- fit@bulk[[name]][samples]
    }
    fit@bulk$colData <- NULL
    expect_equal(
        typeExpression(fit, "type3")[rows, 24000L],
        8 * fit@bulk$fraction[[3L, 12L]]
    )
})
