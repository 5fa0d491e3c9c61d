# Molecules per million of some genes, in five kinds of cell. The labels do not
# tell the kinds.
bloodLevels <- rbind(
    PTPRC = c(400, 300, 1200, 2, 300), CORO1A = c(900, 700, 900, 9, 900),
    CD3E = c(900, 9, 30, 2, 900), CD3D = c(800, 9, 20, 2, 900),
    LCK = c(400, 9, 9, 2, 400), FCN1 = c(9, 2000, 300, 2, 9),
    CTSS = c(99, 1500, 2500, 40, 99), CSF1R = c(1, 90, 5, 2, 1),
    CSF3R = c(2, 250, 4000, 2, 2), CXCR2 = c(2, 5, 2000, 2, 2),
    S100A8 = c(99, 9000, 3e4, 99, 99), MKI67 = c(2, 2, 2, 9, 500),
    TOP2A = c(2, 2, 2, 9, 500), RPL13 = 4000, RPS18 = 4000
)
colnames(bloodLevels) <- paste0("cluster", 1:5)
bloodLineages <- c("T cell", "monocyte", "neutrophil", NA, NA)

bloodProfile <- function(levels = bloodLevels) {
    rest <- withr::with_seed(1L, matrix(stats::rlnorm(500L), 100L))
    rownames(rest) <- paste0("gene", 1:100)
    rbind(levels, t(t(proportions(rest, 2L)) * (1e6 - colSums(levels)))) / 1e6
}

# 40 cells a type, whose mean depths are 20,000 times `depth`.
bloodCells <- function(depth = 1, profile = bloodProfile(), spread = 0.3) {
    type <- rep(1:5, each = 40L)
    if (length(depth) == 5L) {
        depth <- depth[type]
    }
    withr::with_seed(1L, {
        depth <- 2e4 * depth * stats::rlnorm(200L, 0, spread)
        mean <- t(t(profile[, type]) * depth)
        counts <- array(stats::rpois(length(mean), mean), dim(mean))
    })
    rownames(counts) <- rownames(profile)
    list(sc = counts, cellType = colnames(profile)[type])
}

contentOf <- function(cells, ...) {
    summary(quietFit(cells, model = "paper", ...))$content
}

test_that("lineages are recognised from the profile, under any gene names", {
    cells <- bloodCells()
    expect_identical(contentOf(cells)$lineage, bloodLineages)
    symbols <- rownames(cells$sc)
    rownames(cells$sc) <- tools::toTitleCase(tolower(symbols))
    expect_identical(contentOf(cells)$lineage, bloodLineages)

    sets <- utils::read.csv(
        system.file("extdata", "lineage-genes.csv", package = "ursm"),
        comment.char = "#"
    )
    ids <- paste0(sets$ensembl[match(rownames(bloodLevels), sets$symbol)], ".3")
    rownames(cells$sc) <- c(ids, symbols[-seq_along(ids)])
    expect_identical(contentOf(cells)$lineage, bloodLineages)

    rownames(cells$sc) <- paste0("row", seq_along(symbols))
    expect_true(all(is.na(contentOf(cells)$lineage)))
    cells$sc <- SummarizedExperiment::SummarizedExperiment(
        list(counts = cells$sc),
        rowData = data.frame(Symbol = symbols)
    )
    expect_identical(contentOf(cells)$lineage, bloodLineages)
})

test_that("a lineage's genes do not count in a cell that is no leukocyte", {
    levels <- bloodLevels
    levels[c("PTPRC", "CORO1A"), 2L] <- 2
    table <- contentOf(bloodCells(1, bloodProfile(levels)))
    expect_identical(table$lineage, replace(bloodLineages, 2L, NA))
})

test_that("a label names the lineage, if the genes bear it out", {
    lineageOf <- function(label, column, levels = bloodLevels) {
        profile <- bloodProfile(levels)
        colnames(profile)[column] <- label
        table <- summary(ursmReference(profile, colnames(profile)))$content
        table$lineage[table$cellType == label]
    }
    # The fifth kind is a T cell that divides.
    for (label in c("CD8eff.T", "T_cell", "effectorT", "Tregs", "CD4+")) {
        expect_identical(lineageOf(label, 5L), "T cell")
    }
    for (label in c("cycling T cells", "T lymphoma", "B", "HEK293T")) {
        expect_identical(lineageOf(label, 5L), NA_character_)
    }
    for (label in c("Erythroblast", "Mast cells resting", "Eosinophils")) {
        expect_identical(lineageOf(label, 1L), NA_character_)
    }
    expect_identical(lineageOf("Microglia", 2L), NA_character_)
    expect_identical(lineageOf("T cell", 2L), "monocyte")
    expect_identical(lineageOf("type B pancreatic cell", 4L), NA_character_)

    lines <- bloodLevels
    lines[c("MKI67", "TOP2A"), ] <- 500
    expect_identical(lineageOf("Jurkat T cell", 5L, lines), NA_character_)

    # Without a label, a mast cell is known by its own genes.
    mast <- c(1, 2e4, 1, 1, 1)
    levels <- rbind(bloodLevels, TPSAB1 = mast, TPSB2 = mast, CPA3 = mast)
    expect_identical(lineageOf("cluster2", 2L, levels), NA_character_)
})

test_that("a signature's lineages do not depend on its scale", {
    levels <- bloodLevels[3:11, 1:4]
    for (rest in c(1, 1e4)) {
        signature <- rbind(levels, other = c(1, 1, 1, rest))
        types <- colnames(levels)
        reference <- ursmReference(signature, types, signature = TRUE)
        expect_identical(summary(reference)$content$lineage, bloodLineages[1:4])
    }
})

test_that("depths are followed, unless they contradict a lineage", {
    depth <- c(1, 2.2, 0.4, 8, 3)
    agreeing <- contentOf(bloodCells(depth))
    # The prior shrinks the largest ratio, 8, a little.
    relative <- agreeing$content / agreeing$content[1L]
    expect_lt(max(abs(log(relative / depth))), 0.2)
    expect_true(all(agreeing$lower < agreeing$content))

    spliced <- contentOf(bloodCells(replace(depth, 2L, 0.2)))
    expect_gt(spliced$content[2L] / spliced$content[1L], 1.5)
    expect_lt(spliced$depthWeight[2L], agreeing$depthWeight[2L] / 3)
    expect_identical(
        spliced$source, rep(c("molecules and published", "molecules"), 3:2)
    )
})

test_that("types are compared within subjects", {
    # The deep subject gives most cells of cluster4, and few of cluster5.
    deep <- c(rep(c(TRUE, FALSE), 60L), 1:40 > 8L, 1:40 > 32L)
    cells <- bloodCells(ifelse(deep, 4, 1))
    ratio <- function(table) table$content[4L] / table$content[5L]
    expect_gt(ratio(contentOf(cells)), 1.7)
    expect_equal(ratio(contentOf(cells, subject = deep)), 1, tolerance = 0.15)

    ownSubjects <- contentOf(cells, subject = paste(deep, cells$cellType))
    reach <- function(table) table$upper[4L] / table$lower[4L]
    expect_gt(reach(ownSubjects), reach(contentOf(cells, subject = deep)))
})

test_that("nuclei count for less, and normalised cells for nothing", {
    levels <- bloodLevels
    levels[c("RPL13", "RPS18"), ] <- 40
    nuclei <- contentOf(bloodCells(1, bloodProfile(levels)))
    expect_identical(nuclei$source[4L], "nuclei")
    expect_lt(nuclei$depthWeight[4L], contentOf(bloodCells())$depthWeight[4L])

    cells <- bloodCells(spread = 0)
    cells$bulk <- round(1e6 * bloodProfile() %*% (diag(5L) + 1) / 6)
    fit <- quietFit(cells, model = "paper")
    table <- summary(fit)$content
    expect_identical(table$source, rep(c("published", "typical cell"), 3:2))
    expect_equal(
        table$content[2L] / table$content[1L], (3.59 * 2.05 * 2)^(1 / 3)
    )
    expect_warning(fractions(fit, "cells"), "cluster4", class = "ursm_content")
})

test_that("amplified cells go by their detected genes, not their reads", {
    sizes <- rep(c(300, 1200), each = 60L)
    reads <- withr::with_seed(1L, {
        share <- proportions(matrix(stats::rlnorm(3000L, 0, 1.5), 1500L), 2L)
        mean <- t(t(share[, rep(1:2, each = 60L)]) * sizes)
        counts <- matrix(stats::rpois(length(mean), mean), 1500L)
        counts[] <- stats::rgamma(length(counts), 2 * counts)
        round(proportions(counts, 2L) * 1e5)
    })
    table <- summary(ursm(reads, cellType = sizes > 500))$content
    expect_identical(table$source, rep("detected genes", 2L))
    expect_gt(table$content[2L] / table$content[1L], 1.7)
})

test_that("profiles without cells get their lineages' content", {
    profile <- bloodProfile()[, 1:3]
    result <- deconvolve(profile, round(profile %*% c(1e6, 1e6, 1e6)))
    cells <- deconvolution(result, unit = "cells")
    expect_identical(
        S4Vectors::metadata(cells)$content$lineage, bloodLineages[1:3]
    )
    expect_identical(order(fractions(cells)), c(2L, 1L, 3L))
})

test_that("the types' sizes are those of dense generalised least squares", {
    withr::local_seed(1L)
    state <- factor(sample(3L, 150L, TRUE))
    subject <- factor(ifelse(state == 3L, 4L, sample(3L, 150L, TRUE)))
    centre <- as.integer(state) + as.integer(subject) / 2
    size <- stats::rlnorm(150L, centre, 0.3)
    table <- stats::aggregate(size ~ state + subject, FUN = mean)
    count <- stats::aggregate(size ~ state + subject, FUN = length)$size
    scatter <- sum((size / stats::ave(size, state, subject) - 1)^2)
    sampling <- (scatter + 1) / (151 - nrow(table)) / count
    entries <- cbind(table$state, table$subject)
    variances <- .subjectVariances(
        replace(matrix(0, 3L, 4L), entries, log(table$size)),
        replace(matrix(Inf, 3L, 4L), entries, sampling)
    )
    covariance <- diag(variances$within + sampling) +
        variances$subject * outer(table$subject, table$subject, "==")
    design <- unname(stats::model.matrix(~ 0 + state, table))
    variance <- solve(crossprod(design, solve(covariance, design)))
    fit <- .typeSizes(size, state, subject)
    expect_equal(fit$variance, variance)
    expect_equal(
        fit$logSize,
        c(variance %*% crossprod(design, solve(covariance, log(table$size))))
    )
})

test_that("the variances of subjects are recovered", {
    withr::local_seed(1L)
    y <- outer(1:6, stats::rnorm(400L, 0, 0.6), "+") +
        stats::rnorm(2400L, 0, sqrt(0.04 + 0.02))
    found <- .subjectVariances(y, array(0.02, dim(y)))
    expect_equal(found$subject, 0.36, tolerance = 0.15)
    expect_equal(found$within, 0.04, tolerance = 0.15)
})

test_that("the content's posterior is near the exact one", {
    lineage <- c("T cell", "monocyte", "other")
    prior <- .contentPrior(lineage, lineage)
    measured <- list(
        kind = "molecules", states = 1:3, logSize = c(8, 8.4, 10),
        variance = matrix(0, 3L, 3L)
    )
    # Importance sampling, with a flat prior on the depths' scale.
    withr::local_seed(1L)
    z <- matrix(stats::rnorm(3e6), 3L)
    x <- prior$mean + crossprod(chol(prior$covariance), z)
    error <- measured$logSize - x - rep(stats::runif(1e6, 6, 10), each = 3L)
    weight <- exp(colSums(stats::dt(error / 0.25, 3, log = TRUE)))
    contrast <- rbind(c(-1, 1, 0), c(-1, 0, 1))
    exact <- stats::cov.wt(t(contrast %*% x), weight)
    found <- .weighDepths(prior, measured)
    expect_lt(max(abs(contrast %*% found$mean - exact$center)), 0.05)
    expect_equal(
        sqrt(diag(contrast %*% found$covariance %*% t(contrast))),
        sqrt(diag(exact$cov)),
        tolerance = 0.2
    )
})
