# One value for one entry, of mean m and dispersion phi. It escapes dropout with
# probability pi.
entryValue <- function(value, y, m, phi, pi = 1, capture = 1, noise = 0,
                       error = 0) {
    model <- .newExpressionModel(matrix(1), matrix(error), matrix(phi), noise)
    cells <- .newExpressionCells(1L, 1, m)
    if (pi < 1) {
        model$layer <- list(
            profile = matrix(1), kept = matrix(1), dispersion = matrix(phi)
        )
        cells$curve <- cbind(c(stats::qlogis(pi) - 2, 2, 1))
    }
    model <- rapply(model, function(x) {
        byGene <- is.matrix(x) && nrow(x) == 1L
        if (byGene) x[rep(1L, length(y)), , drop = FALSE] else x
    }, how = "replace")
    model$factorRow <- integer(length(y))
    counts <- cbind(as.double(y))
    c(.expressionValues(model, cells, seq_along(y), counts, value, capture))
}

settings <- expand.grid(m = c(0.05, 1, 12), phi = c(0.1, 0.9), pi = c(1, 0.6))

test_that("posterior moments are those of numerical integration", {
    for (setting in split(settings, seq_len(nrow(settings)))) {
        for (y in c(0, 1, 9)) {
            moment <- function(power) {
                stats::integrate(function(x) {
                    lambda <- setting$m * x
                    seen <- setting$pi * stats::dpois(y, lambda) +
                        (1 - setting$pi) * (y == 0)
                    lambda^power * seen *
                        stats::dgamma(x, 1 / setting$phi, 1 / setting$phi)
                }, 0, 40, rel.tol = 1e-10, abs.tol = 0)$value
            }
            value <- function(name) do.call(entryValue, c(name, y, setting))
            mean <- moment(1) / moment(0)
            expect_equal(value("denoised"), mean, tolerance = 1e-6)
            expect_equal(
                value("denoisedSe"), sqrt(moment(2) / moment(0) - mean^2),
                tolerance = 1e-6
            )
        }
    }
})

test_that("a dropout's probability is that of summing over molecules held", {
    held <- 0:5000
    for (setting in split(settings, seq_len(nrow(settings)))) {
        for (capture in c(0.2, 1)) {
            mu <- setting$m / capture
            joint <- stats::dnbinom(held, 1 / setting$phi, mu = mu) *
                (1 - setting$pi + setting$pi * (1 - capture)^held)
            value <- function(name, y) {
                do.call(entryValue, c(name, y, setting, capture = capture))
            }
            expect_equal(value("zero", 0), sum(joint))
            expect_equal(value("dropout", 0), sum(joint[-1L]) / sum(joint))
            expect_identical(value("dropout", 2), 0)
        }
    }
})

test_that("without dispersion only the mean and its error are left", {
    expect_equal(entryValue("denoised", c(0, 7), 2, 0), c(2, 2))
    expect_equal(entryValue("denoisedSe", 7, 2, 0, error = 0.25), 1)
    expect_equal(entryValue("dropout", 0, 2, 0, capture = 0.5), 1 - exp(-2))
    # A mean so great that the chance of a zero underflows.
    expect_identical(entryValue("dropout", 0, 1e6, 0, capture = 0.5), 1)
    expect_identical(entryValue("dropout", 0, 1e6, 0), 0)
})

test_that("allowing for amplification brings values nearer to the truth", {
    withr::local_seed(1L)
    lambda <- 2 * stats::rgamma(20000L, 2, 2)
    n <- stats::rpois(20000L, lambda)
    y <- vapply(n, function(n) sum(stats::rlnorm(n, -0.5, 1)), 0)
    noise <- exp(1) - 1
    aware <- entryValue("denoised", y, 2, 0.5, noise = noise)
    naive <- entryValue("denoised", y, 2, 0.5)
    expect_lt(mean((aware - lambda)^2), 0.75 * mean((naive - lambda)^2))
    expect_equal(mean(aware), 2, tolerance = 0.05)
    expect_equal(
        mean(entryValue("denoisedSe", y, 2, 0.5, noise = noise)^2),
        mean((aware - lambda)^2),
        tolerance = 0.1
    )
})

# Counts of every kind that is packed, in several blocks and tasks.
sumsCase <- function() {
    withr::local_seed(1L)
    counts <- matrix(stats::rpois(12L * 1300L, 0.8), 12L) *
        c(0.25, 5000, rep(1, 10L))
    group <- sample(0:2, 1300L, TRUE, c(0.1, 0.8, 0.1))
    cells <- .newExpressionCells(
        group, stats::runif(1300L, 1, 3), stats::runif(1300L, 5, 9)
    )
    cells$donor <- sample(3L, 1300L, TRUE)
    cells$score <- matrix(stats::rnorm(3L * 1300L), 3L)
    run <- plainRun(2L, blockSize = 700L)
    list(
        cells = cells, run = run, y = sweep(counts, 2L, cells$unit, "/"),
        packed = packCase(list(counts = counts, type = group), run),
        member = outer(group, 1:2, "=="),
        effect = matrix(stats::runif(36L), 12L),
        table = list(
            row = c(2L, 1L, 0L, 0L, 3:7, 0L, 0L, 0L),
            loading = matrix(stats::rnorm(21L), 3L),
            weight = matrix(stats::runif(14L), 7L)
        )
    )
}

passCase <- function(pass, case) {
    .passOverCells(pass, case$packed, case$cells, case$run, table = case$table)
}

test_that("the sums of molecules are those of dense products", {
    case <- sumsCase()
    y <- case$y
    sums <- with(case, .groupMoments(packed, cells, 2L, run, effect))
    weighted <- y * case$effect[, case$cells$donor]
    expect_equal(sums$count, y %*% case$member)
    expect_equal(sums$square, y^2 %*% case$member)
    expect_equal(sums$bySize, weighted %*% (case$member * case$cells$size))
    expect_equal(sums$byEffect, weighted %*% case$member)
    expect_equal(sums$detected, (y > 0) %*% case$member)
    expect_equal(sums$squaredSize, c(case$cells$size^2 %*% case$member))
    expect_equal(
        with(case, .groupMoments(packed, cells, 2L, run, all = FALSE)),
        sums["count"]
    )
})

test_that("the factors' passes are dense products", {
    case <- sumsCase()
    table <- case$table
    weighted <- case$y[match(1:7, table$row), ] *
        cbind(0, table$weight)[, case$cells$group + 1L]
    expect_equal(passCase("project", case)[[1L]], table$loading %*% weighted)
    sums <- passCase("cross", case)
    expect_equal(sums$cross, tcrossprod(case$cells$score, weighted))
    expect_equal(
        sums$agreement,
        (weighted * crossprod(table$loading, case$cells$score)) %*% case$member
    )
})

test_that("the links' sums are those of dense means", {
    localThreads()
    case <- sumsCase()
    cells <- case$cells
    share <- case$effect[, 1:2]
    model <- .revise(
        .newExpressionModel(share, share, share, 0),
        donorEffect = case$effect, usesDonor = share > 0,
        factorRow = case$table$row, loading = case$table$loading,
        usesFactor = case$table$weight > 0.3
    )
    genes <- match(1:7, model$factorRow)
    eta <- crossprod(model$loading, cells$score)
    m <- cbind(0, share)[genes, cells$group + 1L] *
        sweep(case$effect[genes, cells$donor], 2L, cells$size, "*")
    total <- function(x) (x %*% case$member)[model$usesFactor]
    expect_equal(.linkSums(case$packed, cells, model, case$run), list(
        entry = which(model$usesFactor), count = total(case$y[genes, ]),
        fall = total(case$y[genes, ] * pmin(eta, 0)), plain = total(m),
        mean = vapply(1:8, function(b) {
            total(m * ifelse(eta > 0, 1 + eta, exp(b * eta)))
        }, total(m))
    ))
})

test_that("a link's steepness is recovered, and its group keeps its mean", {
    withr::local_seed(1L)
    steepness <- c(1, 2, 3, 4, 6)
    cells <- .newExpressionCells(rep(1L, 4000L), rep(1, 4000L), rep(20, 4000L))
    cells$score <- rbind(stats::rnorm(4000L))
    share <- matrix(0.2, 5L, 1L)
    model <- .revise(
        .newExpressionModel(share, 0 * share, 0 * share, 0),
        factorRow = 1:5, loading = matrix(0.4, 1L, 5L), usesFactor = share > 0
    )
    model$link <- list(steepness = cbind(steepness), mean = share / share)
    counts <- matrix(stats::rpois(20000L, priorMeanTwin(model, cells)), 5L) + 0
    run <- plainRun(1L)
    packed <- packCase(list(counts = counts, type = cells$group), run)
    fitted <- .addLinks(model, packed, cells, run)
    expect_equal(c(fitted$link$steepness), steepness, tolerance = 0.05)
    expect_equal(
        rowMeans(priorMeanTwin(fitted, cells)), rep(4, 5L),
        tolerance = 0.005
    )
})

test_that("each gene's loadings solve its ridge regression", {
    withr::local_seed(1L)
    squares <- function() {
        c(replicate(2L, crossprod(matrix(stats::rnorm(15L), 5L))))
    }
    problem <- list(
        score = matrix(stats::rnorm(12L), 3L), precision = c(1, 2, 5),
        information = matrix(stats::runif(8L), 4L), expected = squares(),
        scatter = squares()
    )
    solved <- .Call(C_solve_loadings, problem, 2L)
    for (i in 1:4) {
        weight <- problem$information[i, ]
        inverse <- solve(diag(problem$precision) +
            matrix(matrix(problem$expected, 9L) %*% weight, 3L))
        expect_equal(solved$loading[, i], c(inverse %*% problem$score[, i]))
        expect_equal(solved$variance[, i], diag(inverse))
        expect_equal(
            solved$freedom[i, ],
            weight * c(c(inverse) %*% matrix(problem$scatter, 9L))
        )
    }
})

# The seen and hidden parts of dense counts, and their pages.
splitCounts <- function(counts, key = seq_len(nrow(counts)), piece = 1) {
    n <- ncol(counts)
    run <- plainRun(2L)
    packed <- packCase(list(counts = counts, type = rep(1L, n)))
    pieces <- list(piece = rep(piece, n))
    parts <- .passOverCells("holdOut", packed, pieces, run, key = key)
    apart <- .newExpressionCells(seq_len(n), rep(1, n), rep(1, n))
    c(list(pages = parts), lapply(parts, function(part) {
        block <- list(columns = seq_len(n), data = part)
        packed$blocks <- list(block)
        .groupMoments(packed, apart, n, run, all = FALSE)$count
    }))
}

test_that("a quarter of the molecules are held out, binomially", {
    withr::local_seed(1L)
    counts <- matrix(sample(c(0, 1, 5, 32, 33, 4000), 60000L, TRUE), 200L)
    parts <- splitCounts(counts)
    expect_equal(parts$seen + parts$hidden, counts)
    for (n in c(1, 5, 32, 33, 4000)) {
        hidden <- parts$hidden[counts == n]
        expected <- stats::pbinom(0:n, n, 0.25)
        distance <- max(abs(stats::ecdf(hidden)(0:n) - expected))
        # Kolmogorov's bound at the level of 0.001.
        expect_lt(distance, 1.95 / sqrt(length(hidden)))
    }
    genes <- sample(200L)
    cells <- sample(300L)
    expect_identical(
        splitCounts(counts[genes, cells], genes)$hidden,
        parts$hidden[genes, cells]
    )
    expect_equal(
        splitCounts(counts * 2.5, piece = 2.5)$hidden, 2.5 * parts$hidden
    )
})

test_that("the held-out gain is that of the dense posterior means", {
    sim <- richCase()
    model <- denoiserOf(sim$fit)$model
    cells <- denoiserOf(sim$fit)$cells
    parts <- splitCounts(sim$sc)
    baseline <- typeMeanTwin(sim$sc, sim$cellType)
    m <- priorMeanTwin(model, cells)
    phi <- model$dispersion[, cells$group]
    posterior <- proportions(m * (1 + phi * parts$seen) / (1 + phi * m), 2L)
    expected <- colSums(parts$hidden * log(0.99 * posterior / baseline + 0.01))
    label <- replace(as.integer(sim$cellType), 7L, 0L)
    expect_equal(
        .Call(
            C_score_holdout, model, cells, parts$pages$seen, parts$pages$hidden,
            baseline[, c(1L, 400L)], label, 2L
        ),
        replace(expected, 7L, 0)
    )
})

test_that("the kernels refuse records that do not fit together", {
    expression <- denoiserOf(richCase()$fit)
    for (part in c("model", "cells")) {
        unchecked <- c("family", "link", "layer", "condition", "curve", "unit")
        for (name in setdiff(names(expression[[part]]), unchecked)) {
            broken <- expression
            broken[[part]][[name]] <- broken[[part]][[name]][-1L]
            expect_error(.Call(
                C_expression_values, broken$model, broken$cells, 1L,
                matrix(0, 1L, 400L), 2L, 1
            ), name)
        }
    }
    expression$model$link <- list(steepness = 1, mean = 1)
    expect_error(
        with(expression, .expressionValues(
            model, cells, 1L, matrix(0, 1L, 400L), "denoised"
        )),
        "steepness"
    )
    case <- sumsCase()
    case$table$row[1L] <- 8L
    expect_error(passCase("project", case), "row")
    expect_error(with(case, .groupMoments(packed, cells, 1L, run)), "group")
})
