# References that lack a type. Each type that averages a tenth or more of a
# set's samples is left out in turn, in the sets that have 20 or more mixed
# samples.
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
    flagged <- deconvolve(rest, set$bulk)$unexplained
    rbind(
        ignored = c(sqrt(mean(truth^2)), NA, NA, NA),
        markers = fromMarkers(markers[[type]]), oneWrong = fromMarkers(wrong),
        unknown = unknown(seq_along(truth)), unknownInFour = unknown(1:4),
        flaggedOfOverHalf = c(sum(flagged[truth > 0.5]), sum(truth > 0.5), 0, 0)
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
bench$report("Samples over half foreign", stats::setNames(
    rowSums(scores[6L, 1:2, ]), c("flagged", "all")
))
bench$report("Bulk alone", do.call(rbind, alone))

bench$report("Complete references", t(mapply(function(fit, set) {
    result <- function(...) suppressWarnings(deconvolve(fit, set$bulk, ...))
    c(
        unknown = mean(fractions(result(unknown = TRUE))[, "unknown"]),
        flagged = mean(result()$unexplained)
    )
}, cells, sets)))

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
    fit <- cells[[own]]
    result <- function(...) suppressWarnings(deconvolve(fit, bulk, ...))
    truth <- stats::setNames(rep(0.7, ncol(bulk)), colnames(bulk))
    found <- result(unknown = TRUE)
    c(
        genes = length(genes), flagged = mean(result()$unexplained),
        unknown = mean(fractions(found)[, "unknown"]),
        scoreColumn(found, "unknown", truth)[c("coverage", "width")]
    )
}, pairs$own, pairs$other))
rownames(alike) <- paste(pairs$own, "+", pairs$other)
bench$report("70% foreign throughout", rbind(alike, mean = colMeans(alike)))
