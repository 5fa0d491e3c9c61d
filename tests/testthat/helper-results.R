# Fits that the tests of the results share, each made once.
resultCache <- new.env()

cachedCase <- function(name, make) {
    function() {
        if (is.null(resultCache[[name]])) {
            resultCache[[name]] <- withr::with_seed(1L, make())
        }
        resultCache[[name]]
    }
}

# Keeps the inputs beside the fit.
fitCase <- function(sim, ...) {
    sim$fit <- suppressMessages(ursm(
        sim$sc, sim$bulk, sim$cellType, ...,
        threads = 1L, verbose = FALSE
    ))
    sim
}

paperCase <- cachedCase("paper", function() {
    fitCase(simulateUrsm(nSamples = 12L), model = "paper")
})

robustCase <- cachedCase("robust", function() {
    fitCase(simulateUrsm(
        nCells = c(60L, 60L, 60L), nSamples = 12L, dispersion = 0.3,
        platformSd = 0.3, cellDepth = 2000
    ))
})

noDropoutCase <- cachedCase("noDropout", function() {
    fitCase(simulateUrsm(
        nSamples = 4L, nMarkers = 0L, nAntiMarkers = 0L, dropout = FALSE
    ))
})

gibbsCase <- cachedCase("gibbs", function() {
    # Too short to converge, which these tests do not need.
    suppressWarnings(fitCase(simulateUrsm(nCells = c(12L, 12L), nSamples = 5L),
        method = "gibbs",
        control = ursmControl(3L, burnIn = 10L, samples = 40L, keepDraws = TRUE)
    ))
})

# Four states in three types, whose order differs from that of the states.
stateCase <- cachedCase("state", function() {
    sim <- simulateUrsm(nCells = c(20L, 30L, 40L, 20L), nSamples = 6L)
    sim$cellState <- sim$cellType
    sim$cellType <- factor(c("T", "B", "T", "NK")[sim$cellState])
    sim$cellState[c(1L, 60L)] <- NA
    sim$cellType[c(1L, 60L)] <- NA
    fitCase(sim, cellState = sim$cellState, model = "paper")
})

# A robust fit with the dropout model, as the first release saved it.
formatOneFit <- function() {
    file <- testthat::test_path("fixtures", "fit1-checkpoint1.rds")
    readRDS(file)$saved$robust$fit
}

oddNames <- c("{stop('evaluated')}", "CD4+ %s `a` <b>\\n", "x^2 / \"y\"")

# Rows 201 and 202 repeat gene 150 and name no gene. Cell 3 and sample 2 are
# empty, cell 5 has no label, and the bulk has a gene of its own.
messyCase <- cachedCase("messy", function() {
    sim <- simulateUrsm(nSamples = 6L)
    sc <- as.matrix(sim$sc)
    sc <- rbind(sc, gene150 = stats::rpois(100L, 0.4), stats::rpois(100L, 1))
    sc[, 3L] <- 0
    sim$sc <- sc
    sim$bulk <- rbind(sim$bulk[200:11, ], bulkOnly = 1:6 * 10L)
    sim$bulk[, 2L] <- 0L
    colnames(sim$bulk) <- c("a", "b", "a", oddNames)
    levels(sim$cellType) <- oddNames
    sim$cellType[5L] <- NA
    suppressWarnings(fitCase(sim, model = "paper"))
})

containerCase <- cachedCase("container", function() {
    sim <- simulateUrsm(nSamples = 6L)
    sim$sc <- SummarizedExperiment::SummarizedExperiment(
        list(counts = sim$sc),
        rowData = S4Vectors::DataFrame(length = 200:1),
        colData = S4Vectors::DataFrame(
            cellType = as.character(sim$cellType), depth = "deep"
        )
    )
    sim$bulk <- SummarizedExperiment::SummarizedExperiment(
        list(counts = sim$bulk),
        colData = S4Vectors::DataFrame(
            arm = rep(c("u", "v"), 3L), sample = 6:1
        )
    )
    fitCase(sim, model = "paper")
})

denseAssay <- function(x, name = 1L) {
    as.matrix(SummarizedExperiment::assay(x, name))
}

# Genes x states.
stateProfiles <- function(x, assay = "profile") {
    denseAssay(profiles(x, "state"), assay)
}

# Bayes' rule for each zero, from the densities in stats. No export gives a
# cell's rate.
dropoutTwin <- function(fit, counts) {
    rate <- fit@cells$rate
    cells <- imputation(fit)
    profile <- stateProfiles(fit)
    size <- 1 / sum(0, coef(fit)[["dispersion"]])
    vapply(seq_len(ncol(counts)), function(l) {
        a <- profile[, cells$cellType[l]]
        kept <- stats::plogis(cells$kappa[l] + cells$tau[l] * a)
        silent <- stats::dnbinom(0, size = size, mu = rate[l] * a)
        ifelse(counts[, l] > 0, 0, (1 - kept) / (1 - kept + kept * silent))
    }, numeric(nrow(counts)))
}

# Blocks of the messy case: one row of a gene, repeats, and nothing at all.
oddBlocks <- list(
    list(201L, 1:100), list(c(202L, 150L, 7L, 150L), c(9L, 3L, 9L)),
    list(integer(), 1:2), list(1:2, integer()), list(1:202, 5L), list(202L, 3L)
)

# By default each task ends with a garbage collection, which takes far longer.
forkedWorkers <- function() {
    BiocParallel::MulticoreParam(
        2L,
        force.GC = FALSE, manager.hostname = "127.0.0.1"
    )
}

allAssays <- function(x) {
    lapply(SummarizedExperiment::assays(x), as.matrix)
}

# Types x samples x assays.
sharesOf <- function(x) {
    simplify2array(allAssays(deconvolution(x)))
}

# The `samples` of x have the shares, limits and errors of y.
expectSameShares <- function(x, y, samples = TRUE) {
    testthat::expect_equal(sharesOf(x)[, samples, , drop = FALSE], sharesOf(y))
}

# A saved platform gives its own samples what they had. Format 2 weighed each
# count by itself, and its migration weighs each gene, which must move no share
# or limit by as much as the typical own error.
expectSavedShares <- function(again, saved, format = 2L) {
    if (format > 2L) {
        return(expectSameShares(again, saved))
    }
    before <- sharesOf(saved)
    testthat::expect_lt(
        max(abs(sharesOf(again) - before)), stats::median(before[, , "ownSe"])
    )
}

# One reference of four types, and the cohorts `a` and `b` of two platforms.
cohortCase <- cachedCase("cohort", function() {
    sim <- simulateUrsm(
        nCells = rep(30L, 4L), nSamples = 20L, alpha = rep(3, 4L),
        cellDepth = 1000, bulkDepth = 1e5, platformSd = 0.3, biologicalSd = 0.1
    )
    counts <- sim$bulk
    counts[, 13:20] <- stats::rpois(
        1600L, counts[, 13:20] * stats::rlnorm(200L, 0, 0.5)
    )
    bulk <- SummarizedExperiment::SummarizedExperiment(
        list(counts = counts),
        colData = S4Vectors::DataFrame(group = rep(c("u", "v"), 10L))
    )
    sim$bulk <- bulk[, 1:12]
    sim$otherBulk <- bulk[, 13:20]
    sim$reference <- ursmReference(sim$sc, sim$cellType)
    sim$a <- deconvolve(sim$reference, sim$bulk)
    sim$b <- deconvolve(sim$reference, sim$otherBulk)
    fitCase(sim)
})
