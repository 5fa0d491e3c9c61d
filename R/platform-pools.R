# Pools of like spots. One spot has too few counts to teach the platform, so
# their sums stand in for a cohort of bulk samples.

.poolConstants <- list(
    # Enough to span the mixtures of a tissue. From 30 to 100 do equally well.
    mostPools = 64L,
    # The model of bulk takes the gaps in a shallower sample for foreign RNA.
    leastCounts = 5000,
    # From factors that tell nothing about a gene to factors within 3% of one.
    factorShapes = c(0.05, 1000)
)

# Each spot's pool, or 0 if it has no counts. `share` is states x spots. The
# pool whose shares of one state scatter most is cut at their mean, until there
# are enough pools, or every cut would leave one too shallow.
.poolSpots <- function(share, total) {
    pool <- as.integer(total > 0)
    cuts <- list(.bestCut(share, total, which(pool == 1L)))
    while (length(cuts) < .poolConstants$mostPools) {
        scatter <- vapply(cuts, `[[`, 0, "scatter")
        if (max(scatter) == 0) {
            break
        }
        parts <- c(which.max(scatter), length(cuts) + 1L)
        pool[cuts[[parts[1L]]]$above] <- parts[2L]
        cuts[parts] <- lapply(parts, function(part) {
            .bestCut(share, total, which(pool == part))
        })
    }
    pool
}

# The `scatter` of the state that varies most among the `spots`, and the spots
# that are `above` its mean. A cut that cannot be made has no scatter.
.bestCut <- function(share, total, spots) {
    scatter <- vapply(seq_len(nrow(share)), function(k) {
        x <- share[k, spots]
        sum((x - mean(x))^2)
    }, 0)
    widest <- share[which.max(scatter), spots]
    above <- widest > mean(widest)
    shallower <- min(sum(total[spots[above]]), sum(total[spots[!above]]))
    list(
        scatter = max(scatter) * (shallower >= .poolConstants$leastCounts),
        above = spots[above]
    )
}

# The pools as bulk from the input layer, over the model's `genes`. `packed` is
# from .packCells().
.poolCounts <- function(packed, pool, genes, run) {
    counts <- .mapBlocks(
        packed$blocks, .sumKernel,
        function(columns) {
            list(type = pmin(pool[columns], 1L), group = pool[columns])
        },
        list(dims = c(packed$nGenes, 1L, max(pool)), threads = run$threads), run
    )$grouped[genes, , drop = FALSE]
    list(
        counts = counts, gene = genes, colData = NULL, total = colSums(counts),
        scale = rep(1, ncol(counts))
    )
}

# The platform's factor for each gene of the `pools`, which are shares. With y
# a gene's counts and m those that the `profile` predicts, it is
# (y + r) / (m + r): the mean under a gamma prior, whose shape r makes the y
# likeliest. Without the prior a shallow section would fit its own noise.
.poolFactors <- function(profile, pools) {
    observed <- rowSums(pools$counts)
    expected <- as.vector(
        profile[pools$gene, , drop = FALSE] %*% (pools$fraction %*% pools$depth)
    )
    expected <- expected * sum(observed) / sum(expected)
    likelihood <- function(logShape) {
        sum(stats::dnbinom(
            round(observed), exp(logShape),
            mu = expected, log = TRUE
        ))
    }
    shape <- exp(stats::optimize(
        likelihood, log(.poolConstants$factorShapes),
        maximum = TRUE
    )$maximum)
    (observed + shape) / (expected + shape)
}
