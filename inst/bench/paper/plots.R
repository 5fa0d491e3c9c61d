# The figures of the paper's section 4, from the results of experiments.R.

.data <- rlang::.data

lossNames <- c(profile = "profiles, A", fraction = "proportions, W")

# One row for each of the two losses.
stackLosses <- function(table) {
    kept <- table[setdiff(names(table), names(lossNames))]
    stacked <- do.call(rbind, lapply(names(lossNames), function(name) {
        cbind(kept, target = lossNames[[name]], loss = table[[name]])
    }))
    stacked[!is.na(stacked$loss), ]
}

dropoutCurves <- function(main) {
    truth <- main$sim$truth
    curves <- expand.grid(
        value = seq(0, 0.03, length.out = 60L), cell = seq_along(truth$kappa)
    )
    curves$dropout <- stats::plogis(
        -truth$kappa[curves$cell] - truth$tau[curves$cell] * curves$value
    )
    ggplot2::ggplot(
        curves, ggplot2::aes(.data$value, .data$dropout, group = .data$cell)
    ) +
        ggplot2::geom_line(alpha = 0.25) +
        ggplot2::labs(x = "Profile value", y = "Probability of dropout")
}

profileScatter <- function(main) {
    labels <- sprintf("%s: L1 %.2f", names(main$profiles), main$profileLoss)
    truth <- as.vector(main$sim$truth$profile)
    points <- data.frame(
        method = factor(rep(labels, each = length(truth)), labels),
        truth = pmax(truth, 1e-5),
        estimate = pmax(unlist(main$profiles, use.names = FALSE), 1e-5)
    )
    ggplot2::ggplot(points, ggplot2::aes(.data$truth, .data$estimate)) +
        ggplot2::geom_abline(colour = "firebrick") +
        ggplot2::geom_point(size = 0.6, alpha = 0.5) +
        ggplot2::scale_x_log10() +
        ggplot2::scale_y_log10() +
        ggplot2::facet_wrap("method") +
        ggplot2::labs(
            x = "True profile", y = "Estimate",
            caption = "Values below 1e-5 are drawn at 1e-5."
        )
}

deconvolutionLosses <- function(main) {
    result <- main$deconvolution
    points <- stackLosses(result$byMarkers)
    points$markers <- factor(points$markers, colnames(result$counts))
    ggplot2::ggplot(points, ggplot2::aes(
        .data$markers, .data$loss,
        colour = .data$method, group = .data$method
    )) +
        ggplot2::geom_hline(
            ggplot2::aes(yintercept = .data$loss, linetype = .data$method),
            stackLosses(result$whole)
        ) +
        ggplot2::geom_line(data = points[points$markers != "true", ]) +
        ggplot2::geom_point() +
        ggplot2::scale_x_discrete(limits = levels(points$markers)) +
        ggplot2::scale_y_log10() +
        ggplot2::facet_wrap("target", scales = "free_y") +
        ggplot2::labs(
            x = "Markers: log10 of the p-value threshold, or the true ones",
            y = "L1 loss", colour = "With markers", linetype = "Without"
        )
}

dropoutRoc <- function(main) {
    roc <- main$roc
    labels <- sprintf("%s (AUC %.3f)", roc$method, roc$auc)
    roc$method <- factor(labels, unique(labels))
    ggplot2::ggplot(roc, ggplot2::aes(
        .data$falseRate, .data$trueRate,
        colour = .data$method
    )) +
        ggplot2::geom_abline(colour = "grey") +
        ggplot2::geom_path() +
        ggplot2::labs(
            x = "Structural zeros called dropouts", y = "Dropouts found",
            colour = NULL
        )
}

gridLosses <- function(grid, case, label) {
    grid$case <- case
    ggplot2::ggplot(stackLosses(grid), ggplot2::aes(
        .data$case, .data$loss,
        colour = .data$method
    )) +
        ggplot2::stat_summary(
            fun = stats::median, fun.min = min, fun.max = max, size = 0.2,
            position = ggplot2::position_dodge(0.7)
        ) +
        ggplot2::scale_y_log10() +
        ggplot2::facet_wrap("target", ncol = 1L, scales = "free_y") +
        ggplot2::labs(
            x = label, y = "L1 loss for each type: median and range",
            colour = NULL
        )
}

allPlots <- function(main, grid) {
    byTypes <- grid[grid$nGenes == 200L, ]
    byGenes <- grid[grid$inCells == 3L & grid$inBulk == 3L, ]
    list(
        "dropout-curves" = dropoutCurves(main),
        "profiles" = profileScatter(main),
        "deconvolution" = deconvolutionLosses(main),
        "dropout-roc" = dropoutRoc(main),
        "types" = gridLosses(
            byTypes, paste(byTypes$inCells, "/", byTypes$inBulk),
            "Types in the cells / types in the bulk"
        ),
        "genes" = gridLosses(byGenes, factor(byGenes$nGenes), "Genes")
    )
}
