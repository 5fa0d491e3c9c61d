# The three steps in the comment of .shrinkDispersions().
shrinkageTwin <- function(estimate, mean, cells, noise) {
    spread <- .dispersionSpread^2
    weightAt <- function(phi) {
        variance <- .residualVariance(mean, phi, noise) /
            sweep(mean^4, 2L, pmax(cells - 1, 0), "*")
        replace(1 / (variance / phi^2 + spread[["group"]]), mean == 0, 0)
    }
    weight <- weightAt(.typicalDispersion)
    level <- log(pmax(mean, .Machine$double.xmin))
    used <- weight > 0
    total <- function(x) c(rowsum((weight * x)[used], floor(level[used])))
    overall <- (sum(total(estimate)) + .typicalDispersion) / (sum(total(1)) + 1)
    height <- pmax((total(estimate) + overall) / (total(1) + 1), .leastTrend)
    trend <- 0 * mean + if (length(height) == 1L) {
        max(overall, .leastTrend)
    } else {
        stats::approx(total(level) / total(1), height, level, rule = 2L)$y
    }
    weight <- weightAt(trend)
    ratio <- (rowSums(weight * estimate / trend) + 1 / spread[["gene"]]) /
        (rowSums(weight) + 1 / spread[["gene"]])
    prior <- trend * pmax(ratio, .leastDispersionShare)
    pmax(
        prior + spread[["group"]] * weightAt(prior) * (estimate - prior),
        .leastDispersionShare * prior
    )
}

test_that("dispersions are shrunk as written", {
    withr::local_seed(1L)
    estimate <- matrix(stats::rnorm(600L, 0.5, 0.6), 200L)
    wide <- replace(matrix(stats::rlnorm(600L, -1, 2), 200L), 1:5, 0)
    narrow <- matrix(stats::runif(600L, 1.1, 2.6), 200L)
    for (mean in list(wide, narrow)) {
        for (noise in c(0, 0.7)) {
            expect_equal(
                .shrinkDispersions(estimate, mean, c(300L, 1L, 20L), noise),
                shrinkageTwin(estimate, mean, c(300L, 1L, 20L), noise)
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
    fit <- richCase()$fit
    expression <- fit@cells$expression
    model <- expression$model
    basis <- expression$basis
    cells <- expression$cells
    counts <- as.matrix(fit@cells$counts)
    run <- plainRun()
    packed <- packCase(list(counts = counts, type = cells$group), run)
    plain <- replace(model, "usesFactor", list(model$usesFactor & FALSE))
    plain$link <- NULL
    residual <- unname(counts - priorMeanTwin(plain, cells))[basis$genes, ] *
        basis$weight[, cells$group]
    table <- .factorTable(basis, model$loading, nrow(counts))
    expect_equal(
        .cellResiduals(
            .projectCells(packed, cells, table, run), model, basis, cells,
            model$loading, run
        ),
        model$loading %*% residual
    )
    sums <- .geneResiduals(packed, model, basis, cells, model$loading, run)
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
    basis <- list(genes = seq(2L, 150L, 2L), weight = matrix(1:150, 75L) + 0)
    y <- unname(as.matrix(case$counts))[basis$genes, ] *
        basis$weight[, cells$group]
    for (rank in c(1L, 7L, 16L, 39L)) {
        loading <- matrix(stats::rnorm(rank * 75L), rank)
        cells$score <- matrix(stats::rnorm(rank * 21L), rank)
        table <- .factorTable(basis, loading, 150L)
        expect_equal(.projectCells(packed, cells, table, run), loading %*% y)
        expect_equal(
            .crossCells(packed, cells, table, run)$cross,
            tcrossprod(cells$score, y)
        )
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
