# Saves small fits and checkpoints in the current formats, with the results that
# they gave, for the tests to open ever after. Run it once for each new format,
# from the top folder:
#
#     R_LIBS=.build/library Rscript data-raw/fixtures.R

library(ursm)

file <- sprintf(
    "tests/testthat/fixtures/fit%d-checkpoint%d.rds", ursm:::.fitFormat,
    ursm:::.checkpointFormat
)
stopifnot(!file.exists(file))

set.seed(1L)
sim <- simulateUrsm(
    40L, c(12L, 12L), 4L,
    nMarkers = 3L, nAntiMarkers = 3L, nHousekeeping = 5L, cellDepth = 400
)
input <- sim[c("sc", "bulk", "cellType")]
input$cellType[1L] <- NA
calls <- list(
    paper = list(model = "paper"), robust = list(model = "robust"),
    gibbs = list(method = "gibbs", control = list(
        maxIterations = 4L, burnIn = 5L, samples = 10L, keepDraws = TRUE
    ))
)

saved <- lapply(calls, function(call) {
    checkpoint <- tempfile()
    fitWith <- function(call) {
        call$checkpoint <- checkpoint
        suppressWarnings(do.call(ursm, c(input, call)))
    }
    fitWith(utils::modifyList(call, list(control = list(maxIterations = 2L))))
    bytes <- readBin(checkpoint, "raw", file.size(checkpoint))
    fit <- fitWith(call)
    assay <- function(x, name) as.matrix(SummarizedExperiment::assay(x, name))
    list(
        call = call, checkpoint = bytes, fit = fit, fractions = fractions(fit),
        lower = assay(deconvolution(fit), "lower"),
        profile = assay(profiles(fit), "profile"),
        imputed = assay(imputation(fit), "imputed")
    )
})

# Cells with donors and a programme of genes, as UMIs and as amplified reads.
# Their lazy assays are saved too, since users keep those.
type <- rep(1:2, each = 100L)
subject <- rep(1:4, 50L)
expected <- matrix(rlnorm(400L, -1.5, 2), 200L)[, type] *
    matrix(rlnorm(800L, 0, 0.5), 200L)[, subject] *
    exp(outer(rnorm(200L, 0, 0.5), rnorm(200L)))
umis <- matrix(rnbinom(length(expected), 10, mu = expected), 200L)
rownames(umis) <- paste0("gene", 1:200)
reads <- umis
reads[] <- round(rgamma(length(umis), 2 * umis, 2 / 40))
denoised <- lapply(list(umis = umis, reads = reads), function(counts) {
    fit <- ursm(counts, cellType = type, subject = subject)
    denoising <- summary(fit)$denoising
    stopifnot(
        denoising$donors, denoising$factors > 0L,
        is.null(fit@cells$expression$detection) == identical(counts, umis)
    )
    lazy <- imputation(fit)
    values <- lapply(SummarizedExperiment::assays(lazy[1:10, ]), as.matrix)
    list(fit = fit, lazy = lazy, values = values)
})

dir.create(dirname(file), showWarnings = FALSE)
saveRDS(
    list(input = input, saved = saved, denoised = denoised), file,
    compress = "xz"
)
