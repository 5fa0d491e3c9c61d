test_that("each source brings the values nearer to the true expression", {
    sim <- richCase()
    denoising <- summary(sim$fit)$denoising
    expect_true(denoising$ownCount && denoising$donors && denoising$factors > 0)
    expression <- denoiserOf(sim$fit)
    without <- function(name) {
        expression$model[[name]][] <- FALSE
        devianceFrom(.expressionValues(
            expression$model, expression$cells, 1:300, sim$sc, "denoised"
        ), sim$lambda)
    }
    error <- devianceFrom(denoisedOf(sim$fit), sim$lambda)
    for (name in c("usesDonor", "usesFactor", "dispersion")) {
        expect_lt(error, without(name))
    }
    byMean <- devianceFrom(typeMeanTwin(sim$sc, sim$cellType), sim$lambda)
    expect_lt(error, byMean / 2)
    # What summary() reports, from three quarters of the molecules.
    expect_equal(denoising$gain, byMean - error, tolerance = 0.15)
})

test_that("the assays follow the model's formulas", {
    sim <- richCase()
    expression <- denoiserOf(sim$fit)
    m <- priorMeanTwin(expression$model, expression$cells)
    phi <- expression$model$dispersion[, expression$cells$group]
    denoised <- m * (1 + phi * sim$sc) / (1 + phi * m)
    for (capture in c(0.1, 0.5, 1)) {
        result <- imputation(sim$fit, 0.3, capture)
        dropout <- (sim$sc == 0) *
            (1 - ((1 + phi * m) / (1 + phi * m / capture))^(1 / phi))
        expect_equal(denseAssay(result, "dropout"), dropout)
        expect_equal(denseAssay(result, "denoised"), denoised)
        expect_equal(
            denseAssay(result, "imputed"), sim$sc + (dropout > 0.3) * denoised
        )
    }
    expect_equal(colSums(denoised), colSums(sim$sc), tolerance = 0.1)
    for (capture in list(0, -1, 2, NA, "a", c(0.1, 0.2))) {
        expectRefusal(imputation(sim$fit, capture = capture), "capture")
    }
})

test_that("probabilities and errors are calibrated", {
    sim <- richCase()
    result <- imputation(sim$fit, capture = 0.5)
    zero <- sim$sc == 0
    # The chance that as many molecules again would have shown the gene.
    truth <- -expm1(-sim$lambda[zero])
    dropout <- denseAssay(result, "dropout")[zero]
    breaks <- stats::quantile(dropout, 0:5 / 5)
    band <- cut(dropout, breaks, include.lowest = TRUE)
    expect_lt(max(abs(tapply(dropout - truth, band, mean))), 0.05)
    error <- abs(denseAssay(result, "denoised") - sim$lambda)
    inside <- mean(error <= 1.96 * denseAssay(result, "denoisedSe"))
    expect_gt(inside, 0.9)
    expect_lt(inside, 0.99)
})

test_that("each gene's dispersion is recovered, and is not taken for dropout", {
    sim <- structuredCells(depth = 2000)
    fit <- fitCells(sim)
    found <- rowMeans(denoiserOf(fit)$model$dispersion)
    expect_gt(stats::cor(log(found), log(sim$phi)), 0.9)
    expect_equal(stats::median(found / sim$phi), 1, tolerance = 0.15)
    expect_null(coef(fit)$muKappa)
    expect_identical(denseAssay(imputation(fit, 0, 1), "imputed"), sim$sc)
})

test_that("dropout on top of the genes' own dispersions is found", {
    sim <- structuredCells(depth = 2000)
    withr::local_seed(1L)
    level <- 300 * sim$profile[, sim$cellType]
    kept <- stats::runif(length(level)) < stats::plogis(-1 + 1.5 * level)
    sim$sc <- sim$sc * kept
    fit <- fitCells(sim)
    expect_gt(coef(fit)$dropoutEvidence, 100)
    lost <- !kept & sim$lambda > 3
    result <- imputation(fit, capture = 1)
    expect_gt(mean(denseAssay(result, "dropout")[lost] > 0.5), 0.9)
    expect_equal(
        mean(denseAssay(result, "imputed")[lost]), mean(sim$lambda[lost]),
        tolerance = 0.3
    )
})

test_that("dropout is told from dispersion in shallow cells", {
    withr::local_seed(1L)
    nGenes <- 2000L
    profile <- proportions(stats::rlnorm(nGenes, 0, 1.8))
    mu <- outer(profile, stats::rgamma(3000L, 8, 8 / 1500))
    size <- stats::rlnorm(nGenes, 1.5, 1)
    counts <- matrix(
        stats::rnbinom(length(mu), size, mu = mu), nGenes,
        dimnames = list(paste0("g", seq_len(nGenes)), NULL)
    )
    chance <- stats::plogis(-1 + 1.5 * nGenes * profile)
    fitWith <- function(sc) ursmReference(sc, rep("A", 3000L))
    expect_null(coef(fitWith(counts))$muKappa)
    fit <- fitWith(counts * (stats::runif(length(mu)) < chance))
    expect_type(coef(fit)$muKappa, "double")
    expect_lt(sum(abs(denseAssay(profiles(fit)) - profile)), 0.05)
})

test_that("cells without structure get their type's mean and no more", {
    sim <- structuredCells(dispersion = 0)
    fit <- fitCells(sim, subject = sim$subject)
    denoising <- summary(fit)$denoising
    expect_false(denoising$donors)
    expect_identical(denoising$factors, 0L)
    expect_lt(abs(denoising$gain), 0.002)
    shares <- proportions(denoisedOf(fit), 2L)[, sim$cellType == "A"]
    expect_lt(max(apply(shares, 1L, stats::sd) / rowMeans(shares)), 0.05)
})

test_that("genes that move together in one type only do so there", {
    sim <- structuredCells(programme = 0.6)
    withr::local_seed(1L)
    apart <- sim$cellType == "B"
    sim$sc[1:60, apart] <- structuredCells()$sc[1:60, apart]
    shares <- sweep(denoisedOf(fitCells(sim)), 2L, colSums(sim$sc), "/")[1:60, ]
    correlated <- function(cells) {
        r <- stats::cor(t(log(shares[, cells])))
        mean(abs(r[upper.tri(r)]) > 0.2)
    }
    expect_lt(correlated(apart), 0.02)
    expect_gt(correlated(!apart), 0.5)
})

test_that("scores follow the programme, and not the depth", {
    sim <- richCase()
    cells <- denoiserOf(sim$fit)$cells
    explained <- summary(stats::lm(sim$activity ~ t(cells$score)))$r.squared
    expect_gt(explained, 0.75)
    own <- cells$group == 1L
    expect_lt(max(abs(cells$score[, own] %*% scale(cells$size[own]))), 1e-8)
})

test_that("links keep most of a change that does not divide the cells", {
    sim <- treatedCells()
    shipped <- .largeChange
    never <- .revise(shipped, genes = Inf)
    utils::assignInNamespace(".largeChange", never, "ursm")
    withr::defer(utils::assignInNamespace(".largeChange", shipped, "ursm"))
    fit <- fitCells(sim, subject = sim$subject)
    kept <- function(values) {
        on <- sim$condition == "treated"
        keptShare(values, sim, on, !on)
    }
    expect_gt(kept(denoisedOf(fit)), 0.75)
    plain <- denoiserOf(fit)
    plain$model["link"] <- list(NULL)
    values <- .expressionValues(
        plain$model, plain$cells, 1:300, sim$sc, "denoised"
    )
    expect_lt(kept(values), 0.6)
})

test_that("random labels leave no mark", {
    sim <- structuredCells(programme = 0.6)
    withr::local_seed(1L)
    expected <- denoisedOf(fitCells(sim))
    halves <- sample(c("A1", "A2"), 400L, TRUE)
    sim$cellType <- ifelse(sim$cellType == "A", halves, "B")
    fit <- fitCells(sim)
    expect_identical(summary(fit)$denoising$pooled, list(c("A1", "A2")))
    expect_match(summary(fit)$findings, "\"A1\", \"A2\" apart", all = FALSE)
    expect_equal(denoisedOf(fit), expected, tolerance = 0.02)
})

test_that("a gene that a donor lacks stays zero in that donor", {
    sim <- richCase()
    lacking <- sim$subject %in% c("d1", "d2")
    result <- imputation(sim$fit, threshold = 0)[100L, ]
    for (name in SummarizedExperiment::assayNames(result)) {
        expect_true(all(denseAssay(result, name)[lacking] == 0))
    }
    expect_equal(
        mean(denseAssay(result, "denoised")[!lacking]), 5,
        tolerance = 0.1
    )
    blind <- denseAssay(imputation(fitCells(sim), 0), "imputed")
    expect_true(all(blind[100L, lacking] > 0))
})

test_that("a fit stays far smaller than the counts, whatever the subjects", {
    sim <- structuredCells(programme = 0.6, nCells = 2000L)
    fit <- fitCells(sim, subject = colnames(sim$sc))
    expect_false(summary(fit)$denoising$donors)
    counts <- utils::object.size(sim$sc)
    expect_lt(utils::object.size(fit) - counts, counts / 4)
    expect_lt(utils::object.size(denoiserOf(fit)), counts / 10)
})

test_that("amplification is found where rare genes were filtered out", {
    sim <- structuredCells(depth = 300)
    common <- apply(rowsum(t(sim$sc > 0) + 0, sim$cellType), 2L, min) > 20
    umis <- reads <- sim$sc[common, ]
    withr::local_seed(1L)
    reads[] <- round(stats::rgamma(length(umis), umis, 1 / 40))
    unitOf <- function(sc, cellType = sim$cellType) {
        fit <- fitCells(list(sc = sc, cellType = cellType))
        stats::median(denoiserOf(fit)$cells$unit)
    }
    expect_identical(unitOf(umis), 1)
    expect_equal(unitOf(reads), 40, tolerance = 0.2)
    expect_equal(unitOf(umis * 0.137), 0.137, tolerance = 0.2)

    # Deep counts under dropout are molecules all the same.
    deep <- simulateUrsm(nSamples = 1L, cellDepth = 1e4, dispersion = 0.3)
    expect_identical(unitOf(deep$sc, deep$cellType), 1)
})

test_that("amplified reads and TPM are denoised as their molecules", {
    sim <- structuredCells(programme = 0.6, depth = 150, geneSd = 1.8)
    withr::local_seed(1L)
    reads <- sim$sc
    reads[] <- stats::rgamma(length(reads), 2 * sim$sc, 2 / 40)
    tpm <- proportions(reads, 2L) * 1e6
    fit <- fitCells(list(sc = tpm, cellType = sim$cellType))
    expression <- denoiserOf(fit)
    expect_equal(
        expression$cells$size, unname(colSums(sim$sc)),
        tolerance = 0.25
    )
    expect_equal(expression$model$noise, 0.5, tolerance = 0.6)
    result <- imputation(fit, capture = 0.5)
    denoised <- denseAssay(result, "denoised")
    expect_equal(mean(colSums(denoised)), 1e6, tolerance = 0.05)
    expect_lt(
        devianceFrom(denoised, sim$lambda),
        devianceFrom(typeMeanTwin(tpm, sim$cellType), sim$lambda)
    )
    expect_equal(
        mean(denseAssay(result, "dropout")[tpm == 0]),
        mean(-expm1(-sim$lambda[tpm == 0])),
        tolerance = 0.15
    )
    expect_identical(denseAssay(result, "imputed")[tpm > 0], tpm[tpm > 0])
    expect_match(summary(fit)$findings, "amplified", all = FALSE)

    other <- fitCells(list(sc = tpm / 3.7, cellType = sim$cellType))
    expect_equal(denoisedOf(other) * 3.7, denoised, tolerance = 1e-6)
    same <- predict(fit)$cellType == sim$cellType
    expect_equal(denseAssay(predict(fit), "denoised")[, same], denoised[, same])
})

test_that("order, threads, blocks, files and workers change nothing", {
    localThreads()
    sim <- richCase()
    expected <- denoisedOf(sim$fit)
    expect_identical(
        denoisedOf(fitCells(sim, subject = sim$subject, threads = 2L)), expected
    )
    withr::local_seed(1L)
    genes <- sample(300L)
    cells <- sample(400L)
    shuffled <- list(
        sc = DelayedArray::DelayedArray(sim$sc[genes, cells]),
        cellType = sim$cellType[cells]
    )
    backends <- list(NULL, if (.Platform$OS.type == "unix") {
        forkedWorkers()
    })
    for (backend in backends) {
        fit <- fitCells(
            shuffled,
            subject = sim$subject[cells], BPPARAM = backend,
            control = ursmControl(blockSize = 200L, memory = 0)
        )
        expect_equal(denoisedOf(fit), expected[genes, cells], tolerance = 1e-6)
    }
})

test_that("a fit draws no random numbers", {
    sim <- structuredCells(nCells = 60L)
    withr::local_seed(1L)
    before <- .Random.seed
    denoisedOf(fitCells(sim))
    expect_identical(.Random.seed, before)
})

test_that("repeated genes, unused rows and empty cells are denoised in place", {
    sim <- messyCase()
    fit <- suppressWarnings(fitCells(sim))
    result <- imputation(fit)
    denoised <- denseAssay(result, "denoised")
    expect_identical(denoised[202L, ], sim$sc[202L, ])
    expect_identical(
        denseAssay(result, "denoisedSe")[202L, ], sqrt(sim$sc[202L, ])
    )
    expect_true(all(denoised[, 3L] == 0))
    expect_equal(
        unname(denoised[150L, -3L] / denoised[201L, -3L]),
        rep(sum(sim$sc[150L, ]) / sum(sim$sc[201L, ]), 99L)
    )
    for (lazy in as.list(SummarizedExperiment::assays(result))) {
        whole <- unname(as.matrix(lazy))
        for (index in oddBlocks) {
            expect_identical(
                DelayedArray::extract_array(DelayedArray::seed(lazy), index),
                whole[index[[1L]], index[[2L]], drop = FALSE]
            )
        }
    }
})

test_that("a cell of a type that only markers describe is denoised as that", {
    sim <- seeded(1L, nCells = c(40L, 40L, 10L), nSamples = 40L)
    sim$cellType <- droplevels(replace(sim$cellType, 81:90, NA))
    result <- imputation(quietFit(sim, markers = sim$truth$markers))[, 81:90]
    expect_true(all(result$cellType == "type3"))
    shares <- proportions(rowSums(denseAssay(result, "denoised")))
    expect_gt(stats::cor(shares, sim$truth$profile[, 3L]), 0.9)
})
