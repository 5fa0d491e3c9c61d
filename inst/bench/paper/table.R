# The paper's figures beside ours. Where the paper has only a plot, its words
# are put as a test; "comparable" is taken to mean at most 1.5 times the loss.

comparable <- 1.5

tableRow <- function(section, quantity, paper, ours, holds) {
    data.frame(
        section, quantity, paper, ours,
        reproduced = ifelse(holds, "yes", "no"), row.names = NULL
    )
}

# A figure of the paper's comes from one data set, so it gets 20% of slack.
profileRows <- function(main) {
    loss <- main$profileLoss
    zeros <- 100 * mean(as.matrix(main$sim$sc) == 0)
    rbind(
        tableRow(
            "4.2", "zeros in the cells", "64.6%", sprintf("%.1f%%", zeros),
            abs(zeros - 64.6) < 5
        ),
        tableRow(
            "4.2", paste("L1 of A,", c("sample mean", "cells only", "joint")),
            c("0.81", "0.27", "0.17"),
            sprintf("%.3f", loss[c("sample mean", "cells only", "joint")]),
            c(
                abs(loss[["sample mean"]] / 0.81 - 1) < 0.2,
                loss[c("cells only", "joint")] < 1.2 * c(0.27, 0.17)
            )
        )
    )
}

markerRows <- function(main) {
    counts <- main$deconvolution$counts[, as.character(-8:-3)]
    paper <- c(8L, 12L, 26L, 37L, 52L, 71L)
    tableRow(
        "4.3", "markers at p below 1e-8, ..., 1e-3", toString(paper),
        toString(colSums(counts)), abs(sum(counts) / sum(paper) - 1) < 0.2
    )
}

deconvolutionRows <- function(main, target, symbol) {
    result <- main$deconvolution
    ours <- result$whole[result$whole$method == "URSM", target]
    peers <- result$byMarkers[result$byMarkers$method != "nu-SVR", ]
    true <- peers[peers$markers == "true", target]
    chosen <- peers[peers$markers != "true", target]
    tableRow(
        "4.3",
        paste0(
            "L1 of ", symbol, ", URSM against DSA and ssNMF, ",
            c("chosen", "true"), " markers"
        ),
        c("usually lower", "comparable"),
        sprintf(
            "%.3g against %.3g to %.3g", ours, c(min(chosen), min(true)),
            c(max(chosen), max(true))
        ),
        c(mean(ours < chosen) > 0.5, ours < comparable * min(true))
    )
}

svrRow <- function(main) {
    result <- main$deconvolution
    whole <- result$whole$fraction[result$whole$method != "URSM"]
    part <- result$byMarkers$fraction[result$byMarkers$method == "nu-SVR"]
    tableRow(
        "4.3", "L1 of W, nu-SVR on all genes against on markers", "lower",
        sprintf("%.3g against %.3g to %.3g", whole, min(part), max(part)),
        whole < stats::median(part)
    )
}

dropoutRows <- function(main) {
    auc <- tapply(main$roc$auc, main$roc$method, mean)
    best <- max(auc[names(auc) != "URSM"])
    loss <- main$profileLoss
    tableRow(
        "4.4",
        c("dropout AUC, URSM against NMF's best rank", "L1 of A, NMF mean"),
        c("higher", "still biased"),
        c(
            sprintf("%.3f against %.3f", auc[["URSM"]], best),
            sprintf("%.3f", loss[["NMF mean"]])
        ),
        c(auc[["URSM"]] > best, loss[["NMF mean"]] > 2 * loss[["cells only"]])
    )
}

gridRows <- function(grid, target, symbol) {
    groups <- list(
        "same types" = grid$nGenes == 200L & grid$inCells == grid$inBulk,
        "types absent from the bulk" = grid$inCells > grid$inBulk,
        "types without cells" = grid$inCells < grid$inBulk,
        "500 genes" = grid$nGenes == 500L, "1000 genes" = grid$nGenes == 1000L
    )
    do.call(rbind, lapply(names(groups), function(name) {
        part <- grid[groups[[name]], ]
        loss <- tapply(part[[target]], part$method, mean)
        true <- min(loss[c("DSA, true markers", "ssNMF, true markers")])
        tableRow(
            "4.5", paste0("L1 of ", symbol, " for each type, ", name),
            "comparable to DSA and ssNMF with true markers",
            sprintf(
                "%.3g against %.3g (%.3g with imperfect markers)",
                loss[["URSM"]], true, min(loss[c("DSA", "ssNMF")])
            ),
            loss[["URSM"]] < comparable * true
        )
    }))
}

gridSvrRow <- function(grid) {
    loss <- tapply(grid$fraction, grid$method, mean)
    tableRow(
        "4.5", "L1 of W for each type, nu-SVR against URSM", "similar",
        sprintf("%.3g against %.3g", loss[["nu-SVR"]], loss[["URSM"]]),
        abs(log(loss[["nu-SVR"]] / loss[["URSM"]])) < log(comparable)
    )
}

comparisonTable <- function(main, grid) {
    rbind(
        profileRows(main), markerRows(main),
        deconvolutionRows(main, "profile", "A"),
        deconvolutionRows(main, "fraction", "W"), svrRow(main),
        dropoutRows(main), gridRows(grid, "profile", "A"),
        gridRows(grid, "fraction", "W"), gridSvrRow(grid)
    )
}

markdownTable <- function(table) {
    lines <- c(
        paste(names(table), collapse = " | "),
        paste(rep("---", ncol(table)), collapse = " | "),
        do.call(paste, c(table, sep = " | "))
    )
    paste("|", lines, "|")
}
