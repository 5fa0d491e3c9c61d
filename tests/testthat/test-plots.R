allPlots <- function(fit) {
    list(
        stacked = plotFractions(fit),
        grouped = plotFractions(fit, seq_len(nrow(fractions(fit))) %% 2L),
        profiles = plotProfiles(fit), curves = plotDropout(fit),
        zeros = plotDropout(fit, "zeros"), cells = plotImputation(fit),
        trace = plotConvergence(fit), fit = plotFit(fit, c(1L, 4L))
    )
}

coloursOf <- function(plot, labels) {
    scales <- ggplot2::ggplot_build(plot)$plot$scales
    aesthetic <- if (scales$has_scale("colour")) "colour" else "fill"
    unname(c(scales$get_scales(aesthetic)$map(labels)))
}

test_that("plots draw in silence, use no random numbers and share colours", {
    withr::local_pdf(NULL)
    fit <- messyCase()$fit
    withr::local_seed(1L)
    before <- .Random.seed
    plots <- allPlots(fit)
    for (plot in plots) {
        expect_silent(ggplot2::ggplotGrob(plot))
    }
    expect_identical(.Random.seed, before)
    for (plot in plots[names(plots) != "trace"]) {
        expect_identical(coloursOf(plot, oddNames), .palette[1:3])
    }
    subset <- plotFractions(deconvolution(fit)[3:2, 3:4])
    expect_identical(coloursOf(subset, oddNames[2:3]), .palette[2:3])
})

test_that("every kind of fit can be plotted", {
    for (sim in list(noDropoutCase(), gibbsCase(), stateCase())) {
        for (plot in allPlots(sim$fit)) {
            expect_silent(ggplot2::ggplot_build(plot))
        }
    }
})

test_that("many types and states get distinct colours that show on white", {
    types <- stats::setNames(factor(rep(1:200, 2L)), paste0("s", 1:400))
    colours <- .labelScale("fill", types, types)$palette(200L)
    lab <- convertColor(t(col2rgb(colours)) / 255, "sRGB", "Lab")
    expect_lt(max(lab[, "L"]), 73)
    some <- droplevels(types[as.integer(types) <= 60L])
    states <- factor(names(some), names(some))
    shades <- .labelScale("fill", states, some, "state")$palette(120L)
    expect_identical(anyDuplicated(shades), 0L)
    expect_identical(unname(shades[1:60]), unname(colours[1:60]))
})

test_that("a legend of many types fits a height of four inches", {
    withr::local_pdf(NULL)
    for (n in c(16L, 23L, 60L)) {
        types <- factor(paste("type", seq_len(n)))
        plot <- .newPlot(data.frame(types), 1, fill = types) +
            ggplot2::geom_bar() + .labelScale("fill", types, types)
        table <- ggplot2::ggplotGrob(plot)
        boxes <- table$grobs[startsWith(table$layout$name, "guide-box")]
        legend <- Filter(function(box) inherits(box, "gtable"), boxes)[[1L]]
        inches <- grid::convertHeight(sum(legend$heights), "in", TRUE)
        expect_gt(inches, 2)
        expect_lt(inches, 3.8)
    }
})

test_that("long names are shortened only while they stay distinct", {
    long <- paste0(strrep("a", 30L), 1:2, strrep("b", 30L))
    expect_identical(nchar(.shorten(c(long[1L], "x"))), c(32L, 1L))
    expect_identical(.shorten(long), long)
})

test_that("bars stack to one, and many samples are sorted", {
    result <- deconvolution(paperCase()$fit)
    bars <- ggplot2::layer_data(plotFractions(result, unit = "cells"))
    expect_equal(bars$ymax - bars$ymin, c(fractions(result, "cells")))
    expect_equal(bars$ymax, c(rep(1, 12L), bars$ymin[1:24]))
    many <- result[, rep(1:12, 10L)]
    data <- plotFractions(many)$data
    drawn <- data$sample[match(1:120, data$position)]
    expect_false(is.unsorted(apply(fractions(many), 1L, which.max)[drawn]))
})

test_that("groups come from colData or a vector, with the own errors", {
    fit <- containerCase()$fit
    plot <- plotFractions(fit, "arm")
    table <- as.data.frame(fit)
    expect_equal(
        ggplot2::layer_data(plot, 1L)$ymax,
        pmin(table$fraction + .reach95 * table$ownSe, 1)[order(table$cellType)]
    )
    medians <- tapply(table$fraction, table[c("arm", "cellType")], median)
    expect_equal(ggplot2::layer_data(plot, 4L)$y, c(medians))
    withMissing <- plotFractions(fit, c(NA, "a", "a", "b", "b", "b"))
    expect_identical(nrow(withMissing$data), 18L)
    age <- plotFractions(paperCase()$fit, 12:1 * 1.5)
    expect_equal(age$data$position, rep(12:1 * 1.5, 3L))
    trend <- ggplot2::layer_data(age, 4L)
    trend <- trend[trend$PANEL == 2L, ]
    fraction <- fractions(paperCase()$fit)[, 2L]
    line <- stats::coef(stats::lm(fraction ~ I(12:1 * 1.5)))
    expect_equal(trend$y, line[[1L]] + line[[2L]] * trend$x)
    expect_error(plotFractions(fit, "leg"), "\"arm\"")
    expect_error(plotFractions(deconvolution(fit)[, 0L]), "no proportions")
})

test_that("the fit's plot names the genes that are far off, and no others", {
    sim <- paperCase()
    bulk <- sim$bulk
    genes <- names(sort(-bulk[, 2L]))[c(40L, 41L)]
    bulk[genes, 2L] <- round(bulk[genes, 2L] * c(10, 0.05))
    named <- ggplot2::layer_data(plotFit(deconvolve(sim$fit, bulk), 1:2), 4L)
    expect_setequal(named$label, genes)
    expect_true(all(named$PANEL == 2L))
})

test_that("the heat map shows the genes asked for", {
    fit <- paperCase()$fit
    genes <- c("gene190", "gene3")
    profile <- denseAssay(profiles(fit))[genes, ]
    expect_equal(
        plotProfiles(fit, genes)$data$relative,
        c(profile / apply(profile, 1L, max))
    )
    expect_error(plotProfiles(fit, "{gene}"), "{gene}", fixed = TRUE)
})

test_that("dropout plots show the cells' curves and their zeros", {
    sim <- robustCase()
    cells <- imputation(sim$fit)
    curves <- plotDropout(sim$fit)$data
    expect_equal(curves$dropout, 1 - stats::plogis(
        cells$kappa[curves$cell] + cells$tau[curves$cell] * curves$profile
    ))
    zeros <- plotDropout(sim$fit, "zeros")$data
    second <- zeros[zeros$cellType == "type2", ]
    counts <- as.matrix(sim$sc)[second$gene, sim$cellType == "type2"]
    expect_equal(second$observed, unname(rowMeans(counts == 0)))
    # A fraction of 60 cells has a standard deviation of at most 0.065.
    expect_lt(sqrt(mean((zeros$observed - zeros$predicted)^2)), 0.065)
})

test_that("the components are those of prcomp()", {
    sim <- paperCase()
    data <- plotImputation(sim$fit)$data
    counts <- list(
        Observed = as.matrix(sim$sc),
        Imputed = denseAssay(imputation(sim$fit), "imputed")
    )
    scale <- stats::median(colSums(counts$Observed))
    for (panel in names(counts)) {
        logged <- log1p(t(proportions(counts[[panel]], 2L)) * scale)
        expect_equal(
            abs(as.matrix(data[data$counts == panel, c("PC1", "PC2")])),
            abs(stats::prcomp(logged)$x[, 1:2]),
            ignore_attr = TRUE
        )
    }
})

test_that("thinning keeps rare types whole", {
    fit <- paperCase()$fit
    kept <- function(most) {
        data <- plotImputation(fit, nCells = most)$data
        tabulate(data$cellType[data$counts == "Observed"])
    }
    expect_identical(kept(30L), c(10L, 10L, 10L))
    expect_identical(kept(95L), c(30L, 30L, 35L))
    expect_identical(kept(1000L), c(30L, 30L, 40L))
})

test_that("fitted counts include the platform factors, or leave them out", {
    sim <- robustCase()
    data <- plotFit(sim$fit, "sample3")$data
    expect_equal(data$observed, unname(sim$bulk[, 3L]))
    expect_equal(sum(data$fitted[data$used]), sum(data$observed[data$used]))
    alone <- lapply(3:4, function(j) plotFit(sim$fit, j, FALSE)$data$fitted)
    expect_equal(
        proportions(alone[[1L]]),
        c(denseAssay(profiles(sim$fit)) %*% fractions(sim$fit)[3L, ])
    )
    # A gene has one factor in all samples, which brings it near its count.
    expect_equal(
        proportions(data$fitted / alone[[1L]]),
        proportions(plotFit(sim$fit, 4L)$data$fitted / alone[[2L]])
    )
    misfit <- function(fitted) median(abs(log1p(data$observed) - log1p(fitted)))
    expect_lt(misfit(data$fitted), 0.6 * misfit(alone[[1L]]))
    expect_error(plotFit(sim$fit, platform = NA), "platform")
    fit <- messyCase()$fit
    expect_identical(nrow(plotFit(fit)$data), 190L)
    for (sample in list("a", "z", 7L, 1.5, NA)) {
        expect_error(plotFit(fit, sample), "positions from 1 to 6")
    }
    expect_error(plotFit(fit, "b"), "no counts")
})

test_that("sample names do not overlap in a plot four inches wide", {
    withr::local_pdf(NULL)
    result <- deconvolution(robustCase()$fit)
    inches <- function(width) grid::convertWidth(width, "in", valueOnly = TRUE)
    turned <- vapply(2:9, function(n) {
        plot <- plotFractions(result[, seq_len(n)])
        # The panel has what the fixed columns leave.
        panel <- 4 - sum(inches(ggplot2::ggplotGrob(plot)$widths))
        name <- grid::textGrob("sample8 ", gp = grid::gpar(fontsize = 8.8))
        isTurned <- identical(plot$theme$axis.text.x$angle, 90)
        expect_true(isTurned || n * inches(grid::grobWidth(name)) < panel)
        isTurned
    }, NA)
    expect_false(turned[1L])
})

test_that("the trace has each iteration, and levels off", {
    fit <- paperCase()$fit
    data <- plotConvergence(fit)$data
    objective <- data$value[data$measure == "objective"]
    expect_output(show(fit), paste(length(objective), "iterations"))
    steps <- abs(diff(objective))
    expect_lt(steps[length(steps)], steps[1L] / 100)
})

test_that("a merged type whose name has a plus is one reference type", {
    types <- c("A + B", "A + B + (C)", "D+", "\\E", "F")
    table <- data.frame(
        cellType = types, estimate = 0, lower = -1, upper = 1, FDR = 1,
        relativeTo = paste(types[1:4], collapse = " + ")
    )
    caption <- function(x) {
        gsub("\n", " ", plotCompositionTest(x)$labels$caption)
    }
    expect_match(caption(table), table$relativeTo[1L], fixed = TRUE)
    table$relativeTo[1L] <- paste(types[-1L], collapse = " + ")
    expect_match(caption(table), "5 reference types")
})

test_that("without the layer, plots show sampling zeros and the denoising", {
    sim <- richCase()
    curves <- plotDropout(sim$fit, capture = 0.5)$data
    m <- curves$profile * colSums(sim$sc)[curves$cell]
    atDispersion <- function(phi) {
        unname(1 - ((1 + phi * m) / (1 + 2 * phi * m))^(1 / phi))
    }
    expect_true(all(curves$dropout < atDispersion(0.15)))
    expect_true(all(curves$dropout > atDispersion(0.8)))
    zeros <- plotDropout(sim$fit, "zeros")$data
    # A fraction of 200 cells has a standard deviation of at most 0.035.
    expect_lt(sqrt(mean((zeros$observed - zeros$predicted)^2)), 0.035)

    data <- plotImputation(sim$fit)$data
    logged <- log1p(
        t(proportions(denoisedOf(sim$fit), 2L)) * stats::median(colSums(sim$sc))
    )
    expect_equal(
        abs(data$PC1[data$counts == "Denoised"]),
        unname(abs(stats::prcomp(logged)$x[, 1L]))
    )
})
