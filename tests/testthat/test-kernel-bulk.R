case <- sampleCase()
robustLoss <- c(case$loss, list(size = case$size, df = 4))

test_that("each sample reaches the optimum that a general optimiser finds", {
    for (loss in list(case$loss, robustLoss)) {
        fit <- .Call(C_fit_samples, case$counts, loss, case$w * NA, 1L)
        for (j in 1:4) {
            objective <- function(x) {
                w <- exp(x)
                scale <- if (is.null(loss$size)) 1 else sum(w)
                lossTwin(case$counts[, j], loss$profile %*% w, loss$size[, j]) -
                    sum(loss$alpha * log(w / scale))
            }
            best <- stats::optim(
                log(case$w[, j]), objective,
                method = "BFGS", control = list(reltol = 1e-14, maxit = 1000L)
            )
            expect_equal(fit$w[, j], exp(best$par), tolerance = 1e-4)
            expect_equal(fit$peak[j], -best$value, tolerance = 1e-8)
            if (is.null(loss$size)) {
                hessian <- stats::optimHess(log(fit$w[, j]), objective)
                expect_equal(
                    matrix(fit$covariance[, j], 5L),
                    solve(hessian) * outer(fit$w[, j], fit$w[, j]),
                    tolerance = 1e-4
                )
                expect_equal(
                    fit$volume[j], -log(det(hessian)) / 2,
                    tolerance = 1e-4
                )
            }
        }
    }
})

test_that("fixed types stay, and the others reach their optimum beside them", {
    fixed <- c(FALSE, TRUE, FALSE, FALSE, TRUE)
    loss <- c(robustLoss, list(fixed = as.integer(fixed)))
    fit <- .Call(C_fit_samples, case$counts, loss, case$w, 1L)
    expect_identical(fit$w[fixed, ], case$w[fixed, ])
    expect_true(all(matrix(fit$covariance[, 1L], 5L)[fixed, ] == 0))
    objective <- function(x) {
        w <- replace(case$w[, 1L], !fixed, exp(x))
        lossTwin(case$counts[, 1L], loss$profile %*% w, loss$size[, 1L]) -
            sum(loss$alpha[!fixed] * (x - log(sum(exp(x)))))
    }
    best <- stats::optim(
        log(case$w[!fixed, 1L]), objective,
        method = "BFGS", control = list(reltol = 1e-14, maxit = 1000L)
    )
    expect_equal(fit$w[!fixed, 1L], exp(best$par), tolerance = 1e-4)
})

test_that("the profiles' score matches finite differences", {
    for (loss in list(case$loss, robustLoss)) {
        genes <- .Call(C_score_samples, case$counts, loss, case$w, NULL, 1L)
        at <- function(a) lossTwin(case$counts, a %*% case$w, loss$size)
        expect_equal(sum(genes$loss), at(loss$profile))
        expect_equal(
            as.vector(genes$score), -numericGradient(at, loss$profile, 1e-8),
            tolerance = 1e-6
        )
    }
})

test_that("the spread of w removes most of the bias of a cohort's score", {
    profile <- cbind(c(0.5, 0.3, 0.2), c(0.1, 0.3, 0.6))
    counts <- withr::with_seed(1L, vapply(stats::rbeta(40L, 2, 3), function(p) {
        as.double(stats::rmultinom(1L, 100L, profile %*% c(p, 1 - p)))
    }, numeric(3L)))
    loss <- .paperLoss(profile, c(2, 3), 1e-12)
    fit <- .Call(C_fit_samples, counts, loss, matrix(NA_real_, 2L, 40L), 1L)
    score <- function(covariance) {
        .Call(C_score_samples, counts, loss, fit$w, covariance, 1L)$score
    }
    # The posterior mean of the score, by quadrature over log w.
    w <- t(exp(expand.grid(seq(-2, 6, 0.05), seq(-2, 6, 0.05))))
    mean <- profile %*% w
    exact <- 0
    for (j in 1:40) {
        y <- counts[, j]
        weight <- colSums(y * log(mean) - mean) + colSums(2:3 * log(w))
        weight <- prop.table(exp(weight - max(weight)))
        exact <- exact + (y / mean - 1) %*% (t(w) * weight)
    }
    expect_lt(
        sum(abs(score(fit$covariance) - exact)),
        0.5 * sum(abs(score(NULL) - exact))
    )
})

test_that("the M-step's weights are raised where the mean exceeds the count", {
    a <- case$loss$profile
    mean <- a %*% case$w
    out <- .Call(C_weigh_samples, case$counts, case$loss, case$w, 2L)
    y <- case$counts
    expect_equal(out$weight, pmax(y, sqrt(y * mean)) / mean^2)
    expect_equal(matrix(out$response[, 3L], 5L), solve(
        crossprod(a, out$weight[, 3L] * a) +
            diag(case$loss$alpha / case$w[, 3L]^2)
    ))
})

test_that("identical types and rare types are fitted", {
    profile <- case$loss$profile[, c(1L, 1L, 2L)]
    counts <- profile %*% c(5e8, 5e8, 0)
    loss <- .paperLoss(profile, c(1, 3, 0.01))
    fit <- .Call(C_fit_samples, counts, loss, matrix(NA_real_, 3L), 1L)
    expect_equal(sum(fit$w[1:2]), 1e9, tolerance = 1e-4)
    expect_true(all(fit$w > 0 & is.finite(fit$covariance[c(1L, 5L, 9L)])))
})

test_that("the Newton step and the gene blocks match dense algebra", {
    small <- sampleCase(70L, 3L, 6L)
    a <- small$loss$profile
    fit <- .Call(C_fit_samples, small$counts, small$loss, small$w, 1L)
    weight <- small$counts / (a %*% fit$w)^2
    system <- list(
        profile = a, score = matrix(sin(1:210), 70L), diagonal = 0 * a + 9,
        lowRank = matrix(cos(1:210), 70L), weight = weight, w = fit$w,
        covariance = fit$covariance, onSimplex = FALSE, trust = 0.9,
        iterations = 500L, tolerance = 1e-12
    )
    sameGene <- outer(c(row(a)), c(row(a)), "==")
    blocks <- diag(9, 210L) - tcrossprod(c(system$lowRank)) * sameGene
    coupled <- 0
    for (j in 1:6) {
        byStep <- diag(70L)[, row(a)] * rep(c(a) * fit$w[col(a), j], each = 70L)
        blocks <- blocks + crossprod(byStep, weight[, j] * byStep)
        cross <- crossprod(byStep, weight[, j] * a)
        coupled <- coupled +
            cross %*% matrix(fit$covariance[, j], 3L) %*% t(cross)
    }
    expect_equal(
        c(.Call(C_solve_newton, system, 2L)$step),
        solve(blocks - 0.9 * coupled, c(system$score))
    )
    inverse <- .Call(C_invert_blocks, system, TRUE, 2L)
    expect_equal(c(inverse$variance), diag(solve(blocks)))
    expect_equal(c(inverse$solution), solve(blocks, c(system$score)))
    expect_identical(
        .Call(C_invert_blocks, system, FALSE, 1L),
        list(variance = NULL, solution = inverse$solution)
    )

    # Tied types move together: the step is spread %*% x.
    curvature <- blocks + tcrossprod(c(system$lowRank)) * sameGene -
        0.9 * coupled
    for (tied in 2:3) {
        spread <- diag(210L)[, seq_len(70L * (4L - tied))] * 0
        column <- c(row(a) + 70L * pmax(col(a) - tied, 0L))
        spread[cbind(1:210, column)] <- 1
        x <- solve(
            crossprod(spread, curvature %*% spread),
            crossprod(spread, c(system$score))
        )
        given <- utils::modifyList(system, list(lowRank = NULL, tied = tied))
        expect_equal(c(.Call(C_solve_newton, given, 2L)$step), c(spread %*% x))
    }

    # A workspace that an earlier call has filled changes nothing.
    reusing <- c(system, list(workspace = .Call(C_new_workspace)))
    for (use in 1:2) {
        expect_identical(.Call(C_invert_blocks, reusing, TRUE, 2L), inverse)
        expect_identical(
            .Call(C_solve_newton, reusing, 1L),
            .Call(C_solve_newton, system, 1L)
        )
    }

    system$score <- system$score * 1e3
    step <- .Call(C_solve_newton, system, 1L)$step
    expect_identical(range(step), c(-0.9, 9))
})

test_that("fractions get the covariance that the delta method gives", {
    fit <- .Call(C_fit_samples, case$counts, case$loss, case$w, 1L)
    shares <- .toFractions(fit$w, fit$covariance)
    jacobian <- t(vapply(1:5, function(k) {
        numericGradient(function(w) w[k] / sum(w), fit$w[, 2L])
    }, numeric(5L)))
    exact <- jacobian %*% matrix(fit$covariance[, 2L], 5L) %*% t(jacobian)
    expect_equal(matrix(shares$covariance[, 2L], 5L), exact, tolerance = 1e-6)
    members <- rbind(c(1, 0, 1, 1, 0), c(0, 1, 0, 0, 0))
    expect_equal(
        .fractionVariances(fit$w, fit$covariance, members)[, 2L],
        diag(members %*% exact %*% t(members)),
        tolerance = 1e-6
    )
})
