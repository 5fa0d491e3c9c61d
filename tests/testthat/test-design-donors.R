# Types x samples: each donor's own numbers of cells, with some noise.
donorCells <- function(donor, between = 0.4, within = 0.1) {
    matrix(rlnorm(4L * max(donor), 0, between), 4L)[, donor] *
        rlnorm(4L * length(donor), 0, within)
}

unevenDonors <- function(donors) {
    rep(seq_len(donors), rep_len(c(1L, 6L, 2L, 1L, 5L, 3L), donors))
}

# Each donor has its own level of each gene in each type, with a spread that
# differs between genes. Type A's fifteen genes change along x.
donorStudy <- function(donor, x, logFold = log(3)) {
    own <- withr::with_seed(2L, lapply(1:4, function(k) {
        matrix(rnorm(600L * max(donor)), 600L)[, donor] *
            withr::with_seed(3L, rlnorm(600L, log(0.25), 0.5))
    }))
    change <- changeIn(1L, genesOf(1L), x, logFold)
    suppressWarnings(changeStudy(
        data.frame(x), function(k) own[[k]] + change(k)
    ))
}

test_that("block and (1 | donor) are the same, however donors are labelled", {
    plan <- designPlan()
    donor <- rep(1:6, 2L)
    text <- paste0("P", 7L - donor)
    site <- rep(c("u", "v"), 6L)
    member <- (donor + 1L) %/% 2L
    right <- testDesign(~age, block = donor)
    expect_false(identical(right, testDesign(~age)))
    tables <- list(
        testDesign(~ age + (1 | text)), testDesign(~ age + (1 | site:member)),
        testDesign(~ (1 | donor) + age, block = factor(text)),
        testDesign(~age, block = "text", x = designResult(cbind(plan, text)))
    )
    for (table in tables) {
        expect_identical(table, right)
    }
    expect_identical(testDesign(~age, block = 1:12), testDesign(~age))
    for (design in c(
        ~ (age | donor), ~ age + (1 | donor) + (1 | site),
        ~ age + (1 | site / donor), ~ age * (1 | donor), ~ age:(1 | donor)
    )) {
        expectRefusal(testDesign(design), "one random effect")
    }
    expectRefusal(testDesign(~ age + (1 | donor), block = site), "differ")
    expectRefusal(testDesign(~age, block = "who"), "`block` must name a column")
})

test_that("too few donors are refused, or given levels of their own", {
    donor <- rep(1:3, each = 4L)
    expectRefusal(testDesign(~ I(donor > 1L), block = donor), "too few donors")
    pair <- gl(2L, 1L, 12L)
    expect_message(
        table <- testComposition(designResult(), ~age, block = pair),
        "level of its own"
    )
    expect_equal(table, testDesign(~ pair + age))
    expect_equal(
        testDesign(~ litter + age, block = "litter"), testDesign(~ litter + age)
    )
})

test_that("small effects in a balanced design get the split plot's F tests", {
    donor <- rep(1:8, each = 3L)
    group <- factor(donor %% 2L)
    time <- gl(3L, 1L, 24L)
    fraction <- withr::with_seed(1L, donorCells(donor, 0.04, 0.02))
    logit <- log(fraction[1L, ] / fraction[2L, ])
    twin <- summary(aov(logit ~ group + time + Error(factor(donor))))
    for (k in 1:2) {
        table <- testComposition(
            exactResult(fraction), ~ group + time, c("group", "time")[k], "B",
            block = donor
        )
        expect_equal(
            table$pValue[1L], twin[[k]][[1L]][1L, "Pr(>F)"], tolerance = 0.02
        )
    }
})

test_that("the donors' effects minimise the penalised deviance", {
    donor <- unevenDonors(6L)
    withr::local_seed(2L)
    u <- plogis(rnorm(6L)[donor] + rnorm(18L, -1, 0.3))
    columns <- cbind(1, donor %% 2L, rnorm(18L))
    weight <- runif(18L, 0.5, 2)
    fit <- .fitLogistic(columns, u, weight, donor)
    twin <- optim(numeric(9L), function(value) {
        mean <- plogis(columns %*% value[1:3] + value[3L + donor])
        sum(binomial()$dev.resids(u, mean, weight)) +
            sum(value[-(1:3)]^2) / fit$ratio
    }, method = "BFGS", control = list(reltol = 1e-14, maxit = 1000L))
    expect_equal(fit$deviance, twin$value, tolerance = 1e-6)
    expect_equal(c(fit$coefficients, fit$effects), twin$par, tolerance = 1e-3)
    expect_equal(fit$between$scale / fit$within$scale, 1, tolerance = 0.01)
})

test_that("groups of donors give uniform p-values for the fractions", {
    withr::local_seed(3L)
    pValues <- function(donor, block) {
        design <- cbind(1, sample(rep_len(0:1, max(donor)))[donor])
        testComposition(
            exactResult(donorCells(donor)), design,
            reference = LETTERS[1:4], block = block
        )$pValue
    }
    for (donor in list(unevenDonors(6L), rep(1:20, each = 3L))) {
        p <- replicate(50L, pValues(donor, donor))
        expect_lte(mean(p < 0.05), 0.08)
        expect_gt(mean(p < 0.5), 0.4)
    }
    expect_gt(mean(replicate(15L, pValues(donor, NULL)) < 0.05), 0.15)
})

test_that("pairs as a random effect find what fixed pairs do", {
    donor <- rep(1:8, 2L)
    after <- rep(0:1, each = 8L)
    fraction <- withr::with_seed(4L, donorCells(donor, 0.7, 0.05))
    fit <- exactResult(fraction * rbind(1.5^after, 1, 1, 1))
    random <- testComposition(fit, ~ after + (1 | donor))
    fixed <- testComposition(fit, ~ factor(donor) + after)
    expect_identical(random$FDR < 0.01, c(TRUE, FALSE, FALSE, FALSE))
    expect_equal(random[2:5], fixed[2:5], tolerance = 0.05)
    expect_equal(testComposition(fit, ~ donor + after)[2:5], fixed[2:5])
})

test_that("fractions of zero, and fractions that never vary, are handled", {
    donor <- unevenDonors(8L)
    group <- donor %% 2L
    fraction <- withr::with_seed(5L, donorCells(donor)) * rbind(1, 1, 1, group)
    table <- testComposition(exactResult(fraction), ~group, block = donor)
    expect_false(anyNA(table))
    expect_identical(table$FDR < 0.05, c(FALSE, FALSE, FALSE, TRUE))
    fraction[] <- c(0.1, 0.2, 0.7, 0)
    table <- testComposition(exactResult(fraction), ~group, block = donor)
    expect_identical(table$pValue > 0.9, c(TRUE, TRUE, TRUE, NA))
})

test_that("genes of groups of donors keep their error rate and their power", {
    found <- function(table) {
        hits <- hitsOf(table)
        sum(hits$gene %in% genesOf(1L) & hits$cellType == "A")
    }
    small <- function(table) {
        mean(table$pValue[!table$gene %in% genesOf(1L)] < 0.05, na.rm = TRUE)
    }
    for (donor in list(unevenDonors(6L), rep(1:20, each = 3L))) {
        case <- donorStudy(donor, donor %% 2L)
        table <- suppressWarnings(testExpression(case$fit, ~x, block = donor))
        expect_gt(small(table), 0.025)
        expect_lt(small(table), 0.08)
        expect_lte(nrow(hitsOf(table)) - found(table), 2L)
        ignored <- suppressMessages(
            suppressWarnings(testExpression(case$fit, ~x))
        )
        expect_gt(
            length(unique(ignored$gene[which(ignored$geneFDR < 0.05)])), 30L
        )
    }
    sums <- t(rowsum(t(SummarizedExperiment::assay(case$bulk)), donor))
    means <- suppressWarnings(deconvolve(case$fit, sums))
    averaged <- suppressWarnings(testExpression(means, cbind(1, 1:20 %% 2L)))
    expect_gte(found(averaged), 10L)
    expect_gte(found(table), found(averaged) - 1L)
})

test_that("a time course with donors finds genes, on any number of threads", {
    localThreads()
    donor <- rep(1:6, each = 3L)
    time <- gl(3L, 1L, 18L)
    fit <- donorStudy(donor, 1 * (time == 2L), log(2))$fit
    test <- function(...) {
        suppressWarnings(testExpression(fit, ~ time + (1 | donor), "time", ...))
    }
    table <- test(threads = 1L)
    hits <- hitsOf(table)
    right <- hits$gene %in% genesOf(1L) & hits$cellType == "A"
    expect_gte(sum(right), 10L)
    expect_lte(sum(!right), 2L)
    expect_identical(test(threads = 2L), table)
})

test_that("the donors' fractions are not exaggerated to fit their genes", {
    donor <- rep(1:6, each = 3L)
    case <- donorStudy(donor, donor %% 2L, 0)
    result <- .readWithCounts(case$fit, "fit")
    design <- .readDesigns(result, ~x, block = donor)[[1L]]
    model <- .estimateChanges(result, design, .testedBulk(result, 1:18, 1L), 1L)
    spread <- function(fraction) mean(apply(log(fraction), 1L, sd))
    learnt <- t(proportions(model$study$amount, 1L))
    expect_equal(spread(learnt) / spread(case$fraction), 1, tolerance = 0.15)
})

test_that("one donor with two samples changes little", {
    fit <- threeGroupCase()$fit
    plain <- testExpression(fit, ~group, 2)
    table <- testExpression(fit, ~group, 2, block = c(1L, 1:23))
    expect_gt(nrow(hitsOf(plain)), 10L)
    expect_lte(length(setdiff(hitsOf(plain)$gene, hitsOf(table)$gene)), 2L)
    expect_lt(
        testComposition(fit, ~group, 2, block = c(1L, 1:23))$FDR[2L], 0.01
    )
})
