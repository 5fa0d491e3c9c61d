# The three steps in the comment of .shrunkDispersions().
shrinkageTwin <- function(estimate, mean, cells, noise) {
    law <- .dispersionPrior
    weightAt <- function(phi) {
        variance <- 2 * mean^2 * (1 + phi) * (1 + noise + phi * mean)^2 +
            mean * noise * (1 + noise) * (1 + 3 * noise)
        variance <- variance / sweep(mean^4, 2L, pmax(cells - 1, 0), "*")
        replace(1 / (variance / phi^2 + law$groupSpread), mean == 0, 0)
    }
    weight <- weightAt(law$typical)
    level <- log(pmax(mean, .Machine$double.xmin))
    used <- weight > 0
    total <- function(x) c(rowsum((weight * x)[used], floor(level[used])))
    overall <- (sum(total(estimate)) + law$typical) / (sum(total(1)) + 1)
    height <- pmax((total(estimate) + overall) / (total(1) + 1), law$leastTrend)
    trend <- 0 * mean + if (length(height) == 1L) {
        max(overall, law$leastTrend)
    } else {
        stats::approx(total(level) / total(1), height, level, rule = 2L)$y
    }
    weight <- weightAt(trend)
    ratio <- (rowSums(weight * estimate / trend) + 1 / law$geneSpread) /
        (rowSums(weight) + 1 / law$geneSpread)
    prior <- trend * pmax(ratio, law$leastShare)
    pmax(
        prior + law$groupSpread * weightAt(prior) * (estimate - prior),
        law$leastShare * prior
    )
}

test_that("dispersions are shrunk as written", {
    withr::local_seed(1L)
    estimate <- matrix(stats::rnorm(600L, 0.5, 0.6), 200L)
    wide <- replace(matrix(stats::rlnorm(600L, -1, 2), 200L), 1:5, 0)
    narrow <- matrix(stats::runif(600L, 1.1, 2.6), 200L)
    cells <- c(300L, 1L, 20L)
    moments <- list(cells = cells, size = cells)
    for (mean in list(wide, narrow)) {
        for (noise in c(0, 0.7)) {
            expect_equal(
                .shrunkDispersions(moments, mean, noise, estimate = estimate),
                shrinkageTwin(estimate, mean, cells, noise)
            )
        }
    }
})

test_that("an effect's likelihood is the negative binomial's", {
    withr::local_seed(1L)
    expected <- matrix(stats::rlnorm(150L, 1, 2), 50L)
    observed <- 0 * expected + stats::rnbinom(150L, 2, mu = expected)
    exact <- vapply(.effectVarianceGrid, function(v) {
        rowSums(stats::dnbinom(observed, 1 / v, mu = expected, log = TRUE))
    }, numeric(50L))
    found <- .Call(
        C_effect_likelihood, observed, expected, .effectVarianceGrid, 2L
    )
    expect_equal(found - found[, 1L], exact - exact[, 1L])
})

test_that("the factors' residual sums are those of dense matrices", {
    sim <- richCase()
    model <- denoiserOf(sim$fit)$model
    cells <- denoiserOf(sim$fit)$cells
    counts <- sim$sc
    run <- plainRun()
    packed <- packCase(list(counts = counts, type = cells$group), run)
    moments <- .groupMoments(packed, cells, 2L, run)
    basis <- .factorBasis(model, moments, which(model$factorRow > 0L))
    basis$loading <- model$loading
    plain <- replace(model, "usesFactor", list(model$usesFactor & FALSE))
    plain$link <- NULL
    residual <- unname(counts - priorMeanTwin(plain, cells))[basis$genes, ] *
        basis$weight[, cells$group]
    sums <- .residualSums("project", packed, model, basis, cells, run)
    expect_equal(sums$projection, model$loading %*% residual)
    sums <- .residualSums("cross", packed, model, basis, cells, run)
    expect_equal(sums$cross, tcrossprod(cells$score, residual))
    along <- residual * crossprod(model$loading, cells$score)
    expect_equal(sums$agreement, unname(t(rowsum(t(along), cells$group))))
})

test_that("a cell's entries meet loadings and scores of any rank", {
    withr::local_seed(1L)
    case <- cellCase(150L, c(9L, 12L))
    case$counts[2L, ] <- case$counts[2L, ] + 0.5
    run <- plainRun()
    packed <- packCase(case, run)
    cells <- .countMolecules(packed, packed$type, NULL)
    genes <- seq(2L, 150L, 2L)
    weight <- matrix(1:150, 75L) + 0
    table <- list(row = match(1:150, genes, 0L), weight = weight)
    y <- unname(as.matrix(case$counts))[genes, ] * table$weight[, cells$group]
    for (rank in c(1L, 7L, 16L, 39L)) {
        table$loading <- matrix(stats::rnorm(rank * 75L), rank)
        cells$score <- matrix(stats::rnorm(rank * 21L), rank)
        sums <- .passOverCells("project", packed, cells, run, table = table)
        expect_equal(sums$projection, table$loading %*% y)
        sums <- .passOverCells("cross", packed, cells, run, table = table)
        expect_equal(sums$cross, tcrossprod(cells$score, y))
    }
})

test_that("the chance of any count is the negative binomial's", {
    withr::local_seed(1L)
    means <- matrix(stats::rlnorm(900L, -3, 5), 300L)
    phi <- stats::rlnorm(300L, -1, 3)
    exact <- stats::pnbinom(0, 1 / phi, mu = 2 * means, lower.tail = FALSE)
    expect_equal(
        log(.chanceOfAny(means, phi, 2)), log(rowMeans(matrix(exact, 300L)))
    )
})

test_that("dispersions by moments are those of the cells' residuals", {
    withr::local_seed(1L)
    size <- stats::runif(30L, 50, 200)
    share <- c(0, stats::runif(9L))
    effect <- matrix(stats::runif(300L, 0.5, 2), 10L)
    y <- matrix(stats::rnbinom(300L, 2, mu = outer(share, size)), 10L)
    column <- function(x) cbind(rowSums(x))
    moments <- list(
        count = column(y), square = column(y^2), bySize = y %*% size,
        cells = 30L, size = sum(size), squaredSize = sum(size^2)
    )
    twin <- function(m) {
        left <- 1 - sum(size^2) / sum(size)^2
        phi <- (column((y - m)^2) / left - 1.3 * column(y)) / column(m^2)
        replace(phi, 1L, 0)
    }
    expect_equal(
        .momentDispersions(moments, cbind(share), 0.3), twin(outer(share, size))
    )
    expect_equal(
        .momentDispersions(
            moments, cbind(share), 0.3, (y * effect) %*% size,
            effect^2 %*% size^2
        ),
        twin(outer(share, size) * effect)
    )
})
