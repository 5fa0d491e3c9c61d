# An E-step's sums for one type of 12 genes. The first two have no counts: one
# belongs at the floor, and the other above it.
columnProblem <- function(genes) {
    withr::local_seed(1L)
    cells <- list(
        counts = cbind(c(0, 0, rpois(10L, 20))),
        linear = cbind(c(-2000, 900, rnorm(10L, -200, 50))),
        quadratic = cbind(runif(12L, 1000, 6000))
    )
    reads <- rpois(length(genes), 60) * (genes > 2L)
    list(cells = cells, bulk = list(genes = genes, reads = cbind(reads)))
}

test_that("the profile's solver reaches projected gradient ascent's optimum", {
    least <- .profileFloor(12L)
    for (genes in list(1:12, c(1L, 4:9), 12L)) {
        problem <- columnProblem(genes)
        counts <- problem$cells$counts[, 1L]
        linear <- problem$cells$linear[, 1L]
        quadratic <- problem$cells$quadratic[, 1L]
        reads <- replace(numeric(12L), genes, problem$bulk$reads)
        objective <- function(a) {
            sum(counts * log(a) + linear * a - quadratic * a^2 / 2) +
                sum(reads * log(a / sum(a[genes])))
        }
        gradient <- function(a) {
            (counts + reads) / a + linear - quadratic * a -
                seq_len(12L) %in% genes * sum(reads) / sum(a[genes])
        }
        flat <- rep(1 / 12, 12L)
        slow <- projectedAscent(flat, objective, gradient, function(v) {
            projectOnSimplex(v, least)
        })
        fast <- .maximiseProfile(flat, 1L, problem$cells, problem$bulk)
        expect_equal(fast, slow, tolerance = 1e-6)
        expect_gte(objective(fast), objective(slow) - 1e-9)
        expect_equal(sum(fast), 1, tolerance = 1e-12)
        expect_equal(min(fast), least)
    }
})

test_that("a type without cells follows its reads on the shared genes", {
    column <- c(0.1, 0.2, 0.3, 0.4)
    bulk <- list(genes = 2:4, reads = cbind(c(30, 0, 10)))
    least <- .profileFloor(4L)
    expect_equal(
        .maximiseProfile(column, 1L, NULL, bulk),
        c(0.1, 0.75 * (0.9 - least), least, 0.25 * (0.9 - least))
    )
    expect_identical(.maximiseProfile(column, 1L, NULL, NULL), column)
})

test_that("the M-step maximises the ELBO in every parameter", {
    withr::local_seed(1L)
    sim <- gibbsSimulation()
    data <- .prepareInputs(sim$sc, sim$bulk[1:30, ], sim$cellType)
    run <- .openRun(gibbsControl(), 1L, NULL, FALSE)
    counts <- .gibbsCounts(data)
    iterate <- list(
        seed = 1:2, iteration = 0L,
        parameters = .startParameters(counts$naive, data, run$control)
    )
    means <- .gibbsEStep(iterate, counts, run)
    elbo <- function(p) .gibbsElbo(p, means$cells, means$bulk)
    best <- .gibbsMStep(iterate$parameters, means$cells, means$bulk, NULL)
    for (name in names(best)) {
        noise <- rnorm(length(best[[name]]), 0, 1e-3)
        for (sign in c(-1, 1)) {
            moved <- best
            moved[[name]] <- best[[name]] * exp(sign * noise)
            if (name == "profile") {
                moved$profile <- .floorProfile(moved$profile)
            }
            expect_lt(elbo(moved), elbo(best))
        }
    }
})

test_that("the cells' sums give the supplement's expected log likelihood", {
    profile <- c(0.05, 0.15, 0.3, 0.5)
    model <- list(
        profile = profile, depth = 2, unit = 1L, kappa = c(-1, 1e-8),
        tau = c(5, 1e-8)
    )
    chain <- list(status = as.raw(c(0, 0, 0, 2)), kappa = -1, tau = 5)
    sums <- .Call(C_gibbs_cells, model, chain, gibbsSweeps(1L, 200000L), 1L)
    psi <- -1 + 5 * profile
    omega <- tanh(psi / 2) / (2 * psi)
    centred <- 0.5 - sums$dropout[, 1L] / 2e5
    expect_equal(sums$quadratic / 2e5, 25 * omega, tolerance = 0.005)
    expect_equal(sums$linear / 2e5, 5 * (centred + omega), tolerance = 0.005)
    expect_equal(
        sums$constant / 2e5, -sum(centred + omega / 2),
        tolerance = 0.005
    )
})

test_that("drift tells a trend from a random walk", {
    withr::local_seed(1L)
    walk <- apply(matrix(rnorm(11L * 5000L), 11L), 2L, cumsum)
    expect_lt(.netDrift(walk), 0.9)
    expect_equal(.netDrift(walk + 0.5 * (0:10)), 5, tolerance = 0.05)
    expect_equal(.netDrift(cbind(0:10, NA)), 10)
})
