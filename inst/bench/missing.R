# References that lack a type. Each type that averages a tenth or more of a
# set's samples is left out in turn, in the sets that have 20 or more mixed
# samples. It also needs the sets in DATA/cohorts and DATA/sorted.
#
#     Rscript missing.R DATA

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)

sets <- bench$readSets()
isMixed <- function(set) {
    !is.null(set$truth) && sum(apply(set$truth, 1L, max) < 1) >= 20L
}
# The simulated references were not drawn from the tissue's own cells.
mixed <- Filter(isMixed, sets[!grepl("simref", names(sets))])
cells <- lapply(sets, function(set) {
    bench$fitSet(set, NULL)
})

fitWithout <- function(set, type, bulk = set$bulk, ...) {
    kept <- set$cell_type != type
    suppressWarnings(ursm(
        set$sc[, kept], bulk, as.character(set$cell_type[kept]),
        set$subject[kept], ...
    ))
}

# The scores of one `column` of a result, against the `truth` of each sample.
scoreColumn <- function(x, column, truth) {
    truth <- matrix(truth, dimnames = list(names(truth), column))
    error <- fractions(x)[rownames(truth), column] - truth
    c(
        error = sqrt(mean(error^2)),
        r = suppressWarnings(stats::cor(error + truth, truth)),
        bench$intervalScores(x, truth, slack = 0.001)
    )
}

# Five markers of each type, from the whole reference, that the bulk has.
markersOf <- function(name) {
    genes <- markerGenes(cells[[name]], 50L)
    genes <- genes[genes$gene %in% rownames(sets[[name]]$bulk), ]
    lapply(split(genes$gene, genes$cellType), utils::head, 5L)
}

leaveOut <- function(set, type, markers) {
    truth <- set$truth[, type]
    rest <- fitWithout(set, type, NULL)
    wrong <- replace(markers[[type]], 5L, sample(rownames(set$bulk), 1L))
    fromMarkers <- function(genes) {
        given <- stats::setNames(list(genes), type)
        scoreColumn(fitWithout(set, type, markers = given), type, truth)
    }
    unknown <- function(samples) {
        result <- deconvolve(rest, set$bulk[, samples], unknown = TRUE)
        scoreColumn(result, "unknown", truth[samples])
    }
    added <- "unknown" %in% rownames(deconvolve(rest, set$bulk))
    rbind(
        ignored = c(sqrt(mean(truth^2)), NA, NA, NA),
        markers = fromMarkers(markers[[type]]), oneWrong = fromMarkers(wrong),
        unknown = unknown(seq_along(truth)), unknownInFour = unknown(1:4),
        default = c(added, mean(truth), 0, 0)
    )
}

set.seed(1L)
scores <- list()
alone <- list()
for (name in names(mixed)) {
    set <- mixed[[name]]
    markers <- markersOf(name)
    for (type in names(which(colMeans(set$truth) >= 0.1))) {
        scores[[paste(name, type)]] <- suppressWarnings(
            leaveOut(set, type, markers)
        )
    }
    fit <- suppressWarnings(ursm(bulk = set$bulk, markers = markers))
    alone[[name]] <- c(
        bench$accuracy(fractions(fit), set$truth),
        bench$intervalScores(fit, set$truth, slack = 0.001),
        even = sqrt(mean((set$truth - 1 / ncol(set$truth))^2))
    )
}
scores <- simplify2array(scores)
bench$report("Errors", t(scores[1:5, "error", ]))
bench$report("Means", apply(scores[1:5, , ], 1:2, mean, na.rm = TRUE))
bench$report("Least r", apply(scores[2:4, "r", ], 1L, min, na.rm = TRUE))
bench$report("Added by default, and mean proportion", cbind(
    added = scores[6L, 1L, ], mean = scores[6L, 2L, ]
))
bench$report("Bulk alone", do.call(rbind, alone))

# The mean unknown proportion if it is asked for; and at the defaults, whether
# it is added, and the part of the samples that is flagged.
judgeForeign <- function(fit, bulk) {
    result <- function(...) suppressWarnings(deconvolve(fit, bulk, ...))
    default <- result()
    c(
        unknown = mean(fractions(result(unknown = TRUE))[, "unknown"]),
        added = "unknown" %in% rownames(default),
        flagged = mean(default$unexplained)
    )
}
complete <- c(sets, bench$readSets("cohorts"), bench$readSets("sorted"))
bench$report("Complete references", bench$bySet(complete, function(set) {
    judgeForeign(bench$fitSet(set, NULL), set$bulk)
}))

# The tumours, without their malignant cells.
tumours <- Filter(function(set) "Malignant" %in% set$cell_type, complete)
bench$report("No malignant cells", bench$bySet(tumours, function(set) {
    c(
        judgeForeign(fitWithout(set, "Malignant", NULL), set$bulk),
        truth = mean(set$truth[, "Malignant"])
    )
}))

# Each set's bulk, with 70% of every sample replaced by the mean of another
# tissue's. Only sets whose genes have the same kind of names can be paired.
tissues <- c(
    "brain_darmanis", "glioma_patients", "ovary_hippen_simref",
    "pancreas_umi_to_reads", "pbmc_hoek"
)
tissues <- intersect(tissues, names(sets))
pairs <- expand.grid(own = tissues, other = tissues, stringsAsFactors = FALSE)
related <- c("brain_darmanis", "glioma_patients")
pairs <- pairs[
    pairs$own != pairs$other &
        !(pairs$own %in% related & pairs$other %in% related),
]
alike <- t(mapply(function(own, other) {
    bulks <- lapply(sets[c(own, other)], `[[`, "bulk")
    genes <- Reduce(intersect, c(
        lapply(bulks, rownames), list(rownames(sets[[own]]$sc))
    ))
    shares <- lapply(bulks, function(x) prop.table(x[genes, ], 2L))
    bulk <- 1e6 * (0.3 * shares[[1L]] + 0.7 * rowMeans(shares[[2L]]))
    c(genes = length(genes), judgeForeign(cells[[own]], bulk))
}, pairs$own, pairs$other))
rownames(alike) <- paste(pairs$own, "+", pairs$other)
bench$report("70% foreign throughout", rbind(alike, mean = colMeans(alike)))
