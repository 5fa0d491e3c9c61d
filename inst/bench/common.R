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

# The data sets in the folder that the command line names first, or in one
# `inside` it, whose names start with `start`. Each .rds file is a list of sc,
# cell_type, subject, bulk and, if known, truth (samples x types) with its
# truth_kind. A set without cells names the one that has them in `cells_from`.
readSets <- function(inside = ".", start = "") {
    files <- list.files(
        file.path(commandArgs(TRUE)[1L], inside),
        paste0("^", start, ".*[.]rds$"),
        full.names = TRUE
    )
    if (!length(files)) {
        stop("Name a folder of data sets.", call. = FALSE)
    }
    names(files) <- sub("[.]rds$", "", basename(files))
    lapply(lapply(files, readRDS), function(set) {
        if (is.null(set$cells_from)) {
            return(set)
        }
        file <- file.path(commandArgs(TRUE)[1L], paste0(set$cells_from, ".rds"))
        c(set, readRDS(file)[c("sc", "cell_type", "subject")])
    })
}

# Sets that share their cells or their donors are one study.
studyOf <- function(names) {
    same <- c(
        pbmc_hoek = "pbmc_finotello", lines_holik = "mixology_pop90",
        kang_arms = "pbmc_kang_donors", blood_mao = "blood_newman",
        blood_linsley = "blood_newman", blood_shenorr_array = "blood_newman",
        colon_tcga_simref = "glioma_tcga", liver_tcga_simref = "glioma_tcga",
        breast_tcga_simref = "glioma_tcga"
    )
    stats::setNames(ifelse(names %in% names(same), same[names], names), names)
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

# Splits a set's cells in two: by subject if it has several, else at random.
# Keeps at most `nGenes` of the genes that ten cells express.
splitCells <- function(set, nGenes = 2000L) {
    subject <- if (length(unique(set$subject)) > 1L) as.character(set$subject)
    held <- if (is.null(subject)) {
        sample(rep_len(c(TRUE, FALSE), ncol(set$sc)))
    } else {
        subject %in% unique(subject)[c(FALSE, TRUE)]
    }
    seen <- Matrix::rowSums(set$sc > 0)
    genes <- which(seen >= 10)
    weight <- pmin(seen[genes], 200)
    genes <- sample(genes, min(nGenes, length(genes)), prob = weight)
    type <- factor(set$cell_type)
    list(
        sc = set$sc[genes, !held], type = type[!held], subject = subject[!held],
        pool = set$sc[genes, held], poolType = type[held]
    )
}

# Genes x types: one in ten genes is doubled in a type that gives at least
# `least` of its reads.
drawFolds <- function(cells, share, least) {
    members <- stats::model.matrix(~ 0 + cells$poolType)
    reads <- as.matrix(cells$pool %*% t(t(members) * share / colSums(members)))
    part <- reads / (rowSums(reads) + 1e-300)
    expressed <- rowSums(reads) > stats::quantile(rowSums(reads), 0.4)
    places <- which(part >= least & expressed, arr.ind = TRUE)
    places <- places[sample(nrow(places)), ]
    places <- places[!duplicated(places[, 1L]), ]
    fold <- matrix(1, nrow(part), ncol(part), dimnames = list(
        rownames(cells$pool), levels(cells$poolType)
    ))
    replace(fold, utils::head(places, nrow(part) %/% 10L), 2)
}

quietly <- function(code) {
    suppressWarnings(suppressMessages(code))
}

# A row for each set: the mean of `times` runs of score(cells).
overSets <- function(sets, times, score) {
    table <- bySet(sets, function(set) {
        rowMeans(replicate(times, score(splitCells(set))), na.rm = TRUE)
    })
    rbind(table, mean = colMeans(table, na.rm = TRUE))
}

# Sets with enough real cells to split. One reference serves two of them.
summableSets <- function(sets) {
    sets <- Filter(function(set) ncol(set$sc) >= 400, sets)
    sets[!grepl("simref", names(sets)) &
        !duplicated(lapply(sets, function(set) dim(set$sc)))]
}
