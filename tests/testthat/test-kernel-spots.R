spotProblem <- function(nGenes = 300L, depth = c(0, 3, 40, 5000)) {
    withr::with_seed(1L, {
        profile <- prop.table(matrix(rgamma(nGenes * 3L, 0.5), nGenes), 2L)
        mean <- outer(as.vector(profile %*% c(0.6, 0.4, 0)), depth)
        counts <- array(as.double(rpois(length(mean), mean)), dim(mean))
        contrast <- runif(nGenes)
    })
    each <- function(x) matrix(x, 3L, length(depth))
    list(
        profile = profile, counts = counts,
        model = list(
            profile = t(profile), contrast = contrast, tolerance = 1e-10
        ),
        own = list(
            alpha = each(c(2, 0.5, 0.3)), ambient = each(c(0.05, 0.1, 0.02)),
            w = each(NA_real_)
        )
    )
}

fitProblem <- function(problem, counts = problem$counts) {
    pages <- .packSpots(
        list(counts = counts, gene = seq_len(nrow(counts))),
        seq_len(ncol(counts)), nrow(counts)
    )
    .Call(C_fit_spots, pages, problem$model, problem$own, 1L)
}

mixedProfile <- function(problem) {
    ambient <- problem$own$ambient[, 1L]
    (1 - sum(ambient)) * problem$profile +
        as.vector(problem$profile %*% ambient)
}

test_that("a spot's mode and covariance are those of all its genes", {
    # 127 and 128 genes with counts end a tile, without and with the rest.
    for (nGenes in c(127L, 128L, 300L)) {
        problem <- spotProblem(nGenes)
        problem$counts[, 4L] <- problem$counts[, 4L] + 1.5
        found <- fitProblem(problem)
        a <- mixedProfile(problem)
        alpha <- problem$own$alpha[, 1L]
        for (j in 1:4) {
            y <- problem$counts[, j]
            w <- found$w[, j]
            m <- as.vector(a %*% w)
            expect_equal(
                w * as.vector(crossprod(a, y / m)) + alpha, w,
                tolerance = 1e-6
            )
            expect_equal(
                matrix(found$covariance[, j], 3L),
                solve(crossprod(a * y / m^2, a) + diag(alpha / w^2)),
                tolerance = 1e-3
            )
            expect_equal(
                found$residual[j], sum(problem$model$contrast * y * (y - 2 * m))
            )
        }
    }
})

test_that("the held-out score is that of fitting without each molecule", {
    problem <- spotProblem(depth = 40)
    y <- problem$counts
    refitted <- function(problem) {
        sum(vapply(which(y > 0), function(gene) {
            w <- fitProblem(problem, replace(y, gene, y[gene] - 1))$w
            y[gene] * log(sum(mixedProfile(problem)[gene, ] * w) / sum(w))
        }, 0))
    }
    found <- fitProblem(problem)
    inSample <- sum(y * log(mixedProfile(problem) %*% found$w / sum(found$w)))
    exact <- refitted(problem)
    expect_lt(abs(found$heldOut - exact), 0.1 * (inSample - exact))

    owner <- outer(rep_len(1:3, 300L), 1:3, "==")
    problem$profile <- prop.table(problem$profile * owner, 2L)
    problem$model$profile <- t(problem$profile)
    problem$own$ambient[] <- 0
    expect_equal(
        fitProblem(problem)$heldOut, refitted(problem),
        tolerance = 1e-6
    )
})

test_that("the kernel of spots refuses what does not fit together", {
    problem <- spotProblem()
    broken <- function(part, name, value) {
        problem[[part]][[name]] <- value
        fitProblem(problem)
    }
    expect_error(broken("own", "alpha", 0 * problem$own$alpha), "positive")
    expect_error(broken("own", "w", matrix(1, 2L, 4L)), "row for each type")
    expect_error(broken("own", "ambient", 0), "ambient")
    expect_error(broken("model", "contrast", 1), "contrast")
    expect_error(fitProblem(problem, problem$counts[, 1:2]), "do not match")
    problem$model$contrast <- 1
    expect_error(broken("model", "profile", matrix(1, 3L)), "more counts")
})

test_that("the dispersion and the variances follow their formulas", {
    problem <- spotProblem(depth = c(300, 3000))
    counts <- problem$counts * c(1, 3)
    model <- .kernelModel(
        .newSpotModel(problem$profile, 1, 1:300, cbind(c(0.5, 0.3, 0.2)))
    )
    pages <- .packSpots(list(counts = counts, gene = 1:300), 1:2, 300L)
    modes <- .Call(C_fit_spots, pages, model, problem$own, 1L)
    found <- .spotKernel(pages, problem$own, list(model = model, threads = 1L))
    m <- mixedProfile(problem) %*% modes$w
    dispersion <- colSums(model$contrast * (counts - m)^2) /
        colSums(model$contrast * m)
    expect_equal(found$each$dispersion, dispersion)
    whole <- .toFractions(modes$w, modes$covariance)$covariance
    expect_equal(
        found$each$variance, t(t(whole[c(1L, 5L, 9L), ]) * dispersion)
    )
})

test_that("neighbours are the first ring of a grid, within a section", {
    ringOf <- function(coords, section = rep(1L, nrow(coords)),
                       filled = rep(TRUE, nrow(coords))) {
        found <- .findNeighbours(coords, factor(section), filled)
        lapply(seq_len(ncol(found)), function(j) sort(found[, j]))
    }
    closerThan <- function(coords, reach) {
        distance <- unname(as.matrix(dist(coords)))
        lapply(seq_len(nrow(coords)), function(j) {
            which(distance[j, ] > 0 & distance[j, ] < reach)
        })
    }
    square <- as.matrix(expand.grid(1:12, 1:12)) + 0
    hexagonal <- round(100 * cbind(
        square[, 1L] + square[, 2L] %% 2 / 2, square[, 2L] * sqrt(3) / 2
    ))
    expect_identical(ringOf(square), closerThan(square, 1.5))
    expect_identical(ringOf(hexagonal), closerThan(hexagonal, 120))
    both <- ringOf(rbind(square, square), rep(1:2, each = 144L))
    expect_identical(both, c(ringOf(square), lapply(ringOf(square), `+`, 144L)))
    holed <- ringOf(square, filled = 1:144 != 30L)
    expect_false(30L %in% unlist(holed))
    expect_identical(
        ringOf(square[1:3, ], c(1L, 1L, 2L)), list(2L, 1L, integer())
    )
})

test_that("pools are deep enough, and keep unlike spots apart", {
    first <- withr::with_seed(1L, rep(c(0, 0.9), 200L) + runif(400L, 0, 0.1))
    total <- c(0, rep(100, 399L))
    pool <- .poolSpots(rbind(first, 1 - first), total)
    expect_identical(pool[1L], 0L)
    expect_gte(max(pool), 4L)
    expect_gte(min(rowsum(total, pool)[-1L]), .poolConstants$leastCounts)
    expect_lt(max(tapply(first, pool, function(x) diff(range(x)))), 0.1)
    deep <- .poolSpots(rbind(first, 1 - first), rep(1e4, 400L))
    expect_identical(max(deep), .poolConstants$mostPools)
})

test_that("gene factors are shrunk as their true prior would shrink them", {
    withr::local_seed(1L)
    expected <- rep(c(0.5, 50), 2000L)
    factor <- rgamma(4000L, 4, 4)
    y <- rpois(4000L, expected * factor)
    found <- .platformFactors(cbind(y), cbind(prop.table(expected)), sum(y))
    expect_equal(found, (y + 4) / (expected + 4), tolerance = 0.03)
})

test_that("no next value on a grid predicts better than the chosen settings", {
    problem <- spotProblem(depth = rep(60, 40L))
    model <- .newSpotModel(problem$profile, 1, 1:300, cbind(c(0.4, 0.3, 0.3)))
    spots <- list(counts = problem$counts, gene = 1:300)
    trial <- list(
        pages = .packSpots(spots, 1:40, 300L), section = rep(1L, 40L),
        total = colSums(spots$counts), threads = 1L
    )
    fitUnder <- function(settings, start = NULL) {
        model$settings <- settings
        own <- .spotParameters(model, trial$section, trial$total, start)
        .Call(C_fit_spots, trial$pages, .kernelModel(model), own, 1L)
    }
    start <- proportions(fitUnder(model$settings)$w, 2L)
    score <- function(settings) sum(fitUnder(settings, start)$heldOut)
    chosen <- .chooseSettings(trial, model, c("section", "ambient"))
    expect_gt(score(chosen), score(model$settings))
    for (name in c("section", "ambient")) {
        grid <- .spotSettings[[name]]
        beside <- abs(seq_along(grid) - match(chosen[[name]], grid)) == 1L
        for (value in grid[beside]) {
            expect_lt(score(replace(chosen, name, value)), score(chosen))
        }
    }
})
