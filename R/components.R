# How the cells of one group differ among themselves. Their principal components
# give a reference its programmes, and show the studies and the conditions that
# the user has not named.

# The components of the `members` of .takeCells(), whose counts add up to
# `pooled`. Returns the 500 highest `genes`, the members' `counts` of those, and
# their `score`s z, members x components.
.principalScores <- function(taken, members, pooled) {
    depth <- taken$depth[members]
    genes <- .largest(pooled, pooled, 500L)
    genes <- genes[pooled[genes] > 0]
    counts <- .denseCells(taken, genes, members)
    # Pearson residuals, of which no one count may make a component.
    mean <- outer(rowSums(counts) / sum(depth), depth) + .Machine$double.eps
    residual <- (counts - mean) / sqrt(mean + .dispersionPrior$typical * mean^2)
    residual <- pmin(residual, sqrt(length(depth)) / 2)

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
#   loading   genes x programmes: the directions in which the cells vary, and
#             along which samples may vary too. They are L in equation 16 of
#             vignette("model");
#   genes, ends, perEnd   its highest genes, and how many cells show each among
#             those that lie furthest out, at either end of each component: a
#             tenth of the cells, or up to a quarter to make them 25.
.stateComponents <- function(cells, run) {
    packed <- cells$packed
    states <- seq_along(cells$totals$size)
    chosen <- lapply(states, function(k) {
        .representatives(packed$depth * (packed$type == k), 400L)
    })
    taken <- .takeCells(packed, unlist(chosen), run)
    run <- .revise(run, BPPARAM = NULL)
    lapply(states, function(k) {
        members <- taken$type == k
        if (sum(members) < 20L) {
            return(NULL)
        }
        found <- .principalScores(taken, members, cells$totals$pooled[, k])
        perEnd <- max(sum(members) %/% 10L, min(sum(members) %/% 4L, 25L))
        place <- matrixStats::colRanks(
            cbind(found$score, -found$score),
            ties.method = "min", preserveShape = TRUE
        )
        list(
            loading = .programmeLoadings(taken, members, found$score, run),
            genes = found$genes, perEnd = perEnd,
            ends = (found$counts > 0) %*% (place <= perEnd)
        )
    })
}

# With m a count's mean, a gene's loading is the slope sum((y - m) z) /
# sum(m z^2), shrunk by a prior of variance 0.2.
.programmeLoadings <- function(taken, members, score, run) {
    depth <- taken$depth[members]
    cells <- .newExpressionCells(as.integer(members), 1 + 0 * members, taken$depth)
    cells$score <- matrix(0, ncol(score) + 1L, length(members))
    cells$score[, members] <- rbind(1, t(score))
    sums <- t(.passOverCells("cross", taken, cells, run, table = list(
        row = taken$genes, weight = matrix(1, taken$nGenes, 1L),
        loading = matrix(0, nrow(cells$score), taken$nGenes)
    ))$cross)
    level <- sums[, 1L] / sum(depth)
    slope <- sums[, -1L, drop = FALSE] - outer(level, colSums(depth * score))
    inflation <- 1 + .dispersionPrior$typical * level * mean(depth)
    slope / (outer(level, colSums(depth * score^2)) + inflation / 0.2)
}

## Groups that the user has not named

# Each cell's part of its group, from 1. The denoiser draws a cell towards its
# group's mean, which would shrink a large change between cells of one label.
# So a sample of each group is cut at any gap along a component, and each side
# likewise. Every cell then goes to the part that makes its counts likeliest.
.unnamedParts <- function(packed, cells, run) {
    part <- rep(1L, length(cells$group))
    groups <- setdiff(cells$group, 0L)
    most <- max(3000L %/% length(groups), 400L)
    chosen <- sort(unlist(lapply(groups, function(k) {
        .representatives(cells$size * (cells$group == k), most)
    })))
    taken <- .takeCells(packed, chosen, run)
    own <- .subsetRecord(cells, chosen)
    local <- .revise(run, BPPARAM = NULL)
    for (k in groups) {
        parts <- .cutAtGaps(own$group == k, taken, own, local)
        if (length(parts) > 1L) {
            label <- c(do.call(cbind, parts) %*% seq_along(parts))
            moments <- .groupMoments(
                taken, .revise(own, group = as.integer(label)), length(parts), local
            )
            share <- .typeMeans(moments, packed$noise, local)$profile
            members <- cells$group == k
            part[members] <- .likeliestProfile(packed, cells, members, share, run)
            if (getOption("own", FALSE)) part[chosen[label > 0]] <- as.integer(label[label > 0])
        }
    }
    part
}

# The `members` of .takeCells() as a list of parts that have no gap.
.cutAtGaps <- function(members, taken, cells, run) {
    if (sum(members) < 20L) {
        return(list(members))
    }
    cells$group <- as.integer(members)
    pooled <- c(.groupMoments(taken, cells, 1L, run, all = FALSE)$count)
    score <- .principalScores(taken, members, pooled)$score
    gaps <- apply(score, 2L, .widestGap)
    best <- which.min(gaps["p", ])
    if (!is.null(getOption("dbg"))) cat(sum(members), signif(gaps["p", ],2), sum(score[, best] > gaps["at", best]), "\n")
    if (gaps["p", best] > .effectLevel / ncol(score)) {
        return(list(members))
    }
    above <- replace(members, members, score[, best] > gaps["at", best])
    sides <- list(above, members & !above)
    do.call(c, lapply(sides, .cutAtGaps, taken, cells, run))
}

# Where two means divide the values `x` best, and the p-value of a gap there.
# Three windows of one width lie at the two means and half-way. Without a gap
# the middle one has at least as many values as the emptier of the others.
.widestGap <- function(x) {
    x <- sort(x)
    n <- length(x)
    below <- seq_len(n - 1L)
    low <- cumsum(x)[below] / below
    high <- (sum(x) - low * below) / (n - below)
    cut <- which.max((high - low)^2 * below * (n - below))
    centres <- seq(low[cut], high[cut], length.out = 3L)
    within <- colSums(abs(outer(x, centres, "-")) < (high - low)[cut] / 4)
    c(
        at = centres[2L],
        p = stats::pbinom(within[2L], within[2L] + min(within[-2L]), getOption("pp", 0.5))
    )
}
