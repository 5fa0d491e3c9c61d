# Labels that predict nothing must not shape the values. So states are pooled
# into families, and conditions into classes, while held-out cells do not tell
# them apart.

# Two states are kept apart if held-out cells differ by this many standard
# errors, or if either has fewer than this many such cells to judge by.
.distinctStates <- 3
.leastJudgedCells <- 5L

# Each state's family. States are pooled, by average linkage, while
# .stateContrasts() finds no difference between them.
.groupStates <- function(trial, nStates, geneKey, run) {
    if (nStates == 1L) {
        return(1L)
    }
    contrast <- .stateContrasts(trial, nStates, geneKey, run)
    # Beyond this a contrast is certain, and must not swamp an average.
    certain <- 100 * .distinctStates
    contrast[is.na(contrast)] <- certain
    distance <- stats::as.dist(.clamp(contrast, 0, certain))
    tree <- stats::hclust(distance, "average")
    unname(stats::cutree(tree, 1L + sum(tree$height > .distinctStates)))
}

# Deals each group's cells into two halves, in the order of their sizes. Returns
# the cells twice, as `learnt` and `judged`, with group 0 for the other half.
.halveCells <- function(packed, cells, nGroups, geneKey, run) {
    group <- cells$group
    # Cells of one size are ordered by their counts, not by their positions.
    tie <- .projectCells(packed, cells, list(
        row = seq_len(packed$nGenes), loading = rbind(geneKey + 0),
        weight = matrix(1, packed$nGenes, nGroups)
    ), run)
    judged <- logical(length(group))
    judged[order(group, cells$size, tie)] <- seq_along(group) %% 2L == 0L
    list(
        learnt = .revise(cells, group = replace(group, judged, 0L)),
        judged = .revise(cells, group = replace(group, !judged, 0L))
    )
}

# Half of each state's cells give its mean shares a. For states j and k, each
# cell of the other halves gets sum_i y_i log(a_ij / a_ik) / s. Returns Welch's
# t for that between the two states, or NA where there are too few cells.
.stateContrasts <- function(trial, nStates, geneKey, run) {
    nGenes <- trial$seen$nGenes
    halves <- .halveCells(trial$seen, trial$cells, nStates, geneKey, run)
    share <- .pooledShare(.groupCounts(trial$seen, halves$learnt, nStates, run))
    cells <- halves$judged
    logLikelihood <- .projectCells(trial$seen, cells, list(
        row = seq_len(nGenes), loading = t(log(share)),
        weight = matrix(1, nGenes, nStates)
    ), run)
    # Row k: how much better state k's cells fit their own mean than each other.
    mean <- variance <- matrix(NA_real_, nStates, nStates)
    for (k in which(tabulate(cells$group, nStates) >= .leastJudgedCells)) {
        members <- which(cells$group == k)
        lead <- (logLikelihood[k, members] - t(logLikelihood[, members])) /
            cells$size[members]
        mean[k, ] <- colMeans(lead)
        variance[k, ] <- apply(lead, 2L, stats::var) / length(members)
    }
    (mean + t(mean)) / sqrt(variance + t(variance))
}

# The class of each condition of `cells`, whose groups are states. All are in
# one unless some pair differs at .effectLevel, with Bonferroni's correction.
# Then they are pooled by complete linkage, so that no class holds a pair that
# differs at that level by itself.
.groupConditions <- function(packed, cells, nStates, noise, geneKey, run) {
    arms <- .chooseArms(cells, nStates)
    together <- rep(1L, length(arms$class))
    if (!anyDuplicated(arms$family)) {
        return(together)
    }
    logChance <- stats::as.dist(
        .conditionContrasts(packed, cells, arms, noise, geneKey, run)
    )
    nPairs <- choose(sum(colSums(arms$group) > 0L), 2L)
    if (min(logChance) > log(.effectLevel / nPairs)) {
        return(together)
    }
    tree <- stats::hclust(-logChance, "complete")
    unname(stats::cutree(tree, 1L + sum(tree$height > -log(.effectLevel))))
}

# Log p-values for each pair of conditions. Half of each arm's cells give its
# effects E, and each cell of the other halves gets sum_i y_i log(E_i) / s for
# every arm of its state. Those go to .rankContrasts(). A pair is tested over
# all states, and in each of them with Bonferroni's correction, and has twice
# the least of these p-values.
.conditionContrasts <- function(packed, cells, arms, noise, geneKey, run) {
    family <- arms$family
    cells <- .intoArms(cells, arms)
    halves <- .halveCells(packed, cells, length(family), geneKey, run)
    moments <- .groupMoments(packed, halves$learnt, length(family), run)
    prior <- .pooledShare(.sumOverFamily(moments$count, family))
    evidence <- .armEvidence(moments, family, prior, 0, noise, run$threads)
    logEffect <- log(.shrunkShares(evidence, 1) / prior)
    logChance <- function(lead, variance) {
        z <- ifelse(variance > 0, lead / sqrt(abs(variance)), -Inf)
        stats::pnorm(z, lower.tail = FALSE, log.p = TRUE)
    }
    lead <- variance <- least <- diag(0, length(arms$class))
    divided <- unique(family[duplicated(family)])
    for (k in divided) {
        own <- which(family == k)
        members <- halves$judged$group %in% own
        score <- .projectMembers(
            packed, cells, members, logEffect[, own, drop = FALSE], run
        )
        contrast <- .rankContrasts(
            t(score) / cells$size[members], match(cells$group[members], own)
        )
        at <- match(arms$group[k, ], own)
        here <- lapply(contrast, function(x) {
            replace(x[at, at], is.na(x[at, at]), 0)
        })
        lead <- lead + here$lead
        variance <- variance + here$variance
        least <- pmin(
            least, logChance(here$lead, here$variance) + log(length(divided))
        )
    }
    pmin(pmin(least, logChance(lead, variance)) + log(2), 0)
}

# `score` is cells x arms, and `arm` is each cell's own. Each column is ranked,
# since a few cells can hold most of a gene. For arms j and k, let d be a cell's
# rank for j less that for k, and h = n_j n_k / (n_j + n_k). Returns `lead`, h
# times the mean d of j's cells less that of k's, and its `variance` over the
# permutations of the cells, h Var(d). Where cells lack, they are 0 or NA.
.rankContrasts <- function(score, arm) {
    size <- tabulate(arm, ncol(score))
    ranks <- score
    for (j in seq_along(size)) {
        ranks[, j] <- rank(signif(score[, j], 9L)) / length(arm)
    }
    mean <- crossprod(outer(arm, seq_along(size), "=="), ranks) / size
    own <- diag(mean) - mean
    covariance <- stats::cov(ranks)
    spread <- diag(covariance) - covariance
    h <- outer(size, size) / outer(size, size, "+")
    list(lead = h * (own + t(own)), variance = h * (spread + t(spread)))
}
