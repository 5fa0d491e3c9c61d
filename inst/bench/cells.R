# Shares of cells, their intervals, calibration, and lone samples. Every set is
# scored in its truth's unit, which `truth_kind` names: cells if it says "cell".
#
#     Rscript cells.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

sets <- lapply(bench$withTruth(bench$readSets()), function(set) {
    c(set, list(fit = bench$fitSet(set)))
})
ofCells <- Filter(function(set) bench$truthUnit(set) == "cells", sets)
withMean <- function(table) {
    rbind(table, "geometric mean" = apply(table, 2L, bench$geometricMean))
}

bench$report("RMSE, by content", withMean(bench$bySet(ofCells, function(set) {
    error <- function(...) bench$rmse(fractions(set$fit, ...), set$truth)
    c(
        equal = error(), depth = error("cells", "depth"),
        default = error("cells")
    )
})))

# The other samples' scores, over ten draws of `n` known ones.
calibrated <- function(set, n) {
    set.seed(1L)
    result <- deconvolution(set$fit)
    scores <- rowMeans(replicate(10L, {
        known <- sample(nrow(set$truth), n)
        others <- set$truth[-known, ]
        known <- set$truth[known, , drop = FALSE]
        x <- calibrate(result, known)
        c(
            rmse = bench$rmse(fractions(x), others)^2,
            knownMean = mean((t(others) - colMeans(known))^2),
            bench$intervalScores(x, others, slack = 0.001)
        )
    }))
    replace(scores, 1:2, sqrt(scores[1:2]))
}
for (n in c(1L, 3L, 5L)) {
    scores <- bench$bySet(sets, calibrated, n)
    bench$report(
        paste(n, "known"), rbind(withMean(scores), mean = colMeans(scores))
    )
}

# Five samples of each set, alone and under the platform of the others.
company <- bench$bySet(sets, function(set) {
    cohort <- fractions(set$fit)
    samples <- round(seq(1, nrow(cohort), length.out = 5L))
    scores <- suppressWarnings(vapply(samples, function(j) {
        one <- set$bulk[, j, drop = FALSE]
        alone <- deconvolve(set$fit, one)
        later <- deconvolve(deconvolve(set$fit, set$bulk[, -j]), one)
        c(
            alone = max(abs(fractions(alone) - cohort[j, ])),
            later = max(abs(fractions(later) - cohort[j, ])),
            bench$intervalScores(alone, cohort[j, , drop = FALSE])
        )
    }, numeric(4L)))
    c(apply(scores[1:2, ], 1L, max), rowMeans(scores[3:4, ]))
})
bench$report(
    "Largest move from the cohort's shares, and the lone interval around those",
    rbind(company, mean = colMeans(company))
)

# Each constant is halved and doubled, and each study is then scored under the
# setting that does best on the others. Sets that share their cells are one
# study.
study <- bench$studyOf(names(sets))
scaled <- function(object, name, factor, sets) {
    shipped <- utils::getFromNamespace(object, "ursm")
    change <- stats::setNames(shipped[[name]] * factor, name)
    bench$withConstants(object, change, bench$bySet(sets, function(set) {
        # A reference holds its contents, so their constants need a new one.
        x <- if (object == ".robustConstants") {
            suppressWarnings(deconvolve(set$fit, set$bulk))
        } else {
            bench$fitSet(set, denoise = FALSE)
        }
        bench$scoreShares(x, set)
    }))
}
settings <- function(object, names, sets, factors = c(0.5, 2)) {
    grid <- expand.grid(name = names, factor = factors)
    scores <- Map(
        scaled, object, as.character(grid$name), grid$factor, list(sets)
    )
    stats::setNames(scores, paste(grid$name, "x", grid$factor))
}

content <- c(
    settings(".contentConstants", "type", ofCells, 1),
    settings(".contentConstants", c("table", "subset", "type"), ofCells),
    settings(
        ".depthError", c("molecules", "nuclei", "detected genes"), ofCells
    )
)
content$"study left out" <- bench$heldOut(content, study)
bench$report("The content's constants, for cells", bench$overall(content))

spill <- c(
    settings(".robustConstants", "spilloverPart", sets, 0:1),
    settings(".robustConstants", c("spilloverPart", "hiddenBackground"), sets)
)
spill$"study left out" <- bench$heldOut(spill, study, function(x) {
    abs(mean(x[, "coverage"]) - 0.95)
})
bench$report("The spill's constants", bench$overall(spill))
