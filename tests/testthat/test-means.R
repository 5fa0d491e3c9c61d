# Few shallow cells, so that the prior matters, and bulk of another platform.
sparse <- seeded(
    1L, 3000L, rep(10L, 4L), 12L,
    geneSd = 1.5, typeSd = 0.6, nMarkers = 60L, dropout = FALSE,
    cellDepth = 800, bulkDepth = 1e6, platformSd = 0.3, biologicalSd = 0.1
)

divergence <- function(profile, truth = sparse$truth$profile) {
    logs <- log(truth / proportions(profile, 2L))
    sum(truth * logs, na.rm = TRUE) / ncol(truth)
}

test_that("a type's mean is the gamma posterior's, around a learnt level", {
    run <- list(threads = 1L)
    counts <- as.matrix(sparse$sc)
    members <- outer(as.integer(sparse$cellType), 1:4, "==")
    size <- colSums(counts)
    moments <- list(
        count = counts %*% members, square = counts^2 %*% members,
        bySize = counts %*% (members * size), cells = colSums(members),
        size = c(size %*% members), squaredSize = c(size^2 %*% members)
    )
    means <- .typeMeans(moments, 0, run)
    expect_equal(
        means$profile, fittedProfile(ursmReference(sparse$sc, sparse$cellType)),
        ignore_attr = TRUE
    )
    # Weak genes have no inflation to speak of.
    level <- means$level
    g <- proportions(level$count + 0.5)
    weak <- which(rowSums(moments$count) <= 2)[1:5]
    for (i in weak) {
        e <- g[i] * moments$size[1L]
        shape <- 1 / level$variance[i]
        moment <- function(power) {
            stats::integrate(function(x) {
                x^power * stats::dgamma(x, shape, shape) *
                    stats::dpois(moments$count[i, 1L], e * x)
            }, 0, Inf)$value
        }
        expect_equal(
            means$profile[i, 1L] / g[i], moment(1) / moment(0),
            tolerance = 0.05, ignore_attr = TRUE
        )
    }
    expect_lt(divergence(means$profile), 0.8 * divergence(moments$count + 0.5))
})

test_that("the denoiser's means are the profiles", {
    fit <- quietFit(sparse[c("sc", "cellType")])
    expression <- fit@cells$expression
    expect_identical(expression$strength[["group"]], 1)
    expect_identical(expression$group, 1:4)
    expect_equal(
        expression$model$share, fittedProfile(fit),
        ignore_attr = TRUE, tolerance = 1e-4
    )
})

test_that("the prior of the levels finds the bulk's curve and its worth", {
    withr::local_seed(1L)
    bulk <- proportions(stats::rlnorm(5000L, 0, 1.5))
    centre <- proportions(bulk^0.7)
    level <- centre * stats::rgamma(5000L, 6, 6)
    count <- c(stats::rpois(5000L, 5e4 * level), 7)
    evidence <- list(count = count, exposure = rep(5e4, 5001L))
    prior <- .levelPrior(evidence, 1:5000, bulk)
    expect_equal(prior$shape[1L], 6, tolerance = 0.15)
    expect_equal((prior$shape / prior$rate)[1:5000], centre, tolerance = 0.05)
    # A gene that the bulk lacks, or a short panel, keeps the cells' own prior.
    expect_identical(c(prior$shape[5001L], prior$rate[5001L]), c(0.5, 0))
    expect_true(all(.levelPrior(evidence, 1:50, bulk[1:50])$rate == 0))
})

# The divergences of a fit's profiles and denoised values, over those from the
# cells alone.
overCellsAlone <- function(fit) {
    alone <- quietFit(sparse[c("sc", "cellType")])
    truth <- sparse$truth$profile[, sparse$cellType]
    both <- function(x) {
        c(divergence(fittedProfile(x)), divergence(denoisedOf(x), truth))
    }
    stats::setNames(both(fit) / both(alone), c("profiles", "denoised"))
}

test_that("bulk improves the profiles and the denoised values", {
    joint <- quietFit(sparse)
    ratio <- overCellsAlone(joint)
    expect_lt(ratio[["profiles"]], 0.75)
    expect_lt(ratio[["denoised"]], 0.85)
    reference <- ursmReference(sparse$sc, sparse$cellType)
    expect_equal(
        fittedProfile(deconvolve(reference, sparse$bulk)), fittedProfile(joint)
    )
})

test_that("bulk of another tissue does no harm", {
    other <- sparse
    other$bulk[] <- withr::with_seed(1L, sparse$bulk[sample(3000L), ])
    expect_warning(wrong <- quietFit(other), class = "ursm_foreign")
    ratio <- overCellsAlone(wrong)
    expect_lt(ratio[["profiles"]], 1.02)
    expect_lt(ratio[["denoised"]], 1.02)
})

test_that("the sampling part of a ratio is the mode of its posterior", {
    for (rest in c(-1, -0.2, 0.3, 1, 5)) {
        mode <- stats::optimize(function(x) {
            (x - exp(x)) / 0.5 +
                stats::dt((rest - x) / sqrt(0.2), 3, log = TRUE)
        }, c(-2, 2), maximum = TRUE)$maximum
        expect_equal(.samplingPart(rest, 0.5, 0.2), mode, tolerance = 0.05)
    }
})

test_that("types that are drawn together are still told apart", {
    sim <- seeded(
        1L, 2000L, rep(30L, 3L), 10L,
        geneSd = 1.5, typeSd = 0.2, nMarkers = 0L, nAntiMarkers = 0L,
        dropout = FALSE, dispersion = 0.3, cellDepth = 1500, bulkDepth = 1e6
    )
    expect_no_warning(quietFit(sim, denoise = FALSE))
    levels(sim$cellType) <- c(levels(sim$cellType), "twin")
    sim$cellType[1:15] <- "twin"
    expect_warning(quietFit(sim, denoise = FALSE), "type1 / twin")
})

test_that("a dominant type gets its share from few cells", {
    sim <- seeded(
        1L, 3000L, rep(40L, 8L), 10L, c(50, rep(1, 7L)),
        geneSd = 1.5, typeSd = 0.7, nMarkers = 60L, nAntiMarkers = 0L,
        dropout = FALSE, cellDepth = 500, bulkDepth = 1e7, platformSd = 0.4
    )
    x <- deconvolve(ursmReference(sim$sc, sim$cellType), sim$bulk)
    expect_lt(abs(mean(fractions(x)[, 1L] - sim$truth$fraction[, 1L])), 0.05)
})
