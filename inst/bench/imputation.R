# Imputation of real cells, beside the type mean and SAVER, which it needs:
#
#     Rscript imputation.R DATA
#
# From each set it draws up to 300 cells, and 500 of the genes that a fifth of
# them show, and sets a tenth of the non-zero counts to zero. SAVER is slow, so
# 40 of the genes are scored: how well each method ranks the hidden counts among
# all zeros (AUC), and how far its values are from them (root mean square error
# of log(1 + count)). ursm is scored on what imputation() returns, which is zero
# unless it calls a dropout, and again with a threshold of zero.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

scoreSet <- function(set) {
    set.seed(1L)
    cells <- sample(ncol(set$sc), min(ncol(set$sc), 300L))
    truth <- as.matrix(set$sc[, cells])
    truth <- truth[rowMeans(truth > 0) >= 0.2, ]
    truth <- truth[sample(nrow(truth), min(nrow(truth), 500L)), ]
    type <- as.character(set$cell_type[cells])
    hidden <- truth > 0 & stats::runif(length(truth)) < 0.1
    counts <- truth * !hidden
    scored <- seq_len(40L)

    means <- bench$sampleMean(counts, type)
    fit <- ursm(counts, cellType = type)
    fitted <- imputation(fit)
    values <- list(
        ursm = bench$denseAssay(fitted, "imputed"),
        everyZero = bench$denseAssay(imputation(fit, 0), "imputed"),
        mean = sweep(means[, type], 2L, colSums(counts), "*"),
        SAVER = suppressMessages(SAVER::saver(
            Matrix::Matrix(counts, sparse = TRUE),
            pred.genes = scored, pred.genes.only = TRUE, estimates.only = TRUE
        ))
    )
    # SAVER's values are for a cell of the mean depth.
    depth <- colSums(counts) / mean(colSums(counts))
    values$SAVER <- sweep(values$SAVER, 2L, depth, "*")
    values$none <- counts
    values <- lapply(values, function(x) x[scored, ])
    ranks <- values[c("ursm", "mean", "SAVER")]
    ranks$ursm <- bench$denseAssay(fitted, "dropout")[scored, ]
    truth <- truth[scored, ]
    hidden <- hidden[scored, ]
    zero <- values$none == 0
    c(
        auc = vapply(ranks, function(x) {
            bench$areaUnderCurve(x[zero], hidden[zero])
        }, 0),
        error = vapply(values, function(x) {
            sqrt(mean((log1p(x[hidden]) - log1p(truth[hidden]))^2))
        }, 0),
        called = mean(values$ursm[hidden] > 0),
        calledOther = mean(values$ursm[truth == 0] > 0)
    )
}

scores <- lapply(bench$readSets(), scoreSet)
bench$report("Hidden counts", do.call(rbind, scores))
