counts <- cbind(c(5, 5, 0, 0), 1:4)
dimnames(counts) <- list(c("a", "b", "c", "d"), c("first", "second"))

# A fit in which every parameter stays at its start.
startWith <- function(..., sc = counts, bulk = 10 * counts,
                      cellType = c("x", "y"), markers = NULL) {
    control <- ursmControl(
        start = list(...), fixed = c("profile", "alpha", "dropout")
    )
    # On so few genes the types are too alike, of which ursm() warns.
    fit <- suppressWarnings(classes = "ursm_warning", ursm(
        sc, bulk, cellType,
        markers = markers, model = "paper", control = control, verbose = FALSE
    ))
    c(lapply(coef(fit), unname), list(profile = unname(fittedProfile(fit))))
}

test_that("the default start is the supplement's", {
    start <- startWith()
    least <- 1e-4 / 4
    expect_equal(start$profile[, 1L], c(0.5 - least, 0.5 - least, least, least))
    expect_equal(start$profile[, 2L], 1:4 / 10)
    expect_identical(start$alpha, c(1, 1))
    expect_equal(plogis(start$muKappa + start$muTau * c(0, 0.25)), c(0.4, 0.7))
})

test_that("given values replace the defaults, matched by name", {
    profile <- cbind(y = 1:5, x = c(1, 1, 1, 1, 9))
    rownames(profile) <- c("d", "c", "b", "a", "other")
    start <- startWith(
        profile = profile, alpha = c(y = 3, x = 2), kappa = -2, tau = c(7, 3)
    )
    expect_equal(start$profile, cbind(0.25, c(0.4, 0.3, 0.2, 0.1)))
    expect_identical(start$alpha, c(2, 3))
    expect_identical(c(start$muKappa, start$muTau, start$sigmaTau), c(-2, 7, 3))
    expect_identical(start$sigmaKappa, startWith()$sigmaKappa)
    expect_identical(startWith(alpha = 5L)$alpha, c(5, 5))
})

test_that("starting values that do not fit the model are refused", {
    expectRefusal(startWith(alpha = 1:3), "3 type", "model has 2")
    expectRefusal(startWith(alpha = c(x = 1, z = 1)), "lacks the type \"y\"")
    expectRefusal(startWith(alpha = c(x = 1, y = 1, x = 2)), "repeats")
    expectRefusal(startWith(profile = matrix(1, 3L, 2L)), "3 gene", "has 4")
    expectRefusal(startWith(profile = cbind(1:4, 0)), "column of zeros")
})

test_that("a type without cells starts from the bulk and the markers", {
    sim <- gibbsSimulation(
        nGenes = 100L, nCells = c(30L, 30L, 0L), nSamples = 60L, nMarkers = 5L
    )
    truth <- unname(sim$truth$profile)
    start <- startWith(
        sc = round(1e6 * sim$truth$profile[, 1:2]), bulk = sim$bulk[1:90, ],
        cellType = c("type1", "type2"), markers = sim$truth$markers
    )$profile[, 3L]
    expect_equal(start[1:10], rep(1e-6, 10L))
    expect_equal(start[91:100], rowMeans(truth[91:100, 1:2]), tolerance = 1e-3)
    distance <- function(x) {
        sum(abs(proportions(x) - proportions(truth[1:90, 3L])))
    }
    expect_lt(distance(start[1:90]), distance(rowSums(sim$bulk[1:90, ])) / 3)
})
