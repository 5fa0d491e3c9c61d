# The share of hidden labels that are recovered, beside SingleR. It needs
# SingleR and scran. A fifth of each set's labels are hidden.
#
#     Rscript typing.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

recovered <- function(set) {
    set.seed(1L)
    type <- as.character(set$cell_type)
    hidden <- sample(length(type), length(type) / 5)
    fit <- ursm(set$sc, NULL, replace(type, hidden, NA), set$subject)
    scaled <- set$sc %*% Matrix::Diagonal(x = 1e4 / Matrix::colSums(set$sc))
    logged <- log1p(scaled) / log(2)
    colnames(logged) <- seq_along(type)
    peer <- function(method) {
        SingleR::SingleR(
            logged[, hidden], logged[, -hidden], type[-hidden],
            de.method = method
        )$labels
    }
    labels <- list(
        ursm = as.character(imputation(fit)$cellType[hidden]),
        SingleR = peer("classic"), SingleRWilcoxon = peer("wilcox")
    )
    vapply(labels, function(found) mean(found == type[hidden]), 0)
}

scores <- bench$bySet(bench$readSets(), recovered)
bench$report("Labels recovered", rbind(scores, mean = colMeans(scores)))
