sim <- seeded(
    1L, 1000L, rep(60L, 3L), 24L,
    nMarkers = 40L, geneSd = 1, dropout = FALSE, bulkDepth = 1e6,
    platformSd = 0.3, biologicalSd = 0.1
)
reference <- ursmReference(sim$sc, sim$cellType)

# The bulk, with the `columns` as another platform would read them.
onPlatform <- function(bulk, columns, seed) {
    factor <- withr::with_seed(seed, stats::rlnorm(nrow(bulk)))
    bulk[, columns] <- round(factor * bulk[, columns])
    bulk
}
few <- c(2L, 5L, 11L, 20L)
mixed <- onPlatform(sim$bulk, few, 1L)

test_that("two platforms get what separate calls give, in the bulk's order", {
    sheet <- data.frame(number = 1:24)
    bulk <- SummarizedExperiment::SummarizedExperiment(mixed, colData = sheet)
    expect_warning(
        result <- deconvolve(reference, bulk), "sample11",
        class = "ursm_platforms"
    )
    expect_identical(result$number, 1:24)
    expect_identical(which(result$ursmSource$cohort == 2L), few)
    for (columns in list(few, -few)) {
        apart <- deconvolve(reference, mixed[, columns])
        expect_equal(allAssays(result[, columns]), allAssays(apart))
    }
    expect_match(diagnose(result)$checks$finding, "2 platforms", all = FALSE)
    expectRefusal(deconvolve(result, mixed), "one cohort")
})

test_that("a fit, and several references, take three platforms", {
    bulk <- onPlatform(mixed, 21:24, 2L)
    bulk[, 1L] <- 0
    quietly <- function(x) suppressWarnings(x, classes = "ursm_platforms")
    file <- withr::local_tempfile()
    fitOnce <- function() {
        quietly(quietFit(replace(sim, "bulk", list(bulk)), checkpoint = file))
    }
    fit <- fitOnce()
    expect_equal(fractions(fitOnce()), fractions(fit))
    both <- quietly(deconvolve(list(reference, sim$truth$profile), bulk))
    for (x in list(deconvolution(fit), both)) {
        expect_identical(tabulate(x$ursmSource$cohort), c(16L, 4L, 4L))
        expect_lt(mean(abs(fractions(x) - sim$truth$fraction)[-1L, ]), 0.04)
    }
    expect_output(print(summary(fit)), "3 platforms")
    expect_identical(dim(imputation(fit)), dim(sim$sc))
})

test_that("the user can say that there is one platform", {
    result <- suppressWarnings(
        deconvolve(reference, mixed, control = ursmControl(onePlatform = TRUE))
    )
    expect_identical(unique(result$ursmSource$cohort), 1L)
})

test_that("a checkpoint serves a call that splits and one that does not", {
    fitWith <- function(one, file = NULL) {
        fit <- suppressWarnings(quietFit(
            replace(sim, "bulk", list(mixed)),
            control = ursmControl(onePlatform = one), checkpoint = file
        ))
        list(fractions(fit), allAssays(imputation(fit)))
    }
    file <- withr::local_tempfile()
    split <- fitWith(FALSE, file)
    expect_equal(fitWith(TRUE, file), fitWith(TRUE))
    expect_equal(fitWith(FALSE, file), split)
})

test_that("a treatment, sorted types or one odd sample are no platform", {
    withr::local_seed(1L)
    treated <- sim$bulk
    genes <- sample(1000L, 200L)
    treated[genes, few] <- 10 * treated[genes, few]
    profile <- sim$truth$profile * stats::rlnorm(3000L)
    sorted <- round(1e6 * profile[, rep(1:2, 6L)] * stats::rlnorm(12e3, 0, 0.1))
    colnames(sorted) <- NULL
    run <- list(control = ursmControl(), threads = 1L)
    for (counts in list(treated, sorted, onPlatform(sim$bulk, 3L, 1L))) {
        input <- .openInput(counts, "bulk", "samples")
        bulk <- .prepareBulk(input, reference@genes)$bulk
        expect_length(.platformGroups(reference, bulk, run), 1L)
    }
})
