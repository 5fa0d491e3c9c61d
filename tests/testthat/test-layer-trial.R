# Enough cells for dropout to be weighed on a trial.
withDropout <- seeded(1L, nGenes = 120L, nCells = c(900L, 900L, 400L))
withoutDropout <- withr::with_seed(1L, {
    mean <- 300 * withDropout$truth$profile[, withDropout$cellType]
    array(stats::rnbinom(length(mean), 2, mu = mean), dim(mean), dimnames(mean))
})
colnames(withoutDropout) <- colnames(withDropout$sc)
stagesOf <- function(reference) {
    unique(as.character(reference@convergence$trace$stage))
}
profileOf <- function(x) denseAssay(profiles(x), "profile")

# The reference of a trial of this many cells, however shallow they are.
buildWithTrial <- function(cells, sc = withDropout$sc, ...) {
    shipped <- .dropoutTrialSizes
    sizes <- .revise(shipped, cells = cells, nonZeros = 0)
    utils::assignInNamespace(".dropoutTrialSizes", sizes, "ursm")
    on.exit(utils::assignInNamespace(".dropoutTrialSizes", shipped, "ursm"))
    ursmReference(sc, withDropout$cellType, ...)
}

test_that("dropout that the trial shows is fitted to all the cells", {
    reference <- buildWithTrial(1000L)
    expect_identical(
        stagesOf(reference), c("no dropout", "dropout", "all cells")
    )
    whole <- buildWithTrial(Inf)
    expect_identical(stagesOf(whole), c("no dropout", "dropout"))
    expect_equal(profileOf(reference), profileOf(whole), tolerance = 0.005)
})

test_that("without dropout, every cell still counts towards the profiles", {
    reference <- buildWithTrial(1000L, withoutDropout)
    expect_identical(stagesOf(reference), c("no dropout", "dropout"))
    expect_null(coef(reference)$muKappa)
    expect_equal(coef(reference)$dispersion, 0.5, tolerance = 0.1)
    pooled <- t(rowsum(t(withoutDropout), withDropout$cellType))
    pooled <- proportions(pooled, 2L)
    expect_equal(profileOf(reference), pooled, tolerance = 0.001)
})

test_that("a trial resumes from its checkpoint", {
    file <- withr::local_tempfile()
    build <- function(...) buildWithTrial(1000L, ...)
    expect_warning(
        build(checkpoint = file, control = ursmControl(2L)),
        class = "ursm_not_converged"
    )
    expect_identical(build(checkpoint = file), build())
})

test_that("a checkpoint of format 2 goes on with all of its cells", {
    file <- withr::local_tempfile()
    build <- function(...) buildWithTrial(1000L, ...)
    whole <- buildWithTrial(Inf, checkpoint = file)
    saved <- readRDS(file)
    saved$format <- 2L
    saveRDS(saved, file)
    expect_identical(build(checkpoint = file), whole)
})
