# Imputation of real cells, beside the type mean and SAVER, which it needs:
#
#     Rscript imputation.R DATA
#
# From each set it draws up to 300 cells, and 300 of the genes that a fifth of
# them show, and sets a tenth of the non-zero counts to zero. It reports how
# well each method ranks those among all zeros (AUC), and how far its values are
# from the hidden counts (root mean square error of log(1 + count)). ursm is
# scored on what imputation() returns, which is zero unless it calls a dropout.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

scoreSet <- function(set) {
    set.seed(1L)
    cells <- sample(ncol(set$sc), min(ncol(set$sc), 300L))
    truth <- as.matrix(set$sc[, cells])
    truth <- truth[rowMeans(truth > 0) >= 0.2, ]
    truth <- truth[sample(nrow(truth), min(nrow(truth), 300L)), ]
    type <- as.character(set$cell_type[cells])
    hidden <- truth > 0 & stats::runif(length(truth)) < 0.1
    counts <- truth * !hidden
    zero <- counts == 0

    means <- bench$sampleMean(counts, type)
    fitted <- imputation(ursm(counts, cellType = type))
    values <- list(
        ursm = bench$denseAssay(fitted, "imputed"),
        mean = sweep(means[, type], 2L, colSums(counts), "*"),
        SAVER = suppressMessages(SAVER::saver(
            Matrix::Matrix(counts, sparse = TRUE),
            estimates.only = TRUE
        ))
    )
    # SAVER's values are for a cell of the mean depth.
    depth <- colSums(counts) / mean(colSums(counts))
    values$SAVER <- sweep(values$SAVER, 2L, depth, "*")
    ranks <- replace(values, "ursm", list(bench$denseAssay(fitted, "dropout")))
    c(
        auc = vapply(ranks, function(x) {
            bench$areaUnderCurve(x[zero], hidden[zero])
        }, 0),
        error = vapply(c(values, list(none = counts)), function(x) {
            sqrt(mean((log1p(x[hidden]) - log1p(truth[hidden]))^2))
        }, 0),
        called = mean(values$ursm[hidden] > 0),
        calledOther = mean(values$ursm[truth == 0] > 0)
    )
}

scores <- lapply(bench$readSets(), scoreSet)
bench$report("Hidden counts", do.call(rbind, scores))
