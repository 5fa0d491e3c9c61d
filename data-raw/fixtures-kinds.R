# Saves the further kinds of deconvolution, with what they gave, for the tests
# to open ever after. Run it once for each new format, from the top folder:
#
#     R_LIBS=.build/library Rscript data-raw/fixtures-kinds.R

library(ursm)

file <- sprintf("tests/testthat/fixtures/kinds%d.rds", ursm:::.fitFormat)
stopifnot(!file.exists(file))

set.seed(1L)
sim <- simulateUrsm(
    60L, c(20L, 20L, 20L), 12L,
    nMarkers = 5L, nAntiMarkers = 3L, nHousekeeping = 5L, platformSd = 0.3
)
references <- lapply(c(odd = 1L, even = 2L), function(first) {
    cells <- seq(first, 60L, by = 2L)
    ursmReference(sim$sc[, cells], sim$cellType[cells])
})
cohort <- deconvolve(references$odd, sim$bulk[, 1:8])
calibrated <- calibrate(cohort, sim$truth$fraction[1:3, ])
# Results of the first two formats, as this version saves them again.
again <- lapply(c(first = 1L, second = 2L), function(format) {
    old <- readRDS(sprintf("tests/testthat/fixtures/results%d.rds", format))
    deconvolution(old$results$joined, unit = "cells")
})
results <- c(again, list(
    several = deconvolve(references, sim$bulk),
    later = cbind(calibrated[, 8:2], deconvolve(calibrated, sim$bulk[, 9:12])),
    paper = deconvolve(references$odd, sim$bulk, model = "paper")
))

assaysOf <- function(x) lapply(SummarizedExperiment::assays(x), as.matrix)
saveRDS(lapply(results, function(x) {
    merged <- mergeTypes(x[, 3:1], list(both = c("type1", "type2")))
    list(
        result = x, states = assaysOf(deconvolution(x, "state")),
        merged = assaysOf(merged),
        verdicts = diagnose(x)[c("types", "samples")],
        summary = summary(x)[c("types", "confounded", "notes", "content")]
    )
}), file, compress = "xz")
