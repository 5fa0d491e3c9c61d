treatedCase <- cachedCase("treated", function() {
    sim <- treatedCells()
    fitCase(sim, subject = sim$subject, condition = sim$condition)
})

# The part of the change that is kept in one type, for the genes of the `j`th
# condition after "control".
keptIn <- function(values, sim, type = "A", condition = "treated", j = 1L) {
    own <- sim$cellType == type
    keptShare(
        values, sim, own & sim$condition == condition,
        own & sim$condition == "control", 30L * (j - 1L) + 1:30
    )
}

someOf <- function(sim, cells) {
    c(
        list(sc = sim$sc[, cells]),
        lapply(sim[c("cellType", "subject", "condition")], `[`, cells)
    )
}

test_that("a treatment keeps its effect", {
    sim <- treatedCase()
    values <- denoisedOf(sim$fit)
    expect_gt(keptIn(values, sim, "A"), 0.9)
    expect_gt(keptIn(values, sim, "B"), 0.9)
    expect_true(summary(sim$fit)$denoising$conditions)
    expect_match(summary(sim$fit)$findings, "its condition", all = FALSE)
    expect_identical(imputation(sim$fit)$condition, factor(sim$condition))
})

test_that("each donor may have one condition", {
    sim <- treatedCase()
    subject <- paste(sim$subject, sim$condition)
    fit <- quietFit(sim, subject = subject, condition = sim$condition)
    expect_gt(keptIn(denoisedOf(fit), sim), 0.9)
})

test_that("conditions without meaning leave no mark", {
    sim <- richCase()
    withr::local_seed(1L)
    for (levels in c(2L, 12L)) {
        condition <- sample(levels, 400L, TRUE)
        fit <- quietFit(sim, subject = sim$subject, condition = condition)
        expect_identical(denoisedOf(fit), denoisedOf(sim$fit))
    }
    expect_false(summary(fit)$denoising$conditions)
    expect_match(summary(fit)$findings, "as one condition", all = FALSE)

    sim <- treatedCase()
    finer <- paste0(sim$condition, sample(2L, 400L, TRUE))
    fit <- quietFit(sim, subject = sim$subject, condition = finer)
    expect_setequal(
        lapply(summary(fit)$denoising$pooledConditions, sort),
        list(c("control1", "control2"), c("treated1", "treated2"))
    )
    expect_equal(denoisedOf(fit), denoisedOf(sim$fit))
})

test_that("a type may lack a condition, or have few cells of it", {
    sim <- treatedCells(c("control", "early", "late"))
    rare <- which(sim$cellType == "B" & sim$condition == "early")[-(1:4)]
    absent <- which(sim$cellType == "B" & sim$condition == "late")
    sim <- someOf(sim, -c(rare, absent))
    fit <- quietFit(sim, condition = sim$condition)
    values <- denoisedOf(fit)
    expect_length(summary(fit)$denoising$pooledConditions, 0L)
    expect_gt(keptIn(values, sim, "A", "early", 1L), 0.9)
    expect_gt(keptIn(values, sim, "A", "late", 2L), 0.9)
    expect_gt(keptIn(values, sim, "B", "early", 1L), 0.8)
})

test_that("conditions with too few cells in a type are denoised as one", {
    sim <- treatedCase()
    # Only "w" has the three cells that it takes.
    rare <- c(1:3, 4:5, 6L, 201:202)
    sim$condition[rare] <- rep(c("w", "x", "y", "z"), c(3L, 2L, 1L, 2L))
    fit <- quietFit(sim, condition = sim$condition)
    expect_match(summary(fit)$findings, "concerns 5 cells", all = FALSE)
})

test_that("arms are numbered by family, and then by class of condition", {
    cells <- list(
        group = rep(c(1L, 2L, 0L), c(9L, 4L, 1L)),
        condition = c(2L, 2L, 2L, 3L, 3L, 4L, 5L, 5L, 5L, 2L, 2L, 2L, 3L, 4L)
    )
    arms <- .chooseArms(cells, 3L)
    expect_identical(arms$family, c(1L, 1L, 1L, 2L, 2L, 3L))
    expect_identical(
        arms$group, rbind(c(0L, 2L, 1L, 1L, 3L), c(0L, 5L, 4L, 0L, 0L), 0L)
    )
    expect_identical(arms$crowded, 3L)
    # As one class, the third and fourth have enough.
    pooled <- .chooseArms(cells, 3L, c(1L, 1L, 2L, 2L, 3L))
    expect_identical(pooled$group[1L, ], c(1L, 1L, 2L, 2L, 3L))
    expect_identical(pooled$crowded, 0L)
})

test_that("a contrast's variance is that over all permutations", {
    withr::local_seed(1L)
    score <- matrix(stats::rexp(15L), 5L)
    every <- as.matrix(expand.grid(rep(list(1:3), 5L)))
    every <- every[apply(every, 1L, function(arm) {
        identical(tabulate(arm, 3L), c(2L, 1L, 2L))
    }), ]
    lead <- apply(every, 1L, function(arm) .rankContrasts(score, arm)$lead)
    expect_equal(rowMeans(lead), numeric(9L))
    expect_equal(
        rowMeans(lead^2), c(.rankContrasts(score, every[1L, ])$variance)
    )
})

test_that("the order of cells, blocks and threads change nothing", {
    localThreads()
    sim <- treatedCase()
    withr::local_seed(1L)
    cells <- sample(400L)
    shuffled <- someOf(sim, cells)
    fit <- quietFit(
        shuffled,
        subject = shuffled$subject, condition = shuffled$condition,
        threads = 2L, control = ursmControl(blockSize = 150L)
    )
    expect_equal(
        denoisedOf(fit), denoisedOf(sim$fit)[, cells],
        tolerance = 1e-6
    )
})

test_that("a condition moves no profile and no proportion", {
    sim <- treatedCase()
    sim$bulk <- round(50 * sim$lambda %*% outer(1:400, 1:4, `%%`))
    rownames(sim$bulk) <- rownames(sim$sc)
    plain <- quietFit(sim, denoise = FALSE)
    fit <- quietFit(sim, condition = sim$condition)
    expect_identical(sharesOf(fit), sharesOf(plain))
    expect_identical(allAssays(profiles(fit)), allAssays(profiles(plain)))
})

test_that("conditions are read as subjects are", {
    sim <- treatedCase()
    sc <- SummarizedExperiment::SummarizedExperiment(
        list(counts = sim$sc[61:90, ]),
        colData = data.frame(arm = sim$condition)
    )
    read <- function(condition) {
        imputation(ursm(sc, NULL, sim$cellType, condition = condition))
    }
    expected <- factor(sim$condition)
    named <- rev(stats::setNames(sim$condition, colnames(sc)))
    table <- withr::local_tempfile(fileext = ".csv")
    utils::write.csv(data.frame(
        cell = colnames(sc), type = sim$cellType, donor = sim$subject,
        treatment = sim$condition
    )[400:1, ], table, row.names = FALSE)
    lines <- withr::local_tempfile(lines = sim$condition)
    for (form in list("arm", named, table, lines)) {
        expect_identical(read(form)$condition, expected)
    }
    # A label that could be a heading.
    stim <- rep(c("stim", "ctrl"), 200L)
    writeLines(stim, lines)
    expect_identical(read(lines)$condition, factor(stim))
    expect_identical(
        levels(read(replace(sim$condition, 1L, NA))$condition),
        c("control", "treated", "unknown")
    )
    expectRefusal(read("dose"), "`condition`", "not a column")
    expectRefusal(read(sim$condition[-1L]), "`condition` has 399 values")
    expectRefusal(read(1:400 / 7), "`condition` must hold labels")
})

test_that("a condition that cannot be used is never ignored in silence", {
    sim <- someOf(treatedCase(), seq(1L, 400L, 10L))
    fitWith <- function(...) quietFit(sim, condition = sim$condition, ...)
    expectRefusal(fitWith(denoise = FALSE), "`condition`", "denoise = FALSE")
    expectRefusal(fitWith(model = "paper"), "`condition`", "paper's model")
    expectRefusal(fitWith(method = "gibbs"), "`condition`", "paper's model")
    reference <- ursmReference(sim$sc, sim$cellType, verbose = FALSE)
    expectRefusal(
        ursm(reference, sim$sc, condition = sim$condition), "a reference"
    )
    expectRefusal(ursm(bulk = sim$sc, condition = 1:2), "`sc` is not given")
    expectRefusal(
        predict(reference, sim$sc, condition = sim$condition), "`condition`"
    )
    expect_warning(quietFit(sim, condition = 1:40), "too many levels")
    expect_warning(quietFit(sim, condition = sim$cellType), "changes nothing")
})

test_that("a checkpoint redoes the denoiser alone for another condition", {
    sim <- treatedCase()
    file <- withr::local_tempfile()
    resume <- function(...) {
        denoisedOf(quietFit(sim, subject = sim$subject, checkpoint = file, ...))
    }
    without <- resume()
    expect_identical(resume(condition = sim$condition), denoisedOf(sim$fit))
    expect_identical(resume(), without)
})

test_that("new and unlabelled cells keep their condition's effect", {
    sim <- treatedCase()
    old <- someOf(sim, c(1:100, 201:300))
    new <- someOf(sim, -c(1:100, 201:300))
    fit <- quietFit(old, subject = old$subject, condition = old$condition)
    kept <- function(fit, ..., genes = 1:300) {
        result <- predict(fit, new$sc[genes, ], subject = new$subject, ...)
        keptIn(denseAssay(result, "denoised"), new)
    }
    expect_gt(kept(fit, condition = new$condition), 0.85)
    expect_gt(kept(fit), 0.85)
    renamed <- toupper(new$condition)
    expect_gt(kept(fit, condition = renamed, genes = 1:200), 0.85)

    controls <- quietFit(someOf(old, old$condition == "control"))
    expect_lt(kept(controls), 0.5)
    expect_gt(kept(controls, condition = new$condition), 0.8)

    own <- predict(sim$fit)
    same <- own$cellType == sim$cellType
    expect_equal(
        denseAssay(own, "denoised")[, same], denoisedOf(sim$fit)[, same]
    )
    sim$cellType[101:200] <- NA
    values <- denoisedOf(quietFit(sim, condition = sim$condition))
    expect_gt(keptIn(values[, 101:200], someOf(treatedCase(), 101:200)), 0.85)
})
