# Time and memory against the number of types, for 8,000 genes, 3,000 cells and
# 100 samples. Run it on a quiet Linux machine:
#
#     Rscript types.R        10, 30 and 60 types in turn, three times
#     Rscript types.R 200    that many types, once

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

simulate <- function(nTypes) {
    set.seed(1L)
    simulateUrsm(
        nGenes = 8000L, nCells = rep(3000L %/% nTypes, nTypes), nSamples = 100L,
        geneSd = 1.5, platformSd = 0.5, biologicalSd = 0.2
    )
}

measureFit <- function(sim) {
    cost <- bench$measure(fit <- ursm(sim$sc, sim$bulk, sim$cellType))
    truth <- sim$truth$fraction
    c(
        seconds = cost[["firstSeconds"]], cost[c("gbBefore", "gbPeak")],
        converged = summary(fit)$converged,
        rmse = bench$rmse(fractions(fit), truth),
        equalShares = sqrt(mean((truth - 1 / ncol(truth))^2))
    )
}

given <- as.integer(commandArgs(TRUE))
sizes <- if (length(given)) given else c(10L, 30L, 60L)
sims <- lapply(stats::setNames(nm = sizes), simulate)
rounds <- replicate(
    if (length(given)) 1L else 3L, bench$bySet(sims, measureFit)
)
scores <- apply(rounds, 1:2, stats::median)
bench$report(
    "By the number of types",
    cbind(scores, overFirst = scores[, "seconds"] / scores[1L, "seconds"]), 4L
)
