# Deconvolution of real data, at the defaults and under the paper's model, in
# the unit of each set's truth:
#
#     Rscript real.R DATA
#
# DATA is a folder of data sets (see readSets() in common.R). If it holds
# peers.csv, with the columns set, method, rmse and r, those are shown too. The
# sets in DATA/cohorts, whose references are borrowed, are scored last.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

# The paper's model is slow where it misfits, so it is timed once.
timedRuns <- c(robust = 3L, paper = 1L)

scoreModel <- function(set, model) {
    fit <- NULL
    times <- vapply(seq_len(timedRuns[[model]]), function(run) {
        bench$seconds(fit <<- bench$fitSet(set, model = model))
    }, 0)
    scores <- c(
        rmse = NA, r = NA, coverage = NA, width = NA, asRna = NA, constant = NA
    )
    if (!is.null(set$truth)) {
        scores[] <- c(
            bench$scoreShares(fit, set), bench$rmse(fractions(fit), set$truth),
            sqrt(mean(scale(set$truth, scale = FALSE)^2))
        )
    }
    c(
        scores,
        seconds = stats::median(times),
        converged = summary(fit)$converged && all(is.finite(fractions(fit)))
    )
}

sets <- bench$readSets()
scores <- lapply(c(robust = "robust", paper = "paper"), function(model) {
    bench$bySet(sets, scoreModel, model)
})
bench$report("Robust model", scores$robust)
bench$report("The paper's model", scores$paper)

all <- bench$bySet(names(scores), function(model) {
    data.frame(set = names(sets), method = model, scores[[model]][, 1:2])
})
peers <- file.path(commandArgs(TRUE)[1L], "peers.csv")
if (file.exists(peers)) {
    all <- rbind(all, utils::read.csv(peers)[names(all)])
}
all <- stats::na.omit(all)
rmse <- tapply(all$rmse, all[c("set", "method")], mean)
bench$report("RMSE", rbind(
    rmse,
    "geometric mean" = apply(rmse, 2L, bench$geometricMean),
    "mean r" = tapply(all$r, all$method, mean)
))

cohorts <- bench$bySet(bench$readSets("cohorts"), function(set) {
    bench$quietly(bench$scoreShares(bench$fitSet(set), set))
})
bench$report("Cohorts", rbind(
    cohorts,
    all = c(bench$geometricMean(cohorts[, 1L]), colMeans(cohorts[, -1L]))
))

# Where the samples are purified types, they show the profiles directly.
purified <- Filter(function(set) all(set$truth %in% 0:1), bench$withTruth(sets))
for (name in names(purified)) {
    set <- purified[[name]]
    genes <- intersect(rownames(set$sc), rownames(set$bulk))
    pure <- prop.table(set$bulk[genes, rownames(set$truth)], 2L) %*% set$truth
    fitted <- lapply(c(robust = "robust", paper = "paper"), function(model) {
        fit <- bench$fitSet(set, NULL, model = model)
        bench$denseAssay(profiles(fit), "profile")
    })
    fitted$mean <- bench$sampleMean(set$sc, set$cell_type)
    bench$report(
        paste("L1 from the purified bulk to profiles from the cells:", name),
        vapply(fitted, function(a) {
            bench$columnLoss(a[genes, colnames(pure)], pure)
        }, 0)
    )
}
