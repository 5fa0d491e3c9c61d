# The platform's objective and its search. A small cohort with a fixed type, at
# parameters away from the optimum.
objectiveCase <- function() {
    withr::local_seed(1L)
    profile <- matrix(stats::rlnorm(90L, -4, 1.5), 30L)
    w <- matrix(stats::rgamma(18L, 2, 1e-3), 3L)
    counts <- profile %*% w * stats::rlnorm(30L, 0, 0.5) *
        stats::rlnorm(180L, 0, 0.3)
    counts[] <- stats::rpois(180L, counts)
    counts[1:2] <- 0
    signature <- list(
        profile = profile, variance = matrix(stats::runif(90L, 0, 0.2), 30L),
        fixed = c(FALSE, FALSE, TRUE), noise = stats::runif(30L, 0, 0.1),
        alpha = c(0.5, 2, 1), control = stats::runif(6L, 5, 20)
    )
    factored <- profile * stats::rlnorm(30L, 0, 0.3)
    factored[, 3L] <- factored[, 3L] * stats::rlnorm(30L, 0, 0.3)
    list(
        signature = signature, counts = counts,
        iterate = list(
            factored = factored, w = w, factorVariance = 0.2, biological = 0.07,
            background = 0.6
        )
    )
}

# Equation 3 from R's own densities, with the signals found by optim().
objectiveTwin <- function(signature, counts, iterate) {
    logT <- function(square) stats::dt(sqrt(square), .tailDf, log = TRUE)
    variance <- iterate$biological + signature$noise
    background <- iterate$background * signature$control
    samples <- vapply(seq_len(ncol(counts)), function(j) {
        y <- counts[, j]
        logLik <- function(mu) {
            stats::dnbinom(y, 1 / variance, mu = mu, log = TRUE)
        }
        stats::optim(log(iterate$w[1:2, j]), function(x) {
            mu <- iterate$factored %*% c(exp(x), iterate$w[3L, j]) +
                background[j]
            sum(logT(2 * (logLik(y) - logLik(mu)))) +
                sum(signature$alpha[1:2] * log(prop.table(exp(x))))
        }, method = "BFGS", control = list(fnscale = -1, reltol = 1e-13))$value
    }, 0)
    ratio <- log(iterate$factored / signature$profile)
    spread <- iterate$factorVariance + rowSums(
        prop.table(signature$profile[, 1:2], 1L)^2 * signature$variance[, 1:2]
    )
    net <- pmax(1 - t(background / t(counts)), 0)
    information <- rowSums(net^2 / (1 / counts + variance))
    sum(samples) - sum(log(1 + counts * variance)) / 2 +
        sum(logT(ratio[, 1L]^2 / spread) - log(1 + spread * information) / 2) +
        sum(logT(ratio[, 3L]^2 / signature$variance[, 3L]))
}

test_that("the platform's objective is the written one, with its slopes", {
    case <- objectiveCase()
    at <- function(iterate) {
        .signatureObjective(case$signature, case$counts, iterate, 1L)
    }
    twin <- function(x) objectiveTwin(case$signature, case$counts, x)
    here <- case$iterate
    there <- .revise(
        here,
        factored = here$factored * exp(sin(1:30) / 5), factorVariance = 0.05,
        biological = 0.2, background = 0.1
    )
    expect_equal(
        at(here)$value - at(there)$value, twin(here) - twin(there),
        tolerance = 1e-5
    )

    inVariances <- function(x) {
        twin(.revise(here, factorVariance = x[1L], biological = x[2L]))
    }
    expect_equal(
        .varianceScores(case$counts, at(here))$score,
        numericGradient(inVariances, c(0.2, 0.07), 1e-4),
        tolerance = 1e-3
    )
    inBackground <- function(x) twin(.revise(here, background = x))
    expect_equal(
        .backgroundScore(case$counts, case$signature$control, at(here))$held,
        numericGradient(inBackground, 0.6, 1e-4),
        tolerance = 1e-3
    )
    # The first gene's factor, and its level in the fixed type.
    inGene <- function(x) {
        here$factored[1L, ] <- here$factored[1L, ] * exp(x[c(1L, 1L, 2L)])
        twin(here)
    }
    score <- (at(here)$score + at(here)$priorScore)[1L, ]
    expect_equal(
        c(sum(score[1:2]), score[3L]), numericGradient(inGene, c(0, 0), 1e-3),
        tolerance = 1e-3
    )
})

# Replaces a function of the package by alter(function), until `frame` ends.
localAltered <- function(name, alter, frame = parent.frame()) {
    shipped <- utils::getFromNamespace(name, "ursm")
    withr::defer(utils::assignInNamespace(name, shipped, "ursm"), frame)
    utils::assignInNamespace(name, alter(shipped), "ursm")
}

test_that("the pilot's distance is the squared scale of the log ratios", {
    withr::local_seed(1L)
    localAltered(".fitSignature", function(shipped) {
        function(stage, signature, counts, start, run) start$factorVariance
    })
    distanceOf <- function(counts, variance) {
        signature <- list(
            rows = 1:5000, profile = matrix(2e-4, 5000L), overlap = 1,
            variance = matrix(variance, 5000L), fixed = FALSE, alpha = 1,
            control = numeric(4L)
        )
        counts <- matrix(counts, 5000L)
        .fitFromPilot("", signature, counts, 0, list(threads = 1L))
    }
    counts <- 1e4 * exp(sqrt(0.02 + 0.01) * stats::rt(2e4, .tailDf))
    expect_equal(distanceOf(counts, 0.01) / 0.02, 1, tolerance = 0.1)
    poisson <- as.double(stats::rpois(2e4, 50))
    expect_identical(distanceOf(poisson, 0), .leastVariance)
})

test_that("the markers' scatter is that which was drawn, type by type", {
    withr::local_seed(1L)
    type <- rep(1:2, each = 200L)
    profile <- outer(type, 1:2, "==") + 1e-6
    factor <- stats::rlnorm(400L, 0, c(0.2, 0.6)[type])
    w <- matrix(stats::runif(60L, 500, 2000), 2L)
    counts <- factor * profile %*% w *
        stats::rlnorm(12000L, 0, c(0.3, 0.1)[type])
    counts[] <- stats::rpois(12000L, counts + 300)
    signature <- list(
        profile = profile, variance = 0 * profile, fixed = logical(2L),
        noise = numeric(400L), alpha = c(1, 1), rows = 1:400,
        control = rep(300, 30L)
    )
    iterate <- list(
        factored = factor * profile, w = w, factorVariance = 100,
        biological = 0.05, background = 1
    )
    model <- list(signature = signature, iterate = iterate)
    found <- .markerScatter(model, counts, 1L)
    expect_equal(found$shared / c(0.2, 0.6)^2, c(1, 1), tolerance = 0.15)
    expect_equal(found$own / c(0.3, 0.1)^2, c(1, 1), tolerance = 0.15)
})

test_that("a type's mass is the mean of the factors that are believed", {
    profile <- cbind(c(4, 4, 0, 0, 1), c(0, 0, 5, 4, 0)) / 9
    w <- cbind(c(9e6, 9e6))
    counts <- c(1.2, 1, 0.9, 0.8, 500) * profile %*% w
    # The last gene's factor is far beyond a platform's, and counts as one.
    mass <- c(4 * 1.2 + 4 + 1, 5 * 0.9 + 4 * 0.8) / 9
    expect_equal(
        .logMass(counts, profile, w, 0.1), log(mass / mean(mass)),
        tolerance = 1e-4
    )
})

test_that("no stage of the bulk lowers its objective, and each converges", {
    # Few genes, heavy tails and types that are alike, in many samples.
    sim <- seeded(
        1L, 150L, rep(40L, 4L), 120L,
        nMarkers = 0L, nAntiMarkers = 0L, geneSd = 1.5, typeSd = 0.5,
        dispersion = 1, platformSd = 1.2, biologicalSd = 0.5
    )
    kept <- sim$cellType != "type4"
    reference <- ursmReference(sim$sc[, kept], droplevels(sim$cellType[kept]))
    for (samples in list(1:120, 1L)) {
        fit <- suppressWarnings(
            ursm(reference, sim$bulk[, samples], unknown = TRUE)
        )
        expect_true(summary(fit)$converged)
        drawn <- plotConvergence(fit)$data
        drawn <- drawn[drawn$measure == "objective", ]
        trace <- split(drawn$value, drawn$stage)
        for (stage in c("platform", "missing types", "sharpening")) {
            expect_gt(length(trace[[stage]]), 1L)
            expect_gte(min(diff(trace[[stage]])), -.negligibleGain)
        }
    }
})

test_that("a cohort's search that did not settle flags all its samples", {
    sim <- robustCase()
    localAltered(".solveConstraint", function(shipped) {
        function(constraint) {
            constraint$centre[1L] <- constraint$centre[1L] + 2
            shipped(constraint, iterations = 1L)
        }
    })
    suppressWarnings(classes = "ursm_unexplained", expect_warning(
        result <- deconvolve(ursmReference(sim$fit), sim$bulk),
        class = "ursm_unsettled"
    ))
    expect_true(all(result$unexplained))
})

test_that("a sample whose search did not settle is named and flagged", {
    sim <- robustCase()
    localAltered(".fitSignals", function(shipped) {
        function(...) {
            modes <- shipped(...)
            modes$settled[5L] <- 0L
            modes
        }
    })
    suppressWarnings(classes = "ursm_unexplained", expect_warning(
        result <- deconvolve(ursmReference(sim$fit), sim$bulk), "sample5",
        class = "ursm_unsettled"
    ))
    expect_identical(which(result$unexplained), 5L)
})

test_that("a type whose markers disagree gets more, and keeps its level", {
    withr::local_seed(1L)
    profile <- matrix(stats::rlnorm(6000L, 0, 0.2), 2000L) *
        stats::rlnorm(2000L)
    dimnames(profile) <- list(paste0("g", 1:2000), c("tumour", "b", "c"))
    # The tumour's 50 loudest markers are those of the reference's patients.
    fold <- rep(c(200, 20), c(50L, 150L))
    for (k in 1:3) {
        genes <- 200L * (k - 1L) + 1:200
        profile[genes, -k] <- profile[genes, -k] / fold
    }
    profile <- prop.table(profile, 2L)
    share <- .normaliseColumns(matrix(stats::rgamma(120L, c(6, 2, 2)), 3L))
    bulk <- vapply(1:40, function(j) {
        own <- profile
        own[1:50, 1L] <- own[1:50, 1L] * stats::rlnorm(50L, -1.5, 1)
        stats::rpois(2000L, 1e6 * prop.table(own, 2L) %*% share[, j])
    }, numeric(2000L))
    rownames(bulk) <- rownames(profile)
    result <- deconvolve(profile, bulk)
    expect_lt(max(abs(colMeans(fractions(result)) - rowMeans(share))), 0.03)
    used <- which(.readResult(result)$cohorts[[1L]]$used)
    perType <- tabulate((used - 1L) %/% 200L + 1L)
    expect_gt(perType[1L], 150L)
    expect_identical(perType[2:3], c(50L, 50L))
})

test_that("the fall of the level, and its limit, are those of a regression", {
    withr::local_seed(1L)
    signal <- rbind(stats::runif(30L), stats::runif(30L))
    level <- 1 - 0.3 * signal[2L, ] + 0.1 * signal[1L, ] +
        stats::rnorm(30L, 0, 0.05)
    twin <- summary(stats::lm(level ~ t(signal / rowMeans(signal))))
    slope <- twin$coefficients[3L, ]
    reach <- stats::qt(0.975, 27) * slope[[2L]] * sqrt(1 + 29 / 10)
    expect_equal(
        unname(.fallOfLevel(level, signal, matrix(1, 1L, 30L))),
        -slope[[1L]] - c(0, reach),
        tolerance = 1e-4
    )
})
