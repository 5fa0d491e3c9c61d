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
