# What the benchmarks share. Each script sources this file from its own folder.

suppressPackageStartupMessages(library(ursm))
options(width = 120L)

seconds <- function(code) {
    system.time(code)[["elapsed"]]
}

# The median of several runs of a function, after one that warms up.
medianSeconds <- function(run, times = 5L) {
    run()
    stats::median(replicate(times, seconds(run())))
}

gigabytes <- function(field) {
    line <- grep(field, readLines("/proc/self/status"), value = TRUE)
    as.numeric(gsub("\\D", "", line)) * 1024 / 1e9
}

# The seconds that `code` takes, and the process's resident memory before it and
# at its peak. It needs Linux.
measure <- function(code) {
    gc()
    writeLines("5", "/proc/self/clear_refs")
    before <- gigabytes("VmRSS")
    time <- seconds(code)
    c(firstSeconds = time, gbBefore = before, gbPeak = gigabytes("VmHWM"))
}

denseAssay <- function(x, name) {
    as.matrix(SummarizedExperiment::assay(x, name))
}

# The mean L1 distance between columns that each sum to one.
columnLoss <- function(estimate, truth) {
    mean(colSums(abs(prop.table(estimate, 2L) - prop.table(truth, 2L))))
}

areaUnderCurve <- function(score, positive) {
    count <- as.double(sum(positive))
    (sum(rank(score)[positive]) - count * (count + 1) / 2) /
        (count * sum(!positive))
}

# Each type's mean share of the counts of its cells: the paper's equation 4.2.
sampleMean <- function(sc, cellType) {
    members <- stats::model.matrix(~ 0 + factor(cellType))
    colnames(members) <- levels(factor(cellType))
    prop.table(as.matrix(sc %*% (members / Matrix::colSums(sc))), 2L)
}

# Coverage and mean width of the intervals of a fit or a deconvolution, for
# samples x types of truth.
intervalScores <- function(x, truth, slack = 0) {
    if (methods::is(x, "UrsmFit")) {
        x <- deconvolution(x)
    }
    bound <- function(name) {
        t(denseAssay(x, name))[rownames(truth), colnames(truth)]
    }
    lower <- bound("lower")
    upper <- bound("upper")
    c(
        coverage = mean(lower - slack <= truth & truth <= upper + slack),
        width = mean(upper - lower)
    )
}

# The data sets in the folder that the command line names first. Each .rds file
# is a list of sc, cell_type, subject, bulk and, if known, truth (samples x
# types) with its truth_kind.
readSets <- function() {
    files <- list.files(commandArgs(TRUE)[1L], "[.]rds$", full.names = TRUE)
    if (!length(files)) {
        stop("Name a folder of data sets.", call. = FALSE)
    }
    lapply(stats::setNames(files, sub("[.]rds$", "", basename(files))), readRDS)
}

withTruth <- function(sets) {
    Filter(function(set) !is.null(set$truth), sets)
}

truthUnit <- function(set) {
    if (grepl("cell", set$truth_kind)) "cells" else "rna"
}

report <- function(title, table, digits = 3L) {
    writeLines(c("", title))
    print(round(table, digits))
}

# A row for each element of `sets`, from score(set, ...).
bySet <- function(sets, score, ...) {
    do.call(rbind, lapply(sets, score, ...))
}

# A default fit of a data set, without its warnings.
fitSet <- function(set, bulk = set$bulk, ...) {
    suppressWarnings(ursm(set$sc, bulk, set$cell_type, set$subject, ...))
}

# The error and the intervals of a fit or a deconvolution, in the unit of the
# set's truth. An estimate never reaches a true share of exactly 0 or 1.
scoreShares <- function(x, set) {
    x <- deconvolution(x, unit = truthUnit(set))
    c(
        accuracy(fractions(x), set$truth),
        intervalScores(x, set$truth, slack = 0.001)
    )
}

# Runs `code` with other values in one of the package's lists of constants.
withConstants <- function(name, changes, code) {
    shipped <- utils::getFromNamespace(name, "ursm")
    changed <- replace(shipped, names(changes), changes)
    utils::assignInNamespace(name, changed, "ursm")
    on.exit(utils::assignInNamespace(name, shipped, "ursm"))
    code
}

# These two take a list with a sets x scores matrix for each setting. The first
# gives a row for each setting.
overall <- function(scores) {
    bySet(scores, function(x) {
        c(
            rmse = geometricMean(x[, "rmse"]), colMeans(x[, -1L]),
            leastCoverage = min(x[, "coverage"]),
            worstRatio = max(x[, "rmse"] / scores[[1L]][, "rmse"])
        )
    })
}

# Each set's scores under the setting with the least `loss` on the sets of other
# studies. `study` is named by the sets.
heldOut <- function(scores, study,
                    loss = function(x) geometricMean(x[, "rmse"])) {
    sets <- rownames(scores[[1L]])
    bySet(stats::setNames(nm = sets), function(set) {
        others <- study[sets] != study[[set]]
        losses <- vapply(scores, function(x) loss(x[others, , drop = FALSE]), 0)
        scores[[which.min(losses)]][set, ]
    })
}

geometricMean <- function(x) {
    exp(mean(log(x)))
}

rmse <- function(estimate, truth) {
    accuracy(estimate, truth)[["rmse"]]
}

# RMSE over all samples and types, and the types' mean correlation.
accuracy <- function(estimate, truth) {
    estimate <- estimate[rownames(truth), colnames(truth)]
    r <- suppressWarnings(diag(stats::cor(estimate, truth)))
    r[is.na(r)] <- 0
    c(rmse = sqrt(mean((estimate - truth)^2)), r = mean(r))
}
