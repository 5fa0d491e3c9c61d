# Imputation of real cells, beside the type mean and SAVER, which it needs:
#
#     Rscript imputation.R DATA
#
# From each set it takes up to 400 cells and their 1,000 most often seen genes,
# and sets a tenth of the non-zero counts to zero. It reports how well each
# method ranks those among all zeros (AUC), and how far its values are from the
# hidden counts (root mean square error of log(1 + count)). ursm is scored on
# what imputation() returns, which leaves a zero that it does not call a dropout.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
source(file.path(here, "common.R"))

scoreSet <- function(set) {
    set.seed(1L)
    cells <- sample(ncol(set$sc), min(ncol(set$sc), 400L))
    truth <- as.matrix(set$sc[, cells])
    truth <- truth[utils::head(order(-rowSums(truth > 0)), 1000L), ]
    type <- as.character(set$cell_type[cells])
    hidden <- truth > 0 & stats::runif(length(truth)) < 0.1
    counts <- truth * !hidden
    zero <- counts == 0

    fitted <- imputation(ursm(counts, cellType = type))
    values <- list(
        ursm = denseAssay(fitted, "imputed"),
        mean = sweep(sampleMean(counts, type)[, type], 2L, colSums(counts), "*"),
        SAVER = suppressMessages(SAVER::saver(
            Matrix::Matrix(counts, sparse = TRUE),
            estimates.only = TRUE
        ))
    )
    # SAVER's values are for a cell of the mean depth.
    depth <- colSums(counts) / mean(colSums(counts))
    values$SAVER <- sweep(values$SAVER, 2L, depth, "*")
    ranks <- replace(values, "ursm", list(denseAssay(fitted, "dropout")))
    c(
        auc = vapply(ranks, function(x) {
            areaUnderCurve(x[zero], hidden[zero])
        }, 0),
        error = vapply(c(values, list(none = counts)), function(x) {
            sqrt(mean((log1p(x[hidden]) - log1p(truth[hidden]))^2))
        }, 0),
        called = mean(values$ursm[hidden] > 0),
        calledOther = mean(values$ursm[truth == 0] > 0)
    )
}

report("Hidden counts", do.call(rbind, lapply(readSets(), scoreSet)))
