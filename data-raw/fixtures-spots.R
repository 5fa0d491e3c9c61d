# Saves a small result of spots in the current format, with what it gave, for
# the tests to open ever after. Run it once for each new format, from the top
# folder:
#
#     R_LIBS=.build/library Rscript data-raw/fixtures-spots.R

library(ursm)

file <- sprintf("tests/testthat/fixtures/spots%d.rds", ursm:::.fitFormat)
stopifnot(!file.exists(file))

set.seed(1L)
sim <- simulateUrsm(nCells = rep(20L, 3L), nSamples = 32L, bulkDepth = 500)
sim$bulk[, 2L] <- 0L
result <- deconvolveSpots(
    ursmReference(sim$sc, sim$cellType), sim$bulk,
    expand.grid(x = 1:4, y = 1:4, section = 1:2)
)
merged <- mergeTypes(result, list(both = c("type1", "type3")))

saveRDS(
    list(
        result = result,
        merged = as.list(SummarizedExperiment::assays(merged))
    ), file,
    compress = "xz"
)
