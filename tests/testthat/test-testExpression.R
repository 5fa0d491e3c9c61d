test_that("doubled genes are found in their type, beside a grown type", {
    table <- testExpression(doubledCase()$fit, ~group)
    expect_named(table, c(
        "gene", "cellType", "logFC", "lower", "upper", "pValue", "FDR",
        "status", "probability", "geneFDR", "share", "comparison"
    ))
    expect_identical(nrow(table), 2400L)
    expect_identical(attr(table, "coef"), "groupb")
    hits <- hitsOf(table)
    right <- hits$gene %in% genesOf(1L) & hits$cellType == "A"
    expect_gte(sum(right), 13L)
    expect_lte(sum(!right), 2L)
    expect_equal(mean(hits$logFC[right]), 1, tolerance = 0.12)
    expect_gte(mean(hits$lower[right] < 1 & hits$upper[right] > 1), 0.8)
    expect_identical(is.na(table$FDR), table$status != "tested")
    expect_identical(is.na(table$pValue), table$status != "tested")
    expect_identical(is.na(table$logFC), table$status == "rare")
    expect_true(all(table$FDR >= table$pValue, na.rm = TRUE))
    # A hit's FDR is the mean chance of error of the rows that are as sure.
    error <- 1 - table$probability[table$status == "tested"]
    means <- vapply(1 - hits$probability, function(e) {
        mean(error[error <= e])
    }, 0)
    expect_equal(hits$FDR, pmax(means, hits$pValue))
})

test_that("composition alone gives uniform p-values, also in small groups", {
    for (perGroup in c(30L, 5L)) {
        grown <- rbind(1, rep(c(1, 3), each = perGroup), 1, 1)
        fit <- changeStudy(twoGroups(perGroup), abundance = grown)$fit
        table <- testExpression(fit, ~group)
        small <- mean(table$pValue < 0.05, na.rm = TRUE)
        expect_gt(small, 0.025)
        expect_lt(small, 0.075)
        expect_lte(nrow(hitsOf(table)), 1L)
    }
})

test_that("a gene that two types could explain is ambiguous", {
    # The fractions hardly vary, so nothing tells their changes apart.
    world <- changeWorld()
    both <- which(abs(log(world$part[, 1L] / world$part[, 2L])) < 0.25 &
        world$part[, 1L] > 0.35)
    x <- rep(0:1, each = 5L)
    effect <- function(k) {
        changeIn(1L, names(both)[c(TRUE, FALSE)], x, log(4))(k) +
            changeIn(2L, names(both)[c(FALSE, TRUE)], x, log(4))(k)
    }
    fit <- changeStudy(twoGroups(5L), effect, shape = 2000)$fit
    table <- testExpression(fit, ~group)
    rows <- table[table$gene %in% names(both) & table$cellType == "A", ]
    expect_gt(nrow(rows), 4L)
    expect_gt(mean(rows$status == "ambiguous"), 0.5)
    expect_gt(mean(rows$geneFDR < 0.05), 0.8)
})

test_that("changes in all types, in two, and down to nothing are told", {
    x <- rep(0:1, each = 40L)
    part <- changeWorld()$part
    even <- head(names(which(apply(part, 1L, min) > 0.13)), 8L)
    pair <- setdiff(names(which(part[, 3L] > 0.3 & part[, 4L] > 0.3)), even)
    off <- genesOf(2L, 0.8, most = 4L)
    effect <- function(k) {
        changeIn(1:4, even, x, log(3))(k) + changeIn(3L, pair, x, log(5))(k) +
            changeIn(4L, pair, x, -log(5))(k) + changeIn(2L, off, x, -30)(k)
    }
    table <- testExpression(changeStudy(twoGroups(40L), effect)$fit, ~group)
    hits <- hitsOf(table)
    alike <- hits[hits$gene %in% even, ]
    expect_gt(nrow(alike), 16L)
    expect_equal(median(alike$logFC), log2(3), tolerance = 0.1)
    two <- hits[hits$gene %in% pair, ]
    expect_gt(sum(two$cellType == "C" & two$logFC > 0), 0.7 * length(pair))
    expect_gt(sum(two$cellType == "D" & two$logFC < 0), 0L)
    gone <- hits[hits$gene %in% off & hits$cellType == "B", ]
    expect_identical(nrow(gone), 4L)
    expect_true(all(gone$logFC < -2 & is.finite(gone$lower)))
})

test_that("a gene that one group lacks altogether is tested", {
    x <- rep(1:0, each = 8L)
    genes <- genesOf(1L, 0.85, most = 4L)
    fit <- changeStudy(twoGroups(8L), changeIn(1:4, genes, x, -30))$fit
    hits <- hitsOf(testExpression(fit, ~group))
    rows <- hits[hits$gene %in% genes & hits$cellType == "A", ]
    expect_identical(nrow(rows), 4L)
    expect_true(all(rows$lower > 1))
})

test_that("a covariate's effect is not the group's, and slopes are per unit", {
    plan <- twoGroups(30L)
    plan$age <- withr::with_seed(2L, rnorm(60L, 38 + 18 * (1:60 > 30L), 10))
    genes <- genesOf(3L)
    fit <- changeStudy(plan, changeIn(3L, genes, plan$age - 47, 0.03))$fit
    expect_gt(sum(hitsOf(testExpression(fit, ~group))$gene %in% genes), 7L)
    expect_lte(nrow(hitsOf(testExpression(fit, ~ age + group))), 1L)
    hits <- hitsOf(testExpression(fit, ~ age + group, "age"))
    right <- hits$gene %in% genes & hits$cellType == "C"
    expect_gte(sum(right), 12L)
    expect_equal(mean(hits$logFC[right]) * log(2) / 0.03, 1, tolerance = 0.15)
})

test_that("pairing finds what the differences between subjects hide", {
    plan <- data.frame(subject = factor(rep(1:15, 2L)), twoGroups(15L))
    own <- withr::with_seed(3L, matrix(rnorm(9000L, 0, 0.8), 600L))
    change <- changeIn(1L, genesOf(1L, 0.65), rep(0:1, each = 15L))
    fit <- changeStudy(plan, function(k) change(k) + own[, plan$subject])$fit
    found <- function(...) {
        table <- suppressMessages(suppressWarnings(testExpression(fit, ...)))
        hits <- hitsOf(table)
        sum(hits$gene %in% genesOf(1L, 0.65) & hits$cellType == "A")
    }
    expect_gte(found(~ subject + group), 11L)
    expect_gte(found(~group), 11L)
    expect_lte(found(~group, block = FALSE), 2L)
})

test_that("small studies name the right types", {
    withr::local_seed(4L)
    counts <- replicate(4L, {
        change <- rnorm(600L, 0, 1.2) * (runif(600L) < 0.25) *
            matrix(runif(2400L) < 0.5, 600L)
        dimnames(change) <- dimnames(changeWorld()$part)
        fit <- suppressWarnings(changeStudy(
            twoGroups(5L), function(k) outer(change[, k], rep(0:1, each = 5L)),
            matrix(rlnorm(40L, 0, 0.2), 4L)
        ))$fit
        hits <- hitsOf(suppressMessages(testExpression(fit, ~group)))
        truth <- change[cbind(hits$gene, as.character(hits$cellType))]
        c(nrow(hits), sum(truth == 0))
    })
    expect_gt(sum(counts[1L, ]), 60L)
    expect_lt(sum(counts[2L, ]) / sum(counts[1L, ]), 0.075)
})

test_that("a broad response keeps its power, and is said to be broad", {
    case <- responseCase()
    expect_message(table <- testExpression(case$fit, ~group), "from a batch")
    truth <- case$change[cbind(table$gene, as.character(table$cellType))]
    hit <- !is.na(table$FDR) & table$FDR < 0.05
    right <- hit & sign(table$logFC) == sign(truth)
    expect_gt(mean(right[which(abs(truth) > log(2) & table$share > 0.3)]), 0.7)
    expect_lt(sum(hit & !right) / sum(hit), 0.08)
    covered <- table$lower < truth / log(2) & truth / log(2) < table$upper
    expect_gt(mean(covered[right]), 0.85)
    several <- table(table$gene[right]) > 1L
    expect_gt(sum(several), 10L)
})

test_that("a response of all genes finds as many as limma does", {
    x <- rep(0:1, each = 10L)
    change <- withr::with_seed(4L, outer(rnorm(600L, 0, 0.5), x))
    case <- changeStudy(
        twoGroups(10L), function(k) change,
        shape = 50
    )
    table <- suppressMessages(testExpression(case$fit, ~group))
    limma <- limma::eBayes(limma::lmFit(
        limma::voom(SummarizedExperiment::assay(case$bulk), cbind(1, x))
    ))
    expect_gt(
        length(unique(table$gene[which(table$geneFDR < 0.05)])),
        0.9 * sum(p.adjust(limma$p.value[, 2L], "BH") < 0.05)
    )
})

test_that("random groups find nothing, though a few genes scatter widely", {
    noise <- withr::with_seed(6L, {
        matrix(rnorm(4800L), 600L) * 0.3 / sqrt(rchisq(600L, 3) / 3)
    })
    fit <- suppressWarnings(changeStudy(
        twoGroups(4L), function(k) .clamp(noise, -3, 3)
    ))$fit
    found <- apply(utils::combn(2:8, 3L), 2L, function(others) {
        design <- cbind(1, 1:8 %in% c(1L, others))
        table <- suppressWarnings(testExpression(fit, design))
        any(table$geneFDR < 0.05, na.rm = TRUE)
    })
    expect_lte(mean(found), 0.1)
})

test_that("a rare type and an unexpressed gene are not tested", {
    case <- changeStudy(twoGroups(10L), function(k) {
        changeIn(1:4, "g1", rep(1, 20L), -30)(k)
    }, c(1, 1, 1, 0.005))
    table <- testExpression(case$fit, ~group)
    rare <- table$cellType == "D" | table$gene == "g1"
    expect_true(all(table$status[rare] == "rare"))
    expect_gt(mean(table$status[!rare] == "tested"), 0.7)
})

test_that("a type is judged by the scatter of the samples that hold it", {
    held <- rep(1:4, c(24L, 10L, 5L, 1L))
    noise <- withr::with_seed(5L, matrix(rnorm(24000L, 0, 0.7), 600L))
    # The fit warns that the noisy type's samples are not the reference's.
    case <- suppressWarnings(changeStudy(
        data.frame(group = rep(c("a", "b"), 20L)), function(k) noise * (k == 3),
        ifelse(outer(1:4, held, "=="), 100, 1)
    ))
    table <- suppressMessages(testExpression(case$fit, ~group))
    expect_true(all(table$status[table$cellType == "D"] == "rare"))
    noisy <- table$pValue[table$cellType == "C"]
    expect_gt(sum(!is.na(noisy)), 100L)
    expect_lt(mean(noisy < 0.001, na.rm = TRUE), 0.03)
})

test_that("a gene that swamps a sample is warned of, and sets no depth", {
    counts <- doubledCounts()
    counts[600L, 3L] <- 1000000000L
    design <- model.matrix(~group, doubledCase()$plan)
    expect_warning(
        hits <- hitsOf(testExpression(redeconvolve(counts), design)),
        "unknown = TRUE"
    )
    expect_gte(sum(hits$gene %in% genesOf(1L) & hits$cellType == "A"), 13L)
})

test_that("a floor under the values is not taken for expression", {
    case <- doubledCase()
    tpm <- 1e6 * proportions(doubledCounts(), 2L)
    tpm[501:600, ] <- 0
    fit <- suppressMessages(
        ursm(case$sc, pmax(tpm, 2), case$type, verbose = FALSE)
    )
    table <- testExpression(fit, model.matrix(~group, case$plan))
    silent <- table$gene %in% paste0("g", 501:600)
    expect_true(all(table$status[silent] == "rare"))
    expect_gt(mean(genesOf(1L) %in% hitsOf(table)$gene), 0.7)
})

test_that("threads, storage and the coding of the design change nothing", {
    localThreads()
    case <- doubledCase()
    table <- testExpression(case$fit, ~group, threads = 1L)
    expect_identical(testExpression(case$fit, ~group, threads = 2L), table)
    stored <- function(counts) {
        testExpression(redeconvolve(counts), model.matrix(~group, case$plan))
    }
    lazy <- DelayedArray::DelayedArray(doubledCounts())
    expect_identical(stored(lazy), stored(doubledCounts()))
    back <- testExpression(case$fit, ~ 0 + group, c(groupa = 1, groupb = -1))
    key <- function(x) paste(x$gene, x$cellType)
    back <- back[match(key(table), key(back)), ]
    expect_equal(back$logFC, -table$logFC, tolerance = 1e-5)
    expect_equal(back$FDR, table$FDR, tolerance = 1e-5)
})

test_that("states, other models and values that are not counts work", {
    case <- doubledCase()
    counts <- doubledCounts()
    design <- model.matrix(~group, case$plan)
    found <- function(bulk, type, sc = case$sc, ...) {
        fit <- suppressMessages(ursm(sc, bulk, type, verbose = FALSE, ...))
        hits <- hitsOf(testExpression(fit, design))
        mean(genesOf(1L) %in% hits$gene[hits$cellType == "A"])
    }
    nested <- replace(case$type, case$type == "D", "C")
    expect_gt(found(counts, nested, cellState = case$type), 0.7)
    expect_gt(found(1e4 * proportions(counts, 2L), case$type), 0.7)
    kept <- case$type != "D"
    expect_gt(
        found(counts, case$type[kept], case$sc[, kept], unknown = TRUE), 0.7
    )
    for (fit in list(paperCase()$fit, formatOneFit())) {
        n <- nrow(fractions(fit))
        table <- suppressMessages(testExpression(fit, cbind(1, seq_len(n))))
        expect_gt(median(table$pValue, na.rm = TRUE), 0.3)
    }
})

test_that("a fit that cannot be tested is refused", {
    case <- doubledCase()
    expect_error(testExpression(case$fit), "missing", class = "ursm_error")
    expectRefusal(testExpression(ursmReference(case$fit), ~group), "no samples")
    few <- redeconvolve(doubledCounts()[1:20, ])
    expectRefusal(testExpression(few, cbind(1, 1:60)), "Only 20")
})

test_that("the volcano plot shows the hits, also from a file", {
    table <- testExpression(doubledCase()$fit, ~group)
    file <- withr::local_tempfile()
    write.csv(table, file)
    for (x in list(table, read.csv(file))) {
        layers <- ggplot2::ggplot_build(plotExpressionTest(x, labels = 2))$data
        filled <- layers[[2L]][layers[[2L]]$shape == 16L, ]
        expect_identical(
            nrow(layers[[1L]]) - sum(layers[[2L]]$shape == 1L),
            sum(table$status == "tested")
        )
        expect_equal(sort(filled$x), sort(hitsOf(table)$logFC))
        expect_lte(max(table(layers[[3L]]$PANEL)), 2L)
    }
    none <- ggplot2::ggplot_build(plotExpressionTest(table, fdr = 0))
    expect_identical(nrow(none$data[[2L]]), 0L)
    expect_error(plotExpressionTest(table[1:3]), class = "ursm_error")
    expect_error(
        plotExpressionTest(table[table$status == "rare", ]), "no row",
        class = "ursm_error"
    )
})

test_that("a gene of unclear type is drawn once, by its likeliest type", {
    table <- data.frame(
        gene = rep(c("clear", "unclear", "quiet"), each = 2L),
        cellType = c("A", "B"), logFC = 1:6, status = rep(
            c("tested", "ambiguous"), c(2L, 4L)
        ),
        pValue = c(1e-6, 0.5, rep(NA, 4L)), FDR = c(1e-4, 0.9, rep(NA, 4L)),
        probability = c(1, 0, 0.3, 0.6, 0.5, 0.4),
        geneFDR = rep(c(1e-5, 1e-3, 0.2), each = 2L)
    )
    built <- ggplot2::ggplot_build(plotExpressionTest(table))
    panels <- built$layout$layout
    expect_identical(as.character(panels$row), c("A", "B", "Type unclear"))
    drawn <- built$data[[2L]][built$data[[2L]]$PANEL == 3L, ]
    expect_equal(c(drawn$x, drawn$y), c(4, 3))
    expect_identical(drawn$colour, .palette[2L])
    expect_setequal(built$data[[3L]]$label, c("clear", "unclear"))
})
