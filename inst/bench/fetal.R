# Section 5 of Zhu, Lei, Devlin and Roeder (2018), Annals of Applied Statistics
# 12(1), 609-632, as far as other data allow. It needs nnls, e1071 and NMF.
#
#     Rscript fetal.R DATA [FOLDER] [gibbs|laplace]
#
# DATA is a folder with fetal_camp.rds, a list of sc (genes x cells), cell_type
# (AP, BP or Neuron), bulk (genes x samples) and soup_genes. FOLDER, if given,
# gets a plot of the principal components.
#
# How these data differ from the paper's:
# - The cells are its 220, of Camp et al. (2015). The paper removes 7 whose
#   labels are ambiguous, but does not name them, so all are kept.
# - Its 273 genes are not listed. In their place are the variable genes that the
#   SOUPR package lists for these cells, and the seven markers of its table 2.
# - Its bulk is 72 microarray samples of prefrontal cortex at 12 to 13 weeks.
#   Here it is 11 RNA-seq summaries of BrainSpan, one for each area, in RPKM,
#   scaled to the paper's depth. A correlation over 11 samples is uncertain by
#   about 0.3.

words <- commandArgs(trailingOnly = TRUE)
if (!length(words)) {
    stop("Usage: Rscript fetal.R DATA [FOLDER] [gibbs|laplace]", call. = FALSE)
}
engine <- if (length(words) >= 3L) words[3L] else "gibbs"
script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
peer <- new.env()
sys.source(file.path(here, "paper", "baselines.R"), peer)

marks <- list(
    HES1 = "AP", HES6 = "BP", PAX6 = c("AP", "BP"), GLI3 = c("AP", "BP"),
    NEUROD6 = "Neuron", BCL11B = "Neuron", MYT1L = "Neuron"
)
fetal <- readRDS(file.path(words[1L], "fetal_camp.rds"))
genes <- intersect(c(fetal$soup_genes, names(marks)), rownames(fetal$bulk))
sc <- as.matrix(fetal$sc)[genes, ]
cellType <- factor(fetal$cell_type)
bulk <- fetal$bulk[genes, ]
bulk <- round(bulk * 3.2e5 / mean(colSums(bulk)))

# The paper starts alpha at these values, and its proportions end close to them.
# An M-step that is solved to the end moves alpha much further, so there are two
# fits: one holds alpha, and one estimates it.
set.seed(1L)
fits <- lapply(list(held = "alpha", free = character()), function(fixed) {
    ursm(
        sc, bulk, cellType,
        model = "paper", method = engine, verbose = FALSE,
        control = ursmControl(
            start = list(alpha = c(AP = 2e4, BP = 1e4, Neuron = 7e4)),
            fixed = fixed, maxIterations = if (engine == "gibbs") 50L
        )
    )
})
fit <- fits$held
imputedBy <- function(name, threshold) {
    as.matrix(SummarizedExperiment::assay(imputation(fit, threshold), name))
}

dropout <- imputedBy("dropout", 0.5)[sc == 0]
writeLines(c(
    sprintf(
        "%d genes, %d cells, %d bulk samples; method %s",
        nrow(sc), ncol(sc), ncol(bulk), engine
    ),
    sprintf("\nZeros: %d (paper: 37771)", length(dropout)),
    sprintf(
        "Dropouts with probability above 0.995: %.1f%% (paper: 45.7%% at one)",
        100 * mean(dropout > 0.995)
    ),
    sprintf("Above 0.5: %.1f%%", 100 * mean(dropout > 0.5))
))

# The mean silhouette width of the labels, and the share of the variance that
# lies between them.
separation <- function(points) {
    own <- cbind(as.integer(cellType), seq_along(cellType))
    size <- tabulate(cellType)
    toType <- rowsum(as.matrix(stats::dist(points)), cellType) / size
    near <- toType[own] * (size / (size - 1))[cellType]
    far <- apply(replace(toType, own, Inf), 2L, min)
    c(
        silhouette = mean((far - near) / pmax(far, near)),
        between = sum(rowsum(points, cellType)^2 / size) / sum(points^2)
    )
}
leading <- function(counts) stats::prcomp(t(log2(counts + 1)))$x[, 1:2]

# Imputation fills a zero from its cell's label, so it separates any labels.
# Filling every zero with the sample mean shows how much of the gain is that.
filled <- bench$sampleMean(sc, cellType)[, cellType] *
    rep(colSums(sc), each = nrow(sc))
components <- lapply(list(
    "observed" = sc, "imputed above 0.995" = imputedBy("imputed", 0.995),
    "imputed above 0.5" = imputedBy("imputed", 0.5),
    "every zero filled by its type's mean" = ifelse(sc == 0, filled, sc)
), leading)
writeLines("\nSeparation of the types in two principal components:")
print(round(t(vapply(components, separation, numeric(2L))), 2L))

markers <- peer$abbasMarkers(peer$abbasTest(sc, cellType), 1e-5)
profile <- SummarizedExperiment::assay(profiles(fit), "profile")
estimates <- list(
    URSM = fractions(fit), freeAlpha = fractions(fits$free),
    nuSVR = peer$nuSvr(bulk, profile)$fraction,
    DSA = peer$dsa(bulk, markers)$fraction,
    ssNMF = peer$ssNmf(bulk, markers)$fraction
)
writeLines(sprintf(
    "\nMarkers at p below 1e-5: %s (paper: 21, 6, 28)",
    toString(lengths(markers))
))
writeLines("\nMean proportions:")
print(round(cbind(
    vapply(estimates, colMeans, numeric(3L)),
    paperURSM = c(0.177, 0.087, 0.736)
), 3L))

share <- peer$shares(bulk)
correlations <- vapply(estimates, function(fraction) {
    vapply(names(marks), function(gene) {
        marked <- rowSums(fraction[, marks[[gene]], drop = FALSE])
        if (stats::sd(marked) > 0) stats::cor(share[gene, ], marked) else NA
    }, 0)
}, numeric(length(marks)))
writeLines("\nCorrelation of each marker with its types' proportion:")
print(round(cbind(
    correlations,
    paperURSM = c(0.73, 0.66, 0.91, 0.90, 0.28, 0.45, 0.44)
), 2L))

if (length(words) >= 2L) {
    dir.create(words[2L], showWarnings = FALSE, recursive = TRUE)
    points <- data.frame(
        do.call(rbind, unname(components)),
        type = cellType, row.names = NULL,
        counts = factor(
            rep(names(components), each = ncol(sc)), names(components)
        )
    )
    plot <- ggplot2::ggplot(points, ggplot2::aes(PC1, PC2, colour = type)) +
        ggplot2::geom_point(size = 1) +
        ggplot2::facet_wrap("counts", scales = "free") +
        ggplot2::theme_bw()
    ggplot2::ggsave(
        file.path(words[2L], "fetal-pca.png"), plot,
        width = 8, height = 6, dpi = 130
    )
}
