# Counts of probes, whose background differs between the samples and makes up a
# tenth to a half of their reads.
sim <- seeded(
    1L, 1000L, rep(60L, 3L), 20L,
    nMarkers = 40L, geneSd = 1.5, dropout = FALSE, bulkDepth = 5e4,
    platformSd = 0.3, biologicalSd = 0.1
)
reference <- ursmReference(sim$sc, sim$cellType)
level <- withr::with_seed(1L, stats::runif(20L, 5, 50))
probed <- sim$bulk + withr::with_seed(2L, {
    stats::rpois(2e4, outer(stats::rlnorm(1000L, 0, 0.1), level))
})
platformOf <- function(x) .readResult(x)$cohorts[[1L]]$platform
errorOf <- function(x) sqrt(mean((fractions(x) - sim$truth$fraction)^2))
clean <- deconvolve(reference, sim$bulk)

test_that("a background is fitted where there is one", {
    result <- deconvolve(reference, probed)
    platform <- platformOf(result)
    control <- colMeans(probed[platform$genes[platform$controls$genes], ])
    expect_equal(unname(platform$background * control), level, tolerance = 0.15)
    expect_lt(errorOf(result), errorOf(clean) + 0.01)
    expect_false(any(result$unexplained))
    alone <- deconvolve(result, probed[, 3L, drop = FALSE])
    expect_equal(fractions(alone), fractions(result)[3L, , drop = FALSE])
})

test_that("counts without one keep their proportions, even if filtered", {
    kept <- rowMeans(sim$bulk) > stats::median(rowMeans(sim$bulk))
    result <- deconvolve(reference, sim$bulk[kept, ])
    expect_lt(platformOf(result)$background, 0.1)
    expect_lt(errorOf(result), errorOf(clean) + 0.01)
})

test_that("negative probes give each sample's level, in any table's spelling", {
    # Without the low genes, nothing else shows the level.
    high <- probed[rowMeans(sim$bulk) > 30, ]
    withProbe <- function(name, bulk = high) {
        rbind(bulk, matrix(level, 1L, dimnames = list(name, NULL)))
    }
    result <- deconvolve(reference, withProbe("NegProbe-WTX"))
    expect_lt(errorOf(result), errorOf(deconvolve(reference, high)))
    for (name in c("NegProbe.WTX", "Negative Probe", "NEG_A", "NegPrb3")) {
        expect_identical(
            fractions(deconvolve(reference, withProbe(name))), fractions(result)
        )
    }
    expect_null(.probeLevels(withProbe("NEGR1"), 1L))
    later <- deconvolve(result, withProbe("NegProbe-WTX")[, 1:2])
    expect_equal(fractions(later), fractions(result)[1:2, ])

    # The user has taken the background off, and left the row.
    taken <- deconvolve(reference, withProbe("NegProbe-WTX", sim$bulk))
    expect_lt(max(abs(fractions(taken) - fractions(clean))), 0.01)
})

test_that("markers alone are measured above the probes", {
    errorWith <- function(bulk) {
        errorOf(ursm(bulk = bulk, markers = sim$truth$markers, verbose = FALSE))
    }
    expect_lt(errorWith(rbind(probed, NegProbe = level)), errorWith(probed) / 2)
})

test_that("a table's zeros do not make absent types of what the bulk shows", {
    withr::local_seed(1L)
    # The low markers of eight absent types leak in the ninth, whose column has
    # zeros there, as in half of its genes.
    profile <- stats::rlnorm(2e4, 0, 2) * matrix(stats::rlnorm(18e4), 2e4)
    dimnames(profile) <- list(paste0("g", 1:2e4), c("present", letters[1:8]))
    profile[1:400, ] <- 0.9
    profile[cbind(1:400, rep(2:9, each = 50L))] <- 10
    bulk <- matrix(stats::rpois(2e5, 10 * profile[, 1L]), 2e4)
    rownames(bulk) <- rownames(profile)
    table <- profile * (profile > 1)
    present <- function(x) mean(fractions(deconvolve(x, bulk))[, "present"])
    # Tiny values in place of the zeros are taken at their word.
    expect_lt(1 - present(table), (1 - present(table + 1e-6)) / 2)
})
