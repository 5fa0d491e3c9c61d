# Saves small references in the current format, with the results that they gave,
# for the tests to open ever after. Run it once for each new format, from the
# top folder:
#
#     R_LIBS=.build/library Rscript data-raw/fixtures-reference.R

library(ursm)

file <- sprintf(
    "tests/testthat/fixtures/reference%d.rds", ursm:::.referenceFormat
)
stopifnot(!file.exists(file))

set.seed(1L)
sim <- simulateUrsm(nCells = rep(20L, 3L), nSamples = 8L, platformSd = 0.3)
kept <- sim$cellType != "type3"
lacking <- function(...) {
    ursmReference(sim$sc[, kept], as.character(sim$cellType[kept]), ...)
}
robust <- ursmReference(sim$sc, sim$cellType, rep(1:3, 20L))
references <- list(
    merged = mergeTypes(robust, list(both = c("type1", "type3"))),
    paper = ursmReference(sim$sc, sim$cellType, model = "paper"),
    marked = lacking(markers = sim$truth$markers["type3"]),
    unknown = lacking(unknown = TRUE)
)

saved <- lapply(references, function(reference) {
    assays <- SummarizedExperiment::assays(profiles(reference))
    list(
        reference = reference, profiles = lapply(assays, as.matrix),
        typed = predict(reference, sim$sc)$cellType,
        content = summary(reference)$content,
        fractions = fractions(deconvolve(reference, sim$bulk))
    )
})

saveRDS(
    list(input = sim[c("sc", "bulk")], saved = saved), file,
    compress = "xz"
)
