# Whether denoising invents structure in real UMI counts:
#
#     Rscript structure.R DATA
#
# It reports the raw counts, ursm's `denoised` and a diffusion over neighbours
# (see molecules.R), each divided by its cell's total and logged.

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
here <- dirname(gsub("~+~", " ", script, fixed = TRUE))
bench <- new.env()
sys.source(file.path(here, "common.R"), bench)
sys.source(file.path(here, "molecules.R"), bench)

commonest <- function(type) {
    which(type == names(which.max(table(type))))
}

# 40 genes are shuffled over the commonest type's cells, within sets of `peers`
# cells of neighbouring depths. Among all of them, the genes' shares of the
# depth come to fall with it together, which is a true correlation. Returns the
# percentage of their pairs that correlate beyond 0.2. ursm's values are divided
# by the raw counts' depth, as its manual advises, and also by their own total.
shuffledGenes <- function(cells, peers) {
    set.seed(2L)
    own <- commonest(cells$type)
    place <- rank(colSums(cells$counts[, own]), ties.method = "first")
    genes <- sample(which(rowMeans(cells$counts[, own] > 0) > 0.1), 40L)
    for (gene in genes) {
        cells$counts[gene, own] <- stats::ave(
            cells$counts[gene, own], (place - 1L) %/% peers,
            FUN = function(x) x[sample.int(length(x))]
        )
    }
    denoised <- bench$denoise(cells)
    values <- list(
        raw = bench$logNormalise(cells$counts),
        ursm = bench$logNormalise(denoised, colSums(cells$counts)),
        ursmByOwnTotal = bench$logNormalise(denoised),
        diffusion = bench$logNormalise(bench$diffuse(cells$counts))
    )
    vapply(values, function(x) {
        r <- suppressWarnings(stats::cor(t(x[genes, own])))
        100 * mean(abs(r[upper.tri(r)]) > 0.2, na.rm = TRUE)
    }, 0)
}

# The percentage of a cell's ten nearest neighbours, in 20 components, that have
# its label.
neighboursAlike <- function(values, label) {
    distance <- as.matrix(stats::dist(
        bench$components(bench$logNormalise(values), 20L)
    ))
    nearest <- apply(distance, 1L, function(d) order(d)[2:11])
    100 * mean(label[nearest] == rep(label, each = 10L))
}

# Two labels at random, so chance is 50: for all cells, and for the commonest
# type's while the others keep their own.
randomLabels <- function(cells) {
    set.seed(3L)
    label <- sample(c("heads", "tails"), length(cells$type), replace = TRUE)
    own <- commonest(cells$type)
    split <- replace(as.character(cells$type), own, label[own])
    c(
        allRaw = neighboursAlike(cells$counts, label),
        all = neighboursAlike(bench$denoise(cells, label), label),
        oneTypeRaw = neighboursAlike(cells$counts[, own], label[own]),
        oneType = neighboursAlike(
            bench$denoise(cells, split)[, own], label[own]
        )
    )
}

# A tenth of the commonest type's cells get the label of the next. Returns the
# percentage of those whose nearest type, by its mean, is then the wrong one.
wrongLabels <- function(cells) {
    set.seed(4L)
    pair <- names(sort(table(cells$type), decreasing = TRUE))[1:2]
    own <- which(cells$type == pair[1L])
    moved <- sample(own, length(own) %/% 10L)
    label <- replace(cells$type, moved, pair[2L])
    values <- list(raw = cells$counts, ursm = bench$denoise(cells, label))
    vapply(values, function(x) {
        x <- bench$logNormalise(x)
        away <- vapply(pair, function(type) {
            members <- setdiff(which(cells$type == type), moved)
            colSums((x[, moved] - rowMeans(x[, members]))^2)
        }, numeric(length(moved)))
        100 * mean(away[, 2L] < away[, 1L])
    }, 0)
}

sets <- bench$realCells(bench$readSets())
samples <- lapply(Filter(bench$isUmi, sets), function(set) {
    set.seed(1L)
    bench$sampleCells(set)
})
each <- function(score, ...) bench$bySet(samples, score, ...)
bench$report("Shuffled at like depth", each(shuffledGenes, 10L), 1L)
bench$report("Shuffled at any depth", each(shuffledGenes, Inf), 1L)
bench$report("Random labels", each(randomLabels), 1L)
bench$report("Wrong labels", each(wrongLabels), 1L)
