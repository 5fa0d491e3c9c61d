# The public references on real cohorts: their accuracy, how well diagnose()
# foretells it, and what calibration on a clinic's measurements gains. It needs
# the folders cohorts, studies and public of DATA, and downloads nothing.
#
#     Rscript public.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
data <- commandArgs(TRUE)[1L]
Sys.setenv(R_USER_CACHE_DIR = tempfile())
options(ursm.mirror = file.path(data, "public"))
own <- c(bench$withTruth(bench$readSets()), bench$readSets("cohorts"))
own <- lapply(own, function(set) {
    fit <- bench$fitSet(set, denoise = FALSE)
    c(set, list(result = deconvolution(fit)))
})

# The public references' types, for the names that the truths use.
lymphocytes <- c("B cell", "CD4 T cell", "CD8 T cell", "NK cell")
sums <- list(
    B = "B cell", CD4T = "CD4 T cell", CD8T = "CD8 T cell", NK = "NK cell",
    T = lymphocytes[2:3], Lymphocyte = lymphocytes, Monocyte = "Monocyte",
    Neutrophil = "Neutrophil"
)
isBlood <- grepl("^(blood|pbmc)", names(own)) & !grepl("kang", names(own))
blood <- lapply(own[isBlood], function(set) {
    tissue <- if ("Neutrophil" %in% colnames(set$truth)) "blood" else "pbmc"
    x <- bench$quietly(deconvolve(publicReference(tissue), set$bulk))
    x <- mergeTypes(x, sums[colnames(set$truth)])
    c(set, list(public = deconvolution(x, unit = "cells")))
})

# The proportions among the types that were counted.
counted <- function(x, set) {
    proportions(fractions(x)[rownames(set$truth), colnames(set$truth)], 1L)
}

withMean <- function(table) {
    errors <- apply(table, 2L, bench$geometricMean)
    isError <- !grepl("^r$|[.]r$|coverage|width", colnames(table))
    rbind(table, all = ifelse(isError, errors, colMeans(table)))
}

bench$report("Blood", withMean(bench$bySet(blood, function(set) {
    c(
        public = bench$accuracy(counted(set$public, set), set$truth),
        bench$intervalScores(set$public, set$truth),
        own = bench$scoreShares(set$result, set)[c("rmse", "r")]
    )
})))

breast <- bench$readSets("studies", "breast_tcga")[[1L]]
breast$truth <- cbind(Malignant = breast$samples$ABSOLUTE)
rownames(breast$truth) <- colnames(breast$bulk)
breast$truth <- stats::na.omit(breast$truth)
tumours <- list(first = breast, second = own$breast_tcga_simref)
tumours <- lapply(tumours, function(set) {
    truth <- set$truth[, "Malignant", drop = FALSE]
    x <- bench$quietly(deconvolution(deconvolve(
        publicReference("breast cancer"), set$bulk[, rownames(truth)]
    ), unit = "cells"))
    list(public = x, truth = truth)
})
purityError <- function(x, truth) {
    sqrt(mean((fractions(x)[rownames(truth), "Malignant"] - truth)^2))
}

# The error on the other samples, over ten draws of three known ones.
onThree <- function(truth, errorOf) {
    set.seed(1L)
    sqrt(mean(replicate(10L, errorOf(sample(nrow(truth), 3L))^2)))
}

bench$report("Breast tumours' purity", bench$bySet(tumours, function(set) {
    x <- set$public
    truth <- set$truth
    c(
        rmse = purityError(x, truth),
        r = stats::cor(fractions(x)[, "Malignant"], truth[, 1L]),
        bench$intervalScores(x, truth), constant = stats::sd(truth),
        onThree = onThree(truth, function(i) {
            known <- truth[i, , drop = FALSE]
            purityError(calibrate(x, known), truth[-i, , drop = FALSE])
        }),
        onMean = purityError(calibrate(x, mean = colMeans(truth)), truth)
    )
}))

## Reliability

types <- do.call(rbind, lapply(blood, function(set) {
    types <- diagnose(set$public)$types
    cbind(
        types[match(colnames(set$truth), types$cellType), ],
        r = diag(stats::cor(counted(set$public, set), set$truth))
    )
}))
bench$report("Reliability in blood", c(
    types = nrow(types), reliable = sum(types$reliable),
    ofThosePoor = sum(types$reliable & types$r < 0.7),
    spearman = stats::cor(types$reliability, types$r, "complete", "spearman")
))

## Calibration

# A blood count has three sums. The errors are over all six types.
bench$report("Three samples' blood counts", withMean(bench$bySet(
    Filter(function(set) ncol(set$truth) == 6L, blood), function(set) {
        truth <- set$truth
        parts <- list(Lymphocyte = c("B", "CD4T", "CD8T", "NK"))
        count <- cbind(
            Lymphocyte = rowSums(truth[, parts$Lymphocyte]),
            truth[, c("Monocyte", "Neutrophil")]
        )
        errorOf <- function(x, known) {
            onThree(truth, function(i) {
                x <- calibrate(x, known[i, ], types = parts)
                bench$rmse(counted(x, set), truth[-i, ])
            })
        }
        results <- list(
            public = set$public, own = deconvolution(set$result, unit = "cells")
        )
        unlist(lapply(results, function(x) {
            c(
                none = bench$rmse(counted(x, set), truth),
                count = errorOf(x, count), all = errorOf(x, truth)
            )
        }))
    }
)))

onMean <- function(x, set) {
    after <- calibrate(x, mean = colMeans(set$truth))
    c(
        before = bench$rmse(counted(x, set), set$truth),
        after = bench$rmse(counted(after, set), set$truth),
        constant = sqrt(mean(scale(set$truth, scale = FALSE)^2)),
        bench$intervalScores(after, set$truth, slack = 0.001)
    )
}
bench$report("The mean, with public references", withMean(bench$bySet(
    blood, function(set) onMean(set$public, set)
)))
bench$report("The mean, with the sets' own cells", withMean(bench$bySet(
    own, function(set) {
        unit <- bench$truthUnit(set)
        onMean(bench$quietly(deconvolution(set$result, unit = unit)), set)
    }
)))
