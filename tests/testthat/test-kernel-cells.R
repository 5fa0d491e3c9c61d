layers <- list(
    paper = testLayer(), robust = testLayer(0.4),
    plain = testLayer(0.4, dropout = FALSE)
)

# The sum of the cells' log posteriors at the given modes.
totalTwin <- function(case, theta, layer, profile = case$profile) {
    sum(vapply(seq_along(case$type), function(l) {
        level <- nrow(profile) * profile[, case$type[l]]
        cellTwin(case$counts[, l], level, theta[, l], layer)
    }, 0))
}

test_that("the nodes give each cell the mode of its dense posterior", {
    case <- cellCase()
    for (layer in layers) {
        step <- stepCase(case, layer)
        for (l in seq_along(case$type)) {
            level <- 75 * case$profile[, case$type[l]]
            dense <- stats::optim(
                c(0, 1, 0), function(theta) {
                    -cellTwin(case$counts[, l], level, theta, layer)
                },
                method = "BFGS", control = list(reltol = 1e-14)
            )
            expect_lt(max(abs(step$theta[, l] - dense$par)), 2e-3)
        }
    }
})

test_that("the objective on the nodes is the dense one, also in deep cells", {
    for (depth in c(150, 1e5)) {
        case <- cellCase(cellDepth = depth)
        totals <- .sumCells(packCase(case), NULL, 2L, plainRun())
        for (layer in layers) {
            step <- stepCase(case, layer)
            y <- case$counts
            r <- 1 / layer$dispersion
            counted <- 0
            if (is.finite(r)) {
                counted <- sum(lgamma(y + r) - lgamma(r) - y * log(r))
            }
            # The histogram of the counts is exact only for small ones.
            expect_equal(
                .dispersionTerm(totals, layer)$value, counted,
                tolerance = if (depth < 1e3) 1e-10 else 0.01
            )
            nodes <- sum(step$peak) + counted - sum(lgamma(y + 1))
            # The error, for each count, of a cubic with steps of 0.2.
            expect_lt(
                abs(nodes - totalTwin(case, step$theta, layer)),
                0.01 + 1e-5 * sum(y) * is.finite(r)
            )
        }
    }
})

test_that("scores and observed information match finite differences", {
    case <- cellCase()
    for (layer in layers) {
        step <- stepCase(case, layer)
        at <- function(x) totalTwin(case, step$theta, layer, exp(x))
        x <- log(case$profile)
        expect_equal(
            as.vector(step$score), numericGradient(at, x),
            tolerance = 1e-3
        )
        bend <- vapply(seq_along(x), function(e) {
            move <- replace(0 * x, e, 1e-3)
            (2 * at(x) - at(x + move) - at(x - move)) / 1e-6
        }, 0)
        expect_equal(as.vector(step$observed), bend, tolerance = 5e-3)
    }
})

test_that("the dispersion's score matches finite differences", {
    case <- cellCase(dispersion = 0.5)
    totals <- .sumCells(packCase(case), NULL, 2L, plainRun())
    for (dispersion in c(1e-3, 0.2, 3)) {
        layer <- testLayer(dispersion)
        step <- stepCase(case, layer)
        expect_equal(
            sum(step$dispersionScore) + .dispersionTerm(totals, layer)$score,
            numericGradient(function(value) {
                totalTwin(case, step$theta, testLayer(value))
            }, dispersion),
            tolerance = 1e-3
        )
    }
})

test_that("expected information is the variance of the score", {
    case <- cellCase(30L, 2L)
    for (layer in layers) {
        step <- stepCase(case, layer)
        expected <- 0
        for (l in 1:2) {
            genes <- vapply(
                30 * case$profile, geneInformationTwin, diag(4L),
                step$theta[, l], layer
            )
            expected <- expected + genes[1L, 1L, ]
            theta <- rowSums(genes, dims = 2L)[-1L, -1L] +
                diag(c(1 / layer$sd^2, 0))
            expect_equal(
                step$variance[, l], diag(solve(theta))[1:2],
                tolerance = 1e-3
            )
            expect_equal(
                step$volume[l], -sum(log(layer$sd)) - log(det(theta)) / 2,
                tolerance = 1e-3
            )
        }
        expect_equal(as.vector(step$expected), expected, tolerance = 1e-3)
    }
})

test_that("the Newton step for cells solves the dense system", {
    case <- cellCase(30L, 8L)
    layer <- layers$paper
    step <- stepCase(case, layer)
    # Unknowns: 30 genes, 2 prior means, and each cell's 3, which are removed.
    information <- diag(c(rep(0.5, 30L), 8 / layer$sd^2))
    for (l in 1:8) {
        genes <- vapply(
            30 * case$profile, geneInformationTwin, diag(4L),
            step$theta[, l], layer
        )
        prior <- diag(c(1 / layer$sd^2, 0))
        cross <- rbind(t(genes[1L, -1L, ]), -prior[1:2, ])
        own <- rowSums(genes, dims = 2L)[-1L, -1L] + prior
        information <- information + diag(c(genes[1L, 1L, ], 0, 0)) -
            cross %*% solve(own, t(cross))
    }
    score <- c(step$score, 1, -2)
    bound <- c(case$profile, 0, 0)
    dense <- solve(rbind(cbind(information, bound), c(bound, 0)), c(score, 0))
    newton <- .Call(C_solve_newton, list(
        profile = case$profile, score = step$score,
        diagonal = step$expected + 0.5, coupling = step$coupling,
        hyperScore = c(1, -2, 5), hyperFree = c(1L, 1L, 0L), onSimplex = TRUE,
        trust = 1, iterations = 200L, tolerance = 1e-10
    ), 1L)
    expect_equal(
        c(newton$step, newton$hyper), c(unname(dense[1:32]), 0),
        tolerance = 5e-3
    )
})

test_that("dropout probabilities are close to those of exact enumeration", {
    profile <- c(0.3, 0.2, 0.15, 0.12, 0.1, 0.07, 0.04, 0.02)
    counts <- cbind(c(9, 0, 4, 5, 0, 2, 0, 0), c(3, 2, 0, 0, 1, 0, 0, 0))
    dimnames(counts) <- list(letters[1:8], c("deep", "shallow"))
    fit <- ursm(
        counts,
        cellType = c("A", "A"), model = "paper", verbose = FALSE,
        control = ursmControl(
            fixed = c("profile", "dropout"), start = list(
                profile = cbind(A = stats::setNames(profile, letters[1:8])),
                kappa = c(-1, 0.5), tau = c(12, 1.2)
            )
        )
    )
    laplace <- unname(denseAssay(imputation(fit), "dropout"))
    for (l in 1:2) {
        exact <- enumerateCell(counts[, l], profile, c(-1, 0.5), c(12, 1.2))
        expect_lt(max(abs(laplace[, l] - exact$dropout)), 0.03)
        expect_lt(abs(imputation(fit)$kappa[l] - exact$kappa), 0.02)
        expect_lt(abs(imputation(fit)$tau[l] - exact$tau), 0.05)
    }
})

test_that("amplified counts are fitted as their molecules", {
    case <- cellCase()
    amplified <- replace(case, "counts", list(case$counts * 37.5))
    expect_equal(
        stepCase(amplified, testLayer(0.4, amplification = 37.5)),
        stepCase(case, testLayer(0.4))
    )
})

test_that("the cells' sums agree with R for small, large and broken counts", {
    case <- cellCase(nCells = c(30L, 20L))
    case$counts[1:3, ] <- case$counts[1:3, ] * c(0.25, 1e4, 3e9)
    subject <- factor(rep(1:2, 25L))
    run <- plainRun(2L, blockSize = 16L)
    totals <- .sumCells(packCase(case, run), subject, 2L, run)
    for (k in 1:2) {
        y <- case$counts[, case$type == k]
        residual <- y - outer(rowSums(y) / sum(y), colSums(y))
        expect_equal(totals$pooled[, k], rowSums(y))
        expect_equal(totals$detected[, k], rowSums(y > 0))
        expect_equal(totals$mean[, k], rowMeans(prop.table(y, 2L)))
        expect_equal(
            totals$scatter[, k] / rowSums(y^2),
            rowSums(residual^2) / rowSums(y^2)
        )
        expect_equal(
            rowSums(totals$grouped[, totals$groupType == k]), rowSums(y)
        )
    }
})
