# What each part of the robust model for bulk is worth, and how much its
# constants owe to the data sets that they were chosen on. Errors are of shares
# of RNA, and intervals in the unit of each set's truth.
#
#     Rscript constants.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

sets <- lapply(bench$withTruth(bench$readSets()), function(set) {
    c(set, list(fit = bench$fitSet(set, NULL)))
})
shipped <- c(
    utils::getFromNamespace(".robustConstants", "ursm"),
    df = utils::getFromNamespace(".tailDf", "ursm")
)

# Each of these takes one part of the model out.
without <- list(
    "nothing" = list(),
    "heavy tails" = list(df = 1000),
    "error by type" = list(typeShare = 0),
    "error of shared genes" = list(overlapShare = 0),
    "mass" = list(believedSds = 0.001),
    "limit on the mass's factors" = list(believedSds = 1000),
    "shared error b" = list(sharedShare = 0),
    "own error e" = list(ownShare = 0),
    "b and e" = list(sharedShare = 0, ownShare = 0),
    "limit on a cohort's weight" = list(independentSamples = 1e6)
)
varied <- c(
    "df", "typeShare", "overlapShare", "sharedShare", "ownShare", "levelShare",
    "independentSamples", "genesPerType"
)
changes <- expand.grid(name = varied, factor = c(0.5, 2))
others <- Map(function(name, factor) {
    value <- c(shipped, ursmControl())[[name]] * factor
    stats::setNames(list(value), name)
}, as.character(changes$name), changes$factor)
names(others) <- paste(changes$name, "x", changes$factor)

# A matrix of sets x scores.
scoreWith <- function(change) {
    control <- change[names(change) == "genesPerType"]
    score <- function(set) {
        x <- suppressWarnings(deconvolve(set$fit, set$bulk, control = control))
        c(
            bench$accuracy(fractions(x), set$truth),
            bench$scoreShares(x, set)[c("coverage", "width")]
        )
    }
    utils::assignInNamespace(".tailDf", c(change, shipped)[["df"]], "ursm")
    bench$withConstants(".robustConstants", change, bench$bySet(sets, score))
}

parts <- lapply(without, scoreWith)
bench$report("Without", bench$overall(parts))
settings <- c(list(shipped = parts[[1L]]), lapply(others, scoreWith))
settings$"set left out" <- bench$heldOut(
    settings, stats::setNames(nm = names(sets))
)
bench$report("Each constant halved and doubled", bench$overall(settings))
