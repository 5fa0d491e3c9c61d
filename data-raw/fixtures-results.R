# Saves deconvolutions of two cohorts with the installed package, for the tests
# to open ever after. Run it once for each new format, from the top folder:
#
#     R_LIBS=.build/library Rscript data-raw/fixtures-results.R

library(ursm)

file <- sprintf("tests/testthat/fixtures/results%d.rds", ursm:::.fitFormat)
stopifnot(!file.exists(file))

set.seed(1L)
sim <- simulateUrsm(
    60L, c(20L, 20L, 20L), 14L,
    nMarkers = 5L, nAntiMarkers = 3L, nHousekeeping = 5L, platformSd = 0.3
)
bulks <- list(a = sim$bulk[, 1:8], b = sim$bulk[, 9:14])
bulks$b[] <- rpois(length(bulks$b), bulks$b * rlnorm(60L, 0, 0.5))
cells <- ursm(sim$sc, cellType = sim$cellType)
results <- lapply(bulks, deconvolve, fit = cells)
results$joined <- SummarizedExperiment::cbind(results$a, results$b)

# A fit with a type from markers and, where the release has it, an unknown one.
kept <- sim$cellType != "type3"
call <- list(
    sim$sc[, kept], bulks$a, as.character(sim$cellType[kept]),
    markers = sim$truth$markers["type3"]
)
if ("unknown" %in% names(formals(ursm))) {
    call$unknown <- TRUE
}
checkpoint <- tempfile()
fit <- do.call(ursm, c(call, checkpoint = checkpoint))

saveRDS(
    list(
        input = sim[c("sc", "cellType")], bulks = bulks, results = results,
        cells = lapply(results[c("a", "b")], fractions, unit = "cells"),
        missing = list(
            call = call, fit = fit, result = deconvolution(fit),
            checkpoint = readBin(checkpoint, "raw", file.size(checkpoint))
        )
    ),
    file,
    compress = "xz"
)
