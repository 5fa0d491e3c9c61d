# What the benchmarks of imputation share: real cells with half of their
# molecules hidden, a smoother to compare with, and the scores.

# Leaves out the sets whose cells are simulated, which have "simref" in their
# names, and those with the cells of an earlier set.
realCells <- function(sets) {
    cells <- lapply(sets, function(set) set$sc@x)
    sets[!grepl("simref", names(sets)) & !duplicated(cells)]
}

# UMI counts are whole numbers, and many of them are ones.
isUmi <- function(set) {
    values <- set$sc@x
    all(values == round(values)) && mean(values == 1) > 0.25
}

# Up to 1,500 cells, and 3,000 of the genes that 20 cells show. Returns their
# counts, type and subject.
sampleCells <- function(set) {
    pick <- function(x, most) {
        sort(x[sample.int(length(x), min(length(x), most))])
    }
    genes <- pick(which(Matrix::rowSums(set$sc > 0) >= 20L), 3000L)
    cells <- pick(seq_len(ncol(set$sc)), 1500L)
    counts <- as.matrix(set$sc[genes, cells])
    counts <- counts[rowSums(counts > 0) >= 10L, ]
    list(
        counts = counts, type = factor(set$cell_type[cells]),
        subject = set$subject[cells]
    )
}

# Moves each molecule from `counts` to `hidden` with probability one half.
hideHalf <- function(cells) {
    hidden <- cells$counts
    hidden[] <- stats::rbinom(length(hidden), hidden, 0.5)
    seen <- cells$counts - hidden
    kept <- colSums(seen) > 0
    list(
        counts = seen[, kept], hidden = hidden[, kept], type = cells$type[kept],
        subject = cells$subject[kept]
    )
}

# Each cell's share of each gene in its type's pooled counts, to which half a
# molecule is added at the gene's overall share.
typeMean <- function(counts, type) {
    pooled <- counts %*% stats::model.matrix(~ 0 + type)
    overall <- proportions(rowSums(counts) + 0.5)
    exposure <- outer(0.5 / overall, colSums(pooled), "+")
    proportions((pooled + 0.5) / exposure, 2L)[, as.integer(type)]
}

# The log likelihood of a hidden molecule under `values`, less that under
# `baseline`, of which a hundredth is mixed in.
gain <- function(values, baseline, hidden) {
    ratio <- proportions(values, 2L) / baseline
    stats::weighted.mean(log(0.99 * ratio + 0.01), hidden)
}

logNormalise <- function(values, depth = colSums(values)) {
    log1p(sweep(values, 2L, depth / 1e4, "/"))
}

# Cells x the first `rank` principal components of genes x cells values.
components <- function(values, rank) {
    centred <- values - rowMeans(values)
    axes <- eigen(crossprod(centred), symmetric = TRUE)
    kept <- seq_len(rank)
    axes$vectors[, kept] %*% diag(sqrt(axes$values[kept]))
}

# Diffusion over the cells' neighbours, after van Dijk et al. (2018), Cell 174,
# 716: a Gaussian kernel as wide as the fifth neighbour is far, on 15 neighbours
# in 20 components, and three steps. This is not MAGIC's own code.
diffuse <- function(counts) {
    shares <- proportions(counts, 2L)
    distance <- as.matrix(stats::dist(components(sqrt(shares), 20L)))
    sorted <- apply(distance, 1L, sort)
    affinity <- exp(-(distance / sorted[6L, ])^2) * (distance <= sorted[16L, ])
    step <- Matrix::Matrix(
        proportions(affinity + t(affinity), 2L),
        sparse = TRUE
    )
    as.matrix(shares %*% step %*% step %*% step)
}

denoise <- function(cells, type = cells$type, condition = NULL) {
    fit <- ursm::ursm(
        cells$counts,
        cellType = type, subject = cells$subject, condition = condition
    )
    as.matrix(SummarizedExperiment::assay(ursm::imputation(fit), "denoised"))
}
