# How the cells of one group differ among themselves. Their principal components
# give a reference its programmes, and show the studies and the conditions that
# the user has not named.

# The components of the `members` of .takeCells(), whose counts add up to
# `pooled`. Returns the highest `genes`, the members' `counts` of those, and
# their `score`s z, members x components.
.principalScores <- function(taken, members, pooled, nGenes = 500L) {
    depth <- taken$depth[members]
    genes <- .largest(pooled, pooled, nGenes)
    genes <- genes[pooled[genes] > 0]
    counts <- .denseCells(taken, genes, members)
    # Pearson residuals, of which no one count may make a component.
    level <- (rowSums(counts) + .Machine$double.eps) / sum(depth)
    mean <- tcrossprod(level, depth)
    residual <- (counts - mean) /
        sqrt(mean * (1 + .dispersionPrior$typical * mean))
    most <- sqrt(length(depth)) / 2
    residual[which(residual > most)] <- most

    # There are four, with variance one: eight predict a sample no better. They
    # need not be exact, so three power iterations do. Those start from the six
    # most variable genes, and the sign is fixed, so that neither the order of
    # the data nor the machine matters.
    first <- utils::head(order(-rowSums(residual^2)), 6L)
    basis <- t(residual[first, , drop = FALSE])
    for (iteration in seq_len(3L)) {
        basis <- qr.Q(qr(crossprod(residual, residual %*% basis)))
    }
    rotation <- svd(residual %*% basis, 0L, min(4L, ncol(basis)))$v
    score <- basis %*% rotation * sqrt(length(depth))
    score <- .scaleColumns(score, ifelse(colSums(score^3) < 0, -1, 1))
    list(genes = genes, counts = counts, score = score)
}

# For each state of the `cells` of .readCells(), from up to 400 of its cells, or
# NULL if it has fewer than 20:
#   loading   genes x programmes, which are L in equation 16 of
#             vignette("model"). Samples may vary along them as the cells do;
#   genes, ends, perEnd   its highest genes, and how many cells show each among
#             those that lie furthest out, at either end of each component: a
#             tenth of the cells, or up to a quarter to make them 25.
.stateComponents <- function(cells, run) {
    packed <- cells$packed
    states <- seq_along(cells$totals$size)
    chosen <- lapply(states, function(k) {
        .representatives(packed$depth * (packed$type == k), 400L)
    })
    packed$type[-unlist(chosen)] <- 0L
    # One block in memory is as quick to read as a copy of some of its cells.
    inMemory <- length(packed$blocks) == 1L && is.null(packed$blocks[[1L]]$file)
    taken <- if (inMemory) packed else .takeCells(packed, unlist(chosen), run)
    run <- .revise(run, BPPARAM = NULL)
    lapply(states, function(k) {
        members <- taken$type == k
        if (sum(members) < 20L) {
            return(NULL)
        }
        pooled <- cells$totals$pooled[, k]
        found <- .principalScores(taken, members, pooled)
        perEnd <- max(sum(members) %/% 10L, min(sum(members) %/% 4L, 25L))
        place <- matrixStats::colRanks(
            cbind(found$score, -found$score),
            ties.method = "min", preserveShape = TRUE
        )
        list(
            loading = .programmeLoadings(
                taken, members, found$score, pooled, run
            ),
            genes = found$genes, perEnd = perEnd,
            ends = (found$counts > 0) %*% (place <= perEnd)
        )
    })
}

# With m a count's mean, a gene's loading is the slope sum((y - m) z) /
# sum(m z^2), shrunk by a prior of variance 0.2.
.programmeLoadings <- function(taken, members, score, pooled, run) {
    depth <- taken$depth[members]
    cells <- list(
        group = as.integer(members), unit = 1 + 0 * members,
        score = matrix(0, ncol(score), length(members))
    )
    cells$score[, members] <- t(score)
    sums <- .passOverCells("cross", taken, cells, run, table = list(
        row = taken$genes, weight = matrix(1, taken$nGenes, 1L),
        loading = matrix(0, ncol(score), taken$nGenes)
    ))$cross
    level <- proportions(pooled)
    slope <- t(sums) - outer(level, colSums(depth * score))
    inflation <- 1 + .dispersionPrior$typical * level * mean(depth)
    slope / (outer(level, colSums(depth * score^2)) + inflation / 0.2)
}
