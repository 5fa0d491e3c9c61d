# Types without exact zeros, of which the second study lacks 15% of the genes.
mergedCase <- function(second) {
    sim <- seeded(
        1L, 800L, rep(100L, 4L), 20L,
        nMarkers = 0L, nAntiMarkers = 0L, geneSd = 1, typeSd = 0.6,
        dropout = FALSE, bulkDepth = 1e6
    )
    sim$whole <- ursmReference(sim$sc, sim$cellType)
    sim$study <- ifelse(second(sim$cellType), "second", "first")
    sim$unlisted <- seq(1L, 800L, length.out = 120L) %/% 1L
    sim$sc[sim$unlisted, sim$study == "second"] <- 0
    sim
}

sharesLoss <- function(reference, sim) {
    fractionLoss(suppressWarnings(deconvolve(reference, sim$bulk)), sim)
}

test_that("a gene that a study lacks is measured by the type's other cells", {
    sim <- mergedCase(function(type) seq_along(type) > 130L & type != "type3")
    reference <- expect_no_warning(
        ursmReference(sim$sc, sim$cellType, study = sim$study)
    )
    expectNote(summary(reference), "study", "assumed", 120L)
    level <- function(x) colSums(fittedProfile(x)[sim$unlisted, ])
    expect_equal(level(reference)[2L], level(sim$whole)[2L], tolerance = 0.05)
    expect_equal(level(reference)[4L], level(sim$whole)[4L], tolerance = 0.2)
    expect_warning(
        paper <- ursmReference(sim$sc, sim$cellType, model = "paper"),
        "120 genes",
        class = "ursm_zero_block"
    )
    expect_lt(level(paper)[2L], level(sim$whole)[2L] / 2)
    expect_equal(
        fractions(quietFit(sim, study = sim$study, denoise = FALSE)),
        fractions(deconvolve(reference, sim$bulk))
    )
})

test_that("blocks of zeros show the studies, whichever cells have them", {
    layouts <- list(
        function(type) type == "type2",
        function(type) type %in% c("type1", "type4"),
        function(type) type != "type3",
        function(type) seq_along(type) %% (1L + as.integer(type)) == 0L
    )
    for (second in layouts) {
        sim <- mergedCase(second)
        found <- expect_no_warning(ursmReference(sim$sc, sim$cellType))
        expectNote(summary(found), "sc", "assumed", 120L, "2 studies")
        told <- ursmReference(sim$sc, sim$cellType, study = sim$study)
        expect_equal(
            fittedProfile(found), fittedProfile(told),
            tolerance = 0.01
        )
        expect_lt(sharesLoss(found, sim), 2 * sharesLoss(sim$whole, sim))
    }
})

test_that("three studies with nested lists of genes are told apart", {
    sim <- mergedCase(function(type) type %in% c("type1", "type2"))
    sim$sc[sim$unlisted[-120L] + 1L, sim$cellType == "type1"] <- 0
    sim$sc[sim$unlisted[-120L] + 2L, sim$cellType == "type1"] <- 0
    found <- ursmReference(sim$sc, sim$cellType)
    expectNote(summary(found), "sc", "assumed", 358L, "3 studies")
})

test_that("exact markers are no block, however many", {
    sim <- seeded(
        1L, 600L, rep(100L, 3L), 0L,
        nMarkers = 80L, nAntiMarkers = 40L, dropout = FALSE
    )
    reference <- ursmReference(sim$sc, sim$cellType)
    expect_identical(nrow(summary(reference)$notes), 0L)
})

test_that("the types that studies share even out their chemistries", {
    sim <- mergedCase(function(type) type == "type4")
    withr::local_seed(1L)
    second <- sim$cellType == "type1" |
        (sim$cellType == "type2" & stats::runif(400L) < 0.5)
    mean <- 3000 * sim$truth$profile[, sim$cellType]
    mean[, second] <- mean[, second] * stats::rlnorm(800L, 0, 0.6)
    sc <- array(stats::rpois(length(mean), mean), dim(mean), dimnames(sim$sc))
    # The error of type 1 against type 3, which never met in a study.
    error <- function(...) {
        ratio <- fittedProfile(ursmReference(sc, sim$cellType, ...)) /
            sim$truth$profile
        stats::sd(log(ratio[, 1L] / ratio[, 3L]))
    }
    expect_gt(error(), 0.5)
    expect_lt(error(study = second), 0.25)
})

test_that("a study that lists every gene keeps its zeros", {
    sim <- seeded(
        1L, 3000L, rep(30L, 3L), 0L,
        nMarkers = 0L, nAntiMarkers = 0L, geneSd = 2, dropout = FALSE
    )
    told <- ursmReference(sim$sc, sim$cellType, study = sim$cellType == "type1")
    expect_identical(nrow(summary(told)$notes), 0L)
})

test_that("the names of donors change nothing, however many", {
    sim <- seeded(1L, nCells = c(200L, 200L), nSamples = 0L, dropout = FALSE)
    withr::local_seed(1L)
    donor <- ifelse(sim$cellType == "type1", c(1L, 13L), rep_len(1:40, 400L))
    sim$sc[1:50, donor == 13L] <- 4 * sim$sc[1:50, donor == 13L]
    fitWith <- function(donor) ursmReference(sim$sc, sim$cellType, donor)
    expect_identical(fitWith(sample(40L)[donor]), fitWith(donor))
    ratio <- fitWith(donor)@variance / fitWith(NULL)@variance
    expect_gt(stats::median(ratio[41:50, 1L]), 10)
})

test_that("a marker's zeros stay zeros in a study of other types", {
    sim <- seeded(1L, nSamples = 0L, nAntiMarkers = 0L, dropout = FALSE)
    study <- sim$cellType == "type1"
    reference <- ursmReference(sim$sc, sim$cellType, study = study)
    markers <- match(sim$truth$markers$type2, rownames(sim$sc))
    expect_lt(sum(denseAssay(profiles(reference))[markers, 1L]), 1e-3)
})

test_that("subjects are nested in studies, and study is refused where idle", {
    nested <- .nestSubjects(factor(c(1, 2, 1, 3)), gl(2L, 2L, 4L, c("a", "b")))
    expect_identical(as.character(nested), c("a: 1", "2", "b: 1", "3"))
    sim <- robustCase()
    study <- rep(1:2, 90L)
    expectRefusal(quietFit(sim, study = study, model = "paper"), "robust")
    reference <- ursmReference(sim$fit)
    expectRefusal(ursm(reference, sim$bulk, study = study), "study")
    expectRefusal(quietFit(sim, study = 1:3), "study")
})
