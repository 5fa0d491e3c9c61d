test_that("the default says what it compared, and a joint test finds more", {
    fit <- threeGroupCase()$fit
    expect_message(last <- testComposition(fit, ~group), "drugB vs control")
    expect_output(print(last), "drugB vs control")
    expect_match(plotCompositionTest(last)$labels$subtitle, "drugB vs control")
    expect_true(all(last$FDR > 0.05))

    joint <- testComposition(fit, ~group, "group")
    expect_identical(joint$FDR < 0.05, c(FALSE, TRUE, FALSE, FALSE))
    expect_equal(joint$estimate.groupdrugA[2L], log2(3), tolerance = 0.2)
    expect_lt(abs(joint$estimate.groupdrugB[2L]), 0.4)
    points <- ggplot2::layer_data(plotCompositionTest(joint), 3L)
    expect_equal(points$x, unname(unlist(joint[2:3])))
})

test_that("without errors a joint test is the deviance's F test", {
    fraction <- withr::with_seed(1L, matrix(rgamma(96L, 8), 4L))
    group <- gl(4L, 6L)
    age <- sin(1:24)
    table <- testComposition(
        exactResult(fraction), ~ age + group, "group",
        reference = "C"
    )
    u <- fraction[1L, ] / colSums(fraction[c(1L, 3L), ])
    model <- glm(u ~ age + group, quasibinomial)
    expect_equal(
        table$pValue[1L], anova(model, test = "F")[3L, "Pr(>F)"],
        tolerance = 1e-4
    )
    expect_equal(
        unname(unlist(table[1L, 2:4])) * log(2), unname(coef(model)[3:5]),
        tolerance = 1e-4
    )
})

test_that("a joint test finds genes in their type, however it is coded", {
    case <- threeGroupCase()
    table <- testExpression(case$fit, ~group, "group")
    hits <- hitsOf(table)
    right <- hits$gene %in% genesOf(1L) & hits$cellType == "A"
    expect_gte(sum(right), 12L)
    expect_lte(sum(!right), 2L)
    expect_equal(mean(hits$logFC.groupdrugA[right]), log2(3), tolerance = 0.15)
    expect_lt(abs(mean(hits$logFC.groupdrugB[right])), 0.15)
    small <- mean(
        table$pValue[!table$gene %in% genesOf(1L)] < 0.05, na.rm = TRUE
    )
    expect_gt(small, 0.025)
    expect_lt(small, 0.08)
    drawn <- ggplot2::layer_data(plotExpressionTest(table), 2L)$x
    expect_equal(median(drawn), log2(3), tolerance = 0.15)

    other <- relevel(factor(case$plan$group), "drugB")
    recoded <- testExpression(case$fit, ~ 0 + other, "other")
    expect_equal(recoded$pValue, table$pValue, tolerance = 1e-5)
    expect_equal(
        testComposition(case$fit, ~other, 2:3)$pValue,
        testComposition(case$fit, ~group, "group")$pValue,
        tolerance = 1e-5
    )
})

test_that("several contrasts give one long table, and a panel each", {
    case <- threeGroupCase()
    design <- model.matrix(~group, case$plan)
    contrasts <- suppressWarnings(limma::makeContrasts(
        AvsB = groupdrugA - groupdrugB, B = groupdrugB,
        levels = design
    ))
    plots <- list(plotCompositionTest, plotExpressionTest)
    tests <- list(testComposition, testExpression)
    for (k in 1:2) {
        long <- tests[[k]](case$fit, design, contrasts)
        first <- tests[[k]](case$fit, design, c(0, 1, -1))
        expect_identical(long$contrast, rep(c("AvsB", "B"), each = nrow(first)))
        expect_equal(long[seq_len(nrow(first)), -1L], first, ignore_attr = TRUE)
        panels <- ggplot2::ggplot_build(plots[[k]](long))$layout$layout
        expect_identical(
            levels(panels$panel %||% panels$test),
            c("AvsB = groupdrugA vs groupdrugB", "B = groupdrugB: 1 vs 0")
        )
    }
})

test_that("states are tested by themselves", {
    case <- doubledCase()
    merged <- mergeTypes(case$fit, list(AC = c("A", "C")))
    table <- testExpression(merged, ~group, by = "state")
    fine <- testExpression(case$fit, ~group)
    expect_identical(table$cellState, fine$cellType)
    expect_identical(table$cellType == "AC", table$cellState %in% c("A", "C"))
    expect_equal(table$FDR, fine$FDR)
    expect_identical(
        levels(testExpression(merged, ~group)$cellType), c("AC", "B", "D")
    )
    panels <- ggplot2::ggplot_build(plotExpressionTest(table))$layout$layout
    expect_identical(as.character(panels$row), LETTERS[1:4])
})
