# How well diagnose() foretells the truth, and what several references gain.
# It also needs the sets in DATA/sorted.
#
#     Rscript trust.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
sys.source(file.path(here, "tasks.R"), bench)
sets <- bench$withTruth(bench$readSets())
sorted <- bench$readSets("sorted")

# A result in the truth's unit and types.
likeTruth <- function(x, set, unit = bench$truthUnit(set)) {
    if ("T" %in% colnames(set$truth) && "CD4T" %in% rownames(x)) {
        x <- mergeTypes(x, list(T = c("CD4T", "CD8T")))
    }
    bench$quietly(deconvolution(x, unit = unit))
}

resultOf <- function(set, reference = bench$referenceOf(set)) {
    bench$quietly(deconvolve(reference, set$bulk))
}

# Each type's verdicts in a `unit`, beside its real correlation and the relative
# error of its mean.
judged <- function(x, set, unit) {
    types <- diagnose(likeTruth(x, set, unit))$types
    types <- types[match(colnames(set$truth), types$cellType), ]
    share <- fractions(likeTruth(x, set))[rownames(set$truth), types$cellType]
    cbind(
        types,
        r = diag(stats::cor(share, set$truth)),
        off = abs(colMeans(set$truth) / colMeans(share) - 1)
    )
}

foretold <- function(types) {
    c(
        types = nrow(types),
        spearman = stats::cor(types$reliability, types$r, method = "spearman"),
        reliable = sum(types$reliable),
        ofThosePoor = sum(types$reliable & types$r < 0.7),
        othersPoor = sum(!types$reliable & types$r < 0.7)
    )
}

## The blood references, with five types each, on the cohorts with flow counts

common <- c(
    B = "B", CD4T = "CD4T", CD8T = "CD8T", NK = "NK", Monocyte = "Monocyte",
    "B cells" = "B", "CD4 T cells" = "CD4T", "CD8 T cells" = "CD8T",
    "NK cells" = "NK", "CD14+ Monocytes" = "Monocyte",
    "FCGR3A+ Monocytes" = "Monocyte"
)
blood <- c("pbmc_finotello", "pbmc_kang_donors", "pbmc_sdy67", "blood_newman")
references <- lapply(sets[blood], function(set) {
    set$cell_type <- unname(common[as.character(set$cell_type)])
    bench$referenceOf(set, !is.na(set$cell_type))
})
cohorts <- sets[c("pbmc_finotello", "pbmc_hoek", "pbmc_sdy67")]
answers <- lapply(cohorts, function(set) {
    lapply(c(references, list(combined = references)), resultOf, set = set)
})
scores <- lapply(stats::setNames(nm = names(answers[[1L]])), function(name) {
    do.call(rbind, Map(function(answer, set) {
        bench$scoreShares(likeTruth(answer[[name]], set), set)
    }, answers, cohorts))
})
bench$report("Four references, and all together", bench$overall(scores))

## Verdicts

results <- lapply(sets, resultOf)
own <- function(unit) {
    do.call(rbind, Map(judged, results, sets, lapply(sets, unit)))
}
borrowed <- do.call(rbind, Map(function(answer, set, name) {
    others <- answer[setdiff(blood, bench$studyOf(name))]
    do.call(rbind, lapply(others, judged, set, "cells"))
}, answers, cohorts, names(cohorts)))
types <- list(
    "in the truth's unit" = own(bench$truthUnit),
    "as RNA" = own(function(set) "rna"), "borrowed references" = borrowed
)
bench$report("Reliability", bench$bySet(types, foretold))
levels <- rbind(types[[1L]], borrowed)
bench$report("Relative error of the mean", bench$bySet(
    split(levels$off, levels$level),
    function(x) c(types = length(x), stats::quantile(x, c(0.5, 0.9)))
), 2L)
confounded <- types[[2L]]$verdict == "confounded"
writeLines(c("", "Confounded", paste(
    sub("[.][0-9]+$", "", rownames(types[[2L]])), types[[2L]]$cellType
)[confounded]))

bench$report("Sorted samples", bench$bySet(sorted, function(set) {
    c(
        bench$scoreShares(likeTruth(resultOf(set), set), set),
        constant = sqrt(mean(scale(set$truth, scale = FALSE)^2))
    )
}))
