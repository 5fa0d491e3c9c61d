# Fine types that are summed afterwards, against coarse labels. In each set with
# more than three types, the two whose profiles are most alike are made one:
#
#     Rscript merging.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

mostAlike <- function(fit) {
    r <- stats::cor(sqrt(bench$denseAssay(profiles(fit), "profile")))
    diag(r) <- 0
    colnames(r)[arrayInd(which.max(r), dim(r))]
}

scoreSet <- function(set) {
    fine <- bench$fitSet(set, denoise = FALSE)
    pair <- mostAlike(fine)
    rename <- function(types) {
        replace(as.character(types), types %in% pair, "pair")
    }
    set$truth <- t(rowsum(t(set$truth), rename(colnames(set$truth))))
    set$cell_type <- rename(set$cell_type)
    results <- list(
        summed = mergeTypes(fine, list(pair = pair)),
        coarse = bench$fitSet(set, denoise = FALSE)
    )
    unlist(lapply(results, function(x) {
        bench$scoreShares(x, set)[c("rmse", "coverage")]
    }))
}

sets <- Filter(
    function(set) ncol(set$truth) > 3L, bench$withTruth(bench$readSets())
)
scores <- bench$bySet(sets, scoreSet)
bench$report("Summed afterwards, and coarse labels", rbind(
    scores,
    "geometric mean" = apply(scores, 2L, bench$geometricMean)
))
