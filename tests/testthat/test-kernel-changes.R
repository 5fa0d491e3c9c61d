# Three states in two types, two strata and a covariate. The gene changes in the
# first type, whose fraction hardly varies, so that the pilot fits too.
smallStudy <- function(x = rep(0:1, 12L), donor = NULL) {
    withr::local_seed(1L)
    n <- 24L
    nuisance <- cbind(1, rep(0:1, each = 12L), rnorm(n))
    design <- .withColumns(list(donor = donor), unname(cbind(x)), nuisance)
    amount <- matrix(rgamma(3L * n, 20) * 50, n)
    study <- .newStudy(amount, factor(c("a", "b", "a")), design)
    level <- c(0.2, 0.15, 0.1)
    mean <- (amount * exp(outer(study$x[, 1L], c(1, 0, 1)))) %*% level
    counts <- round(mean * exp(0.2 * nuisance[, 3L] + runif(n, -0.2, 0.2)))
    genes <- .newGenes(list(
        profile = t(level * c(1.3, 1, 0.8)), variance = matrix(0.1, 1L, 3L)
    ))
    genes$counts <- counts
    list(study = study, genes = genes, nuisance = nuisance)
}

# Minimises the squares of residuals(value) and of the distance from `start`.
# Returns optim()'s result, with the `slopes` of the fitted values there.
penalisedFit <- function(residuals, start, precision) {
    best <- optim(start, function(value) {
        sum(residuals(value)^2) + sum(precision * (value - start)^2)
    }, method = "BFGS", control = list(reltol = 1e-14, maxit = 1000L))
    best$slopes <- vapply(seq_along(start), function(p) {
        step <- 1e-5 * (seq_along(start) == p)
        (residuals(best$par - step) - residuals(best$par + step)) / 2e-5
    }, residuals(start))
    best
}

# Equation 18 by optim(), with a column of `targets` for each effect.
twinFit <- function(case, pilot, targets) {
    study <- case$study
    genes <- case$genes
    mean <- as.vector(pilot$mean)
    root <- sqrt(as.vector(pilot$weight))
    counting <- .studyForC(study)$counting
    offset <- counting / 2 / (pilot$scale * (root^-2 - counting / mean))
    response <- log(mean) + (1 + offset / mean) *
        log((as.vector(genes$counts) + offset) / (mean + offset))
    projection <- qr(root * case$nuisance)
    precision <- pilot$scale /
        c(genes$variance + study$levelVariance, rep(4, ncol(targets)))
    start <- c(genes$centre, numeric(ncol(targets)))
    residuals <- function(value) {
        fold <- exp(study$x %*% t(targets %*% value[-(1:3)]))
        fitted <- log((study$amount * fold) %*% exp(value[1:3]))
        as.vector(qr.resid(projection, root * (response - fitted)))
    }
    best <- penalisedFit(residuals, start, precision)
    slopes <- best$slopes
    normal <- crossprod(slopes) + diag(precision)
    hat <- function(p) {
        rowSums(qr.Q(projection)^2) +
            rowSums((slopes[, p] %*% solve(normal[p, p])) * slopes[, p])
    }
    leverage <- hat(seq_along(start))
    u <- if (ncol(targets)) leverage - hat(1:3) else 1
    free <- 1 - leverage
    list(
        objective = best$value, effect = best$par[-(1:3)],
        variance = diag(solve(normal))[-(1:3)], logDet = log(det(normal)),
        leverage = leverage, df = sum(u * free)^2 / sum(u^2 * free),
        scale = sum(u * residuals(best$par)^2) / sum(u * free)
    )
}

test_that("each hypothesis is the minimum of its objective", {
    case <- smallStudy()
    pilot <- .fitGenes(case$study, case$genes, "detail", 1L)
    fits <- .fitGenes(case$study, case$genes, "hypotheses", 1L)
    a <- c(1, 0, 1)
    targets <- list(
        matrix(0, 3L, 0L), rep(1, 3L), a, 1 - a, 1 - a, a, cbind(1 - a, a),
        cbind(a, 1 - a)
    )
    expect_length(fits$objective, length(targets))
    for (h in seq_along(targets)) {
        twin <- twinFit(case, pilot, as.matrix(targets[[h]]))
        # A fit stops within 0.01 of a unit of chi-square, or about that.
        expect_lt(abs(fits$objective[h] - twin$objective), 0.03 * pilot$scale)
        expect_equal(fits$logDet[h], twin$logDet, tolerance = 0.05)
        expect_equal(fits$df[h], 24 - sum(twin$leverage), tolerance = 0.005)
        expect_equal(fits$localDf[h], twin$df, tolerance = 0.02)
        expect_equal(
            fits$localSquares[h] / fits$localDf[h] / twin$scale, 1,
            tolerance = 0.02
        )
        if (h > 1L) {
            effects <- c(fits$firstEffect[h], fits$effect[h])
            variances <- c(fits$firstVariance[h], fits$variance[h])
            se <- sqrt(pilot$scale * twin$variance)
            expect_lt(max(abs(effects - twin$effect) / se), 0.2)
            expect_equal(variances / twin$variance, c(1, 1), tolerance = 0.1)
        }
    }
    alike <- twinFit(case, pilot, matrix(1, 3L))
    expect_equal(as.vector(pilot$leverage), alike$leverage, tolerance = 0.01)
})

# Equation 18 with the whole covariance of equation 23, for an effect on the
# `target` states with a slope on each tested variable. Returns the minimum, the
# slopes and their variances, and the part of those that is not within donors.
twinMixedFit <- function(case, pilot, target) {
    study <- case$study
    genes <- case$genes
    same <- outer(study$donor, study$donor, "==")
    mean <- as.vector(pilot$mean)
    noise <- .studyForC(study)
    rho <- noise$correlation
    biological <- 1 / as.vector(pilot$weight) - noise$counting / mean
    offset <- noise$counting / 2 / (pilot$scale * biological)
    response <- log(mean) + (1 + offset / mean) *
        log((as.vector(genes$counts) + offset) / (mean + offset))
    own <- noise$counting / mean + (1 - rho) * biological
    ofMean <- same / ave(1 / own, study$donor, FUN = sum)
    fraction <- proportions(t(t(study$amount) * exp(pilot$level[, 1L])), 1L)
    ofDonor <- rho * same *
        (noise$common + tcrossprod(fraction * sqrt(noise$typed)))
    within <- diag(own) - ofMean
    covariance <- within + (ofMean + ofDonor) / genes$donorWeight
    whiten <- solve(t(chol(covariance)))
    projection <- qr(whiten %*% case$nuisance)
    q <- ncol(study$x)
    precision <- pilot$scale /
        c(genes$variance + study$levelVariance, rep(4, q))
    start <- c(genes$centre, numeric(q))
    residuals <- function(value) {
        fold <- exp(study$x %*% value[-(1:3)] %*% t(target))
        fitted <- log((study$amount * fold) %*% exp(value[1:3]))
        as.vector(qr.resid(projection, whiten %*% (response - fitted)))
    }
    best <- penalisedFit(residuals, start, precision)
    slopes <- best$slopes
    normal <- crossprod(slopes) + diag(precision)
    # The effects' slopes less their ridge regression on the levels', with unit
    # information, as weights on the samples.
    weights <- (t(whiten) %*% slopes %*% solve(chol(normal)))[, -(1:3)]
    variance <- function(covariance) sum(weights * (covariance %*% weights))
    list(
        objective = best$value, effect = best$par[-(1:3)],
        variance = diag(solve(normal))[-(1:3)],
        donorPart = 1 - variance(within) / variance(covariance),
        residual = solve(whiten, residuals(best$par))
    )
}

test_that("with donors and two variables, a fit is generalised least squares", {
    donor <- rep(1:8, c(1L, 5L, 2L, 4L, 3L, 3L, 5L, 1L))
    case <- smallStudy(cbind(rep(0:1, 12L), donor %% 2L), donor)
    case$genes$donorWeight <- 0.6
    pilot <- .fitGenes(case$study, case$genes, "detail", 1L)
    fits <- .fitGenes(case$study, case$genes, "hypotheses", 1L)
    targets <- list(NULL, rep(1, 3L), c(1, 0, 1), c(0, 1, 0))
    for (h in 2:4) {
        twin <- twinMixedFit(case, pilot, targets[[h]])
        expect_lt(abs(fits$objective[h] - twin$objective), 0.03 * pilot$scale)
        se <- sqrt(pilot$scale * twin$variance)
        expect_lt(max(abs(fits$effect[h + c(0L, 8L)] - twin$effect) / se), 0.2)
        expect_equal(
            fits$variance[h + c(0L, 8L)] / twin$variance, c(1, 1),
            tolerance = 0.1
        )
        expect_equal(fits$donorPart[h], twin$donorPart, tolerance = 0.03)
    }
    expect_equal(
        as.vector(pilot$residual),
        twinMixedFit(case, pilot, rep(1, 3L))$residual,
        tolerance = 0.05
    )
})

test_that("with one type and no extra noise, the pilot is a Poisson GLM", {
    withr::local_seed(2L)
    x <- rep(0:1, 40L)
    depth <- runif(80L, 1, 4)
    y <- rpois(80L, depth * exp(0.5 * x))
    design <- .withColumns(list(), matrix(x), matrix(1, 80L))
    study <- .newStudy(matrix(depth), factor("a"), design)
    study$noise[] <- c(1, 0, 0, 0, 0)
    genes <- .newGenes(list(profile = t(1), variance = t(1)))
    genes$counts <- matrix(as.double(y))
    pilot <- .fitGenes(study, genes, "pilot", 1L)
    twin <- glm(y ~ x + offset(log(depth)), poisson)
    expect_equal(pilot$effect[1L], coef(twin)[["x"]], tolerance = 0.01)
    expect_equal(
        pilot$effectVariance[1L] / pilot$scale / vcov(twin)["x", "x"], 1,
        tolerance = 0.02
    )
    expect_equal(
        pilot$squares, sum(residuals(twin, "pearson")^2),
        tolerance = 0.01
    )
})

test_that("the kernels refuse wrong shapes, and survive wrong values", {
    case <- smallStudy()
    study <- .studyForC(case$study)
    run <- function(study, genes = case$genes) {
        .Call(C_fit_changes, study, genes, 2L)
    }
    for (name in names(study)) {
        expect_error(run(study[names(study) != name]), name)
    }
    expect_error(run(replace(study, "type", list(c(0L, 2L, 0L)))), "type")
    expect_error(run(replace(study, "stratum", list(rep(2L, 24L)))), "stratum")
    expect_error(run(study, replace(case$genes, "centre", 1)), "centre")
    expect_error(run(study, replace(case$genes, "loading", 1)), "loading")
    expect_error(.Call(C_split_counts, study, case$genes, 1, 1L), "chosen")
    scored <- replace(study, "score", list(matrix(0, 24L, 1L)))
    expect_error(run(replace(scored, "programmeState", 3L)), "programmeState")
    for (value in c(NaN, Inf)) {
        broken <- replace(study, "amount", list(study$amount * value))
        expect_true(all(is.na(run(broken)$objective)))
    }
})

# Effects of 5,000 genes, of which the first `changed` have moved as well.
geneEffects <- function(shift, changed) {
    withr::local_seed(3L)
    fraction <- proportions(matrix(rgamma(15000L, 0.5), 5000L), 1L)
    variance <- runif(5000L, 0.03, 0.08)^2
    effect <- as.vector(fraction %*% shift) + sqrt(variance) * rnorm(5000L) +
        (1:5000 <= changed) * rnorm(5000L, 0.3, 0.6)
    list(
        effect = effect, variance = variance, df = rep(30, 5000L),
        s = fraction, noise = matrix(0, 5000L, 1L)
    )
}

test_that("fractions are corrected only where most genes are unchanged", {
    shift <- c(0.2, 0, -0.2)
    marker <- 1:5000 %% 50L == 0L
    found <- function(changed) {
        .estimateShift(geneEffects(shift, changed), marker, numeric(3L))
    }
    sparse <- found(1500L)
    expect_lt(max(abs(sparse$bias - mean(sparse$bias) - shift)), 0.03)
    expect_lt(max(diag(sparse$covariance)), 0.1^2)
    expect_gt(mean(sparse$trust[-(1:1500)]), 2 * mean(sparse$trust[1:1500]))
    dense <- found(5000L)
    expect_lt(max(abs(dense$bias)), 0.02)
    expect_equal(dense$covariance, dense$markers$covariance, tolerance = 0.05)
    # Markers that agree leave the fractions as they are.
    expect_lt(
        max(diag(found(0L)$markers$covariance)),
        min(diag(dense$covariance)) / 100
    )
})

test_that("noise that genes share is in the typical effects' covariance", {
    effects <- geneEffects(numeric(3L), 0L)
    # Each of four samples moves all genes of the first state alike.
    effects$noise <- outer(effects$s[, 1L], c(0.1, -0.1, 0.1, -0.1))
    expect_equal(
        .typicalEffects(effects)$covariance, diag(c(0.04, 0, 0)),
        tolerance = 1e-3
    )
})

test_that("the variances of random effects maximise their likelihood", {
    withr::local_seed(6L)
    slope <- matrix(rnorm(18L), 6L)
    effects <- matrix(rnorm(450L, 0, c(0.1, 0.3, 0.4)), 3L) +
        rep(rnorm(150L), each = 3L)
    y <- 10 * slope %*% effects + rnorm(900L)
    equations <- lapply(1:150, function(j) {
        list(
            normal = 100 * crossprod(slope), score = 10 * t(slope) %*% y[, j]
        )
    })
    fit <- list(variance = rep(0.05, 3L))
    for (round in 1:100) {
        fit <- .randomEffects(equations, fit$variance, 1)
    }
    covariance <- function(v) {
        100 * slope %*% (diag(v) + 1) %*% t(slope) + diag(6L)
    }
    best <- optim(rep(0.05, 3L), function(v) {
        150 * log(det(covariance(v))) + sum(y * solve(covariance(v), y))
    }, method = "L-BFGS-B", lower = 1e-6)$par
    expect_equal(fit$variance, best, tolerance = 0.03)
    expect_equal(
        fit$mean,
        (diag(best) + 1) %*% t(10 * slope) %*% solve(covariance(best), y),
        tolerance = 0.01
    )
})

test_that("a mixture's quantiles are those of its distribution function", {
    weight <- rbind(c(0.2, 0.6, 0), c(0, 1, 0))
    centre <- rbind(c(-1, 2, NA), c(0, 3, 1))
    se <- rbind(c(0.5, 2, NA), c(1, 2, 1))
    found <- .mixtureQuantile(0.1, list(
        weight = weight, centre = centre, se = se, df = matrix(7, 2L, 3L)
    ))
    below <- pt((found[1L] - c(-1, 2)) / c(0.5, 2), 7)
    expect_equal(sum(c(0.25, 0.75) * below), 0.1, tolerance = 1e-6)
    expect_equal(found[2L], 3 + 2 * qt(0.1, 7))
})

test_that("the error rates agree with Benjamini and Hochberg's", {
    withr::local_seed(4L)
    p <- c(runif(500L), runif(50L, 0, 0.002), NA)
    error <- 1 - .chanceOfChange(p)
    adjusted <- p.adjust(p, "BH")
    expect_equal(min(error), min(adjusted, na.rm = TRUE))
    expect_identical(error[551L], 1)
    # They agree at each corner of the p-values' convex hull.
    corners <- tapply(adjusted[-551L], error[-551L], max)
    means <- vapply(sort(unique(error)), function(e) mean(error[error <= e]), 0)
    expect_equal(means[1:3], as.vector(corners[1:3]))
})

test_that("combined p-values of dependent tests keep their level", {
    withr::local_seed(5L)
    z <- (rnorm(50000L) + matrix(rnorm(150000L), 50000L)) / sqrt(2)
    p <- .combinePValues(2 * pnorm(-abs(z)), matrix(1:3, 50000L, 3L, TRUE))
    expect_equal(mean(p < 0.01) / 0.01, 1, tolerance = 0.2)
    expect_equal(.combinePValues(cbind(1e-40, NA), cbind(1, 1)) * 1e40, 1)
})
