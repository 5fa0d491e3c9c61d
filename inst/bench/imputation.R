# Imputation and denoising of real cells, on hidden molecules:
#
#     Rscript imputation.R DATA          every set
#     Rscript imputation.R DATA saver    SAVER too, which it needs, on the sets
#                                        of under 2,000 genes; takes a while
#
# Half of the molecules of each UMI set are hidden (see molecules.R). `gain` is
# in nats for each hidden molecule, over the type's mean. `auc` is how well the
# dropout probability ranks the zeros that hid a molecule, `predicted` is its
# mean at the zeros, and `found` the share of them that hid one.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
sys.source(file.path(here, "molecules.R"), bench)

# `counts` stand in for the seen molecules of `cells`.
scoreCounts <- function(cells, counts = cells$counts) {
    fit <- ursm(counts, cellType = cells$type, subject = cells$subject)
    result <- imputation(fit, capture = 0.5)
    baseline <- bench$typeMean(counts, cells$type)
    zero <- counts == 0
    found <- cells$hidden[zero] > 0
    dropout <- bench$denseAssay(result, "dropout")[zero]
    byMean <- sweep(baseline, 2L, colSums(counts), "*")[zero]
    c(
        gain = bench$gain(
            bench$denseAssay(result, "denoised"), baseline, cells$hidden
        ),
        inSummary = summary(fit)$denoising$gain,
        auc = bench$areaUnderCurve(dropout, found),
        aucMean = bench$areaUnderCurve(byMean, found),
        predicted = mean(dropout), found = mean(found)
    )
}

scoreUmis <- function(cells) {
    baseline <- bench$typeMean(cells$counts, cells$type)
    c(
        scoreCounts(cells),
        gainUnlabelled = bench$gain(
            bench$denoise(cells, NULL), baseline, cells$hidden
        ),
        gainDiffusion = bench$gain(
            bench$diffuse(cells$counts), baseline, cells$hidden
        )
    )
}

# The same cells as TPM of reads: each molecule gives a log-normal number.
scoreAmplified <- function(cells, sd) {
    set.seed(2L)
    reads <- cells$counts
    seen <- which(reads > 0)
    reads[seen] <- rowsum(
        stats::rlnorm(sum(reads), 0, sd), rep(seen, reads[seen])
    )
    scoreCounts(cells, proportions(reads, 2L) * 1e6)
}

# Both on two cores, from the counts to all the values.
againstSaver <- function(cells) {
    ours <- bench$medianSeconds(function() bench$denoise(cells), 3L)
    sparse <- Matrix::Matrix(cells$counts, sparse = TRUE)
    theirs <- bench$seconds(values <- suppressMessages(
        SAVER::saver(sparse, ncores = 2L, estimates.only = TRUE)
    ))
    baseline <- bench$typeMean(cells$counts, cells$type)
    c(
        gain = bench$gain(bench$denoise(cells), baseline, cells$hidden),
        gainSaver = bench$gain(values, baseline, cells$hidden),
        seconds = ours, secondsSaver = theirs, timesFaster = theirs / ours
    )
}

# Full-length cells have no molecules to hide, so a tenth of their non-zeros are
# set to zero. `filled` is the share of the zeros that the defaults impute.
scoreFullLength <- function(set) {
    set.seed(1L)
    cells <- bench$sampleCells(set)
    hidden <- cells$counts > 0 & stats::runif(length(cells$counts)) < 0.1
    cells$hidden <- cells$counts * hidden
    cells$counts <- cells$counts * !hidden
    fit <- bench$fitSet(set, NULL)
    zero <- as.matrix(set$sc) == 0
    c(
        scoreCounts(cells)[c("auc", "aucMean")],
        filled = mean(bench$denseAssay(imputation(fit), "imputed")[zero] > 0)
    )
}

reportEach <- function(title, cases, score, ...) {
    table <- bench$bySet(cases, score, ...)
    bench$report(title, rbind(table, mean = colMeans(table)))
}

sets <- bench$realCells(bench$readSets())
halves <- lapply(Filter(bench$isUmi, sets), function(set) {
    set.seed(1L)
    bench$hideHalf(bench$sampleCells(set))
})
if ("saver" %in% commandArgs(TRUE)) {
    small <- Filter(function(cells) nrow(cells$counts) < 2000L, halves)
    reportEach("Beside SAVER", small, againstSaver)
} else {
    reportEach("UMI counts", halves, scoreUmis)
    reportEach("As TPM, amplified with sd 0.7", halves, scoreAmplified, 0.7)
    reportEach("As TPM, amplified with sd 1.3", halves, scoreAmplified, 1.3)
    fullLength <- Filter(Negate(bench$isUmi), sets)
    reportEach("Full-length", fullLength, scoreFullLength)
}
